"""Debt due at several dates: each payment buys shareholders the option to make the next."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError
from mcengine.models.capital_structure.geske.many_dates import Payments
from mcengine.models.capital_structure.geske.two_dates import TwoDates
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Numbers, parameter
from mcengine.models.pricing import Diffusion
from mcengine.models.schedule import Schedule, one_number

if TYPE_CHECKING:
    import pandas as pd

# Payments this close, in years, fall on one date.
_SAME_DATE = 1e-9
_SHORT, _TOTAL, _FORWARD = range(3)


@dataclass(frozen=True, kw_only=True)
class Geske(Diffusion):
    """A firm whose debt is due at several dates, as in Geske's model.

    Use it to tell the risk of the short-term debt from that of the long-term debt. The assets follow GBM. The firm
    owes `short_debt` at `short_horizon`, any `coupons`, and the `debt` of each call at its `horizon`.

    In Geske's (1977) model, new equity funds each payment. The firm therefore defaults when its equity after the
    payment would be worth less than the payment, and equity is a call on a call. The rate sets those thresholds,
    and the drift sets the probability of falling below them. See `docs/default-models.md`.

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
    short_debt : float or array, default 0
        The face value of the debt that is due first, in money.
    short_horizon : float or array, default 1
        The years until the short debt is due. This must not be after the horizon.
    coupons : dict, Series or DataFrame, optional
        Further payments in money, by their time in years, such as `{1: 3, 2: 3}`. Those after the horizon are left
        out.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
    >>> round(model.default_probability(asset=100, debt=50, horizon=5, rate=0.05), 4)
    0.0861
    """

    _kind = "geske"
    _rules = _exact_rules = ("native",)

    short_debt: Numbers = parameter(NOT_NEGATIVE, "Face value of the debt that is due first.", 0.0)
    short_horizon: Numbers = parameter(POSITIVE, "Years until it is due.", 1.0)
    coupons: Any = field(default=None, metadata={"description": "A table of further payments by time."})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coupons is not None:
            object.__setattr__(self, "coupons", Schedule("coupons", self.coupons, NOT_NEGATIVE))

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers, default: str = "native"
    ) -> Numbers:
        r"""Return the probability that the firm misses any payment up to the horizon.

        With two payments, at :math:`T_1` and :math:`T_2`, it is :math:`N(-a) + N_2(a, -b; -\sqrt{T_1/T_2})`. Here
        :math:`a` and :math:`b` are the distances to default of the first threshold and of the last debt, and
        :math:`N_2` is the bivariate normal distribution function.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        default : {"native"}, default "native"
            The default rule. This model has only its own.

        Returns
        -------
        float or array
            The total PD under the model's drift.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.default_probability(asset=100, debt=50, horizon=5, rate=0.05), 4)
        0.0861
        """
        self._require_closed_form(default)
        return self._evaluate(partial(Geske._pd, part=_TOTAL), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def short_default_probability(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the probability that the firm defaults by `short_horizon`.

        The later debt matters too, because it lowers what the shareholders would gain by paying.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The short-term PD under the model's drift.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.short_default_probability(asset=100, debt=50, horizon=5, rate=0.05), 4)
        0.0108
        """
        return self._evaluate(partial(Geske._pd, part=_SHORT), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def forward_default_probability(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the probability of default after `short_horizon`, given that the firm survives until then.

        It equals (total PD - short PD) / (1 - short PD).

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The forward PD under the model's drift.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.forward_default_probability(asset=100, debt=50, horizon=5, rate=0.05), 4)
        0.0761
        """
        return self._evaluate(partial(Geske._pd, part=_FORWARD), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def default_threshold(self, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the value of the assets below which the firm defaults at `short_horizon`.

        At this value, the equity that remains after the payment is worth just as much as the payment.

        Parameters
        ----------
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The threshold, in money. It is 0 if nothing is due at `short_horizon`.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.default_threshold(debt=50, horizon=5, rate=0.05), 2)
        57.39
        """
        return self._evaluate(Geske._threshold, debt=debt, horizon=horizon, rate=rate)

    def equity(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the market value of the firm's equity.

        The shareholders hold the `compound_call`, and receive the payouts until default or the horizon.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the equity, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.equity(asset=100, debt=50, horizon=5, rate=0.05), 2)
        42.71
        """
        return self._evaluate(Geske._equity, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def compound_call(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the value of the call on a call, to a holder who receives no payouts.

        This is the figure that option pricers quote. Without a payout it equals the equity.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the option, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(volatility=0.35, payout=0.03, short_debt=50, short_horizon=0.25)
        >>> round(model.compound_call(asset=500, debt=520, horizon=0.5, rate=0.08), 2)
        17.59
        """
        formula = partial(Geske._equity, with_payouts=False)
        return self._evaluate(formula, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def debt_value(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the market value of all the payments that the firm owes.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float or array
            The years until that last payment.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The assets less the equity, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, short_debt=20, short_horizon=1)
        >>> round(model.debt_value(asset=100, debt=50, horizon=5, rate=0.05), 2)
        57.29
        """
        return self._evaluate(Geske._debt_value, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def payment_table(self, asset: float, debt: float, horizon: float, rate: float) -> "pd.DataFrame":
        """Return one firm's payments, with the threshold and the PD of each.

        Parameters
        ----------
        asset : float
            The market value of the firm's assets today, in any unit of money.
        debt : float
            The face value of the last payment, which is due at the horizon, in money.
        horizon : float
            The years until that last payment.
        rate : float
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        pandas.DataFrame
            One row for each `time` in years at which something is due, with these columns:

            - `payment`: the money that is due.
            - `threshold`: the value of the assets below which the firm defaults then.
            - `pd`: the probability of default at or before that time.
            - `forward_pd`: the probability of default at that time, given survival until then.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.Geske(drift=0.05, volatility=0.25, coupons={1: 3, 2: 3, 3: 3})
        >>> table = model.payment_table(asset=100, debt=50, horizon=3, rate=0.05)
        >>> table.round({"threshold": 1, "pd": 4, "forward_pd": 4})
              payment  threshold      pd  forward_pd
        time
        1.0       3.0       44.4  0.0004      0.0004
        2.0       3.0       46.2  0.0112      0.0108
        3.0      53.0       53.0  0.0574      0.0467
        """
        import pandas as pd

        given = {"asset": asset, "debt": debt, "horizon": horizon, "rate": rate} | self._numbers()
        numbers = {name: one_number(name, value, self._arguments.get(name, FINITE)) for name, value in given.items()}
        payments, thresholds = self._thresholds(*list(numbers.values())[:4])
        first, forward = payments.default_chances(thresholds, self._growth)
        columns = {"payment": asset * payments.amounts, "threshold": asset * np.exp(thresholds)}
        columns |= {"pd": np.minimum(first.cumsum(), 1), "forward_pd": forward}
        return pd.DataFrame(columns, pd.Index(payments.times, name="time"))

    def _check_order(self, horizon: Numbers) -> None:
        for row in np.flatnonzero((self.short_debt > 0) & (self.short_horizon > horizon + _SAME_DATE)):
            raise InputError(
                f"short_horizon = {np.ravel(self.short_horizon)[row]:g} is after horizon = {np.ravel(horizon)[row]:g}: "
                "the short debt must be due no later than the debt. Lengthen the horizon, or swap the two."
            )

    def _two_dates(self, debt: ndarray, horizon: ndarray, rate: ndarray) -> TwoDates:
        self._check_order(horizon)
        short_horizon = np.where(self.short_horizon < horizon - _SAME_DATE, self.short_horizon, horizon)
        return TwoDates(self.short_debt, short_horizon, debt, horizon, rate, self.volatility, self.payout)

    def _payments(self, asset: float, debt: float, horizon: float) -> Payments:
        """Of one firm. Coupons after the horizon are left out."""
        self._check_order(horizon)
        due = [(horizon, debt), (self.short_horizon, self.short_debt), *(self.coupons or {}).items()]
        times, amounts = np.array(sorted(item for item in due if item[0] <= horizon + _SAME_DATE)).T
        starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > _SAME_DATE)
        times, amounts = times[starts], np.add.reduceat(amounts, starts)
        return Payments(times[amounts > 0], amounts[amounts > 0] / asset, self.volatility, self.payout)

    def _thresholds(self, asset: float, debt: float, horizon: float, rate: float) -> tuple[Payments, ndarray]:
        payments = self._payments(asset, debt, horizon)
        return payments, payments.thresholds(rate)

    def _threshold(self, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        if self.coupons is None:
            due = self.short_horizon <= horizon + _SAME_DATE
            return np.where(due, self._two_dates(debt, horizon, rate).threshold(), 0)
        found = np.empty(len(debt))
        for row, unit in enumerate(debt + self.short_debt + self.coupons.amounts.max() + 1e-300):
            payments, levels = self._take(row)._thresholds(unit, debt[row], horizon[row], rate[row])
            found[row] = unit * np.exp(levels[np.abs(payments.times - self.short_horizon[row]) <= _SAME_DATE]).sum()
        return found

    def _equity(
        self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray, with_payouts: bool = True
    ) -> ndarray:
        if self.coupons is None:
            return self._two_dates(debt, horizon, rate).equity(asset, with_payouts)
        firms = enumerate(zip(asset, debt, horizon, strict=True))
        shares = [self._take(row)._payments(*firm).equity(rate[row], with_payouts) for row, firm in firms]
        return asset * np.array(shares)

    def _debt_value(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        return asset - self._equity(asset, debt, horizon, rate)

    def _pd(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray, part: int) -> ndarray:
        if self.coupons is None:
            return self._two_dates(debt, horizon, rate).default_probabilities(asset, self._growth)[part]
        firms = enumerate(zip(asset, debt, horizon, rate, strict=True))
        return np.array([self._take(row)._scheduled_pds(*firm)[part] for row, firm in firms])

    def _scheduled_pds(self, asset: float, debt: float, horizon: float, rate: float) -> ndarray:
        payments, thresholds = self._thresholds(asset, debt, horizon, rate)
        first, forward = payments.default_chances(thresholds, self._growth)
        short = payments.times <= self.short_horizon + _SAME_DATE
        return np.minimum([first[short].sum(), first.sum(), 0.0 - np.expm1(np.log1p(-forward[~short]).sum())], 1)
