"""Asset models with a finite mean, which therefore price equity and debt."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError
from mcengine.models.base import AssetModel, Model, in_default, log_ratio
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Numbers, parameter
from mcengine.models.laws import Law
from mcengine.numerics.logarithms import log_complement
from mcengine.numerics.small_arrays import any_of, clipped


def delta_today(**firm: ndarray) -> ndarray:
    return 1 - in_default(**firm)


def equity_today(**firm: ndarray) -> ndarray:
    return np.where(in_default(**firm), 0.0, firm["asset"] - firm["debt"])


def debt_today(**firm: ndarray) -> ndarray:
    return np.where(in_default(**firm), firm["asset"], firm["debt"])


@dataclass(frozen=True, kw_only=True)
class Diffusion(Model):
    """The parameters of assets that drift, diffuse and pay out."""

    drift: Numbers = parameter(FINITE, "Expected return on assets a year, before the payout.", None)
    volatility: Numbers = parameter(POSITIVE.because("Give 0.25 for 25% a year."), "Diffusion volatility a year.")
    payout: Numbers = parameter(NOT_NEGATIVE, "Share of assets paid to shareholders a year.", 0.0)

    @property
    def _growth(self) -> Numbers:
        """The rate at which expected assets grow."""
        if self.drift is None:
            raise InputError(
                f"drift is missing: {type(self).__name__} needs it for probabilities and paths. "
                "Give the expected return, or the rate for risk-neutral values."
            )
        return self.drift - self.payout


@dataclass(frozen=True, kw_only=True)
class PricingModel(Diffusion, AssetModel):
    """The rate prices claims; the drift gives probabilities."""

    def equity(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the market value of the firm's equity.

        As in Merton (1974), the shareholders hold a call on the assets whose strike is the debt. They also receive
        the payouts until the horizon, so equity and `debt_value` add up to the assets. The drift plays no part.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the equity, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Kou(volatility=0.25, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10)
        >>> round(model.equity(asset=100, debt=70, horizon=1, rate=0.05), 2)
        34.95
        """
        return self._evaluate(type(self)._equity, equity_today, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def debt_value(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        r"""Return the market value of the firm's zero-coupon debt.

        At the horizon :math:`T` the creditors get the face value :math:`D` or the assets :math:`V_T`, whichever is
        less. Today that is worth :math:`e^{-rT} \mathrm{E}[\min(D, V_T)]`, with the rate :math:`r` in place of the
        drift.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the debt, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Kou(volatility=0.25, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10)
        >>> round(model.debt_value(asset=100, debt=70, horizon=1, rate=0.05), 2)
        65.05
        """
        return self._evaluate(type(self)._debt_value, debt_today, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def spread(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        r"""Return the credit spread of the firm's zero-coupon debt.

        If debt of face value :math:`D` is worth :math:`B` today, its spread over the rate :math:`r` is
        :math:`-\ln(B/D)/T - r`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Kou(volatility=0.25, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10)
        >>> model.spread(asset=100, debt=70, horizon=[1, 5, 10], rate=0.05).round(4)
        array([0.0233, 0.0226, 0.0178])
        """
        return self._evaluate(type(self)._spread, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def delta(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the derivative of equity with respect to the assets.

        The model's parameters are held fixed, so the local volatility of `mc.CEV` moves with the assets.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The gain in equity for each unit of money that is added to the assets.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Kou(volatility=0.25, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10)
        >>> round(model.delta(asset=100, debt=70, horizon=1, rate=0.05), 4)
        0.9249
        """
        return self._evaluate(type(self)._delta, delta_today, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def gamma(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the second derivative of equity with respect to the assets.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The change in `delta` for each unit of money that is added to the assets.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).gamma(asset=100, debt=70, horizon=1, rate=0.05), 5)
        0.00344
        """
        return self._evaluate(type(self)._gamma, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def theta(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the rate at which equity changes as time passes.

        This is minus the derivative of equity with respect to the horizon, with the assets held fixed.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The change in equity, in money a year.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).theta(asset=100, debt=70, horizon=1, rate=0.05), 3)
        -4.183
        """
        return self._evaluate(type(self)._theta, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def rho(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the derivative of equity with respect to the riskless rate.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The change in equity for each unit of the rate. Divide by 100 for one percentage point.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).rho(asset=100, debt=70, horizon=1, rate=0.05), 2)
        62.15
        """
        return self._evaluate(type(self)._rho, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def vega(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the derivative of equity with respect to the model's `volatility`.

        Under jumps that is the volatility of the diffusion alone, and under `mc.Heston` it is today's volatility.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The change in equity for each unit of volatility. Divide by 100 for one percentage point.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).vega(asset=100, debt=70, horizon=1, rate=0.05), 2)
        8.6
        """
        return self._evaluate(type(self)._vega, asset=asset, debt=debt, horizon=horizon, rate=rate)

    @abstractmethod
    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> Law:
        """The law of assets at the horizon over ``asset * exp(growth * horizon)``."""

    def _log_moments(self, asset: ndarray) -> tuple[ndarray, ndarray]:
        """The mean and variance a year of log assets."""
        variance = self.volatility * self.volatility
        return self._growth - variance / 2, variance

    def _variance_slopes(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> tuple[ndarray, ndarray]:
        """The derivatives of the law's variance in the horizon and in the growth."""
        return self.volatility**2, np.zeros_like(horizon)

    @property
    def _leverage(self) -> Numbers:
        """Local volatility goes as assets to the power of minus this."""
        return 0.0

    def _expected(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> tuple[Law, ndarray]:
        """The law under the drift, and the debt's level in it."""
        growth = self._growth
        return self._law(asset, horizon, growth), log_ratio(debt, asset) - growth * horizon

    def _priced(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> tuple[Law, ndarray]:
        return self._with(drift=rate)._expected(asset, debt, horizon)

    def _maturity_pd(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        law, level = self._expected(asset, debt, horizon)
        return _probability(law.log_tail(level))

    def _log_return_density(self, asset: ndarray, next_asset: ndarray, horizon: ndarray) -> ndarray:
        law, level = self._expected(asset, next_asset, horizon)
        return law.log_density(level)

    def _distance_to_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        mean, variance = self._log_moments(asset)
        return (np.log(asset / debt) + mean * horizon) / np.sqrt(variance * horizon)

    def _loss_given_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        law, level = self._expected(asset, debt, horizon)
        return _probability(law.log_put(level) - law.log_tail(level))

    def _pd_by_width(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        # The PD is the derivative of a put in its strike, so this is the derivative of vega.
        law, level = self._expected(asset, debt, horizon)
        size = law.variance / self.volatility * np.exp(self._log_convexity(law, level) - level)
        return np.where(size > 0, size * (1 - 2 * self._leverage + law.score(level)), 0)

    def _log_convexity(self, law: Law, level: ndarray) -> ndarray:
        """The log of twice a unit call's derivative in the law's variance, by the forward equation."""
        return law.log_density(level) + (1 - 2 * self._leverage) * level

    def _with_payouts(self, per_retained: ndarray, horizon: ndarray) -> ndarray:
        """A share of the assets that stay until the horizon, and all those paid out before, as a share of both."""
        return np.exp(-self.payout * horizon) * per_retained - np.expm1(-self.payout * horizon)

    def _equity(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        return asset * self._with_payouts(_probability(law.dual().log_put(-level)), horizon)

    def _debt_value(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        value = debt * np.exp(-(rate + self._spread(asset, debt, horizon, rate)) * horizon)
        return np.minimum(value, asset)

    def _spread(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        log_paid = log_complement(law.log_put(level))
        # Where little is paid, add up what is paid instead of subtracting what is lost.
        if any_of(little := log_paid < -3):
            if little.ndim == 0:
                return np.abs(_log_paid(law, level)) / horizon
            rows = np.flatnonzero(little)
            log_paid[rows] = _log_paid(*self._take(rows)._priced(asset[rows], debt[rows], horizon[rows], rate[rows]))
        return np.abs(log_paid) / horizon

    def _delta(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        return self._with_payouts(np.minimum(law.call_delta(level), 1), horizon)

    def _by_variance(self, law: Law, level: ndarray, asset: ndarray, horizon: ndarray) -> ndarray:
        """The derivative of equity in the law's variance."""
        return asset * np.exp(self._log_convexity(law, level) - self.payout * horizon) / 2

    def _gamma(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        return 2 * self._by_variance(law, level, asset, horizon) / asset / asset

    def _vega(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        return 2 * law.variance / self.volatility * self._by_variance(law, level, asset, horizon)

    def _rho(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        _, by_growth = self._variance_slopes(asset, horizon, rate - self.payout)
        repaid = debt * np.exp(law.log_tail(level, upper=True) - rate * horizon)
        return horizon * repaid + by_growth * self._by_variance(law, level, asset, horizon)

    def _theta(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        by_horizon, _ = self._variance_slopes(asset, horizon, rate - self.payout)
        carry = rate * np.exp(law.log_tail(level, upper=True)) + self.payout * np.exp(law.log_recovery(level))
        return -(
            debt * np.exp(-rate * horizon) * carry
            + by_horizon * self._by_variance(law, level, asset, horizon)
            + asset * np.exp(-self.payout * horizon) * law.jump_decay(level) / horizon
        )


def _log_paid(law: Law, level: ndarray) -> ndarray:
    return np.logaddexp(law.log_tail(level, upper=True), law.log_recovery(level))


def _probability(log_value: ndarray) -> ndarray:
    return np.exp(clipped(log_value, -np.inf, 0.0))
