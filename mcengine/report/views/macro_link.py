"""Tables of a projection's macro link: its coefficients and its backtest."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.view import Table

_BACKTEST = {"_observed": "happened", "": "projected", "_low": "5%", "_high": "95%"}
BACKTESTS = {
    "backtest_rate": "the credit history's rate",
    "backtest_asset_return": "the firms' mean log asset return since the fit",
}
_BACKTEST_YEARS = 3
_LONGEST_LABEL = 32
_TAKEN = re.compile(r", [^,]*(?:, lag \d+)?$")


def link_tables(summary: xr.Dataset) -> Iterator[Table]:
    if "link_coefficient" in summary:
        yield _credit_factor(summary)
    if "firm_slope" in summary:
        yield _asset_returns(summary)
    for name, what in BACKTESTS.items():
        if name in summary:
            yield _backtest(summary, name, what)


def _with_errors(summary: xr.Dataset, name: str, heading: str) -> pd.DataFrame:
    frame = pd.DataFrame({heading: summary[name].to_series(), "s.e.": summary[f"{name}_se"].to_series()})
    short = frame.rename(index=shortened)
    return short if short.index.is_unique else frame


def shortened(label: str) -> str:
    """A long label keeps its end, which says what is taken of the series."""
    if len(label) <= _LONGEST_LABEL or not (found := _TAKEN.search(label)):
        return label
    return f"{label[: max(_LONGEST_LABEL - len(found[0]) - 3, 8)].rstrip()}...{found[0]}"


def _credit_factor(summary: xr.Dataset) -> Table:
    notes = [
        f"The factor is low in bad times. R² is {summary['link_r_squared']:.2f}, and the drivers explain "
        f"{summary['link_drivers_r_squared']:.0%} of what the last value does not.",
        f"The history varies as under an asset correlation of {summary['link_asset_correlation']:.2f}. A higher one "
        "in the book makes the book swing more than the history did.",
    ]
    title = f"The credit factor on the economy, over {int(summary['link_periods'])} periods"
    return Table(title, _with_errors(summary, "link_coefficient", "coefficient"), notes=notes)


def _asset_returns(summary: xr.Dataset) -> Table:
    explained = summary["firm_r_squared"]
    notes = [
        f"Slopes are in the firm's volatilities of one period. R² is {summary['average_firm_r_squared']:.2f} for the "
        f"average of the firms, and from {explained.min():.2f} to {explained.max():.2f} for single ones."
    ]
    if "link_volatility_elasticity" in summary:
        notes.append(
            f"Volatility follows its index to the power {summary['link_volatility_elasticity']:.2f} ± "
            f"{summary['link_volatility_elasticity_se']:.2f}."
        )
    frame = _with_errors(summary, "average_firm_slope", "slope")
    return Table("The average firm's asset return on the economy", frame, notes=notes)


def backtest_frame(summary: xr.Dataset, name: str) -> pd.DataFrame:
    frame = pd.DataFrame({heading: summary[name + suffix].to_series() for suffix, heading in _BACKTEST.items()})
    return frame.dropna(subset="projected")


def first_years(summary: xr.Dataset, backtest: pd.DataFrame) -> pd.DataFrame:
    """Later the band is too wide to test much."""
    scenario = summary.attrs["scenario"]
    return backtest[: max(scenario["periods"], _BACKTEST_YEARS * scenario["periods_per_year"])]


def _backtest(summary: xr.Dataset, name: str, what: str) -> Table:
    frame = backtest_frame(summary, name)
    known = frame.dropna()
    inside = known["happened"].between(known["5%"], known["95%"])
    notes = [f"It stayed in the band in {inside.sum()} of all {len(known)} periods. Only the drivers were known."]
    shown = first_years(summary, frame)
    shown = shown.set_axis(pd.Index(np.datetime_as_string(shown.index.to_numpy(), "D"), name="date"))
    return Table(f"Backtest of {what}", shown, dict.fromkeys(shown, ".2%"), notes)
