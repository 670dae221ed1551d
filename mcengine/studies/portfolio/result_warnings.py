"""Warnings about a portfolio's result: figures that rest on too few paths, or that are easily misread."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from mcengine.portfolio.contributions import Weighing
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.measures import THIN_TAIL, just_above
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.figures import Figures
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.tables.wording import counted

_MOST_CASES_NAMED = 3
_NOTABLE_SCALE = 1.05


def result_warnings(
    portfolio: Portfolio, cases: Sequence[Case], figures: Sequence[Figures], by_case: Sequence[Mapping[str, np.ndarray]]
) -> Iterator[str]:
    scenario = portfolio.scenario
    yield from _falling_pds(portfolio, cases)
    yield from revalued_assets(portfolio)
    yield from _thin_tails(portfolio, cases, figures)
    if scenario.exact_distribution and not any("default_count_probability_exact" in values for values in by_case):
        yield (
            "exact_distribution is not used: the exact law needs a Gaussian copula with one factor and no parents, "
            "and is out of reach for very many firms or correlations near 1."
        )
    if unknown := [case for case in cases if case.book.families and case.copula and np.isnan(case.pd).any()]:
        subsidiaries = counted(np.isnan(unknown[0].pd).sum(), "subsidiary", "subsidiaries")
        yield (
            f"The pd of {subsidiaries} is left blank, and so is the exact expected "
            "loss: they need a Gaussian copula, and one factor for a line of three firms or more. The simulated "
            'figures include their defaults. To see their expected losses, add "expected_loss" to contributions.'
        )
    replays = any(stress.common_scale is not None for stress in scenario.stresses.values())
    scale = by_case[0].get("tail_common_scale", np.ones(1))[-1]
    if scale > _NOTABLE_SCALE and not replays:
        yield (
            f"Under the t copula, tail_factor is only part of the reverse stress: beyond {scenario.levels[-1]} every "
            f"firm's shock is also {scale:.3g} times its usual size (tail_common_scale). To replay the tail, give a "
            "stress that common_scale beside its factors."
        )


def _thin_tails(portfolio: Portfolio, cases: Sequence[Case], figures: Sequence[Figures]) -> Iterator[str]:
    scenario, weighings = portfolio.scenario, [found.weighing for found in figures]
    fix = "Raise paths" + (' or set sampling = "importance".' if scenario.sampling == "plain" else ".")
    for place, level in enumerate(scenario.levels):
        tails = [weighing.tails[place] for weighing in weighings]
        thin = [(case, tail) for case, tail in zip(cases, tails, strict=True) if tail.is_thin]
        if thin:
            yield (
                f"Level {level} is too far out for {scenario.paths:,} paths: the tail is too thin, with "
                f"{min(tail.paths for _, tail in thin):.3g} paths where {THIN_TAIL} is the least"
                f"{_in_cases([case for case, _ in thin], cases)}. Its figures and their errors are unreliable. {fix}"
            )
    for place, threshold in enumerate(scenario.thresholds or ()):
        if far := [case for case, found in zip(cases, figures, strict=True) if _seldom_passes(case, found, place)]:
            yield (
                f"Threshold {threshold:g} is too far out for {scenario.paths:,} paths: fewer than {THIN_TAIL} pass it"
                f"{_in_cases(far, cases)}. Its probability and error are unreliable, and a 0 is not exact. {fix}"
            )
    rare = [case for case, weighing in zip(cases, weighings, strict=True) if _sees_few_losses(case, weighing)]
    if rare:
        yield (
            f"Fewer than {THIN_TAIL} of the {scenario.paths:,} paths have any loss{_in_cases(rare, cases)}, so the "
            f"figures and their errors are unreliable: a 0 does not mean that there is no risk. {fix}"
        )


def _falling_pds(portfolio: Portfolio, cases: Sequence[Case]) -> Iterator[str]:
    for early, late in pairwise(sorted((case for case in cases if case.is_base), key=lambda case: case.horizon)):
        if (falls := late.horizon_pd < early.horizon_pd * (1 - 1e-4)).any():
            yield (
                f"The PDs of {counted(falls.sum(), 'firm')}, first {portfolio.holdings.firms[falls.argmax()]!r}, "
                f"fall from horizon {early.horizon:g} to {late.horizon:g}, as their debt is due at each horizon in "
                'turn. For default times, use default = "first_passage".'
            )
            return


def revalued_assets(portfolio: Portfolio) -> Iterator[str]:
    """A shifted drift undoes the revaluation only for default at the maturity that prices the equity."""
    horizons = np.ravel(portfolio.scenario.horizon)
    names = [name for name, stress in portfolio.scenario.stresses.items() if stress.rate_shift]
    count = sum(
        np.count_nonzero(
            group.drift_follows_rate
            & ((group.rule != "maturity") | ~np.isclose(group.maturity[:, None], horizons).all(1))
        )
        for group in portfolio.marginals.firm_groups
        if names and group.takes("rate_shift") and group.takes("equity_scale")
    )
    if count:
        yield (
            f"stresses.{names[0]}.rate_shift revalues the assets of {counted(count, 'firm')} at once, as their equity "
            "is held, and their shifted drift undoes that only when the debt falls due. So a lower rate lowers their "
            "PDs before that date and at first passage, and raises them after it; for a bank this can outweigh a fall "
            "in equity. To see the other shocks alone, add a stress without rate_shift."
        )


def _most_loss(case: Case) -> float:
    """If every firm that can default does, and every random LGD is at its highest."""
    loans = case.book.loans
    drawn = loans.exposure * (loans.random.curve >= 0) * np.minimum(loans.random.scale, 1) if loans.random else 0
    return (loans.by_firm(abs(loans.cost[:, DEFAULT]) + drawn) * (case.rough[:, loans.early] > 0)).sum()


def _seldom_passes(case: Case, figures: Figures, place: int) -> bool:
    chance, error = (figures.values[name][place] for name in ("threshold_probability", "threshold_probability_se"))
    return chance**2 <= THIN_TAIL * error**2 and just_above(figures.weighing.thresholds[place]) < _most_loss(case)


def _sees_few_losses(case: Case, weighing: Weighing) -> bool:
    lowest = max(weighing.tails, key=lambda tail: tail.probability)
    return lowest.value_at_risk == 0 and lowest.paths_beyond < THIN_TAIL and _most_loss(case) > 0


def _in_cases(some: Sequence[Case], cases: Sequence[Case]) -> str:
    if len(some) == len(cases):
        return ""
    more = f" and {len(some) - _MOST_CASES_NAMED} more" if len(some) > _MOST_CASES_NAMED else ""
    return f" (in {'; '.join(case.label for case in some[:_MOST_CASES_NAMED])}{more})"
