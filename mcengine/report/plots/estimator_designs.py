"""The plots of the literature on simulation studies: zip and nested-loop plots, and the ranking of a population."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcengine.numerics.confidence import Z_95
from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.words import quantity_noun, spaced

_MOST_LOOP_CELLS = 400
_MOST_NAMED_LEVELS = 6


def zip_plot(summary: xr.Dataset, intervals: xr.Dataset, name: str) -> Plot:
    """The intervals, sorted by how far they are from holding the truth."""
    found = intervals.sel(quantity=name, drop=True)
    errors, widths = found["value"] - summary["true_value"].sel(quantity=name, drop=True), found["standard_error"]
    usable = errors.notnull() & (widths > 0)
    places, note = canvas.places(usable.any("replication"), canvas.MOST_PANELS, "panels")
    sheet, grid = canvas.panels(max(len(places), 1), height=2.2, sharey=True)
    for axes, place in zip(grid, places, strict=False):
        error, half = (one.isel(place).values[usable.isel(place).values] for one in (errors, Z_95 * widths))
        order = np.argsort(np.abs(error) / half)
        error, half, centiles = error[order], half[order], 100 * (np.arange(len(order)) + 0.5) / len(order)
        for position, (label, rows) in enumerate({"covers": abs(error) <= half, "misses": abs(error) > half}.items()):
            ends = (error - half)[rows], (error + half)[rows]
            axes.hlines(centiles[rows], *ends, color=canvas.colour(position), linewidth=0.6, label=label)
        axes.axvline(0, color=canvas.INK, linewidth=0.8)
        axes.axhline(95, color=canvas.INK, linewidth=0.8, linestyle="--")
        reach = 1.5 * np.quantile(np.abs(error) + half, 0.95)  # a few fits may be all but unidentified
        axes.set(title=canvas.place_name(summary, place), xlim=(-reach, reach), ylim=(0, 100))
        axes.locator_params(axis="x", nbins=5)
    caption = (
        f"The estimate and 1.96 of its standard errors either side, in the first {found.sizes['replication']:,} "
        "replications. Where such intervals are right, the colour changes at the dashed line."
    )
    figure = canvas.finish(sheet, f"{canvas.text(quantity_noun(name))} less the truth", "centile of the error's size")
    return Plot("zip", f"Intervals of the {quantity_noun(name)} (zip plot)", figure, caption + note)


def nested_loop(summary: xr.Dataset, name: str) -> Plot:
    """All cells along one axis, with the loops that order them drawn below."""
    present = summary[name].sel(statistic="bias").notnull().any("estimator")
    cells, note = canvas.places(present, _MOST_LOOP_CELLS)
    positions = {dim: [cell[dim] for cell in cells] for dim in present.dims}
    found = summary[name].isel({dim: xr.DataArray(places, dims="cell") for dim, places in positions.items()})
    loops = [dim for dim in present.dims if summary.sizes[dim] > 1]
    sheet, grid = canvas.panels(3, columns=1, height=max(1.8, 0.45 * len(loops)), sharex=True)
    grid[0].get_gridspec().set_height_ratios([4, 4, len(loops)])  # type: ignore[union-attr]
    edges = np.arange(len(cells) + 1)
    for axes, statistic in zip(grid, ("bias", "rmse"), strict=False):
        for position, estimator in enumerate(summary.indexes["estimator"]):
            values = found.isel(estimator=position).sel(statistic=statistic)
            label = canvas.series(canvas.text(estimator))
            axes.stairs(values, edges, baseline=None, linewidth=1.4, label=label, **canvas.line(position))
        axes.axhline(0, color=canvas.INK, linewidth=0.8)
        axes.set_ylabel("RMSE" if statistic == "rmse" else statistic)
    for depth, dim in enumerate(loops):
        _loop(grid[2], summary, str(dim), np.array(positions[dim]), -depth)
    grid[2].set(xlim=(0, len(cells)), ylim=(0.9 - len(loops), 1), xticks=[])
    grid[2].set_axis_off()
    caption = "Each step is one cell. The grey steps below show its place along each dimension."
    title = f"Bias and RMSE of the {quantity_noun(name)} in all cells (nested-loop plot)"
    return Plot("nested_loop", title, canvas.finish(sheet), caption + note)


def _loop(axes: Axes, summary: xr.Dataset, dim: str, places: np.ndarray, base: float) -> None:
    labels = [canvas.text(label) for label in summary.indexes[dim]]
    heights = base + 0.5 * places / (len(labels) - 1)
    axes.stairs(heights, np.arange(len(places) + 1), baseline=None, color="#888888")
    named = labels if len(labels) <= _MOST_NAMED_LEVELS else [*labels[:2], "…", labels[-1]]
    axes.text(0, base + 0.58, f"{canvas.text(spaced(dim))}: {', '.join(named)}", color=canvas.INK, clip_on=True)


def ranking(summary: xr.Dataset) -> Plot:
    found = summary["ranking"]
    cells, note = canvas.places(found.notnull().any(["estimator", "rank_measure"]), canvas.MOST_PANELS)
    count = summary.sizes["estimator"]
    sheet, grid = canvas.panels(2, height=max(1.5, 0.7 + len(cells) * max(0.25, 0.09 * count)), sharey=True)
    titles = {"spearman": "Spearman's correlation with the true PD", "auc_loss": "AUC lost against the true PD"}
    for axes, (measure, title) in zip(grid, titles.items(), strict=True):
        for position, estimator in enumerate(summary.indexes["estimator"]):
            own = found.isel(estimator=position).sel(rank_measure=[measure, f"{measure}_se"])
            values, errors = np.transpose([own.isel(cell).values for cell in cells])
            heights, label = canvas.dodged(len(cells), position, count), canvas.series(canvas.text(estimator))
            axes.errorbar(values, heights, xerr=Z_95 * errors, fmt="o", color=canvas.colour(position), label=label)
        axes.set_title(title)
        axes.locator_params(axis="x", nbins=5)
        canvas.name_rows(axes, [canvas.place_name(summary, cell, 28) for cell in cells])
    caption = "How well each estimator orders the firms, with 95% Monte Carlo intervals."
    return Plot("ranking", "Ranking", canvas.finish(sheet), caption + note)
