"""Plots of an estimator study: distributions, bias, coverage and ranking."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.plots.estimator_designs import nested_loop, ranking, zip_plot
from mcengine.report.plots.source import Source
from mcengine.report.views.estimator_bias import interval_levels
from mcengine.report.words import quantity_noun, quantity_title

_MOST_DISTRIBUTIONS = 9
_Z = 1.96
_PD = "pd_error"
_SIGNED_LOG = " The PD's scale is logarithmic on both sides of 0, so that small errors show beside large ones."


def plots(source: Source) -> Iterator[Plot]:
    summary = source.summary
    names = sorted(summary.indexes["quantity"], key=lambda name: name not in ("volatility_hat", "volatility_error"))
    if "ranking" in summary and summary["ranking"].notnull().any():
        yield ranking(summary)
    if biased := _having(summary, names, "bias"):
        yield _by_cell(summary, biased, "bias")
    if covered := _having(summary, names, "coverage"):
        yield _by_cell(summary, covered, "coverage")
    if biased and summary["fits"].size > summary.sizes["estimator"]:
        yield nested_loop(summary, biased[0])
    if (zipped := _with_intervals(summary, biased)) and (intervals := source.group("intervals")) is not None:
        yield zip_plot(summary, intervals, zipped[0])
    if (histograms := source.group("histograms")) is not None:
        yield from (_distributions(summary, histograms, name) for name in _having(summary, names, "mean"))


def _having(summary: xr.Dataset, names: list[str], statistic: str) -> list[str]:
    return [name for name in names if summary[name].sel(statistic=statistic).notnull().any()]


def _with_intervals(summary: xr.Dataset, names: list[str]) -> list[str]:
    """Those that the group `intervals` holds. An older store has none."""
    kept = [name for name in names if name not in ("asset_error", "pd_error") and "performance" in summary]
    return [name for name in kept if summary["performance"].sel(quantity=name, measure="model_se").notnull().any()]


def _by_cell(summary: xr.Dataset, names: list[str], statistic: str) -> Plot:
    """A panel for each quantity, a row for each cell, and a colour for each estimator."""
    present = summary[names].sel(statistic=statistic).to_dataarray().notnull().any("variable")
    cells, note = canvas.places(present.any("estimator"), canvas.MOST_PANELS)
    estimators = np.flatnonzero(present.any([dim for dim in present.dims if dim != "estimator"])).tolist()
    height = max(1.5, 0.7 + len(cells) * max(0.25, 0.09 * len(estimators)))
    sheet, grid = canvas.panels(len(names), columns=2 if len(names) < 5 else 3, height=height, sharey=True)
    for axes, name in zip(grid, names, strict=True):
        for order, position in enumerate(estimators):
            found = summary.isel(estimator=position)
            values, errors = np.transpose([_with_error(found.isel(cell), name, statistic) for cell in cells])
            heights = canvas.dodged(len(cells), order, len(estimators))
            label = canvas.series(canvas.text(found["estimator"].item()))
            axes.errorbar(values, heights, xerr=_Z * errors, fmt="o", color=canvas.colour(position), label=label)
        for aim in [0.0] if statistic == "bias" else interval_levels(summary):
            axes.axvline(aim, color=canvas.INK, linewidth=0.8)
        axes.set_title(canvas.text(quantity_noun(name)))
        axes.locator_params(axis="x", nbins=5)
        if (name, statistic) == (_PD, "bias"):
            canvas.signed_log_scale(axes, [summary[name].sel(statistic="bias").isel(cell) for cell in cells])
        canvas.name_rows(axes, [canvas.place_name(summary, cell, 28) for cell in cells])
    if statistic == "bias":
        caption = "Mean estimate less the truth, with its 95% Monte Carlo interval." + _SIGNED_LOG * (_PD in names)
    else:
        caption = "How often an estimator's interval holds the truth, with the Monte Carlo interval of that share."
    return Plot(statistic, statistic.capitalize(), canvas.finish(sheet, statistic), caption + note)


def _with_error(cell: xr.Dataset, name: str, statistic: str) -> tuple[float, float]:
    value = float(cell[name].sel(statistic=statistic))
    if statistic == "bias":
        return value, float(cell[name].sel(statistic="bias_se"))
    if "performance" in cell:
        return value, float(cell["performance"].sel(quantity=name, measure="coverage_se"))
    return value, np.sqrt(value * (1 - value) / max(float(cell["fits"]), 1))  # an older store


def _distributions(summary: xr.Dataset, histograms: xr.Dataset, name: str) -> Plot:
    found = histograms.sel(quantity=name, drop=True)
    present = found["low"].notnull()
    cells, note = canvas.places(present.any("estimator"), _MOST_DISTRIBUTIONS)
    estimators = np.flatnonzero(present.any([dim for dim in present.dims if dim != "estimator"])).tolist()
    sheet, grid = canvas.panels(max(len(cells), 1), height=0.6 + 0.3 * len(estimators), sharey=True)
    for axes, cell in zip(grid, cells, strict=False):
        for row, position in enumerate(estimators):
            place = cell | {"estimator": position}
            if name == _PD:
                _spread(axes, found.isel(place), summary[name].isel(place), row, canvas.colour(position))
            else:
                _ridge(axes, found.isel(place), row, canvas.colour(position))
        truth = summary["true_value"].sel(quantity=name).isel(cell, missing_dims="ignore")
        if np.isfinite(truth):
            axes.axvline(float(truth), color=canvas.INK, linewidth=0.8, linestyle="--")
        axes.set_title(canvas.place_name(summary, cell))
        axes.locator_params(axis="x", nbins=5)
        if name == _PD:
            centres = summary[name].isel(cell).sel(statistic=["mean", "median"])
            canvas.signed_log_scale(axes, [*centres.values.flat, *found["low"].isel(cell).values])
        canvas.name_rows(axes, [canvas.text(summary.indexes["estimator"][position]) for position in estimators])
    caption = "The central 99% of each estimator's results, scaled to one height. The dashed line is the truth."
    if name == _PD:
        caption = f"A line spans the central 99% of an estimator's errors. The dashed line is no error.{_SIGNED_LOG}"
    figure = canvas.finish(sheet, canvas.text(quantity_title(name)))
    return Plot(f"distribution_{name}", f"Distribution of the {quantity_title(name)}", figure, caption + note)


def _spread(axes: Axes, histogram: xr.Dataset, statistics: xr.DataArray, row: int, colour: str) -> None:
    """Equal bins would put nearly all of a safe firm's errors in one."""
    axes.plot([histogram["low"], histogram["high"]], [row, row], color=colour, linewidth=3, alpha=0.5)
    for statistic, marker in (("median", "o"), ("mean", "x")):
        axes.plot(statistics.sel(statistic=statistic), row, marker, color=canvas.INK, label=statistic)


def _ridge(axes: Axes, histogram: xr.Dataset, row: int, colour: str) -> None:
    counts, base = histogram["count"].values, row + 0.4
    if counts.any() and np.isfinite([histogram["low"], histogram["high"]]).all():
        edges = np.linspace(float(histogram["low"]), float(histogram["high"]), len(counts) + 1)
        tops = base - 0.85 * counts / counts.max()
        axes.stairs(tops, edges, baseline=base, fill=True, facecolor=(colour, 0.5), edgecolor=colour, linewidth=0.8)
        axes.use_sticky_edges = False
