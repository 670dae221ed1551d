"""netCDF-4: the arrays as they are, with the attributes that it has no type for as JSON text."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcengine.exports.selection import SUMMARY, Selection
from mcengine.exports.tidy import texts_of


def write(selection: Selection, path: Path) -> list[str]:
    groups = dict(selection.groups)
    root = groups.popitem()[1] if len(groups) == 1 else groups.pop(SUMMARY, xr.Dataset())
    _writable(root, selection.summary.attrs).to_netcdf(path, engine="h5netcdf")
    for group, data in groups.items():
        _writable(data, {}).to_netcdf(path, mode="a", group=group, engine="h5netcdf")
    return []


def _writable(data: xr.Dataset, attrs: Mapping[Hashable, Any]) -> xr.Dataset:
    """A new Dataset, which leaves behind how zarr encoded the old one."""
    return xr.Dataset(
        {name: _variable(one.variable) for name, one in data.data_vars.items()},
        {name: _variable(one.variable) for name, one in data.coords.items()},
        {name: _attribute(value) for name, value in attrs.items()},
    )


def _variable(variable: xr.Variable) -> xr.Variable:
    values, encoding = variable.to_numpy(), {}
    if values.dtype.kind in "OTU":
        texts = [text or "" for text in texts_of(values)]
        values = np.array(texts, object if texts else str).reshape(values.shape)
        if any("\0" in text for text in texts):  # it would end an HDF5 string
            encoding = {"dtype": "S1"}
    attrs = {
        name: np.array(value, values.dtype) if name == "flag_values" else _attribute(value)
        for name, value in variable.attrs.items()
    }
    return xr.Variable(variable.dims, values, attrs, encoding)


def _attribute(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace("\0", " ")
    is_number = isinstance(value, float | np.number) or (type(value) is int and abs(value) < 2**63)
    return value if is_number else json.dumps(value, ensure_ascii=False, default=str)
