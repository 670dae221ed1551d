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
    """GBM assets default at an unseen barrier, which has a beta law below their lowest value and mean ``debt``."""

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
        """The probability that assets touch the barrier within ``horizon`` years."""
        self._require_closed_form(default)
        return self._evaluate(GieseckeGoldberg._pd, asset=asset, debt=debt, horizon=horizon)

    def bond_price(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The price of a zero-coupon bond that pays 1 at the horizon, or ``recovery`` after a default."""
        return self._evaluate(GieseckeGoldberg._bond_price, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def spread(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """That bond's continuously compounded yield above the rate."""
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
