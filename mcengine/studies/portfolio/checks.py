"""The study's check on itself: simulated figures against the values that it knows exactly."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.figures import Figures
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.tables.wording import counted

FALSE_ALARMS = 1e-5
"""The chance that a sound run is warned of, if all its errors were normal. Skewed ones make it some ten times more."""
_ROUNDING = 1e-6
"""Some exact values come from quadrature."""
_FEWEST_PATHS = 100
"""Below this many, a count is too skewed to be judged by its standard error."""
_FEWEST_IN_A_TAIL = 30
_MOST_NAMED = 3


class Comparison(NamedTuple):
    name: str
    """With {} for the label."""
    labels: Sequence[object]
    simulated: np.ndarray
    exact: np.ndarray
    error: np.ndarray


def contradictions(
    portfolio: Portfolio, cases: Sequence[Case], figures: Sequence[Figures], by_case: Sequence[Mapping[str, np.ndarray]]
) -> Iterator[str]:
    other = "importance" if portfolio.scenario.sampling == "plain" else "plain"
    comparisons = (
        (f" in {case.label}" * (len(cases) > 1), comparison)
        for case, found, values in zip(cases, figures, by_case, strict=True)
        for comparison in _comparisons(portfolio, case, found, values)
    )
    return wide_gaps(comparisons, f'Raise paths, or compare with sampling = "{other}".')


def wide_gaps(comparisons: Iterable[tuple[str, Comparison]], fix: str) -> Iterator[str]:
    """One warning, if any gap is too wide for the number of comparisons. Each comes with words for its place."""
    count, gaps = 0, []
    for where, (name, labels, *arrays) in comparisons:
        simulated, exact, error = map(np.ravel, arrays)
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.nan_to_num((abs(simulated - exact) - _ROUNDING * abs(exact)) / error, nan=0.0)
        count, at = count + int((np.isfinite(exact) & (error > 0)).sum()), int(score.argmax())
        numbers = f"is {simulated[at]:.4g} ± {error[at]:.2g}, and exactly {exact[at]:.4g}"
        gaps.append((score[at], f"{name.format(labels[at])}{where} {numbers}"))
    limit = -ndtri(FALSE_ALARMS / (2 * max(count, 1)))
    if wide := [words for score, words in sorted(gaps, reverse=True) if score > limit]:
        yield (
            f"The simulation contradicts exact values by more than chance allows ({limit:.1f} standard errors, for "
            f"{counted(count, 'comparison')}): {'; '.join(wide[:_MOST_NAMED])}. Go by the exact values, and distrust "
            f"the other figures and their errors. {fix}"
        )


def _comparisons(
    portfolio: Portfolio, case: Case, figures: Figures, values: Mapping[str, np.ndarray]
) -> Iterator[Comparison]:
    levels, firms = portfolio.scenario.levels, portfolio.holdings.firms
    heaviest = figures.heaviest / portfolio.scenario.paths
    known = {**values, "expected_defaults_exact": case.pd.sum()}

    def compared(name: str, words: str, labels: Sequence[object], chance: np.ndarray | float) -> Iterator[Comparison]:
        """`chance` is that of the paths on which the figure rests."""
        if name in known and f"{name}_exact" in known:
            exact = np.where(chance >= _FEWEST_PATHS * heaviest, known[f"{name}_exact"], np.nan)
            yield Comparison(words, labels, known[name], exact, known[f"{name}_se"])

    # Where default is all but sure, the spread of a sample rests on the few paths that survive.
    rarer = np.minimum(case.pd, 1 - case.pd)
    overall = rarer.sum() if ((case.pd > 0.5) & (case.pd < 1)).any() else np.inf
    yield from compared("expected_loss", "the expected loss", [""], overall)
    yield from compared("expected_defaults", "the expected number of defaults", [""], overall)
    yield from compared("expected_loss_contribution", "the expected loss of {!r}", firms, rarer)
    sound = np.array([np.inf if tail.paths >= _FEWEST_IN_A_TAIL else 0.0 for tail in figures.weighing.tails])
    yield from compared("expected_shortfall", "the shortfall at {}", levels, sound)
    if "default_count_probability_exact" in known:
        law = known["default_count_probability_exact"]
        rests_on = np.minimum(law, 1 - law)
        yield from compared("default_count_probability", "the chance of {} defaults", range(len(law)), rests_on)
    yield from compared("value_at_risk", "the VaR at {}", levels, sound)
