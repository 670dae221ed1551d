"""The results that a macro link adds, each declared once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

BAND = 0.9
_AHEAD, _BACKTEST = ("stress", "period"), ("backtest_date",)
_VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "link_coefficient": (("term",), "coefficient in the regression of the credit factor"),
    "link_deviation": ((), "standard deviation of that regression's residual"),
    "link_r_squared": ((), "share of the credit factor's variance that the regression explains"),
    "link_drivers_r_squared": ((), "share that the drivers explain of what the factor's last value does not"),
    "link_autocorrelation": ((), "correlation of the credit factor with its last value"),
    "link_asset_correlation": ((), "asset correlation under which default rates vary as the credit history does"),
    "link_periods": ((), "periods in the regression of the credit factor"),
    "link_volatility_elasticity": ((), "power of the index that the firms' volatility follows"),
    "link_volatility_r_squared": (
        (),
        "share of the variance of the firms' mean log volatility that the index explains",
    ),
    "firm_intercept": (("firm",), "expected log asset return of a period in which every driver is 0"),
    "firm_slope": (("firm", "driver"), "log asset return for a unit of the driver"),
    "firm_r_squared": (("firm",), "share of the variance of asset returns that the drivers explain"),
    "firm_residual_correlation": ((), "mean correlation between firms of the returns that the drivers leave"),
    "average_firm_slope": (("driver",), "the average firm's return for a unit of the driver, in its volatilities"),
    "average_firm_r_squared": ((), "share of the variance of the average firm's returns that the drivers explain"),
    "driver_deviation": (("driver",), "standard deviation of the driver in the fitted history"),
    "macro_history": (("history_date", "macro_series"), "the economy's past, as it was read"),
    "credit_rate_history": (("history_date",), "the credit history's rate"),
    "scenario_date": (_AHEAD, "last day of the period in the stress's macro table"),
    "macro_path": ((*_AHEAD, "macro_series"), "the series in the stress's macro table"),
    "driver_value": ((*_AHEAD, "driver"), "the driver in the stress's macro table"),
    "credit_factor": (_AHEAD, "mean of the credit factor that moves the book"),
    "credit_rate": (_AHEAD, "median of the credit history's own rate"),
    "volatility_scale": (_AHEAD, "multiplier of the calibrated firms' volatility"),
    "backtest_rate": (_BACKTEST, "the credit history's rate, as projected from the end of the fit"),
    "backtest_asset_return": (_BACKTEST, "the firms' mean log asset return since the end of the fit, as projected"),
}
_SUFFIXES = {
    "_se": "standard error of: {}",
    "_low": "lower end of the 90% band of: {}",
    "_high": "upper end of the 90% band of: {}",
    "_observed": "what happened to: {}",
    "": "{}",
}


def labelled(coords: Mapping[str, Any], **values: Any) -> xr.Dataset:
    variables = {}
    for name, value in values.items():
        suffix = next(suffix for suffix in _SUFFIXES if name.endswith(suffix))
        dims, meaning = _VARIABLES[name.removesuffix(suffix)]
        variables[name] = (dims, value, {"long_name": _SUFFIXES[suffix].format(meaning)})
    return xr.Dataset(variables, dict(coords))


def with_band(name: str, band: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), band, strict=True))


def backtest_dataset(name: str, days: np.ndarray, observed: np.ndarray, band: np.ndarray) -> xr.Dataset:
    values = with_band(name, band) | {f"{name}_observed": observed}
    return labelled({"backtest_date": days.astype("datetime64[ns]")}, **values)
