"""First passage to a barrier that investors know only as a distribution."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import betainc, betaincc, log_ndtr, polygamma, psi

from mcengine.errors import InputError
from mcengine.models.domains import NOT_NEGATIVE, POSITIVE, Numbers, parameter
from mcengine.models.pricing import Diffusion
from mcengine.models.recovery import RECOVERY, spread_after_losses
from mcengine.numerics.quadrature import gauss_panels, graded, within

# The largest variance of a beta law leaves it two atoms. This share of it keeps both shapes within floating point.
_WIDEST = 0.9
# A beta law whose first shape is this large is a point to seven digits.
_NARROWEST = 1e14
_SCORES = np.arange(-9, 40, 1.5)


@dataclass(frozen=True, kw_only=True)
class GieseckeGoldberg(Diffusion):
    """A firm that defaults at a barrier which investors cannot see.

    The assets follow GBM. As in Giesecke and Goldberg (2004), investors know only that the barrier lies below the
    lowest value that the assets have had. They give it a beta law on that range, whose mean is the `debt` of each
    call. A firm at its low may be just above its barrier, so default can surprise, and short spreads need not
    vanish. See `docs/default-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility of the assets a year: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    barrier_deviation : float or array, optional
        The standard deviation of the barrier, as a share of its mean. At 0 the model is Black and Cox's. By default
        the beta law's second shape is 1, which makes the barrier uniform if the debt is half of the lowest assets.
    lowest_asset : float or array, optional
        The lowest value of the assets so far, in money. By default it is today's value.
    recovery : float or array, default 0
        The share of its face value that a defaulted bond pays at maturity, from 0 to 1.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.GieseckeGoldberg(drift=0.08, volatility=0.25, recovery=0.4)
    >>> model.spread(asset=100, debt=50, horizon=[0.25, 1, 10], rate=0.04).round(4)
    array([0.2257, 0.1066, 0.0269])
    """

    _kind = "giesecke_goldberg"
    _rules = _exact_rules = ("native",)

    barrier_deviation: Numbers = parameter(
        NOT_NEGATIVE, "Standard deviation of the barrier over its mean. Left out, the law is a power law.", None
    )
    lowest_asset: Numbers = parameter(POSITIVE, "Lowest value of the assets so far. Left out, today's.", None)
    recovery: Numbers = parameter(RECOVERY, "Share of its face that a defaulted bond pays at maturity.", 0.0)

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, default: str = "native"
    ) -> Numbers:
        """Return the probability that the assets touch the unseen barrier within the horizon.

        It is Black and Cox's probability of first passage, averaged over the law of the barrier.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The mean of the unseen barrier, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.
        default : {"native"}, default "native"
            The default rule. This model has only its own.

        Returns
        -------
        float or array
            The PD under the model's drift. It is 1 if `debt` is at or above the lowest assets.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GieseckeGoldberg(drift=0.08, volatility=0.25, recovery=0.4)
        >>> round(model.default_probability(asset=100, debt=50), 4)
        0.1539
        """
        self._require_closed_form(default)
        return self._evaluate(GieseckeGoldberg._pd, asset=asset, debt=debt, horizon=horizon)

    def bond_price(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the price of a zero-coupon bond with a face value of 1.

        After a default the bond pays the recovery :math:`R` at maturity. With the risk-neutral PD :math:`Q`, it is
        worth :math:`e^{-rT} (1 - (1 - R) Q)`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The mean of the unseen barrier, in the same unit.
        horizon : float or array
            The years until the bond matures.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The price, as a share of the face value.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GieseckeGoldberg(drift=0.08, volatility=0.25, recovery=0.4)
        >>> round(model.bond_price(asset=100, debt=50, horizon=5, rate=0.04), 4)
        0.6646
        """
        return self._evaluate(GieseckeGoldberg._bond_price, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def spread(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the yield above the riskless rate of the bond in `bond_price`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The mean of the unseen barrier, in the same unit.
        horizon : float or array
            The years until the bond matures.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GieseckeGoldberg(drift=0.08, volatility=0.25, recovery=0.4)
        >>> round(model.spread(asset=100, debt=50, horizon=5, rate=0.04), 4)
        0.0417
        """
        return self._evaluate(GieseckeGoldberg._spread, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def _bond_price(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        return np.exp(-(rate + self._spread(asset, debt, horizon, rate)) * horizon)

    def _spread(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        pd = self._with(drift=rate)._pd(asset, debt, horizon)
        return spread_after_losses(pd, self.recovery * pd, horizon)

    def _lowest(self, asset: Numbers) -> Numbers:
        return asset if self.lowest_asset is None else np.minimum(self.lowest_asset, asset)

    def _shapes(self, asset: Numbers, debt: Numbers) -> tuple[ndarray, ndarray]:
        """Of the beta law of the barrier over the lowest assets. They mean nothing unless its mean is inside (0, 1)."""
        mean = debt / self._lowest(asset)
        inside = (mean > 0) & (mean < 1)
        mean = np.where(inside, mean, 0.5)
        if self.barrier_deviation is None:
            return mean / (1 - mean), np.ones_like(mean)
        odds = (1 - mean) / mean
        widest = np.sqrt(_WIDEST * odds)
        for row in np.flatnonzero(inside & (self.barrier_deviation > widest)):
            raise InputError(
                f"barrier_deviation = {np.ravel(self.barrier_deviation)[row]:g} is out of range: a barrier with mean "
                f"{np.ravel(debt)[row]:g} that lies below {np.ravel(self._lowest(asset))[row]:g} allows at most "
                f"{np.ravel(widest)[row]:.4g}. Lower it, or leave it out."
            )
        concentration = np.where(inside, odds / np.maximum(self.barrier_deviation**2, 1e-32) - 1, 2)
        return mean * concentration, (1 - mean) * concentration

    def _pd(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """The density of the deepest fall below the lowest assets, times the chance that the barrier is above it."""
        lowest = self._lowest(asset)
        columns = np.log(asset / lowest), self._growth - self.volatility**2 / 2, self.volatility**2, horizon
        cushion, drift, variance, time, first, second = (x[:, None] for x in (*columns, *self._shapes(asset, debt)))
        mean, deviation = drift * time, np.sqrt(variance * time)
        centre, width = _log_moments(first, second, np.log(lowest / debt)[:, None])
        likely = deviation * _SCORES - mean - cushion
        stop = np.maximum(likely[:, -1:], 40 * deviation)
        edges = [likely, stop * graded(1e-16, 70), centre + width * _SCORES, centre - width * _SCORES]
        edges.append(centre + stop * graded(1e-5, 22))
        depth, weights = gauss_panels(within(edges, stop))
        fall = cushion + depth
        score = (fall + mean) / deviation
        reflected = np.exp(log_ndtr((mean - fall) / deviation) - 2 * drift * fall / variance)
        density = np.exp(-(score**2) / 2) * np.sqrt(2 / np.pi) / deviation + 2 * drift / variance * reflected
        pd = np.sum(weights * density * _barrier_above(first, second, depth, centre), axis=1)
        return np.select([debt == 0, debt >= lowest], [0, 1], np.clip(pd, 0, 1))


def _log_moments(first: ndarray, second: ndarray, point: ndarray) -> tuple[ndarray, ndarray]:
    """The mean and deviation of the barrier's log distance below the lowest assets."""
    narrow = first > _NARROWEST
    width = np.sqrt(polygamma(1, first) - polygamma(1, first + second))
    return np.where(narrow, point, psi(first + second) - psi(first)), np.where(narrow, 0, width)


def _barrier_above(first: ndarray, second: ndarray, depth: ndarray, centre: ndarray) -> ndarray:
    """The chance that the barrier's log distance is below ``depth``. Each branch keeps its argument far from 1."""
    chance = (depth > centre).astype(float)
    spread_out = (first <= _NARROWEST) & (depth > 0)
    betainc(second, first, -np.expm1(-depth), out=chance, where=spread_out & (depth < 1))
    betaincc(first, second, np.exp(-depth), out=chance, where=spread_out & (depth >= 1))
    return chance
