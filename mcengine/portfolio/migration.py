"""Ratings: transition probabilities over a horizon, and bonds revalued on each rating's forward curve."""

import math
from dataclasses import dataclass

import numpy as np

from mcengine.portfolio.losses.tiles import DEFAULT

_SAME_TIME = 1e-9


@dataclass(frozen=True)
class Transitions:
    ratings: tuple[str, ...]
    """From default up to the best, so that a rating's position is its state."""
    matrix: np.ndarray
    """Over (from, to), for one period. A row that is not known is NaN."""

    def over(self, periods: int) -> np.ndarray:
        return np.linalg.matrix_power(np.nan_to_num(self.matrix), periods)

    def pd(self, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Of each firm, from its rating and over its own time. Within a period the hazard is constant."""
        whole = np.floor(periods)
        counts, index = np.unique(whole, return_inverse=True)
        before, after = (
            np.array([self.over(int(count) + more)[:, DEFAULT] for count in counts])[index, states] for more in (0, 1)
        )
        return extended_pd(before, after, periods - whole)


def extended_pd(before: np.ndarray, after: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The PD some steps on from `before`, at the constant hazard that reaches `after` in one."""
    within = np.clip(np.divide(after - before, 1 - before, out=np.zeros(len(before)), where=before < 1), 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        compounded = np.where((steps == 0) | (steps == 1), within * steps, -np.expm1(steps * np.log1p(-within)))
    return np.minimum(before + (1 - before) * compounded, 1)


def cumulative_with_pd(rows: np.ndarray, pd: np.ndarray) -> np.ndarray:
    """Over (firm, rung), the probability of each state or a worse one. Survivors share 1 - pd as in their row."""
    better = np.cumsum(rows[:, :0:-1], axis=1)[:, ::-1]
    worse = np.cumsum(rows[:, 1:], axis=1) - rows[:, 1:]
    share = np.divide(worse, worse + better, out=np.zeros_like(worse), where=worse + better > 0)
    return np.where(share == 1, 1.0, pd[:, None] + (1 - pd[:, None]) * share)


@dataclass(frozen=True)
class Curves:
    """Zero rates, compounded once a year. They are straight between terms and flat beyond."""

    terms: np.ndarray
    rates: np.ndarray
    """Over (rating above default, term)."""
    of_today: bool = False
    """If not, they are the forward rates that start at the horizon."""

    def discount(self, rating: int, horizon: float, wait: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """From `wait` years after the horizon back to it."""
        start = horizon * self.of_today
        early, late = ((1 + np.interp(t, self.terms, self.rates[rating]) + shift) ** t for t in (start, start + wait))
        return early / late


@dataclass(frozen=True)
class Bonds:
    """Each over loans. Coupons fall at even steps counted back from the maturity."""

    coupon: np.ndarray
    maturity: np.ndarray
    coupons_per_year: int

    def values(self, curves: Curves, horizon: float, shift: np.ndarray) -> np.ndarray:
        """Of a unit of face at the horizon, over (loan, rating above default). Earlier payments count in full."""
        distinct, index = np.unique(np.column_stack([self.coupon, self.maturity, shift]), axis=0, return_inverse=True)
        coupon, maturity, shift = distinct.T
        values = np.zeros((len(distinct), len(curves.rates)))
        for back in range(math.ceil(maturity.max() * self.coupons_per_year)):
            time = maturity - back / self.coupons_per_year
            rows = np.flatnonzero(time > _SAME_TIME)
            wait, payment = np.maximum(time[rows] - horizon, 0), coupon[rows] / self.coupons_per_year + (back == 0)
            for rating in range(len(curves.rates)):
                values[rows, rating] += payment * curves.discount(rating, horizon, wait, shift[rows])
        return values[index.ravel()]
