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
    r"""Assets with Katz's q-Gaussian returns, whose tails fall as a power.

    Use it for the PD of a firm whose volatility is uncertain. Log assets are a Brownian motion with no drift, whose
    precision (one over the variance) is drawn once from a gamma law. The log return :math:`x` over :math:`t` years
    then has a density proportional to

    .. math::

        \left(1 + (q - 1) \frac{\beta x^2}{2t}\right)^{-1/(q - 1)}.

    This is Student's law with :math:`(3 - q)/(q - 1)` degrees of freedom. Expected assets are infinite, so the
    model gives probabilities but no prices. See `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    q : float or array
        The weight of the tails, at least 1 and below 3. At 1 the law is normal, and from 5/3 its variance is
        infinite.
    beta : float or array
        The precision of a year's log return. At `q=1` it is one over the square of the volatility.

    Examples
    --------
    >>> import mcengine as mc
    >>> mc.QGaussian(q=[1, 1.2, 1.4], beta=16).default_probability(asset=100, debt=50).round(4)
    array([0.0028, 0.0137, 0.0341])
    """

    _kind = "qgaussian"
    _width = "beta"

    q: Numbers = parameter(_Q, "Weight of the tails, from 1 (normal) up to 3.")
    beta: Numbers = parameter(POSITIVE, "Precision of a year's log return: 1 / volatility² at q = 1.")

    def equity(self, *arguments: Numbers, **keywords: Numbers) -> NoReturn:
        """Refuse to give a price, as none exists under this model.

        Expected assets are infinite, so there is no value of equity or debt, no spread and no Greek. For prices
        with fat tails, use `mc.Kou` or `mc.MertonJump`.

        Parameters
        ----------
        *arguments : float or array
            Not used. They are accepted so that a call written for another model gets the explanation.
        **keywords : float or array
            Not used either.

        Raises
        ------
        InputError
            Always.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.QGaussian(q=1.4, beta=16).equity(asset=100, debt=70, horizon=1, rate=0.05)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
            ...
        mcengine.errors.InputError: Equity, debt value, spread and the Greeks do not exist under QGaussian: log ...
        """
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
