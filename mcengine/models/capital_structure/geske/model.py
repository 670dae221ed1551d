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
    """GBM assets owe ``short_debt`` at ``short_horizon``, any ``coupons``, and the debt at the horizon.

    New equity funds each payment, so the firm defaults when its equity would be worth less than the payment. The rate
    sets those thresholds, and the drift the probabilities of falling below them.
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
        """The total PD: of missing any payment up to the horizon, when ``debt`` is due."""
        self._require_closed_form(default)
        return self._evaluate(partial(Geske._pd, part=_TOTAL), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def short_default_probability(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The probability of default by ``short_horizon``."""
        return self._evaluate(partial(Geske._pd, part=_SHORT), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def forward_default_probability(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The probability of default after ``short_horizon``, given survival until then."""
        return self._evaluate(partial(Geske._pd, part=_FORWARD), asset=asset, debt=debt, horizon=horizon, rate=rate)

    def default_threshold(self, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The assets below which the firm defaults at ``short_horizon``; 0 if nothing is due then."""
        return self._evaluate(Geske._threshold, debt=debt, horizon=horizon, rate=rate)

    def equity(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The compound call on the assets, and the payouts until default or the horizon."""
        return self._evaluate(Geske._equity, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def compound_call(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """The call on a call, to a holder who gets no payouts. Without a payout it is the equity."""
        formula = partial(Geske._equity, with_payouts=False)
        return self._evaluate(formula, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def debt_value(self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers) -> Numbers:
        """Today's value of all the payments: assets less equity."""
        return self._evaluate(Geske._debt_value, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def payment_table(self, asset: float, debt: float, horizon: float, rate: float) -> "pd.DataFrame":
        """For one firm, by date: the ``payment``, its ``threshold``, the cumulative ``pd`` and the ``forward_pd``."""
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
