"""Plots of a projection's macro link: the economy, the coefficients and the backtests."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from mcengine.numerics.confidence import Z_95
from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.views.macro_link import BACKTESTS, backtest_frame, first_years, shortened
from mcengine.report.words import period_noun

_MOST_SERIES = 8
_BEFORE = np.timedelta64(4 * 365, "D")
"""How much of the history leads up to a scenario or a backtest."""
_PAST: dict[str, Any] = {"color": canvas.INK, "linewidth": 1.1}
_SLOPES = {
    "link_coefficient": "on the credit factor, in its standard deviations",
    "average_firm_slope": "on the average firm's assets, in its volatilities",
}


def percent_axis(axis: Axis) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.6g}%"))


def link_plots(summary: xr.Dataset) -> Iterator[Plot]:
    if "macro_history" in summary:
        yield _economy(summary)
        yield _coefficients(summary)
        yield from (_backtest(summary, name) for name in BACKTESTS if name in summary)


def _economy(summary: xr.Dataset) -> Plot:
    """A row for each series: all its history on the left, and its last years with the scenarios on the right."""
    names = summary.indexes["macro_series"][:_MOST_SERIES]
    rows = [(canvas.text(name), summary.sel(macro_series=name), "macro_history", "macro_path") for name in names]
    if "credit_rate_history" in summary:
        rows.append(("The credit history's rate", summary, "credit_rate_history", "credit_rate"))
    linked = np.flatnonzero(summary["scenario_date"][:, 0].notnull() if "scenario_date" in summary else [])
    columns = 2 if len(linked) else 1
    sheet, grid = canvas.panels(columns * len(rows), columns, height=1.7, sharex="col")  # type: ignore[arg-type]
    for row, (title, data, past, ahead) in enumerate(rows):
        whole, history = grid[columns * row], data[past]
        whole.plot(history["history_date"], history, label="what happened", **_PAST)
        whole.set_title(title, loc="left")
        if len(linked):
            _scenarios(grid[columns * row + 1], data, history, ahead, linked[: canvas.MOST_SERIES])
        for axes in grid[columns * row :][:columns] if past == "credit_rate_history" else ():
            percent_axis(axes.yaxis)
    caption = "The series as they were read."
    if len(linked):
        caption += " On the right are their last years, and each stress's table."
        caption += " The rate is projected from its last value, with a 90% band." * ("credit_rate" in summary)
    caption += f" The first {len(names)} series." * (summary.sizes["macro_series"] > len(names))
    return Plot("economy", "The economy: history and scenarios", canvas.finish(sheet), caption)


def _scenarios(axes: Axes, data: xr.Dataset, history: xr.DataArray, name: str, stresses: Any) -> None:
    days, dates = history["history_date"].values, data["scenario_date"].values[stresses]
    is_recent = (days > dates.min() - _BEFORE) & (days <= dates.max())
    axes.plot(days[is_recent], history[is_recent], **_PAST)
    for position in stresses:
        case, colour = data.isel(stress=position), canvas.colour(position)
        ahead, words = case["scenario_date"].values, canvas.series(canvas.text(case["stress"].item()))
        before = np.flatnonzero(days < ahead[0])[-1:]
        axes.plot(np.append(days[before], ahead), np.append(history[before], case[name]), color=colour, label=words)
        if f"{name}_low" in case:
            axes.fill_between(ahead, case[f"{name}_low"], case[f"{name}_high"], color=colour, alpha=0.15, linewidth=0)


def _coefficients(summary: xr.Dataset) -> Plot:
    """Each slope times its driver's usual move, so that drivers in any units can be compared."""
    names, drivers = [name for name in _SLOPES if name in summary], summary.indexes["driver"]
    sheet, grid = canvas.panels(len(names), height=0.4 * len(drivers), sharey=True)
    moves = summary["driver_deviation"].values
    for position, (axes, name) in enumerate(zip(grid, names, strict=True)):
        slopes, errors = (summary[one].to_series().reindex(drivers).to_numpy() for one in (name, f"{name}_se"))
        rows, colour = np.arange(len(drivers)), canvas.colour(position)
        axes.errorbar(slopes * moves, rows, xerr=Z_95 * errors * moves, fmt="o", color=colour)
        for row, slope, error, move in zip(rows, slopes, errors, moves, strict=True):
            words = f"slope {slope:.3g} ± {error:.2g}"
            axes.annotate(words, (slope * move, row), (0, 5), textcoords="offset points", ha="center", fontsize=8)
        axes.axvline(0, color=canvas.INK, linewidth=0.8)
        axes.margins(x=0.15)
        axes.locator_params(axis="x", nbins=6)
        axes.set_xlabel(f"effect {_SLOPES[name]}")
        canvas.name_rows(axes, [canvas.text(shortened(driver)) for driver in drivers])
    caption = (
        f"What a rise of one standard deviation in each driver does in the same {period_noun(summary)}, with a 95% "
        "interval. Left of 0 is bad for credit. Above each is the slope in the driver's own units, with its error."
    )
    if "link_coefficient" in summary:
        kept, error = (summary[name].values[-1] for name in ("link_coefficient", "link_coefficient_se"))
        caption += f" The factor carries {kept:.2f} ± {error:.2f} of its value into the next {period_noun(summary)}."
    return Plot("link_coefficients", "What moves credit", canvas.finish(sheet), caption)


def _backtest(summary: xr.Dataset, name: str) -> Plot:
    whole = backtest_frame(summary, name)
    first = first_years(summary, whole)
    frames = [first, whole] if len(whole) > 2 * len(first) else [whole]
    sheet, grid = canvas.panels(len(frames))
    for axes, frame in zip(grid, frames, strict=True):
        _draw_backtest(axes, summary, name, frame)
    caption = (
        "The link was fitted on earlier history, and then fed only what the drivers really did. Each "
        f"{period_noun(summary)} carries the misses before it, so they are not separate tests."
    )
    caption += " The first years are on the left, and all on the right." * (len(frames) > 1)
    return Plot(name, f"Backtest of {BACKTESTS[name]}", canvas.finish(sheet), caption)


def _draw_backtest(axes: Axes, summary: xr.Dataset, name: str, frame: pd.DataFrame) -> None:
    colour = canvas.colour(0)
    if name == "backtest_rate":
        past, first = summary["credit_rate_history"].to_series(), frame.index.min()
        past = past[(past.index < first) & (past.index > first - _BEFORE)]
        axes.plot(past.index, past, label="before the backtest", color="#999999", linewidth=1.1)
    axes.fill_between(frame.index, frame["5%"], frame["95%"], color=colour, alpha=0.2, linewidth=0, label="90% band")
    axes.plot(frame.index, frame["projected"], color=colour, label="projected", marker="_" * (len(frame) == 1))
    axes.plot(frame.index, frame["happened"], label="what happened", marker="o", markersize=3, **_PAST)
    percent_axis(axes.yaxis)
