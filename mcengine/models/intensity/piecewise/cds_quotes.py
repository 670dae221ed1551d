"""Hazards from the par spreads of credit default swaps, one period after another."""

import warnings

import numpy as np
from scipy.optimize import brentq

from mcengine.errors import InputError, ResultWarning
from mcengine.models.domains import Domain
from mcengine.models.intensity.piecewise.cds import MATURITY, Steps, Terms
from mcengine.models.schedule import Schedule

QUOTE = Domain(low=0, high=5, advice="Give a fraction a year, not basis points or percent: 0.012 for 120 bp.")
_MOST_HAZARD = 1e6
_ROUNDING = 1e-13


def bootstrap(quotes: Schedule, terms: Terms, recovery: float) -> dict[float, float]:
    MATURITY.check("spread.time", quotes.times[-1])
    hazards: list[float] = []
    for _ in quotes:
        hazards.append(_next_hazard(quotes, terms, recovery, hazards))
    if quotes.amounts.min() >= 1:
        warnings.warn(
            f"Every spread is {quotes.amounts.min() * 1e4:,.0f} basis points or more, so default is all but certain. "
            "If the quotes are in percent, divide them by 100.",
            ResultWarning,
            stacklevel=3,
        )
    return dict(zip(quotes, hazards, strict=True))


def _next_hazard(quotes: Schedule, terms: Terms, recovery: float, earlier: list[float]) -> float:
    ends = quotes.times[: len(earlier) + 1]
    maturity, quote = ends[-1], quotes.amounts[len(earlier)]

    def excess(hazard: float) -> float:
        return (1 - recovery) * terms.spread_per_loss(Steps(ends, np.array([*earlier, hazard])), maturity) - quote

    # Once hardly any firm survives, every hazard fits, and the last one is the natural choice.
    for hazard in (*earlier[-1:], 0.0):
        if abs(excess(hazard)) <= _ROUNDING * quote:
            return hazard
    name, period = f"spread[{maturity:g}] = {quote:.15g}", f"from year {np.append(0, ends)[-2]:g} to {maturity:g}"
    if (least := excess(0.0)) > 0:
        raise InputError(
            f"{name} implies a negative hazard {period}: even with no default then, the earlier quotes make its par "
            f"spread {least + quote:.6g}. Check the quote, or drop it."
        )
    if (most := excess(_MOST_HAZARD)) < 0:
        raise InputError(
            f"{name} is more than any hazard {period} gives: after the earlier quotes, and at recovery = "
            f"{recovery:g}, its par spread is at most {most + quote:.6g}. Check the quote or lower the recovery, and "
            "give spreads as fractions, not percent or basis points."
        )
    return float(brentq(excess, 0.0, _MOST_HAZARD, xtol=1e-300, rtol=1e-14, maxiter=2000))
