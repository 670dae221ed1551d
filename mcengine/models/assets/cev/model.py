"""Constant elasticity of variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray
from scipy.special import exprel, hyp1f1

from mcengine.errors import InputError
from mcengine.models.base import Passage
from mcengine.models.domains import FINITE, POSITIVE, Numbers, parameter
from mcengine.models.laws import Law
from mcengine.models.pricing import PricingModel
from mcengine.numerics.noncentral_gamma import NoncentralGamma

# Stands for a leverage of zero. The formulas keep their digits this close to it, so GBM needs no branch.
_LEAST_LEVERAGE = 1e-30
_VARIANCES = 1e-80, 1e280


@dataclass(frozen=True, kw_only=True)
class CEV(PricingModel):
    r"""Assets with a constant elasticity of variance, whose volatility depends on their value.

    Use it for a firm that grows more volatile as it loses value. With the drift :math:`\mu`, the payout
    :math:`\delta` and the elasticity :math:`\alpha`, the assets follow

    .. math::

        dV = (\mu - \delta) V \, dt + \sigma \left(\frac{V}{V_{\mathrm{ref}}}\right)^{\alpha - 1} V \, dW.

    Assets that reach zero stay there, and count as a default. The firm is that of Shih (2005), and its PD at
    maturity is a tail of the noncentral chi-square law. See `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility a year when the assets equal `reference_asset`: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    elasticity : float or array
        The power of the assets in the diffusion term. At 1 the model is GBM, and below 1 the volatility rises as
        the assets fall.
    reference_asset : float or array, optional
        The value of the assets at which `volatility` holds, in money. By default it is the `asset` of each call.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.CEV(drift=0.08, volatility=0.25, elasticity=[1, 0.5, 0])
    >>> model.default_probability(asset=100, debt=50).round(4)
    array([0.0015, 0.0055, 0.0125])
    """

    _kind = "cev"

    elasticity: Numbers = parameter(FINITE, "Power of assets in the diffusion term; 1 is GBM.")
    reference_asset: Numbers = parameter(POSITIVE, "Assets at which `volatility` holds; by default the firm's.", None)

    def _for_firm(self, asset: Numbers) -> Self:
        return self._with(reference_asset=asset) if self.reference_asset is None else self

    @property
    def _leverage(self) -> ndarray:
        return np.where(self.elasticity == 1, _LEAST_LEVERAGE, 1 - self.elasticity)

    def _local_variance(self, asset: ndarray) -> ndarray:
        return self.volatility**2 * (asset / self.reference_asset) ** (-2 * self._leverage)

    def _variance(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> tuple[ndarray, ndarray]:
        """The law's variance, and whether the formulas can take it."""
        # Assets over their forward value have no drift, and run on a clock that the growth slows or hastens.
        variance = self._local_variance(asset) * horizon * exprel(-2 * self._leverage * growth * horizon)
        return variance, (variance > _VARIANCES[0]) & (variance < _VARIANCES[1])

    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> "CEVLaw":
        variance, in_range = self._variance(asset, horizon, growth)
        outside = np.flatnonzero(~in_range)
        if outside.size:
            raise InputError(
                f"elasticity = {self.elasticity[outside[0]]:g} is out of range for horizon = {horizon[outside[0]]:g}: "
                f"the local variance must stay between {_VARIANCES[0]:g} and {_VARIANCES[1]:g} as assets grow. "
                "Give an elasticity nearer 1, a shorter horizon, or a reference_asset nearer the assets."
            )
        return CEVLaw(variance, self._leverage)

    def _variance_slopes(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> tuple[ndarray, ndarray]:
        variance, exponent = self._local_variance(asset), -2 * self._leverage * growth * horizon
        return variance * np.exp(exponent), -variance * self._leverage * horizon**2 * hyp1f1(2, 3, exponent)

    def _log_moments(self, asset: ndarray) -> tuple[ndarray, ndarray]:
        variance = self._local_variance(asset)
        return self._growth - variance / 2, variance

    def _pd_by_asset(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        # More assets also change the local volatility.
        by_volatility = self._leverage * self.volatility / asset * self._pd_by_width(asset, debt, horizon)
        return super()._pd_by_asset(asset, debt, horizon) - by_volatility

    def _touch_and_recover(self, passage: Passage) -> ndarray:
        from mcengine.models.assets.cev.first_passage import touch_and_recover
        from mcengine.models.assets.cev.recovery import Diffusion

        variance = self._local_variance(passage.asset * np.exp(-passage.distance))
        columns = variance, self._leverage, self._growth, *passage[1:], np.zeros_like(variance)
        return touch_and_recover(Diffusion(*(column[:, None] for column in columns)), _local_law)


def _local_law(variance: ndarray, leverage: ndarray, growth: ndarray, horizon: ndarray) -> Law:
    model = CEV(drift=growth, volatility=np.sqrt(variance), elasticity=1 - leverage, reference_asset=1)
    return model._law(np.ones_like(horizon), horizon, growth)


@dataclass(frozen=True)
class CEVLaw(Law):
    """A power of X is a squared Bessel process, so the tails are those of a noncentral chi-square.

    Below elasticity 1 the lower tail includes the mass at zero. Above it the dual law does, which prices equity as
    assets less debt.
    """

    leverage: ndarray

    def dual(self) -> "CEVLaw":
        return CEVLaw(self.variance, -self.leverage)

    def _gamma(self, level: ndarray, extra_shape: Numbers, level_is_centre: ndarray) -> NoncentralGamma:
        """Today's assets and the level become the noncentrality and the point, one way round or the other."""
        shape, log_start = 0.5 / np.abs(self.leverage) + extra_shape, -np.log(2 * self.leverage**2 * self.variance)
        return NoncentralGamma.at(shape, log_start, 2 * self.leverage * level, level_is_centre)

    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        absorbs = self.leverage > 0
        return self._gamma(level, ~absorbs, absorbs).log_tail(not upper)

    def call_delta(self, level: ndarray) -> ndarray:
        explodes = self.leverage < 0
        return np.exp(self._gamma(level, explodes, explodes).log_tail(upper=True))

    def log_density(self, level: ndarray) -> ndarray:
        log_jacobian = 2 * self.leverage * level - np.log(np.abs(self.leverage) * self.variance)
        return self._gamma(level, 1, self.leverage > 0).log_density() + log_jacobian

    def score(self, level: ndarray) -> ndarray:
        absorbs = self.leverage > 0
        return 2 * self.leverage * (1 + self._gamma(level, 1, absorbs).elasticity(to_centre=absorbs))
