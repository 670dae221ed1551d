"""Leland and Toft's claims, as integrals of the discounted chance of survival over the bonds' lives.

The published closed forms divide by the rate twice, and cancel at short maturities. These integrals do neither. Every
array is a column with one row a firm, and a ``distance`` is the log of assets over the default boundary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.special import exprel, log_ndtr, ndtr

from mcengine.numerics.quadrature import gauss_panels, graded, within

_SCORES = np.arange(-8.0, 9, 2)
_LAST_STRETCH = 1 - np.geomspace(1e-3, 0.5, 8)


@dataclass(frozen=True)
class Bond:
    """One of face 1, under the pricing measure. A perpetual one has no dates."""

    annuity: ndarray  # the value of 1 a year until default or maturity
    unpaid: ndarray  # 1 less the value of the face, if it is repaid
    mean_repaid: ndarray  # the value of the face, averaged over all the bonds outstanding
    mean_annuity: ndarray
    lost_annuity: ndarray  # the value of 1 a year from default until maturity
    lost_face: ndarray


@dataclass(frozen=True)
class Rollover:
    rate: ndarray
    volatility: ndarray
    payout: ndarray
    maturity: ndarray | None
    tax_rate: ndarray
    bankruptcy_cost: ndarray

    @cached_property
    def log_drift(self) -> ndarray:
        return self.rate - self.payout - self.volatility**2 / 2

    @cached_property
    def _root(self) -> ndarray:
        """The square root of log_drift² + 2 rate volatility², in a form that is never negative."""
        variance = self.volatility**2
        return np.sqrt((self.log_drift + variance) ** 2 + 2 * self.payout * variance)

    @cached_property
    def perpetuity_slope(self) -> ndarray:
        """x / rate, where exp(-x distance) is the value of 1 paid at default."""
        drift, root = self.log_drift, self._root
        return np.where(drift > 0, (root + drift) / (self.volatility**2 * self.rate), 2 / (root - drift))

    @cached_property
    def _one_plus_exponent(self) -> ndarray:
        """1 + x. With no payout it is 0 once the rate is down to minus half the variance, so the sum would cancel."""
        variance = self.volatility**2
        shifted = self.log_drift + variance
        found = np.where(shifted < 0, 2 * self.payout / (self._root - shifted), (self._root + shifted) / variance)
        return np.where(self._root > 1e-15 * variance, found, 0)

    def perpetuity(self, distance: ndarray) -> ndarray:
        """The value of 1 a year until default."""
        span = self.perpetuity_slope * distance
        return span * exprel(-self.rate * span)

    def boundary(self, debt: ndarray, coupon: ndarray) -> ndarray:
        """Where equity's slope in assets is 0. If that is nowhere, the firm never defaults."""
        per_debt, per_coupon, per_boundary = self._pasting
        owed = per_debt * debt + per_coupon * coupon
        return np.where(owed > 0, owed / np.maximum(per_boundary, 0), 0)

    def at_par(self, distance: ndarray) -> tuple[ndarray, ndarray]:
        """The debt and the coupon, over the assets, that sell new bonds at par and put the boundary this far away."""
        per_debt, per_coupon, per_boundary = self._pasting
        bond, boundary = self.bond(distance), np.exp(-distance)
        recovered = (1 - self.bankruptcy_cost) * self.paid_at_default(bond)
        determinant = per_debt * bond.annuity + per_coupon * bond.unpaid
        debt = (per_boundary * bond.annuity + per_coupon * recovered) / determinant
        return boundary * debt, boundary * (per_boundary * bond.unpaid - per_debt * recovered) / determinant

    def added_value(self, distance: ndarray, coupon: ndarray, boundary: ndarray) -> ndarray:
        """The tax shield less the bankruptcy costs."""
        at_default = np.exp(-self.rate * self.perpetuity_slope * distance)
        shield = np.where(self.tax_rate * coupon != 0, self.tax_rate * coupon * self.perpetuity(distance), 0)
        return shield - np.where(boundary > 0, self.bankruptcy_cost * boundary * at_default, 0)

    def paid_at_default(self, bond: Bond) -> ndarray:
        """The value of 1 paid at a default before the bond matures."""
        return bond.lost_face + self.rate * bond.lost_annuity if self.maturity is not None else bond.lost_face

    def bond(self, distance: ndarray) -> Bond:
        if self.maturity is None:
            annuity, at_default = self.perpetuity(distance), np.exp(-self.rate * self.perpetuity_slope * distance)
            return Bond(annuity, np.ones_like(annuity), 0 * distance, annuity, at_default / self.rate, at_default)
        time, weights = self.dates(distance)
        pd = self.pd(distance, time, self.log_drift)
        lost_face = np.exp(-self.rate * self.maturity) * self.pd(distance, self.maturity, self.log_drift)
        annuity, unpaid = _total(weights * (1 - pd)), lost_face - np.expm1(-self.rate * self.maturity)
        mean_annuity = _total(weights * (1 - pd) * (1 - time / self.maturity))
        return Bond(annuity, unpaid, annuity / self.maturity, mean_annuity, _total(weights * pd), lost_face)

    def pd(self, distance: ndarray, time: ndarray, log_drift: ndarray) -> ndarray:
        deviation, mean = self.volatility * np.sqrt(time), log_drift * time
        returned = log_ndtr((mean - distance) / deviation) - 2 * log_drift * distance / self.volatility**2
        return np.where(distance > 0, np.minimum(ndtr(-(distance + mean) / deviation) + np.exp(returned), 1), 1)

    def dates(self, distance: ndarray) -> tuple[ndarray, ndarray]:
        """Times up to the maturity, and discounted weights. Survival is smooth in the root of time."""
        assert self.maturity is not None
        stop = np.sqrt(self.maturity) + 0 * distance
        # A strong fall brings default at a nearly certain time.
        crossing = np.sqrt(distance / np.abs(self.log_drift)) + _SCORES * self.volatility / np.abs(2 * self.log_drift)
        root, weights = gauss_panels(within([stop * graded(1e-7, 28), stop * _LAST_STRETCH, crossing], stop))
        return np.maximum(root**2, 1e-300), 2 * root * weights * np.exp(-self.rate * root**2)

    @cached_property
    def _pasting(self) -> tuple[ndarray, ndarray, ndarray]:
        """Equity's slope at the boundary is the last of these times the boundary, less the others times P and C."""
        per_debt, annuity = 0 * self.rate, self.perpetuity_slope
        if self.maturity is not None:
            time, weights = self.dates(0 * self.rate)
            deviation = self.volatility * np.sqrt(time)
            score = self.log_drift * time / deviation
            slopes = weights * 2 * (np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) + score * ndtr(score)) / deviation
            per_debt, annuity = _total(slopes) / self.maturity, _total(slopes * (1 - time / self.maturity))
        recovered = (1 - self.bankruptcy_cost) * (per_debt + self.rate * annuity)
        per_boundary = 1 + self.bankruptcy_cost * self.rate * self.perpetuity_slope + recovered
        uncancelled = self._one_plus_exponent
        if self.maturity is not None:
            uncancelled = self.bankruptcy_cost * uncancelled + (1 - self.bankruptcy_cost) + recovered
        per_boundary = np.where(self.rate < 0, uncancelled, per_boundary)
        return per_debt, annuity - self.tax_rate * self.perpetuity_slope, per_boundary


def _total(terms: ndarray) -> ndarray:
    return terms.sum(axis=1, keepdims=True)
