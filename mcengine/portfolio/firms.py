"""Firms whose PD comes from a model, and what shocks to their balance sheets do."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcengine.errors import InputError
from mcengine.models.base import AssetModel
from mcengine.models.pricing import PricingModel

_NOT_OF_THE_FIRM = ("self", "horizon", "default")
# What each scale multiplies, and to what power.
_SCALED = {
    "asset_scale": {"asset": 1},
    "debt_scale": {"debt": 1, "barrier": 1, "short_debt": 1, "coupon": 1},
    "volatility_scale": {"volatility": 1, "beta": -2, "long_run_volatility": 1, "volatility_of_variance": 1},
}


def firm_arguments(model: Any) -> dict[str, Any]:
    """What a model's `default_probability` asks about the firm, and the default of each."""
    parameters = inspect.signature(model.default_probability).parameters
    return {name: parameter.default for name, parameter in parameters.items() if name not in _NOT_OF_THE_FIRM}


class Shock(NamedTuple):
    """Each is a number, or an array over firms."""

    asset_scale: Any = 1.0
    equity_scale: Any = 1.0
    volatility_scale: Any = 1.0
    debt_scale: Any = 1.0
    rate_shift: Any = 0.0


@dataclass(frozen=True)
class FirmGroup:
    """Firms under one model. Its parameters, like every other array here, have one value for each."""

    index: np.ndarray
    """Their positions in the portfolio."""
    model: Any
    arguments: Mapping[str, np.ndarray]
    rule: str
    rate: np.ndarray
    maturity: np.ndarray
    """Of the debt. With the rate, it prices the equity."""
    drift_follows_rate: np.ndarray
    """Where the drift is the rate, or was fitted: it then keeps its premium when the rate shifts."""

    def pd(self, horizon: float | np.ndarray, rule: str | None = None) -> np.ndarray:
        found = self.model.default_probability(**self.arguments, horizon=horizon, default=rule or self.rule)
        return np.broadcast_to(found, self.index.shape)

    def rough_pd(self, horizon: float | np.ndarray) -> np.ndarray:
        """Where the rule has no closed form, the PD at maturity stands in."""
        return self.pd(horizon, None if self.model.has_closed_form(self.rule) else self.model._exact_rules[0])

    def of(self, rows: np.ndarray) -> "FirmGroup":
        """Some of its firms."""
        arguments = {name: values[rows] for name, values in self.arguments.items()}
        own = self.rate[rows], self.maturity[rows], self.drift_follows_rate[rows]
        return FirmGroup(self.index[rows], self.model._take(rows), arguments, self.rule, *own)

    def takes(self, shock: str) -> bool:
        """Whether a field of `Shock` means anything under this model."""
        names = self.arguments.keys() | self.model._numbers().keys()
        if shock == "equity_scale":
            return isinstance(self.model, AssetModel)
        if shock == "rate_shift":
            return isinstance(self.model, PricingModel) or "rate" in names
        return "asset" in names and any(name in names for name in _SCALED[shock])

    def shocked(self, shock: Shock) -> "FirmGroup":
        """Equity and the rate come first, and imply new assets. The scales then change nothing but their own."""
        shock = Shock(*(values[self.index] for values in shock))
        values = {**self.model._numbers(), **self.arguments}
        if getattr(self.model, "coupons", None):
            # All the firms share this schedule. Smaller assets give the same PD as larger payments.
            shock = shock._replace(asset_scale=shock.asset_scale / shock.debt_scale, debt_scale=1.0)
        if self.takes("equity_scale"):
            values["asset"] = self._implied_asset(shock.equity_scale, shock.rate_shift)
        for name, share in (("rate", 1.0), ("drift", self.drift_follows_rate)):
            if name in values and self.takes("rate_shift"):
                values[name] = values[name] + share * shock.rate_shift
        for scale, powers in _SCALED.items():
            for name in powers.keys() & values.keys() if self.takes(scale) else ():
                values[name] = values[name] * getattr(shock, scale) ** powers[name]
        arguments = {name: values.pop(name) for name in self.arguments}
        return dataclasses.replace(self, model=self.model._with(**values), arguments=arguments)

    def _implied_asset(self, equity_scale: np.ndarray, rate_shift: np.ndarray) -> np.ndarray:
        asset, debt = self.arguments["asset"].copy(), self.arguments["debt"]
        if not isinstance(self.model, PricingModel):
            return asset + np.maximum(asset - debt, 0) * (equity_scale - 1)
        rows = np.flatnonzero((equity_scale != 1) | (rate_shift != 0))
        if len(rows):
            asset[rows] = self._invert(rows, equity_scale, self.rate + rate_shift)
        return asset

    def _invert(self, rows: np.ndarray, equity_scale: np.ndarray, new_rate: np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        if np.isnan(self.rate[rows]).any():
            raise InputError(
                "a shock to equity or the rate reprices equity, which needs a rate. Add a rate column or key."
            )
        debt, asset = self.arguments["debt"], self.arguments["asset"]

        def equity(value: np.ndarray, row: np.ndarray, rate: np.ndarray) -> np.ndarray:
            return self.model._take(row).equity(value, debt[row], self.maturity[row], rate[row])

        def miss(log_asset: np.ndarray, row: np.ndarray, aim: np.ndarray) -> np.ndarray:
            return equity(np.exp(log_asset), row.astype(int), new_rate) / aim - 1

        wanted = np.maximum(equity(asset[rows], rows, self.rate) * equity_scale[rows], 1e-200 * asset[rows])
        riskless = debt[rows] * np.exp(-new_rate[rows] * self.maturity[rows])
        bracket = np.log(wanted) - 0.01, np.log(wanted + riskless) + 0.01
        return np.exp(find_root(miss, bracket, args=(rows, wanted), tolerances={"xatol": 1e-13}).x)
