"""`mc.plots`: a result's plots, as matplotlib figures."""

import os
from importlib import import_module
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from mcengine.report.plots.canvas import STYLE, Plot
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


def draw(source: Source) -> list[Plot]:
    with mpl.rc_context(STYLE):
        return list(import_module(f"mcengine.report.plots.{source.summary.attrs['study']}").plots(source))
