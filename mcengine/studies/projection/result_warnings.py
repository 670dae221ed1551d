"""Warnings about a projection's result: figures that contradict exact values, or that rest on too few paths."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcengine.portfolio.measures import THIN_TAIL
from mcengine.studies.portfolio.checks import Comparison, wide_gaps
from mcengine.studies.portfolio.result_warnings import revalued_assets
from mcengine.studies.projection.cases import Case
from mcengine.studies.projection.figures import Figures
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.tables.wording import listed

_SKEWED = 0.1
"""A mean whose error is a larger share of it rests on too few paths to be judged by that error."""
_NOTABLE = 0.05
_COMPARED = {"expected_loss": "the expected loss", "default_rate": "the default rate"}


def result_warnings(
    portfolio: ProjectedPortfolio,
    cases: Sequence[Case],
    figures: Sequence[Figures],
    by_case: Sequence[Mapping[str, np.ndarray]],
) -> Iterator[str]:
    comparisons = (
        (f" in {case.label}" * (len(cases) > 1), _compared(values, name))
        for case, values in zip(cases, by_case, strict=True)
        for name in _COMPARED
    )
    yield from wide_gaps(comparisons, "Raise paths.")
    yield from revalued_assets(portfolio)
    yield from _insolvent_firms(portfolio, by_case[0]["pd"][0])
    yield from _moved_pds(portfolio, cases[0].outlook.persistence, by_case[0]["pd"])
    scenario, paths = portfolio.scenario, portfolio.scenario.paths
    for key, levels in (("levels", scenario.levels), ("quantiles", scenario.quantiles)):
        if far := [level for level in levels if paths * min(level, 1 - level) < THIN_TAIL * (1 - 1e-9)]:
            yield (
                f"{key}: fewer than {THIN_TAIL} of the {paths:,} paths lie beyond {listed(far)}. That tail is too "
                "thin, and its figures and their errors are unreliable. Raise paths."
            )
    for place, threshold in enumerate(scenario.thresholds or ()):
        if any(values["threshold_probability"][-1, place] * paths < THIN_TAIL for values in by_case):
            yield (
                f"Fewer than {THIN_TAIL} of the {paths:,} paths pass threshold {threshold:g}, so its probability and "
                "error are unreliable, and a 0 may not be exact. Raise paths."
            )
    for case, found, values in zip(cases, figures, by_case, strict=True):
        # The first point of the curve is the least loss.
        least, beyond, _ = (column[0] for column in found.distributions[-1].exceedance)
        if least == 0 and beyond * paths < THIN_TAIL and values["expected_loss_exact"][-1] != 0:
            yield (
                f"Fewer than {THIN_TAIL} of the {paths:,} paths have any loss in {case.label}, so simulated figures "
                "are unreliable: a 0 does not mean that there is no risk. Go by the exact values, or raise paths."
            )
            return


def _insolvent_firms(portfolio: ProjectedPortfolio, first_pds: np.ndarray) -> Iterator[str]:
    """A calibration gives such a firm until its horizon to recover, and a projection one period at most."""
    groups = [group for group in portfolio.marginals.firm_groups if "asset" in group.arguments]
    if places := [place for group in groups for place in group.index if portfolio.defaulted[place]]:
        firms = [portfolio.holdings.firms[place] for place in places]
        yield (
            f"The assets of {listed(firms)} start at or below the default point, so the PD of {firms[0]} is "
            f"{first_pds[places[0]]:.0%} in the first period alone. If such a firm is still paying, give it a pd in "
            "the holdings."
        )


def _moved_pds(portfolio: ProjectedPortfolio, persistence: float, pds: np.ndarray) -> Iterator[str]:
    """Users check the base against their own PDs times their exposures."""
    marginals, year = portfolio.marginals, portfolio.scenario.periods_per_year
    if not persistence or not 1 < year <= len(pds):
        return
    is_own = portfolio.heads == np.arange(len(portfolio.heads))  # a subsidiary's PD includes its parent's
    sizes = portfolio.sizes * (is_own & ~portfolio.walks & ~portfolio.defaulted)
    given, found = sizes @ np.nan_to_num(marginals.rough_pd(1.0, marginals.firm_groups)), sizes @ pds[year - 1]
    if abs(found - given) > _NOTABLE * given > 0:
        way = "above" if found > given else "below"
        yield (
            f"The one-year PDs of the base are on average {abs(found / given - 1):.0%} {way} those that were given, as "
            f"at a persistence of {persistence:.3g} bad periods come in runs. A lower asset_correlation narrows that "
            "gap, and periods_per_year = 1 closes it."
        )


def _compared(values: Mapping[str, np.ndarray], name: str) -> Comparison:
    simulated, exact, error = (values[name + suffix].ravel() for suffix in ("", "_exact", "_se"))
    exact = np.where(error <= _SKEWED * exact, exact, np.nan)
    return Comparison(f"{_COMPARED[name]} of period {{}}", range(1, len(exact) + 1), simulated, exact, error)
