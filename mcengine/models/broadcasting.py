"""Run a formula for flat arrays over numbers, NumPy arrays, pandas objects and DataArrays."""

import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.models.domains import Numbers, as_floats
from mcengine.numerics.small_arrays import any_of

Formula = Callable[..., np.ndarray]

# Points a call: work arrays stay in cache, and memory does not grow with the input.
_BATCH = 8192
_FEW = 64
_PLAIN = frozenset({float, int, np.float64, np.ndarray})


def broadcast(formula: Formula, arguments: dict[str, Numbers]) -> Numbers:
    """Call ``formula(**arguments)`` on equally long 1-D arrays without NaN; return the arguments' kind of object.

    Labelled arguments are aligned by label. Where an argument is missing (NaN or masked), so is the result.
    """
    if _PLAIN.issuperset(map(type, arguments.values())):
        result = _over_numpy(formula, tuple(arguments), *arguments.values())
        return result if result.ndim else float(result)
    masked = _instances(arguments, "numpy.ma", "MaskedArray")
    arguments = arguments | {name: as_floats(name, value) for name, value in masked.items()}
    tables = _instances(arguments, "pandas", "DataFrame") | _instances(arguments, "pandas", "Series")
    if _instances(arguments, "xarray", "DataArray"):
        return _over_xarray(formula, arguments, tables)
    if tables:
        return _over_pandas(formula, arguments, tables)
    result = _over_numpy(formula, tuple(arguments), *arguments.values())
    if not result.ndim:
        return float(result)
    return np.ma.array(result, mask=np.isnan(result)) if masked else result


def _instances(arguments: dict[str, Numbers], library: str, kind: str) -> dict[str, Any]:
    # A library that nobody has imported cannot have made an argument.
    wanted = getattr(sys.modules.get(library), kind, ())
    return {name: value for name, value in arguments.items() if isinstance(value, wanted)}


def _over_numpy(formula: Formula, names: tuple[str, ...], *values: Numbers) -> np.ndarray:
    arrays = [np.asarray(value, dtype=float) for value in values]
    shapes = {array.shape for array in arrays}
    try:
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"{name} {array.shape}" for name, array in zip(names, arrays, strict=True) if array.ndim)
        raise InputError(f"The shapes do not broadcast: {found}. Give arrays of one length, or add an axis.") from None
    result = np.full(shape, np.nan)
    columns = [_flat(array, result) for array in arrays]
    missing = np.isnan(columns).any(axis=0) if result.size <= _FEW else reduce(np.logical_or, map(np.isnan, arrays))
    present = np.flatnonzero(~missing) if any_of(missing) else None
    for start in range(0, result.size if present is None else present.size, _BATCH):
        rows = slice(start, start + _BATCH) if present is None else present[start : start + _BATCH]
        # Formulas reach their limits through infinities, and compute both sides of a `where`.
        with np.errstate(all="ignore"):
            result.reshape(-1)[rows] = formula(**{name: data[rows] for name, data in zip(names, columns, strict=True)})
    return result


def _flat(array: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The first two ways only spare small calls the cost of `broadcast_to`."""
    if array.shape == like.shape:
        column = array.reshape(-1)
        column.setflags(write=False)
        return column
    if not array.ndim and like.size <= _BATCH:
        return array.repeat(like.size)
    return np.broadcast_to(array, like.shape).reshape(-1)


def _over_xarray(formula: Formula, arguments: dict[str, Numbers], tables: dict[str, Any]) -> Numbers:
    """With a DataFrame among the arguments, the result is a Dataset with one variable for each column."""
    import xarray as xr

    from mcengine.models.labels import as_data_arrays

    function = partial(_over_numpy, formula, tuple(arguments))
    try:
        labelled, columns = as_data_arrays(tables, _instances(arguments, "xarray", "DataArray"))
        values = (arguments | labelled).values()
        result = xr.apply_ufunc(
            function, *values, join="outer", dask="parallelized", output_dtypes=[float], keep_attrs=False
        )
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"The arrays do not line up: {error}. Give each as a DataArray with named dims.") from None
    return result.rename(None) if columns is None else result.to_dataset(dim=columns)


def _over_pandas(formula: Formula, arguments: dict[str, Numbers], tables: dict[str, Any]) -> Numbers:
    import pandas as pd

    from mcengine.models.labels import align_pandas

    axes, aligned = align_pandas(tables)
    result = _over_numpy(formula, tuple(arguments), *(arguments | aligned).values())
    if result.shape != tuple(map(len, axes)):
        raise InputError(f"The result has shape {result.shape}, more than its pandas labels cover. Use DataArrays.")
    return pd.DataFrame(result, *axes) if len(axes) == 2 else pd.Series(result, *axes)
