"""`mc.simulate`: asset paths as a lazy, labelled array."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from pydantic import Field

from mcengine.errors import InputError
from mcengine.kernels.draws import Draws
from mcengine.models.base import Model
from mcengine.models.process import AssetProcess, asset_process
from mcengine.settings.schema import Count, Positive, Section, Seed, parse, plain
from mcengine.simulation.time_grid import check_paths, dates_for
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.user_code import custom_model

MAX_VALUES = 10**12
_CHUNK_VALUES = 1 << 21


class _Arguments(Section):
    asset: Positive
    horizon: Positive
    steps_per_year: Positive
    paths: Annotated[Count, Field(le=MAX_VALUES)]
    seed: Seed


def simulate(
    model: Any,
    asset: float,
    horizon: float = 1.0,
    steps_per_year: float = 252,
    paths: int = 10_000,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate paths of a firm's assets.

    The steps are exact, with no error from the time grid, for every model but `mc.Heston`. Nothing is computed
    until it is needed, and then chunk by chunk, so the array can be sliced, reduced or written to zarr without
    being held in memory. A path does not depend on how many others you ask for. See `docs/simulation.md`.

    Parameters
    ----------
    model : model
        A model of assets such as `mc.GBM`, with one value for each parameter. It may also be an object of your own
        that has a method `paths(asset, times, random)`.
    asset : float
        The value of the assets at time 0, in any unit of money.
    horizon : float, default 1
        The last time, in years. It is included even if it lies off the grid.
    steps_per_year : float, default 252
        The number of steps in a year. The times are 0, `1 / steps_per_year`, and so on.
    paths : int, default 10000
        The number of paths.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    xarray.DataArray
        The assets over `path` and `time`, in years. It is backed by Dask, so call `compute` to load it.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.GBM(drift=0.08, volatility=0.25)
    >>> assets = mc.simulate(model, asset=100, horizon=1, steps_per_year=12, paths=10_000)
    >>> assets.shape
    (10000, 13)

    The share of the paths that end below a debt of 70 is close to Merton's PD.

    >>> round(float((assets.sel(time=1) < 70).mean()), 3), round(model.default_probability(asset=100, debt=70), 3)
    (0.051, 0.052)
    """
    arguments = {"asset": asset, "horizon": horizon, "steps_per_year": steps_per_year, "paths": paths, "seed": seed}
    given = parse(_Arguments, plain(arguments))
    process = asset_process(_one_model(model), given.asset).on_grid(given.steps_per_year)
    check_paths(process, given.horizon, given.steps_per_year)
    times = dates_for([given.horizon], given.steps_per_year).times
    if given.paths * len(times) > MAX_VALUES:
        raise InputError(
            f"paths = {given.paths:,} at {len(times):,} times makes more than {MAX_VALUES:.0e} values, the limit. "
            "Ask for fewer, or use a default_probability study, which keeps no paths."
        )
    source = _Paths(process, times, given.paths, given.seed)
    values = da.from_array(
        source,
        chunks=(max(_CHUNK_VALUES // len(times), 1), -1),
        name=f"simulate-{tokenize(source)}",
        fancy=False,
        meta=np.empty((0, 0)),
    )
    coords = {"path": pd.RangeIndex(given.paths), "time": ("time", times, {"long_name": "Time in years"})}
    attrs = {"long_name": "Value of the assets", "seed": given.seed}
    return xr.DataArray(values, coords, ("path", "time"), "asset", attrs)


def _one_model(model: Any) -> Any:
    if isinstance(model, Model):
        for name, value in model._numbers().items():
            if np.ndim(value):
                raise InputError(f"{name} has {np.size(value)} values, and simulate takes one. Call it once for each.")
        return model._with(**{name: float(value) for name, value in model._numbers().items()})
    entry = None if isinstance(model, str | type | dict) else custom_model("model", model, Context(Path.cwd()))
    if entry is None:
        raise InputError(f"model = {model!r} is not a model. Pass one such as mc.GBM(drift=0.08, volatility=0.25).")
    return entry.make()


@dataclass(frozen=True)
class _Paths:
    """An array that computes what is read from it. Dask folds slices into the reads, so few paths cost little."""

    process: AssetProcess
    times: np.ndarray
    count: int
    seed: int

    dtype = np.dtype(float)
    ndim = 2

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.times)

    def __getitem__(self, key: tuple[slice | int, slice | int]) -> np.ndarray:
        wanted = np.asarray(range(self.count)[key[0]], dtype=np.int64)
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if wanted.size else (0, 0)
        values = self.process.paths(Draws(self.seed), self.times, start, stop) if stop else np.empty((0, self.shape[1]))
        if isinstance(key[0], slice) and key[0].step in (None, 1):
            return np.ascontiguousarray(values[:, key[1]])
        return values[wanted - start, key[1]].copy()
