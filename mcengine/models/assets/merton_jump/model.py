"""Merton's diffusion with lognormal jumps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import gammaln, xlogy

from mcengine.models.domains import FINITE, NOT_NEGATIVE, Numbers, parameter
from mcengine.models.laws import JumpLaw, Lognormal
from mcengine.models.pricing import PricingModel

# The log of a quantity, given the number of jumps, the lognormal law after them and the level in that law.
Term = Callable[[ndarray, Lognormal, ndarray], ndarray]

_LOG_NEGLIGIBLE, _LOG_UNDERFLOW = -40, -750
_MOST_TERMS_AT_ONCE = 2**18


@dataclass(frozen=True, kw_only=True)
class MertonJump(PricingModel):
    r"""Assets that diffuse and jump, with Merton's lognormal jumps.

    Jumps arrive as a Poisson process, and each multiplies the assets by :math:`e^Y`, where :math:`Y` is normal. As
    in Merton (1976), each PD and price is a mean of GBM's over the number of jumps :math:`n`, whose probability
    within :math:`T` years at the rate :math:`\lambda` is :math:`e^{-\lambda T} (\lambda T)^n / n!`.

    The jumps are compensated, so `drift` is the whole expected return. They keep their rate and sizes in prices.
    First passage has no formula, and must be simulated. See `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility a year of the diffusion alone, without the jumps: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    jump_rate : float or array
        The expected number of jumps a year.
    jump_mean : float or array
        The mean of :math:`Y`, the log size of a jump: -0.1 is a fall of about 10%.
    jump_volatility : float or array
        The standard deviation of :math:`Y`.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.MertonJump(drift=0.08, volatility=0.25, jump_rate=1, jump_mean=-0.1, jump_volatility=0.15)
    >>> round(model.default_probability(asset=100, debt=70), 4)
    0.1035
    """

    _kind = "merton_jump"
    _exact_rules = ("maturity",)

    jump_rate: Numbers = parameter(NOT_NEGATIVE, "Expected jumps a year.")
    jump_mean: Numbers = parameter(FINITE, "Mean log size of a jump.")
    jump_volatility: Numbers = parameter(NOT_NEGATIVE, "Standard deviation of the log size of a jump.")

    @property
    def _mean_jump(self) -> Numbers:
        """The expected relative change of assets in a jump."""
        return np.expm1(self.jump_mean + self.jump_volatility**2 / 2)

    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> "PoissonMixture":
        variance, jumps = self.volatility**2 * horizon, self.jump_rate * horizon
        return PoissonMixture(variance, jumps, self._mean_jump, self.jump_mean, self.jump_volatility**2)

    def _log_moments(self, asset: ndarray) -> tuple[ndarray, ndarray]:
        mean, variance = super()._log_moments(asset)
        return (
            mean + self.jump_rate * (self.jump_mean - self._mean_jump),
            variance + self.jump_rate * (self.jump_mean**2 + self.jump_volatility**2),
        )


@dataclass(frozen=True)
class PoissonMixture(JumpLaw):
    """Given the number of jumps, the law is lognormal."""

    jump_mean: ndarray
    jump_variance: ndarray

    def dual(self) -> "PoissonMixture":
        log_factor = self.jump_mean + self.jump_variance / 2
        jumps, jump_mean = self.jumps * np.exp(log_factor), -self.jump_mean - self.jump_variance
        return PoissonMixture(self.variance, jumps, np.expm1(-log_factor), jump_mean, self.jump_variance)

    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        return self._log_mean(level, lambda _, law, shifted: law.log_tail(shifted, upper))

    def log_density(self, level: ndarray) -> ndarray:
        return self._log_mean(level, lambda _, law, shifted: law.log_density(shifted))

    def log_put(self, level: ndarray) -> ndarray:
        return self._log_mean(level, lambda _, law, shifted: law.log_put(shifted))

    def log_counted_put(self, level: ndarray) -> ndarray:
        return self._log_mean(level, lambda count, law, shifted: np.log(count) + law.log_put(shifted))

    def score(self, level: ndarray) -> ndarray:
        def part(sign: int) -> ndarray:
            return self._log_mean(level, lambda _, law, x: law.log_density(x) + np.log((sign * law.score(x)).clip(0)))

        log_density = self.log_density(level)
        return np.exp(part(1) - log_density) - np.exp(part(-1) - log_density)

    def _log_mean(self, level: ndarray, term: Term) -> ndarray:
        """Sum outwards from the likeliest count, until the Poisson weights cannot matter."""
        total, mode = np.full(level.size, -np.inf), np.floor(self.jumps)
        for direction, done in ((1, 0), (-1, 1)):
            rows, width = np.flatnonzero(mode + direction * done >= 0), 12
            while rows.size:
                counts = mode[rows, None] + direction * (done + np.arange(width))
                weights, terms = self._weighted(level, term, rows[:, None], counts)
                total[rows] = np.logaddexp(total[rows], _log_sum(terms))
                small = total[rows] + _LOG_NEGLIGIBLE
                # Below the range of floats only a log density is still of use, and it follows the rising terms.
                rising = (terms[:, -1] > small) & (done < _MOST_TERMS_AT_ONCE) & (total[rows] > -1e6)
                rows = rows[(weights[:, -1] > np.maximum(small, _LOG_UNDERFLOW)) | rising]
                done += width
                width = max(8, min(done // 2, _MOST_TERMS_AT_ONCE // max(rows.size, 1)))
        return total

    def _weighted(self, level: ndarray, term: Term, rows: ndarray, counts: ndarray) -> tuple[ndarray, ndarray]:
        """The log Poisson weights, and the log weighted terms."""
        jumps, possible, counts = self.jumps[rows], counts >= 0, np.maximum(counts, 0)
        weights = np.where(possible, xlogy(counts, jumps) - jumps - gammaln(counts + 1), -np.inf)
        law = Lognormal(self.variance[rows] + counts * self.jump_variance[rows])
        moved = counts * (self.jump_mean[rows] + self.jump_variance[rows] / 2) - self.compensator[rows]
        return weights, weights + term(counts, law, level[rows] - moved)


def _log_sum(terms: ndarray) -> ndarray:
    """scipy's logsumexp over rows, at a fifth of its cost."""
    peak = np.maximum(terms.max(axis=1), -1e300)
    return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1))
