"""The credit factor of a history of default rates, and its regression on the drivers and its own last value:

    z[t] = constant + slopes · drivers[t] + persistence z[t - 1] + deviation ε[t]

In Vasicek's model the probit of a period's default rate is linear in the factor. So the factor is that probit,
standardised, and negated to be low in bad times.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from mcengine.macro.least_squares import Regression, quadratic, with_constant

MOST_PERSISTENCE = 0.995
_NODES = 1000
_WIDEST = 6.0


@dataclass(frozen=True)
class Standardisation:
    mean: float
    deviation: float
    """Of the rates' probits."""

    @classmethod
    def of(cls, rates: np.ndarray) -> "Standardisation":
        probits = ndtri(rates[~np.isnan(rates)])
        return cls(float(probits.mean()), float(probits.std(ddof=1)))

    def factor(self, rates: np.ndarray) -> np.ndarray:
        return (self.mean - ndtri(rates)) / self.deviation

    def rate(self, factor: np.ndarray) -> np.ndarray:
        return ndtr(self.mean - self.deviation * factor)

    @property
    def asset_correlation(self) -> float:
        """Under which Vasicek's default rates vary as these do."""
        return self.deviation**2 / (1 + self.deviation**2)


def rate_of_counts(defaults: np.ndarray, obligors: np.ndarray) -> np.ndarray:
    """Half a default is added, so that a period with none has a probit."""
    return (defaults + 0.5) / (obligors + 1)


def sampling_variance(rates: np.ndarray, obligors: np.ndarray) -> np.ndarray:
    """Of the probit of a rate that was counted on so many obligors."""
    return rates * (1 - rates) * 2 * np.pi * np.exp(ndtri(rates) ** 2) / obligors


def usable_periods(factor: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Those that have the factor, its last value and every driver."""
    return np.flatnonzero(~np.isnan(factor + np.append(np.nan, factor[:-1]) + drivers.sum(1)))


@dataclass(frozen=True)
class Path:
    """A normal law for the factor in each period ahead."""

    mean: np.ndarray
    variance: np.ndarray

    def quantile(self, level: float) -> np.ndarray:
        return self.mean + ndtri(level) * np.sqrt(self.variance)


class CreditLink:
    """`factor` is over periods and `drivers` over (period, driver). Only the periods `used` are regressed."""

    def __init__(self, factor: np.ndarray, drivers: np.ndarray, used: np.ndarray) -> None:
        now, before, terms = factor[used], factor[used - 1], with_constant(drivers[used])
        design = np.column_stack([terms, before])
        whole = Regression.of(design, now)
        self.free_persistence = float(whole.coefficients[-1])
        self.persistence = float(np.clip(self.free_persistence, -MOST_PERSISTENCE, MOST_PERSISTENCE))
        # At any persistence, the other coefficients and the residuals are linear in it.
        self._now, self._before = Regression.of(terms, now), Regression.of(terms, before)
        self.coefficients = np.append(self._given(self.persistence), self.persistence)
        """The constant, the slopes and the persistence."""
        self.standard_errors = np.sqrt(np.diag(whole.covariance))
        squares = float(self._squares(self.persistence))
        self.deviation = (squares / whole.freedom) ** 0.5
        self.r_squared = 1 - squares / ((now - now.mean()) ** 2).sum()
        alone = Regression.of(design[:, [0, -1]], now)
        self.drivers_r_squared = 1 - (whole.residuals**2).sum() / max((alone.residuals**2).sum(), 1e-300)
        """The share that the drivers explain of what the last value alone does not."""
        self.autocorrelation = float(np.clip(np.corrcoef(now, before)[0, 1], -MOST_PERSISTENCE, MOST_PERSISTENCE))
        self.influence = whole.influence(design)
        self.lone_slopes = np.array(
            [Regression.of(design[:, [0, place + 1, -1]], now).coefficients[1] for place in range(drivers.shape[1])]
        )
        """Each driver's slope when it is the only one."""

    def _given(self, persistence: float | np.ndarray) -> np.ndarray:
        return self._now.coefficients - np.multiply.outer(persistence, self._before.coefficients)

    def _squares(self, persistence: float | np.ndarray) -> np.ndarray:
        return ((self._now.residuals - np.multiply.outer(persistence, self._before.residuals)) ** 2).sum(-1)

    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of the persistence, and their weights. The first is the estimate itself, with no weight.

        The prior is uniform in the arcsine. It leans towards 1, and so offsets the bias of least squares away from it.
        """
        nodes = np.sin(np.pi * ((np.arange(_NODES) + 0.5) / _NODES - 0.5))
        logs = -0.5 * self._now.freedom * np.log(np.maximum(self._squares(nodes), 1e-300))
        weights = np.exp(logs - logs.max())
        return np.append(self.persistence, nodes), np.append(0, weights / weights.sum())

    def project(self, start: float, drivers: np.ndarray) -> Path:
        """From the factor's last value. The mean follows the fitted equation.

        The variance is the expected squared miss of that mean, from the shocks and from the coefficients' own errors.
        """
        persistence, weights = self._posterior()
        coefficients, shock = self._given(persistence), self._squares(persistence) / (self._now.freedom - 2)
        carried, shocks, terms = np.full(len(weights), start), np.zeros(len(weights)), np.zeros(coefficients.shape)
        means, variances = [], []
        for row in with_constant(drivers):
            carried, shocks = persistence * carried, persistence**2 * shocks + 1
            terms = persistence[:, None] * terms + row
            mean = carried + (terms * coefficients).sum(1)
            spread = shock * (shocks + quadratic(terms, self._now.inverse))
            means.append(mean[0])
            variances.append((weights * (spread + (mean - mean[0]) ** 2)).sum())
        return Path(np.array(means), np.array(variances))

    def as_recursion(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        """The shift and deviation that give z[t] = shift[t] + persistence z[t - 1] + deviation[t] ε[t] a path's law.

        The recursion starts from 0. No period's deviation is below the residual's, so it may end up the wider.
        """
        shift = path.mean - self.persistence * np.append(0, path.mean[:-1])
        added, carried = np.zeros(len(shift)), 0.0
        for period, variance in enumerate(path.variance):
            added[period] = max(variance - self.persistence**2 * carried, self.deviation**2)
            carried = self.persistence**2 * carried + added[period]
        return shift, np.sqrt(added)


def factor_of_book(pd: np.ndarray, loadings: np.ndarray, sizes: np.ndarray) -> float:
    """The factor at which a book loses what its PDs say. It is below 0, as bad times add more than good ones save."""
    own = np.sqrt(np.maximum(1 - loadings**2, 1e-12))

    def excess(factor: float) -> float:
        return float((sizes * (ndtr((ndtri(pd) - loadings * factor) / own) - pd)).sum())

    return brentq(excess, -_WIDEST, _WIDEST) if excess(-_WIDEST) > 1e-12 * sizes.sum() > 0 > excess(_WIDEST) else 0.0
