"""`mc.export`: a result as a file for another program."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from mcengine.errors import ResultWarning
from mcengine.exports.files import write_file


def export(
    result: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    path: str | os.PathLike[str],
    variables: str | Iterable[str] | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write a result as CSV, Excel, Parquet, netCDF or LaTeX tables.

    Parameters
    ----------
    result : Dataset, DataArray or path
        A store's path, or what `mc.run` returned, or a selection from that. Other Datasets, such as that of `mc.fit`,
        can be written too.
    path : path
        The file. Its suffix gives the format: ``.csv``, ``.xlsx``, ``.parquet``, ``.nc`` or ``.tex``.
    variables : str or list of str, optional
        The variables to write. A store's draws are named with their group, as in ``"losses/loss"``. By default, the
        file holds the whole summary, or in LaTeX the tables that ``mcengine show`` prints.
    overwrite : bool, default False
        Whether to replace a file that holds something else.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import pandas as pd
    >>> import mcengine as mc
    >>> firm = mc.fit_snapshot(equity=3, equity_volatility=0.8, debt=10, rate=0.05)
    >>> path = mc.export(firm, "firm.xlsx", ["asset", "pd"])
    >>> pd.read_excel(path, engine="calamine").round(3).to_dict("records")
    [{'asset': 12.395, 'pd': 0.127}]
    """
    names = [variables] if isinstance(variables, str) else [] if variables is None else list(variables)
    written, messages = write_file(result, path, names, overwrite)
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return written
