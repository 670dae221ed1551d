"""Arrays with one row a fit, as a Dataset with the labels of the input."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import Layout
from mcengine.api.labels.arrays import Axis
from mcengine.estimators.base import Estimates
from mcengine.estimators.variables import attributes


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
