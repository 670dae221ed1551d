"""Firms' log asset returns, regressed on the drivers with shrinkage.

Each firm's returns are counted in its own volatility. The average firm's are regressed by least squares, and so is what
sets each firm apart from the average of the same periods. That second fit is shrunk towards 0, by a normal prior whose
variances come from how far the firms truly differ. So a firm with a short history takes after the others, a shock that
all share is counted once, and a single firm gets plain least squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from mcengine.macro.least_squares import Regression, quadratic, times, with_constant

_PRIOR_PERIODS = 4
"""The weight of all firms' residual variance in each firm's own."""
_LEAST_PRIOR = 1e-4


@dataclass(frozen=True)
class VolatilityLink:
    """Volatility is proportional to an index, raised to the `elasticity`."""

    elasticity: float
    standard_error: float
    r_squared: float

    @classmethod
    def of(cls, variances: np.ndarray, index: np.ndarray) -> "VolatilityLink":
        """From realised variances over (firm, period). Each firm's are taken against its own average."""
        with np.errstate(divide="ignore"):
            logs = 0.5 * np.log(variances)
        present = np.isfinite(logs)
        pair = [_centred(np.broadcast_to(values, logs.shape), present) for values in (logs, np.log(index))]
        periods = present.any(0)
        response, driver = (values.sum(0)[periods] / present.sum(0)[periods] for values in pair)
        fit = Regression.of(with_constant(driver[:, None]), response)
        explained = 1 - (fit.residuals**2).sum() / ((response - response.mean()) ** 2).sum()
        return cls(float(fit.coefficients[1]), float(np.sqrt(fit.covariance[1, 1])), float(explained))


