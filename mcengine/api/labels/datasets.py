"""Make a Dataset of arrays that are known to agree. xarray's checks and copies would cost more than a fit does."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

Variables = dict[str, tuple[tuple[str, ...], ndarray, dict[str, Any]]]


def assembled(variables: Variables, attrs: dict[str, Any]) -> xr.Dataset:
    """`xr.Dataset(variables, attrs=attrs)`, for numeric arrays none of which is named after a dimension."""
    return _unchecked(variables, attrs) if _can_skip_checks() else xr.Dataset(variables, attrs=attrs)


def _unchecked(variables: Variables, attrs: dict[str, Any]) -> xr.Dataset:
    made: dict[Any, xr.Variable] = {}
    sizes: dict[Any, int] = {}
    for name, (dims, values, own) in variables.items():
        variable = made[name] = object.__new__(xr.Variable)
        variable._dims, variable._data, variable._attrs, variable._encoding = dims, values, own, None
        if dims:
            sizes.update(zip(dims, values.shape, strict=True))
    return xr.Dataset._construct_direct(made, set(), sizes, attrs)


@cache
def _can_skip_checks() -> bool:
    """`_unchecked` uses private parts of xarray. It serves only if it sets all that xarray itself does, and alike."""
    variables: Variables = {"a": ((), np.zeros(()), {"b": 1}), "c": (("d", "e"), np.ones((2, 3)), {"f": 2})}
    expected = xr.Dataset(variables, attrs={"g": 3})
    try:
        found = _unchecked(variables, {"g": 3})
        pairs = (found, expected), (found.variables["c"], expected.variables["c"])
        alike = all(_set_slots(ours) == _set_slots(theirs) for ours, theirs in pairs)
        return alike and found.sizes == expected.sizes and found.copy(deep=True).identical(expected)
    except Exception:  # whatever a later xarray raises
        return False


def _set_slots(value: object) -> set[str]:
    names = {name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())}
    return {name for name in names if hasattr(value, name)} | set(getattr(value, "__dict__", ()))
