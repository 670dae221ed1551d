"""Line up the labelled arguments of a closed form: pandas objects with each other, and with DataArrays."""

import warnings
from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, ResultWarning


def align_pandas(tables: Mapping[str, Any]) -> tuple[list[pd.Index], dict[str, np.ndarray]]:
    """The result's index, and its columns if there is a DataFrame; and each table's values laid out to match."""
    frames = {name: table for name, table in tables.items() if table.ndim == 2}
    if frames:
        first = next(iter(frames.values()))
        tables = {name: _laid_out_as(first, name, table) for name, table in tables.items()}
        frames = {name: table for name, table in tables.items() if table.ndim == 2}
    across = [name for name, table in tables.items() if table.ndim == 1 and _runs_across(table.index, frames)]
    rows = {name: table.index for name, table in tables.items() if name not in across}
    columns = {name: tables[name].axes[-1] for name in [*frames, *across]}
    values = {name: table.to_numpy(float, na_value=np.nan) for name, table in tables.items()}
    axes = []
    for axis, indexes in [(0, rows), (-1, columns)][: 2 if frames else 1]:
        labels, places = _join(indexes)
        axes.append(labels)
        values |= {name: _take(values[name], place, axis) for name, place in places.items()}
    if frames:
        values |= {name: values[name][:, None] for name in rows if name not in frames}
    return axes, values


def as_data_arrays(tables: Mapping[str, Any], arrays: Mapping[str, Any]) -> tuple[dict[str, Any], Hashable | None]:
    """The tables as DataArrays whose dimensions are those of `arrays` where they match; and that of any columns."""
    import xarray as xr

    known = {dim: index for array in arrays.values() for dim, index in array.indexes.items() if dim in array.dims}
    converted, column_dim = {}, None
    # Named axes come first, and then those of DataFrames, so that the others can find theirs among them.
    for name, table in sorted(tables.items(), key=lambda item: (None in item[1].index.names, -item[1].ndim)):
        dims: list[Hashable] = []
        for number, index in enumerate(table.axes):
            free = {dim: labels for dim, labels in known.items() if dim not in dims}
            fallback = column_dim if number and column_dim else f"dim_{number}"
            dims.append(_dimension(name, index, free, fallback))
        coords = {}
        for dim, index in zip(dims, table.axes, strict=True):
            coords[dim] = index if index.nlevels > 1 else index.rename(dim)
        array = xr.DataArray(table.to_numpy(float, na_value=np.nan), list(coords.items()))
        for dim, index in coords.items():
            others = {other: labels for other, labels in known.items() if other not in dims}
            levels = [_dimension(name, level, others, None) for level in getattr(index, "levels", [])]
            if any(level in others for level in levels):
                given = array.indexes[dim].names
                array = array.unstack([dim]).rename({old: new for old, new in zip(given, levels, strict=True) if new})
        known |= {dim: array.indexes[dim] for dim in array.dims if dim not in known}
        converted[name] = array
        if table.ndim == 2 and column_dim is None and dims[1] in array.dims:
            column_dim = dims[1]
    return converted, column_dim


def _dimension(name: str, index: pd.Index, known: Mapping[Hashable, pd.Index], fallback: Hashable) -> Hashable:
    if index.name is not None:
        return index.name
    found = [dim for dim, labels in known.items() if _same_axis(index, labels)]
    if len(found) > 1:
        raise InputError(f"The labels of {name} fit the dimensions {found}. Name its axis with rename_axis.")
    return found[0] if found else fallback


def _same_axis(index: pd.Index, other: pd.Index) -> bool:
    """Names and dates need only overlap. Numbers may do that by chance, as row numbers and horizons do."""
    if index.nlevels != other.nlevels:
        return False
    shared = index.isin(other)
    return bool(shared.all() and other.isin(index).all() if index.dtype.kind in "iuf" else shared.any())


