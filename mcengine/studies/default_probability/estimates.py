"""Estimates, standard errors and 95% intervals from sums over paths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

from mcengine.kernels.sobol import SCRAMBLES

FEW = 30
"""With fewer defaults than this, a standard error is itself too rough to rely on."""
_TAIL = 0.025
_EXACT_TO = 1e-5
"""The relative error of the least precise closed forms."""


@dataclass(frozen=True)
class Estimates:
    """Of many cases at once. An independent unit is a path, an antithetic pair or a whole Sobol scramble."""

    sums: np.ndarray
    """Over (case, moment, replicate)."""
    paths: np.ndarray
    log_scale: np.ndarray
    sampling: str

    @cached_property
    def _units(self) -> np.ndarray:
        """The tallied outcomes: paths or pairs."""
        return self.paths / (2 if self.sampling == "antithetic" else 1)

    @cached_property
    def _means(self) -> np.ndarray:
        """Over (moment, case)."""
        return self.sums.sum(axis=-1).T / self._units

    def _variance_of(self, weight: np.ndarray | float, loss: np.ndarray | float) -> np.ndarray:
        """Of the mean of this combination of the weights and the weighted losses."""
        if self.sampling == "sobol":
            by_scramble = weight * self.sums[:, 1].T + (loss * self.sums[:, 2].T if np.any(loss) else 0)
            return by_scramble.var(axis=0, ddof=1) * SCRAMBLES / self.paths**2
        _, mean, mean_loss, square, square_loss, product = self._means
        variance = weight**2 * (square - mean**2)
        if np.any(loss):  # a model with no recovery has NaN losses
            variance += loss**2 * (square_loss - mean_loss**2) + 2 * weight * loss * (product - mean * mean_loss)
        return np.maximum(variance, 0) / self._units

    @cached_property
    def pd(self) -> np.ndarray:
        return np.minimum(self._means[1] * np.exp(self.log_scale), 1)

    @cached_property
    def defaults(self) -> np.ndarray:
        """How many paths defaulted."""
        return np.rint(self._means[0 if self.sampling == "importance" else 1] * self.paths)

    @cached_property
    def effective_defaults(self) -> np.ndarray:
        """How many defaults of equal weight would tell as much."""
        if self.sampling != "importance":
            return self.defaults
        return _ratio(self._means[1] ** 2, self._means[3], 0.0) * self.paths

    @cached_property
    def pd_se(self) -> np.ndarray:
        variance = self._variance_of(1.0, 0.0)
        if self.sampling != "plain":
            # Pairs, scrambles and tilted paths can all agree by chance. Allow for a path or two, but for no more than
            # plain sampling would.
            tilted = self.log_scale != 0
            one_path = np.where(tilted, self._means[1], 1) / self.paths
            plain = np.where(tilted, np.inf, self.pd * (1 - self.pd) / self.paths)
            unseen = np.maximum(2 * one_path**2 - variance / 4, 0)
            variance = np.maximum(variance, np.minimum(variance + unseen, plain))
        return np.sqrt(variance) * np.exp(self.log_scale)

    def interval(self, tail: float = _TAIL) -> tuple[np.ndarray, np.ndarray]:
        """Clopper and Pearson's, at the number of plain paths that would give this error (Korn and Graubard, 1998)."""
        pd, error = self.pd, self.pd_se
        if self.sampling == "sobol":
            error = error * np.where(self._few, 1, stdtrit(SCRAMBLES - 1, 1 - tail) / ndtri(1 - tail))
        with np.errstate(all="ignore"):
            size = np.where(error > 0, (pd / error) * ((1 - pd) / error), self._units)
            hits, misses = size * pd, size * (1 - pd)
            low = np.where(hits > 0, _beta_quantile(hits, misses + 1, tail), 0.0)
            high = np.where(misses > 0, _beta_quantile(hits + 1, misses, 1 - tail), 1.0)
        return np.minimum(low, pd), np.maximum(high, pd)

    @cached_property
    def _few(self) -> np.ndarray:
        """Whether equal weights saw few defaults or few survivors."""
        return (np.minimum(self.defaults, self.paths - self.defaults) < FEW) & (self.log_scale == 0)

    def z_score(self, exact: np.ndarray) -> np.ndarray:
        """Where few defaults or survivors were seen, the error is the binomial one that `exact` implies."""
        error = np.where(self._few | (self.pd_se == 0), np.sqrt(exact * (1 - exact) / self.paths), self.pd_se)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(self.pd - exact) <= 1e-14 * exact, 0.0, (self.pd - exact) / error)

    def reaches(self, relative_error: float) -> np.ndarray:
        error = np.maximum(self.pd_se, self.pd / self.paths)
        return (self.effective_defaults >= FEW) & (error <= relative_error * self.pd)

    @cached_property
    def lgd(self) -> np.ndarray:
        return _ratio(self._means[2], self._means[1], np.nan)

    @cached_property
    def _large_loss(self) -> np.ndarray:
        """What a default that was not seen might lose: twice the size-biased mean, and more if that rests on few.

        One default, or any number that lost nothing, sets no scale, and then it is everything.
        """
        multiple = 2 + 6 / np.maximum(self.effective_defaults, 1)
        return np.where(self.defaults > 1, np.minimum(multiple * _ratio(self._means[4], self._means[5], 1.0), 1), 1.0)

    def lgd_se(self, certain_loss: np.ndarray) -> np.ndarray:
        """Losses are skewed, and all that were seen can agree by chance. So it allows for one unusual default."""
        variance = _ratio(self._variance_of(-self.lgd, 1.0), self._means[1] ** 2, np.nan)
        unusual = np.minimum(self._large_loss, np.maximum(self.lgd, 1 - self.lgd))
        error = np.sqrt(self._with_unseen(variance, _ratio(unusual, self.effective_defaults, np.nan)))
        return np.where(self.defaults > 1, np.where(certain_loss, 0 * error, error), np.nan)

    def spread(self, horizon: np.ndarray) -> np.ndarray:
        """The yield above the rate of a bond with these expected losses."""
        with np.errstate(divide="ignore"):
            return -np.log1p(-self._lost) / horizon

    def spread_se(self, horizon: np.ndarray, certain: np.ndarray, certain_loss: np.ndarray) -> np.ndarray:
        """It allows for two defaults that were not seen, or for one with a large loss."""
        one_default = np.where(self.defaults > 0, _ratio(self._means[1], self.effective_defaults, 0.0), 1 / self.paths)
        lgd = np.where(self.defaults > 0, self.lgd, 1.0)
        unseen = np.maximum(np.where(certain_loss, 0.0, self._large_loss), 2 * np.abs(lgd)) * one_default
        variance = self._with_unseen(self._variance_of(0.0, 1.0), unseen)
        variance[certain & (certain_loss | (self.defaults == 0))] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(variance) * np.exp(self.log_scale) / (1 - self._lost) / horizon

    @cached_property
    def _lost(self) -> np.ndarray:
        return np.minimum(self._means[2] * np.exp(self.log_scale), 1)

    def contradicts_pd(self, exact: np.ndarray, tail: float) -> np.ndarray:
        """Whether chance would put the PD this far to one side less often than `tail`."""
        low, high = self.interval(tail)
        return (exact * (1 + _EXACT_TO) + 1e-300 < low) | (exact * (1 - _EXACT_TO) > high)

    def contradicts_loss(self, value: np.ndarray, error: np.ndarray, exact: np.ndarray, tail: float) -> np.ndarray:
        """The same for a mean of losses, which may be as skewed as an exponential law (Cornish and Fisher)."""
        score = stdtrit(SCRAMBLES - 1, 1 - tail) if self.sampling == "sobol" else ndtri(1 - tail)
        count = self.effective_defaults
        with np.errstate(all="ignore"):
            allowed = (score + (2 * ndtri(tail) ** 2 + 1) / (3 * np.sqrt(count))) * error + _EXACT_TO * np.abs(exact)
            return (count >= 2) & (np.abs(value - exact) > allowed + 1e-300)

    def _with_unseen(self, variance: np.ndarray, effect: np.ndarray) -> np.ndarray:
        """Allow for an outcome that was not seen and has this effect.

        That fades out as the seen ones outweigh it. But the spread of Sobol scrambles rests on their few farthest
        points, however many paths there are.
        """
        return variance + np.maximum(effect**2 - (0 if self.sampling == "sobol" else variance / 4), 0)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)


def _beta_quantile(a: np.ndarray, b: np.ndarray, probability: float) -> np.ndarray:
    """With its normal and gamma limits where SciPy's own is slow or fails."""
    mean = a / (a + b)
    quantile = mean + ndtri(probability) * mean * np.sqrt((1 - mean) / a)
    skewed = np.minimum(a, b) < 1e6
    rare = skewed & (b > 1e7 * a)
    quantile[rare] = gammaincinv(a[rare], probability) / (a + b)[rare]
    quantile[skewed & ~rare] = betaincinv(a[skewed & ~rare], b[skewed & ~rare], probability)
    return quantile
