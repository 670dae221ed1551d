"""Arrays with one row a fit, as a Dataset with the labels of the input."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import Layout
from mcengine.api.labels.arrays import Axis
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import failed
from mcengine.estimators.variables import attributes

# Of a difference of log assets.
_ROUNDING = 1e-12


class Fitted(NamedTuple):
    """One estimator's fits to series, and what there is to warn of."""

    found: Estimates
    doubts: list[str]
    skipped_days: int


def daily_series(estimator: Estimator, sample: Sample, found: Estimates, debt_changes: str | None) -> Estimates:
    assets = driver.asset_series(estimator, sample, found, debt_changes)
    if not (estimator.takes_financing(debt_changes) or estimator.needs):
        return {"asset_series": assets}
    earlier = pd.DataFrame(assets).ffill(axis=1).shift(axis=1).to_numpy()
    financing = np.log(assets / earlier) - driver.asset_returns(estimator, sample, found, debt_changes)
    return {"asset_series": assets, "financing": np.where(np.abs(financing) > _ROUNDING, financing, 0.0)}


def skipped_days(sample: Sample, found: Estimates) -> int:
    """The equity values that good fits did not use."""
    short = np.flatnonzero(~failed(found["status"]) & (found["observations"] < sample.observations))
    return int(np.count_nonzero(~np.isnan(sample.equity[short])) - found["observations"][short].sum())


def labelled_result(layout: Layout, found: Estimates, further_axes: Mapping[str, list[Axis]]) -> xr.Dataset:
    """`further_axes` gives those that a variable has after the fits' own."""
    axes = {name: layout.fit_axes + further_axes.get(name, []) for name in found}
    used = {axis.name: axis for of_variable in axes.values() for axis in of_variable}
    # A dimension named after an output, as in a sweep over `drift`, would hide that output.
    dims = {name: f"{name}_given" if name in found else name for name in used}
    variables = {}
    for name, values in found.items():
        shaped = values.reshape([axis.size for axis in axes[name]])
        variables[name] = xr.Variable([dims[axis.name] for axis in axes[name]], shaped, attributes(name), fastpath=True)
    result = xr.Dataset(variables)
    for name, axis in used.items():
        if isinstance(axis.labels, pd.MultiIndex):
            result = result.assign_coords(xr.Coordinates.from_pandas_multiindex(axis.labels, dims[name]))
        elif axis.labels is not None:
            result.coords[dims[name]] = (dims[name], axis.labels.to_numpy())
    firm_dims = {axis.name for axis in layout.fit_axes} - found.keys()
    for name, coord in layout.side_coords.items():
        if set(coord.dims) <= firm_dims and name not in result.variables:
            result.coords[name] = coord
    return result
