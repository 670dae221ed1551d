"""Credit default swaps under a hazard and a forward rate that are both constant between dates.

Premiums fall on dates counted back from maturity, so any short period comes first. At a default the seller pays the
loss at once, and the buyer the premium that has accrued. Both legs are then exact sums.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy.special import exprel, hyp1f1

from mcengine.errors import InputError
from mcengine.models.domains import Domain
from mcengine.models.schedule import Schedule, one_number

RATE = Domain(low=-1, high=1, advice="Give 0.03 for 3%.")
MATURITY = Domain(low=0, high=200, open_low=True, advice="Give the swap's life in years.")
_PAYMENTS = Domain(low=1, high=366, advice="Give 4 for quarterly premiums.")


class Steps(NamedTuple):
    """Each level holds until its end, and the last for ever."""

    ends: ndarray
    levels: ndarray

    def at(self, times: ndarray) -> ndarray:
        return self.levels[np.searchsorted(self.ends[:-1], times)]


@dataclass(frozen=True)
class Terms:
    """All that prices a swap but its maturity and the hazard."""

    forward: Steps
    payments_per_year: float

    @classmethod
    def of(cls, rate: Any, payments_per_year: Any) -> Self:
        """`rate` is one number, or a table of zero rates by maturity."""
        payments = one_number("payments_per_year", payments_per_year, _PAYMENTS)
        if payments % 1:
            raise InputError(f"payments_per_year = {payments:g} is not a whole number. {_PAYMENTS.advice}")
        if not hasattr(rate, "items"):
            return cls(Steps(np.ones(1), np.array([one_number("rate", rate, RATE)])), payments)
        zero = Schedule("rate", rate, RATE, tenors=True)
        forward = np.diff(zero.amounts * zero.times, prepend=0.0) / np.diff(zero.times, prepend=0.0)
        return cls(Steps(zero.times, forward), payments)

    def spread_per_loss(self, hazard: Steps, maturity: float) -> float:
        """The par spread over the loss given default."""
        count = max(np.ceil(maturity * self.payments_per_year - 1e-9), 1)
        dates = np.append(0.0, maturity - np.arange(count)[::-1] / self.payments_per_year)
        edges = np.unique(np.minimum(np.concatenate([dates, hazard.ends, self.forward.ends]), maturity))
        starts, spans = edges[:-1], np.diff(edges)
        intensity, rate = hazard.at(edges[1:]), self.forward.at(edges[1:])
        decay = (intensity + rate) * spans
        reach = spans * np.exp(-np.append(0.0, np.cumsum(decay[:-1])))
        alive = reach * exprel(-decay)
        # Premiums with their accrual are worth a steady stream, less the interest on what is owed but not yet paid.
        owed = starts - dates[np.searchsorted(dates, starts, side="right") - 1]
        interest = rate * (owed * alive + reach * spans * hyp1f1(2, 3, -decay) / 2)
        return float((intensity * alive).sum() / (alive - interest).sum())
