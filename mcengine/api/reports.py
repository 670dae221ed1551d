"""`plots` and `write_report`: figures and pages from a result."""

import os
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from mcengine.report.page import write_page
from mcengine.report.plots.drawing import draw
from mcengine.report.plots.source import Source


def plots(result: xr.Dataset | str | os.PathLike[str], /, **selection: Any) -> dict[str, Figure]:
    """The plots of a report, by name.

    Parameters
    ----------
    result
        A store's path, or what `mc.run` returned. Distributions, convergence, sample paths and Q-Q plots need
        more than the summary, so only a store gives them.
    **selection
        The labels to keep along any dimension, such as ``firm=["AIG", "LEH"]`` or ``debt=70``.
    """
    return {plot.name: plot.figure for plot in draw(Source.of(result, selection))}


def write_report(
    store: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, overwrite: bool = False
) -> Path:
    """Write a finished store's report, and return its path.

    `out` defaults to the store's name with ``.html``, in the current folder. An earlier report is replaced, but any
    other file only with `overwrite`.
    """
    return write_page(store, out, overwrite)