def _level(index: pd.Index, target: pd.Index) -> int | None:
    """The level of `target` that a flat index runs along: the one of its name, or else the one with its labels."""
    if index.name is not None and index.name in target.names:
        return target.names.index(index.name)
    found = [level for level in range(target.nlevels) if index.isin(target.unique(level)).any()]
    if len(found) > 1:
        found = [level for level in found if _same_axis(index, target.unique(level))]
    return found[0] if len(found) == 1 else None


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.unique(level) for level in range(index.nlevels)]


def _runs_across(index: pd.Index, frames: Mapping[str, pd.DataFrame]) -> bool:
    """A Series runs along the columns, as in pandas, unless its name or its labels are those of the rows."""
    for frame in frames.values():
        named = [index.name is not None and index.name in axis.names for axis in frame.axes]
        if named[0] != named[1]:
            return named[1]
        if index.equals(frame.index) and not index.equals(frame.columns):
            return False
    return any(
        index.get_level_values(0).isin(level).any() for frame in frames.values() for level in _levels(frame.columns)
    )


def _laid_out_as(frame: pd.DataFrame, name: str, table: Any) -> Any:
    """A long Series becomes wide, and a DataFrame whose axes are named the other way round is turned."""
    if table.ndim == 2:
        names = [axis.name for axis in frame.axes]
        turned = None not in names and names[0] != names[1] and [axis.name for axis in table.axes] == names[::-1]
        return table.T if turned else table
    if frame.columns.nlevels == 1 and table.index.nlevels > frame.index.nlevels:
        level = _level(frame.columns, table.index)
        if level is not None:
            _refuse_repeats(name, table.index)
            return table.unstack(level)
    return table


def _join(indexes: Mapping[str, pd.Index]) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """All the labels, and where each index that differs has them; -1 where it does not.

    An index with fewer levels is repeated along those that it lacks.
    """
    leader = max(indexes, key=lambda name: indexes[name].nlevels)
    first = indexes[leader]
    levels = {name: _matching_levels(name, index, leader, first) for name, index in indexes.items()}
    whole = {
        name: index.reorder_levels(np.argsort(levels[name]).tolist()) if index.nlevels > 1 else index
        for name, index in indexes.items()
        if index.nlevels == first.nlevels
    }
    if not all(index.equals(first) for index in whole.values()):
        for name, index in whole.items():
            _refuse_repeats(name, index)
        first = reduce(lambda left, right: left.union(right, sort=False), whole.values())
    places = {}
    for name, index in indexes.items():
        if name not in whole or not whole[name].equals(first):
            _refuse_repeats(name, index)
            parts = [first.get_level_values(level) for level in levels[name]]
            places[name] = index.get_indexer(pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0])
    _warn_if_disjoint(places)
    return first, places


def _matching_levels(name: str, index: pd.Index, leader: str, target: pd.Index) -> list[int]:
    """For each level of `index`, that of `target`."""
    if target.nlevels == 1 or (index.nlevels == target.nlevels and index.equals(target)):
        return list(range(index.nlevels))
    found = {_level(labels, target): None for labels in _levels(index)}
    levels = [level for level in found if level is not None]
    if len(levels) == index.nlevels:
        return levels
    if list(index.names) == list(target.names):
        return list(range(index.nlevels))
    raise InputError(
        f"{name} has the index levels {list(index.names)}, which are not among those of {leader}, "
        f"{list(target.names)}. Give matching levels one name with rename_axis, or use DataArrays."
    )


def _refuse_repeats(name: str, index: pd.Index) -> None:
    if not index.is_unique:
        raise InputError(f"{name} has repeated labels, so it cannot be aligned. Give all arguments one index.")


def _warn_if_disjoint(places: Mapping[str, np.ndarray]) -> None:
    found = np.all([place >= 0 for place in places.values()], axis=0)
    if found.size and not found.any():
        message = f"No label is shared by all the arguments (see {', '.join(places)}), so every result is NaN."
        warnings.warn(f"{message} To cross them, use DataArrays with named dims.", ResultWarning, stacklevel=2)


def _take(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    return pd.api.extensions.take(values, places, axis=axis % values.ndim, allow_fill=True, fill_value=np.nan)
