"""Firms above a barrier under CEV, and their chance of ending high enough once they have touched it."""

from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy import ndarray
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import log_ndtr, ndtri_exp

from mcengine.kernels.compile import kernel
from mcengine.models.laws import Law

_TERMS = (12, 26, 72)
# For the last coefficients, which are some ten times the error of a probit.
_SETTLED = 1e-8


class Laws(Protocol):
    def __call__(self, variance: ndarray, leverage: ndarray, growth: ndarray, horizon: ndarray) -> Law:
        """Of log assets over their forward value, from where the local variance is ``variance``."""


class Diffusion(NamedTuple):
    """Each field is a column with a row for each firm. x is the log of assets over the barrier."""

    variance: ndarray  # local, at today's barrier
    leverage: ndarray
    growth: ndarray
    horizon: ndarray
    distance: ndarray
    barrier_growth: ndarray
    gap: ndarray
    ends_low: ndarray
    start: ndarray  # the equation runs from this time to the horizon

    def take(self, rows: ndarray) -> "Diffusion":
        return Diffusion(*(column[rows] for column in self))

    @property
    def drift(self) -> ndarray:
        """Away from the barrier."""
        return self.growth - self.barrier_growth

    def variance_at(self, x: ndarray | float, time: ndarray | float) -> ndarray:
        return self.variance * np.exp(-2 * self.leverage * (x + self.barrier_growth * time))

    def extreme_variances(self, x: ndarray | float) -> tuple[ndarray, ndarray]:
        """The least and the greatest between the start and the horizon."""
        ends = self.variance_at(x, self.start), self.variance_at(x, self.horizon)
        return np.minimum(*ends), np.maximum(*ends)

    def law(self, laws: Laws, variance: ndarray, years: ndarray, rise: ndarray) -> tuple[Law, ndarray]:
        """The law over these years, and the level in it of a rise in x. Both are flat, one firm after another."""
        *given, level = np.broadcast_arrays(variance, self.leverage, self.growth, years, rise - self.drift * years)
        return laws(*(values.ravel() for values in given)), level.ravel()

    def log_recovery(self, laws: Laws, left: ndarray) -> ndarray:
        """The log probability of ending high enough, from the barrier with this much time left."""
        law, level = self.law(laws, self.variance_at(0, self.horizon - left), left, self.gap)
        return law.log_tail(level, upper=True).reshape(left.shape)


@cache
def _chebyshev_rule(terms: int) -> tuple[ndarray, ndarray]:
    """Nodes between 0 and 1, and the weight of each in each term."""
    points = chebpts1(terms)
    weights = np.ascontiguousarray(chebvander(points, terms - 1).T) * 2 / terms
    weights[0] /= 2
    return (points + 1) / 2, weights


class Recovery(NamedTuple):
    """`log_recovery` at many times, from its values at a few.

    With s the root of the share of the horizon that is left, s times the probit is quadratic in s under GBM, and a
    short Chebyshev series under CEV. Where that series does not settle, each value is computed by itself.
    """

    firms: Diffusion
    laws: Laws
    series: ndarray
    """Over (firm, term), or NaN."""

    @classmethod
    def of(cls, firms: Diffusion, laws: Laws) -> Self:
        series, rows = np.full((len(firms.gap), _TERMS[-1]), np.nan), np.arange(len(firms.gap))
        for terms in _TERMS:
            if not rows.size:
                break
            (root, weights), some = _chebyshev_rule(terms), firms.take(rows)
            values = root * ndtri_exp(some.log_recovery(laws, some.horizon * root**2))
            # Not by a matrix product, whose last bits would depend on the number of firms.
            found = (values[:, None, :] * weights).sum(axis=2)
            settled = np.abs(found[:, -3:]).max(axis=1) < _SETTLED
            series[rows[settled]] = 0.0
            series[rows[settled], :terms] = found[settled]
            rows = rows[~settled]
        return cls(firms, laws, series)

    def take(self, rows: ndarray) -> "Recovery":
        return Recovery(self.firms.take(rows), self.laws, self.series[rows])

    def log_at(self, shares: ndarray) -> ndarray:
        """With these shares of the time from the start to the horizon left."""
        firms, root = self.firms, np.sqrt(shares)
        is_fitted = ~np.isnan(self.series[:, 0]) & (firms.start[:, 0] == 0)
        result = np.empty((len(is_fitted), len(shares)))
        _fill_probits(self.series, root, result, np.empty(len(root)), np.empty(len(root)))
        log_ndtr(result, out=result)
        if not is_fitted.all():
            rest = firms.take(~is_fitted)
            result[~is_fitted] = rest.log_recovery(self.laws, (rest.horizon - rest.start) * shares)
        return result


@kernel
def _fill_probits(series: ndarray, roots: ndarray, out: ndarray, latest: ndarray, before: ndarray) -> None:
    """By Clenshaw's recurrence, from each firm's last term that is not zero."""
    for k in range(len(series)):
        last = series.shape[1] - 1
        while last and not abs(series[k, last]) > 0.0:
            last -= 1
        for i in range(len(roots)):
            latest[i] = before[i] = 0.0
        for term in range(last, 0, -1):
            coefficient = series[k, term]
            for i in range(len(roots)):
                latest[i], before[i] = coefficient + (4.0 * roots[i] - 2.0) * latest[i] - before[i], latest[i]
        for i in range(len(roots)):
            out[k, i] = (series[k, 0] + (2.0 * roots[i] - 1.0) * latest[i] - before[i]) / roots[i]
