"""Arrays with one row a fit, as a Dataset with the labels of the input."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import Layout
from mcengine.api.labels.arrays import Axis
from mcengine.api.labels.datasets import assembled
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import failed
from mcengine.estimators.variables import attributes
from mcengine.numerics.small_arrays import any_of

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


def without_unreturned(estimator: Estimator, found: Estimates) -> Estimates:
    """A user's function has a log-likelihood only if it returns one."""
    if estimator.likelihood or "log_likelihood" not in found or not np.isnan(found["log_likelihood"]).all():
        return found
    return {name: values for name, values in found.items() if name != "log_likelihood"}


def skipped_days(sample: Sample, found: Estimates) -> int:
    """The equity values that good fits did not use."""
    if not any_of(is_short := found["observations"] < sample.observations):
        return 0
    short = np.flatnonzero(~failed(found["status"]) & is_short)
    return int(np.count_nonzero(~np.isnan(sample.equity[short])) - found["observations"][short].sum())


def labelled_result(
    layout: Layout, found: Estimates, further_axes: Mapping[str, list[Axis]], attrs: dict[str, Any] | None = None
) -> xr.Dataset:
    """`further_axes` gives those that a variable has after the fits' own."""
    further = {name: axes for name, axes in further_axes.items() if name in found}
    used = {axis.name: axis for axes in (layout.fit_axes, *further.values()) for axis in axes}
    # A dimension named after an output, as in a sweep over `drift`, would hide that output.
    dims = {name: f"{name}_given" if name in found else name for name in used}

    def laid_out(axes: list[Axis]) -> tuple[tuple[str, ...], list[int]]:
        return tuple([dims[axis.name] for axis in axes]), [axis.size for axis in axes]

    usual, variables = laid_out(layout.fit_axes), {}
    for name, values in found.items():
        names, shape = laid_out(layout.fit_axes + further[name]) if name in further else usual
        variables[name] = names, values.reshape(shape), attributes(name)
    result = assembled(variables, attrs or {})
    for name, axis in used.items():
        if isinstance(axis.labels, pd.MultiIndex):
            result = result.assign_coords(xr.Coordinates.from_pandas_multiindex(axis.labels, dims[name]))
        elif axis.labels is not None:
            result.coords[dims[name]] = (dims[name], axis.labels.to_numpy())
    for name, coord in layout.side_coords.items():
        if set(coord.dims) <= {axis.name for axis in layout.fit_axes} - found.keys() and name not in result.variables:
            result.coords[name] = coord
    return result
