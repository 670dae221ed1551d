"""Geske's closed forms, for a short and a long payment."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr, ndtr

from mcengine.models.base import log_ratio
from mcengine.models.laws import Lognormal
from mcengine.numerics.bivariate_normal import log_bivariate_normal


@dataclass(frozen=True)
class TwoDates:
    """Flat arrays. The short horizon is not after the long one."""

    short_debt: ndarray
    short_horizon: ndarray
    debt: ndarray
    horizon: ndarray
    rate: ndarray
    volatility: ndarray
    payout: ndarray

    def threshold(self, with_payouts: bool = True) -> ndarray:
        """The assets at which equity, once the short debt is paid, is worth just that debt."""
        from scipy.optimize.elementwise import find_root

        left = self.horizon - self.short_horizon
        level = log_ratio(self.debt, self.short_debt) - self.rate * left
        paid_out = self.payout * left
        terms = level + paid_out, self.volatility**2 * left, paid_out, np.log(-np.expm1(-paid_out) * with_payouts)
        found = find_root(_log_equity, (-1.0, np.logaddexp(0, level) + paid_out + 1), args=terms)
        return np.select(
            [left == 0, self.short_debt == 0], [self.short_debt + self.debt, 0], self.short_debt * np.exp(found.x)
        )

    def equity(self, asset: ndarray, with_payouts: bool) -> ndarray:
        short, long, correlation = self._distances(asset, self.rate - self.payout, with_payouts)
        owned_short = short + self.volatility * np.sqrt(self.short_horizon)
        owned = log_bivariate_normal(owned_short, long + self.volatility * np.sqrt(self.horizon), correlation)
        repaid = log_bivariate_normal(short, long, correlation)
        call = asset * np.exp(owned - self.payout * self.horizon) - self.debt * np.exp(
            repaid - self.rate * self.horizon
        )
        call -= self.short_debt * np.exp(-self.rate * self.short_horizon) * ndtr(short)
        early = np.expm1(-self.payout * self.short_horizon)
        payouts = (early - np.expm1(-self.payout * self.horizon)) * ndtr(owned_short) - early
        return np.clip(call + with_payouts * asset * payouts, 0, asset)

    def default_probabilities(self, asset: ndarray, growth: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """At the short date, by the long date, and at the long date given survival."""
        short, long, correlation = self._distances(asset, growth)
        late = np.where(correlation < 1, log_bivariate_normal(short, -long, -correlation), -np.inf)
        total = np.minimum(ndtr(-short) + np.exp(late), 1)
        return ndtr(-short), total, np.minimum(np.exp(late - log_ndtr(short)), 1)

    def _distances(
        self, asset: ndarray, growth: ndarray, with_payouts: bool = True
    ) -> tuple[ndarray, ndarray, ndarray]:
        def distance(level: ndarray, time: ndarray) -> ndarray:
            mean = (growth - self.volatility**2 / 2) * time
            return (mean - log_ratio(level, asset)) / (self.volatility * np.sqrt(time))

        short = distance(self.threshold(with_payouts), self.short_horizon)
        return short, distance(self.debt, self.horizon), np.sqrt(self.short_horizon / self.horizon)


def _log_equity(log_asset: ndarray, level: ndarray, variance: ndarray, paid_out: ndarray, payouts: ndarray) -> ndarray:
    """Merton's equity, with money in units of the short debt."""
    return log_asset + np.logaddexp(Lognormal(variance).log_put(log_asset - level) - paid_out, payouts)
