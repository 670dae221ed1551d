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
    """Draw the plots of a study's report, as matplotlib figures.

    Use it to restyle a plot, or to save one for a paper. The plots of each study are listed in `docs/reports.md`.

    Parameters
    ----------
    result : Dataset or path
        What `mc.run` returned, or the path of a store. Only a store gives the plots that need more than the
        summary: distributions, convergence, sample paths and Q-Q plots.
    **selection : label or list of labels
        The labels to keep along any dimension of the result, such as `firm=["AIG", "LEH"]` or `debt=70`.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures, by name.

    Examples
    --------
    >>> import mcengine as mc
    >>> scenario = {
    ...     "study": "default_probability",
    ...     "paths": 10_000,
    ...     "firm": {"asset": 100, "debt": [70, 90], "horizon": 1},
    ...     "models": {"gbm": {"drift": 0.08, "volatility": 0.25}},
    ... }
    >>> figures = mc.plots(mc.run(scenario, threads=1))
    >>> "pd_by_debt" in figures
    True
    >>> figures["pd_by_debt"].savefig("pd-by-debt.png")
    """
    return {plot.name: plot.figure for plot in draw(Source.of(result, selection))}


def write_report(
    store: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, overwrite: bool = False
) -> Path:
    """Write the report of a finished study, as one HTML page.

    This does what the command `mcengine report` does. The page holds its own tables and plots, so it can be sent as
    one file and read offline. See `docs/reports.md`.

    Parameters
    ----------
    store : path or str
        The store of a finished run.
    out : path, optional
        The file to write. By default it has the store's name with `.html`, in the current folder.
    overwrite : bool, default False
        Whether to replace a file that is not an mcengine report. An earlier report is always replaced.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import mcengine as mc
    >>> scenario = {
    ...     "study": "default_probability",
    ...     "paths": 10_000,
    ...     "firm": {"asset": 100, "debt": [70, 90], "horizon": 1},
    ...     "models": {"gbm": {"drift": 0.08, "volatility": 0.25}},
    ... }
    >>> result = mc.run(scenario, store="merton.zarr", threads=1)
    >>> mc.write_report("merton.zarr").name
    'merton.html'
    """
    return write_page(store, out, overwrite)
