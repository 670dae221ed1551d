"""Plots of a default-probability study: simulated against exact, curves, convergence and paths."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot, positive
from mcengine.report.plots.source import Source
from mcengine.report.words import spaced

_MOST_MODELS = 2 * canvas.MOST_SERIES
_MOST_POINTS_A_MODEL = 300
_MOST_MARKS_A_CURVE = 25
_MOST_ROWS = 30
_MOST_PATHS = 30
_MOST_TIMES = 1000
_MARKS = "Dots are simulated, with 95% intervals. A triangle is the upper limit where no default was seen."


def plots(source: Source) -> Iterator[Plot]:
    summary = source.summary
    if not (summary["pd_high"] > 0).any():
        return
    swept = [str(dim) for dim in summary["pd"].dims if dim not in ("model", "default") and summary.sizes[dim] > 1]
    if (summary["pd_exact"] > 0).any():
        yield _against_exact(summary)
    yield from (_curves(summary, dim) for dim in sorted(swept, key=lambda dim: dim != "horizon")[:3])
    if not swept:
        yield _estimates(summary)
    if (convergence := source.group("convergence")) is not None and (summary["pd_se"] > 0).any():
        yield _convergence(summary, convergence)
    if summary.attrs["scenario"].get("keep_paths") and (kept := source.group("kept_paths")) is not None:
        yield _paths(kept["value"])


def _simulated(axes: Axes, x: np.ndarray, cells: xr.Dataset, chosen: np.ndarray, **style: Any) -> None:
    pd, low, high = (cells[name].values.ravel()[chosen] for name in ("pd", "pd_low", "pd_high"))
    errors = np.maximum([pd - np.maximum(low, pd / 100), high - pd], 0)
    axes.errorbar(x[chosen], positive(pd), errors, linestyle="", markersize=3.5, linewidth=1, **style)
    axes.plot(x[chosen][pd == 0], positive(high[pd == 0]), "v", color=style["color"], fillstyle="none")


def _thinned(positions: np.ndarray, most: int) -> np.ndarray:
    return positions[:: -(-max(len(positions), 1) // most)]


def _model_style(summary: xr.Dataset, position: int) -> dict[str, Any]:
    label = canvas.series(canvas.text(summary.indexes["model"][position]))
    return {"color": canvas.colour(position), "marker": "osD"[position // canvas.MOST_SERIES % 3], "label": label}


def _against_exact(summary: xr.Dataset) -> Plot:
    sheet, (left, right) = canvas.panels(2, height=3)
    known = summary["pd_exact"] > 0
    models, note = canvas.places(known.any([dim for dim in known.dims if dim != "model"]), _MOST_MODELS, "models")
    for model in models:
        cells, style = summary.isel(model), _model_style(summary, model["model"])
        exact = cells["pd_exact"].values.ravel()
        chosen = _thinned(np.flatnonzero(exact > 0), _MOST_POINTS_A_MODEL)
        _simulated(left, exact, cells, chosen, **style)
        right.plot(exact[chosen], cells["z_score"].values.ravel()[chosen], linestyle="", markersize=3.5, **style)
    span = [float(summary["pd_exact"].where(known).min()) / 2, float(summary["pd_exact"].max()) * 2]
    left.plot(span, span, color=canvas.INK, linewidth=0.8, zorder=1)
    left.set(xscale="log", yscale="log", xlabel="exact PD", ylabel="simulated PD")
    right.axhspan(-1.96, 1.96, color="#000000", alpha=0.06, linewidth=0)
    reach = max(3.5, *np.abs(right.get_ylim()))
    right.set(xscale="log", xlim=span, ylim=(-reach, reach), xlabel="exact PD", ylabel="z-score")
    caption = f"{_MARKS} About 95% of z-scores belong in the band; cells share random numbers, so they stray together."
    return Plot("simulated_against_exact", "Simulated against exact", canvas.finish(sheet), caption + note)


def _curves(summary: xr.Dataset, dim: str) -> Plot:
    summary = summary.sortby(dim)
    present = summary["pd_high"] > 0
    cells, note = canvas.places(present.any(["model", dim]), canvas.MOST_PANELS)
    models, more = canvas.places(present.any([d for d in present.dims if d != "model"]), _MOST_MODELS, "models")
    sheet, grid = canvas.panels(len(cells), height=2.6, sharex=True)
    x = summary[dim].values
    for axes, cell in zip(grid, cells, strict=True):
        for model in models:
            curve, style = summary.isel(cell | model), _model_style(summary, model["model"])
            if curve["pd"].notnull().any():
                exact = curve["pd_exact"].notnull().all()
                line = positive(curve["pd_exact" if exact else "pd"])
                axes.plot(x, line, "-" if exact else ":", color=style["color"], linewidth=1)
                _simulated(axes, x, curve, _thinned(np.arange(len(x)), _MOST_MARKS_A_CURVE), **style)
        canvas.log_scale(axes)
        axes.set_title(canvas.place_name(summary, cell))
    name, words = ("term_structure", "horizon in years") if dim == "horizon" else (f"pd_by_{dim}", spaced(dim))
    caption = f"Solid lines join exact values. {_MARKS}{note}{more}"
    return Plot(name, f"PD by {spaced(dim)}", canvas.finish(sheet, words, "PD"), caption)


def _estimates(summary: xr.Dataset) -> Plot:
    cells, note = canvas.places(summary["pd_high"] > 0, _MOST_ROWS)
    sheet, (axes,) = canvas.panels(1, height=0.3 * len(cells))
    for row, cell in enumerate(summary.isel(place) for place in cells):
        pd, low, high = (float(cell[name]) for name in ("pd", "pd_low", "pd_high"))
        axes.plot([max(low, pd / 100) or high, high], [row, row], color=canvas.colour(0))
        axes.plot(pd or high, row, "o" if pd else "<", color=canvas.colour(0))
        axes.plot(positive(cell["pd_exact"]), row, "|", color=canvas.INK, markersize=12)
    canvas.name_rows(axes, [canvas.place_name(summary, cell) for cell in cells])
    canvas.log_scale(axes, "x")
    return Plot("estimates", "Estimates", canvas.finish(sheet, "PD"), f"{_MARKS} Bars are exact values.{note}")


def _convergence(summary: xr.Dataset, convergence: xr.Dataset) -> Plot:
    cells, note = canvas.places(summary["pd_se"] > 0, 6)
    sheet, grid = canvas.panels(len(cells), height=2.1, sharex=True)
    for axes, cell in zip(grid, cells, strict=True):
        running = convergence.isel(cell)
        paths, pd, error = running["paths"].values, running["pd"].values, 1.96 * running["pd_se"].values
        axes.fill_between(paths, np.maximum(pd - error, 0), pd + error, color=canvas.colour(0), alpha=0.2, linewidth=0)
        axes.plot(paths, pd, "o-", color=canvas.colour(0), markersize=2.5, label="simulated")
        if np.isfinite(exact := float(summary["pd_exact"].isel(cell))):
            axes.axhline(exact, color=canvas.INK, linewidth=0.9, linestyle="--", label="exact")
        axes.set(xscale="log", title=canvas.place_name(summary, cell))
    caption = f"The estimate as paths are added, within 1.96 standard errors.{note}"
    return Plot("convergence", "Convergence", canvas.finish(sheet, "paths", "PD"), caption)


def _paths(values: xr.DataArray) -> Plot:
    values = values.isel(path=slice(_MOST_PATHS), time=_thinned(np.arange(values.sizes["time"]), _MOST_TIMES))
    cells, note = canvas.places(values.notnull().any(["path", "time"]), 6)
    sheet, grid = canvas.panels(max(len(cells), 1), sharex=True)
    for axes, cell in zip(grid, cells, strict=False):
        lines = values.isel(cell).transpose("time", "path")
        axes.plot(values["time"], lines, color=canvas.colour(cell["model"]), linewidth=0.6, alpha=0.6)
        if (lines > 0).all() and lines.max() > 1000 * lines.min():
            canvas.log_scale(axes)
        axes.set_title(canvas.place_name(values, cell))
    caption = f"The first {values.sizes['path']} paths. They run on past any default.{note}"
    return Plot("sample_paths", "Sample paths", canvas.finish(sheet, "years", "assets"), caption)