def _centred(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each row less its mean, with 0 where it is not present."""
    values = np.where(present, values, 0)
    return np.where(present, values - (values.sum(1) / np.maximum(present.sum(1), 1))[:, None], 0)


class FirmLink:
    """`returns` are over (firm, period), with one at least in each row and column; `drivers` over (period, driver).

    `volatility` is each firm's over one period, and `scale` multiplies it in each period.
    """

    def __init__(self, returns: np.ndarray, drivers: np.ndarray, volatility: np.ndarray, scale: np.ndarray) -> None:
        present = ~np.isnan(returns)
        self.periods = present.sum(1)
        self._centre, self._unit = drivers.mean(0), drivers.std(0)
        design = self._terms(drivers) / scale[:, None]
        scores = np.where(present, returns, 0) / volatility[:, None] / scale
        average = scores.sum(0) / present.sum(0)
        common = Regression.of(design, average)
        own, own_covariance, hats = _shrunk(design, np.where(present, scores - average, 0), present)
        standard = common.coefficients + own
        fitted = np.einsum("fk,pk->fp", standard, design)
        residuals = np.where(present, scores - fitted, 0)
        freedom = self.periods * common.freedom / len(average) - hats
        variance = _pooled((residuals**2).sum(1), np.maximum(freedom, 0))
        explained = np.einsum("fk,pk->fp", standard[:, 1:], design[:, 1:]).var(1)
        self.r_squared = explained / np.maximum(explained + variance, 1e-300)
        self.unexplained = np.clip(variance, 1 - self.r_squared, 1)
        """The share of `volatility` squared. A driver that acts slowly explains a period's return, but no day's."""
        self.residual_correlation = mean_correlation(
            residuals / np.sqrt(np.maximum(variance, 1e-300))[:, None], present
        )
        change = self._to_given_units()
        self.coefficients = volatility[:, None] * np.einsum("jk,fk->fj", change, standard)
        """Over (firm, term): the constant, and the slopes."""
        covariance = np.einsum("jk,fkl,jl->fj", change, common.covariance + own_covariance, change)
        self.standard_errors = volatility[:, None] * np.sqrt(covariance)
        self.common = times(change, common.coefficients)
        """The average firm's coefficients, in units of its volatility."""
        self.common_errors = np.sqrt(quadratic(change, common.covariance))
        self.common_r_squared = 1 - (common.residuals**2).sum() / ((average - average.mean()) ** 2).sum()
        self.influence = common.influence(design)
        self.lone_slopes = np.array(
            [Regression.of(design[:, [0, term]], average).coefficients[1] for term in range(1, design.shape[1])]
        )
        """Each driver's slope when it is the only one."""
        self._inverse, self._freedom = common.inverse, common.freedom
        self._residuals, self._present = residuals * volatility[:, None], present

    def _terms(self, drivers: np.ndarray) -> np.ndarray:
        return with_constant((drivers - self._centre) / self._unit)

    def _to_given_units(self) -> np.ndarray:
        """From coefficients on the standardised drivers to those on the drivers as given."""
        change = np.diag(np.append(1, 1 / self._unit))
        change[0, 1:] = -self._centre / self._unit
        return change

    def expected(self, drivers: np.ndarray) -> np.ndarray:
        """Over (firm, period)."""
        return np.einsum("fk,pk->fp", self.coefficients, with_constant(drivers))

    def band(self, drivers: np.ndarray, scale: np.ndarray, alive: np.ndarray, level: float) -> np.ndarray:
        """Over (centre, low, high) and periods: the running sum of the mean return of the firms `alive` in each period.

        The band comes from that mean's own residuals, which hold what the firms share, and the coefficients' errors.
        """
        centre = np.cumsum((self.expected(drivers) * alive).sum(0) / alive.sum(0))
        firms = alive.any(1)
        counts = self._present[firms].sum(0)
        misses = self._residuals[firms].sum(0)[counts > 0] / counts[counts > 0]
        variance = (misses**2).mean() * len(counts) / self._freedom
        spread = np.cumsum(scale**2) + quadratic(np.cumsum(self._terms(drivers), 0), self._inverse)
        half = stdtrit(self._freedom, 0.5 + level / 2) * np.sqrt(variance * spread)
        return np.array([centre, centre - half, centre + half])


def mean_correlation(scores: np.ndarray, present: np.ndarray) -> float:
    """Over the pairs of firms, from residuals of like variance. It is 0 where no two firms overlap."""
    counts, squares = present.sum(0), (scores**2).sum(0)
    pairs = (counts * (counts - 1.0)).sum()
    return float((scores.sum(0) ** 2 - squares).sum() / pairs / (squares.sum() / counts.sum())) if pairs else 0.0


def _pooled(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Each firm's residual variance, drawn towards that of all."""
    usual = squares.sum() / max(freedom.sum(), 1)
    return (squares + _PRIOR_PERIODS * usual) / (freedom + _PRIOR_PERIODS)


def _shrunk(design: np.ndarray, apart: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each firm's posterior mean and covariance, and the degrees of freedom that its fit takes."""
    firms, terms = len(apart), design.shape[1]
    if not apart.any():
        return np.zeros((firms, terms)), np.zeros((firms, terms, terms)), np.zeros(firms)
    products = np.einsum("fp,pkl->fkl", present.astype(float), np.einsum("pk,pl->pkl", design, design))
    moments = np.einsum("fp,pk->fk", apart, design)
    inverse = np.linalg.inv(products + 1e-6 * np.eye(terms))
    free = np.einsum("fkl,fl->fk", inverse, moments)
    freedom = np.maximum(present.sum(1) - terms, 0)
    squares = np.maximum((apart**2).sum(1) - (free * moments).sum(1), 0)
    noise = np.maximum(_pooled(np.where(freedom > 0, squares, 0), freedom), 1e-12)
    errors = noise[:, None] * np.einsum("fkk->fk", inverse)
    # The method of moments, with the weights of maximum likelihood.
    prior = np.full(terms, _LEAST_PRIOR)
    for _ in range(30):
        weights = (prior + errors) ** -2
        prior = np.maximum((weights * (free**2 - errors)).sum(0) / weights.sum(0), _LEAST_PRIOR)
    covariance = np.linalg.inv(products / noise[:, None, None] + np.diag(1 / prior))
    hats = np.einsum("fkl,flk->f", covariance, products) / noise
    return np.einsum("fkl,fl->fk", covariance, moments) / noise[:, None], covariance, hats
