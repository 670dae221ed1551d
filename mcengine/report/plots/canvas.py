"""What all plots share: the look, grids of panels, and a choice of cells that keeps a large study readable."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import figure, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from mcengine.report.cells import label
from mcengine.report.views.cases import Place
from mcengine.report.words import spaced

MOST_PANELS = 12
INK = "#444444"
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#8c564b",
    "#7f7f7f",
    "#222222",
)
MOST_SERIES = len(_COLOURS)
_MOST_DECADES = 12
_WIDTH = 9.5
_LONGEST_LABEL, _KEPT_END = 36, 10
_LEGEND_ROW = 0.19
"""In inches."""

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "figure.constrained_layout.hspace": 0.07,
    "figure.constrained_layout.wspace": 0.05,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "date.converter": "concise",
    "text.usetex": False,
}


class Figure(figure.Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    figure: Figure
    caption: str


def colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def line(position: int) -> dict[str, Any]:
    """Later lines are dashed, so that those beneath show where they coincide."""
    return {"color": colour(position), "linestyle": ("-", (0, (3, 2)), (0, (1, 2)))[position % 3]}


def text(value: Any) -> str:
    """A user's label, short enough for a plot, and never read as mathematics."""
    shown = label(value)
    if len(shown) > _LONGEST_LABEL:  # long names often differ only at their ends
        shown = f"{shown[: _LONGEST_LABEL - _KEPT_END - 1]}…{shown[-_KEPT_END:]}"
    return shown.replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 2.4, **sharing: bool) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    sheet = Figure(figsize=(_WIDTH, rows * height + (1.2 if rows == 1 else 0.6)), layout="constrained")
    grid = list(sheet.subplots(rows, columns, squeeze=False, **sharing).ravel())  # type: ignore[call-overload]
    for spare in range(count, len(grid)):
        grid[spare].remove()
        grid[spare - columns].tick_params(labelbottom=True)
    return sheet, grid[:count]


def finish(sheet: Figure, x: str = "", y: str = "") -> Figure:
    """Label the axes, and give one legend for all panels."""
    if len(sheet.axes) == 1:
        sheet.axes[0].set(xlabel=x or sheet.axes[0].get_xlabel(), ylabel=y or sheet.axes[0].get_ylabel())
    else:
        for words, put in ((x, sheet.supxlabel), (y, sheet.supylabel)):
            if words:
                put(words, fontsize=9)
    for axes in sheet.axes:
        _tidy_log_ticks(axes.xaxis)
        _tidy_log_ticks(axes.yaxis)
    entries = {
        name: handle for axes in sheet.axes for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, min(len(entries), 110 // (max(map(len, entries)) + 8)))
        sheet.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
        sheet.set_figheight(sheet.get_figheight() + _LEGEND_ROW * (math.ceil(len(entries) / columns) - 1))
    return sheet


def _tidy_log_ticks(axis: Axis) -> None:
    """Over a short span, matplotlib's labels of minor ticks collide."""
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        axis.set_minor_formatter(ticker.NullFormatter())
        if high < 100 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def series(name: str) -> str:
    """A legend entry. matplotlib would drop one that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name


def places(wanted: xr.DataArray, most: int, what: str = "cells") -> tuple[list[Place], str]:
    """Positions where `wanted` is true, evenly thinned to `most`, and a sentence if any were left out."""
    found = np.argwhere(wanted.values)
    kept = found[np.unique(np.linspace(0, len(found) - 1, min(most, len(found))).round().astype(int))]
    note = f" Showing {len(kept)} of {len(found):,} {what}; mc.plots can select others." if len(found) > most else ""
    return [dict(zip(wanted.dims, map(int, position), strict=True)) for position in kept], note


def place_name(data: xr.Dataset | xr.DataArray, place: Place, width: int = 40) -> str:
    """A cell in words. A number needs its dimension's name; a dimension of one label goes unsaid."""
    parts = []
    for dim, position in place.items():
        if data.sizes[dim] > 1:
            value = data.indexes[dim][position]
            value = spaced(value) if dim == "default" else value
            parts.append(text(value) if isinstance(value, str) else f"{text(spaced(dim))} {text(value)}")
    return textwrap.fill(", ".join(parts), width)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)


def dodged(rows: int, position: int, count: int) -> np.ndarray:
    """Heights that set one of `count` series beside the others in each row."""
    return np.arange(rows) + 0.7 * ((position + 0.5) / count - 0.5)


def positive(values: Any) -> np.ndarray:
    """What a log scale can show."""
    values = np.asarray(values, float)
    return np.where(values > 0, values, np.nan)


def log_scale(axes: Axes, which: str = "y") -> None:
    """A log scale, unless the values span so little that it would have no round ticks."""
    limits = axes.dataLim
    least, most = (limits.minposy, limits.ymax) if which == "y" else (limits.minposx, limits.xmax)
    if most > 30 * least:
        axes.set(**{f"{which}scale": "log"})


def signed_log_scale(axes: Axes, sizes: Any) -> None:
    """For errors of either sign that span many powers of ten. It is straight only below the least of `sizes`."""
    sizes = np.abs(np.asarray(sizes, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size:
        return
    top = math.floor(math.log10(max(np.abs(axes.get_xlim()))))
    step = min(max(math.ceil((top - math.log10(sizes.min())) / 2), 1), _MOST_DECADES // 2)
    ticks = 10.0 ** (top - step * np.arange(3))
    axes.set_xscale("symlog", linthresh=ticks[-1], linscale=0.9 * step)
    axes.xaxis.set_major_locator(ticker.FixedLocator([*-ticks, 0, *ticks[::-1]]))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.tick_params(axis="x", labelsize=8)
    axes.autoscale(axis="x")
