"""Katz's q-Gaussian: Brownian log assets whose precision is drawn once from a gamma law."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy import ndarray
from scipy.special import poch, stdtr

from mcengine.errors import InputError
from mcengine.models.assets.gbm.model import reflection
from mcengine.models.base import AssetModel, Passage
from mcengine.models.domains import POSITIVE, Domain, Numbers, parameter

_Q = Domain(low=1, high=3, open_high=True, advice="1 is the normal law; from 3 on the density has no finite integral.")

# Stands for q - 1 at q = 1, where the law is normal to the last digit.
_LEAST_EXCESS = 1e-30


@dataclass(frozen=True, kw_only=True)
class QGaussian(AssetModel):
    """Log returns over t years have a density proportional to (1 + (q - 1) beta x² / 2t)^(-1 / (q - 1))."""

    _kind = "qgaussian"
    _width = "beta"

    q: Numbers = parameter(_Q, "Weight of the tails, from 1 (normal) up to 3.")
    beta: Numbers = parameter(POSITIVE, "Precision of a year's log return: 1 / volatility² at q = 1.")

    def equity(self, *arguments: Numbers, **keywords: Numbers) -> NoReturn:
        """Prices do not exist under this model: raises InputError, which says why."""
        raise InputError(
            "Equity, debt value, spread and the Greeks do not exist under QGaussian: log assets have power-law tails, "
            "so expected assets are infinite and no pricing measure exists. Use Kou or MertonJump for prices with fat "
            "tails, or GBM for q = 1."
        )

    debt_value = spread = delta = gamma = theta = rho = vega = equity

    @property
    def _freedom(self) -> ndarray:
        """The degrees of freedom of the Student law that log returns follow."""
        return (3 - self.q) / np.maximum(self.q - 1, _LEAST_EXCESS)

    @property
    def _mean_precision(self) -> ndarray:
        return self.beta * (3 - self.q) / 2

    def _standard(self, asset: ndarray, level: ndarray, horizon: ndarray) -> tuple[ndarray, ndarray]:
        """The level as a Student variable, and that variable's change with the level's log."""
        per_log = np.sqrt(self._mean_precision / horizon)
        return np.log(level / asset) * per_log, per_log

    def _maturity_pd(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        return stdtr(self._freedom, self._standard(asset, debt, horizon)[0])

    def _distance_to_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        # Katz's generalised distance, which stays finite when the variance does not.
        return np.log(asset / debt) * np.sqrt(self.beta / horizon)

    def _log_return_density(self, asset: ndarray, next_asset: ndarray, horizon: ndarray) -> ndarray:
        t, per_log = self._standard(asset, next_asset, horizon)
        return _log_student_density(self._freedom, t) + np.log(per_log)

    def _pd_by_width(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        t, _ = self._standard(asset, debt, horizon)
        return np.where(debt > 0, np.exp(_log_student_density(self._freedom, t)) * t / (2 * self.beta), 0)

    def _loss_given_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """The integral over y > 0 of exp(-y) P(assets end y below the debt in logs, given default)."""
        from scipy.integrate import tanhsinh

        def integrand(drop: ndarray, t: ndarray, per_log: ndarray, freedom: ndarray, log_pd: ndarray) -> ndarray:
            return np.exp(_log_student_cdf(freedom, t - drop) - log_pd - drop / per_log) / per_log

        t, per_log = self._standard(asset, debt, horizon)
        given, median = (t, per_log, self._freedom, _log_student_cdf(self._freedom, t)), np.maximum(t, 0)
        parts = ((0, median), (median, np.inf))
        loss = sum(
            tanhsinh(integrand, *part, args=given, minlevel=4, atol=1e-300, rtol=1e-12).integral for part in parts
        )
        return np.where(debt > 0, np.minimum(loss, 1), self.q > 1)

    def _touch_and_recover(self, passage: Passage) -> ndarray:
        """The Brownian formula, averaged over the precision. Its exponential tilts one gamma law into another."""
        tilt, distance = reflection(passage, 0)
        freedom, precision = self._freedom, self._mean_precision
        change = 2 * tilt * precision / freedom
        result = np.exp(-freedom / 2 * np.log1p(change)) * stdtr(freedom, -distance * np.sqrt(precision / (1 + change)))
        # A rising barrier can tilt the law until it has no integral, or its two factors leave the range of floats.
        rows = (change < -0.5) | (tilt * precision < -100)
        if rows.any():
            result[rows] = _craig_mixture(freedom[rows], (tilt * precision)[rows], (distance**2 * precision / 2)[rows])
        return result


def _craig_mixture(freedom: ndarray, tilt: ndarray, energy: ndarray) -> ndarray:
    """E[exp(-tilt p) N(-sqrt(2 energy p))] for a gamma variable p of mean 1, by Craig's integral for N."""
    shape, least = freedom / 2, np.maximum(tilt + energy, 0)
    steepness = energy / (shape + least)
    # The trapezoid rule in the log of the cotangent, centred where the integrand starts to fall.
    step = 0.15
    cotangent = np.exp(np.arange(-34, 44, step)) / np.sqrt(1 + shape * steepness)[:, None]
    decay = np.exp(-shape[:, None] * np.log1p(steepness[:, None] * cotangent**2))
    return np.exp(-shape * np.log1p(least / shape)) * (decay / (cotangent + 1 / cotangent)).sum(axis=1) * step / np.pi


def _log_student_density(freedom: ndarray, t: ndarray) -> ndarray:
    return np.log(poch(freedom / 2, 0.5) / np.sqrt(np.pi * freedom)) - (freedom + 1) / 2 * np.log1p(t * t / freedom)


def _log_student_cdf(freedom: ndarray, t: ndarray) -> ndarray:
    cdf = stdtr(freedom, t)
    # Where it underflows, the start of the expansion of Mills' ratio.
    mills = (1 / -t - t / freedom) * (1 - 1 / (t * t * (1 + 2 / freedom)))
    return np.where(cdf > 1e-300, np.log(cdf), _log_student_density(freedom, t) + np.log(mills))
