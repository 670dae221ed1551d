"""Users' numbers, lists, arrays, Series, DataFrames and DataArrays, as float arrays with named and labelled axes."""

import math
import reprlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from mcengine.errors import InputError

MAX_VALUES = 10**9


class Axis(NamedTuple):
    name: str
    size: int
    labels: pd.Index | None = None

    @property
    def dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    def describe(self, position: int) -> str:
        """One place along it, for messages."""
        if self.labels is None:
            return f"{self.name} {position}"
        label = self.labels[position]
        return f"{label:%Y-%m-%d}" if self.dated else label if isinstance(label, str) else f"{self.name} {label}"


@dataclass(slots=True)
class Labelled:
    """An argument. A plain array has no axes; a DataArray's names are `binding`, while those of pandas are hints."""

    name: str
    values: ndarray
    axes: tuple[Axis, ...] = ()
    binding: bool = False
    side_coords: dict[Any, Any] = field(default_factory=dict)

    def without(self, position: int) -> "Labelled":
        """Less one axis of length 1."""
        axes = self.axes[:position] + self.axes[position + 1 :]
        return replace(self, values=self.values.squeeze(position), axes=axes)


def is_chunked(values: Any) -> bool:
    """Whether this is a Dask array. It does not import Dask, which is slow to load."""
    return type(values) is not ndarray and hasattr(type(values), "rechunk") and hasattr(type(values), "__dask_graph__")


def _chunked_table(value: Any) -> Any:
    """The Dask array behind this, if it can hold the numbers of several series."""
    if isinstance(value, xr.DataArray) and value.chunks is not None:
        value = value.data
    return value if is_chunked(value) and value.ndim > 1 and value.dtype.kind in "iuf" and value.size > 0 else None


def read_argument(name: str, value: Any, unstack: bool = False, keep_chunks: bool = False) -> Labelled:
    """`unstack` turns a Series over firm and date into a table. With `keep_chunks`, a Dask table is not loaded."""
    if type(value) in (float, int, list) or (type(value) is ndarray and value.size <= MAX_VALUES):
        return Labelled(name, floats(name, value))
    chunked = _chunked_table(value) if keep_chunks else None
    if chunked is None and math.prod(getattr(value, "shape", ())) > MAX_VALUES:
        raise InputError(
            f"{name} has shape {value.shape}, over the limit of {MAX_VALUES:,} values. "
            "Fit it in parts, or run a calibration study."
        )
    if isinstance(value, xr.DataArray):
        axes = tuple(_axis(name, str(dim), size, value.indexes.get(dim)) for dim, size in value.sizes.items())
        side = {key: coord.variable for key, coord in value.coords.items() if key not in value.xindexes}
        values = floats(name, value.to_numpy()) if chunked is None else chunked
        return Labelled(name, values, axes, binding=True, side_coords=side)
    if chunked is not None:
        return Labelled(name, chunked)
    if isinstance(value, dict):
        value = pd.DataFrame(value) if any(map(np.ndim, value.values())) else pd.Series(value)
    if unstack and isinstance(value, pd.Series) and value.index.nlevels == 2:
        value = _unstacked(name, value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return Labelled(name, _pandas_floats(name, value), _pandas_axes(name, value))
    return Labelled(name, floats(name, value))


def floats(name: str, value: Any) -> ndarray:
    try:
        values = (
            np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        )
        if values.dtype.kind in "iuf":
            return values.astype(float, copy=False)
        if values.dtype == object and value is not None and not any(isinstance(v, str | bytes) for v in values.flat):
            return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"{name} = {reprlib.repr(value)} is not numeric. "
        "Give a number or rows of numbers of one length, with NaN where a value is missing."
    )


def _pandas_floats(name: str, value: pd.Series | pd.DataFrame) -> ndarray:
    if isinstance(value, pd.DataFrame):
        for column, kind in value.dtypes.items():
            if kind.kind not in "iuf" and pd.api.types.infer_dtype(value[column]) in ("string", "date", "datetime64"):
                raise InputError(
                    f"{name} has the column {column!r}, which is not numeric. "
                    "Put dates in the index and give each firm a column, as DataFrame.pivot does."
                )
    return floats(name, value.to_numpy())


def _pandas_axes(name: str, value: pd.Series | pd.DataFrame) -> tuple[Axis, ...]:
    axes: list[Axis] = []
    for index, fallback in zip(value.axes, ("index", "firm"), strict=False):
        axis = _axis(name, "", len(index), index)
        taken = [other.name for other in axes]
        names = (index.name, "date" if axis.dated else None, fallback, "column")
        axes.append(axis._replace(name=next(one for one in names if isinstance(one, str) and one not in taken)))
    return tuple(axes)


def _unstacked(name: str, value: pd.Series) -> pd.DataFrame:
    if not value.index.is_unique:
        repeated = value.index[value.index.duplicated()][0]
        raise InputError(f"{name} has more than one row for {repeated}. Keep one row for each firm and date.")
    return value.unstack(1 if _as_dates(value.index.levels[0]) is not None else 0)


def _axis(argument: str, name: str, size: int, labels: pd.Index | None) -> Axis:
    dates = None if labels is None else _as_dates(labels)
    if dates is not None and dates.hasnans:
        raise InputError(f"{argument} has a row with no date (NaT). Drop that row or give its date.")
    return Axis(name, size, labels if dates is None else dates)


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as local dates and times, if they can only be that."""
    if isinstance(labels, pd.DatetimeIndex) and len(labels):
        return labels if labels.tz is None else labels.tz_localize(None)
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp(how="end").normalize()
    if isinstance(labels, pd.MultiIndex | pd.RangeIndex) or labels.empty:
        return None
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        stamps = labels if isinstance(labels, pd.DatetimeIndex) else [pd.Timestamp(x).tz_localize(None) for x in labels]
        return pd.DatetimeIndex(stamps).tz_localize(None)
    if labels.inferred_type in ("string", "integer"):
        text = labels.astype(str)
        if text[:1].str.match(r"(\d{4}-\d\d-\d\d|(19|20)\d{6}$)").all():
            dates = pd.to_datetime(text.str[:19], format="ISO8601", errors="coerce")
            return None if dates.hasnans else dates
    return None
