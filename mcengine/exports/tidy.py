"""Variables as tidy tables: one for each set of dimensions, so that unrelated dimensions are never crossed."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from mcengine.exports.selection import SUMMARY, Selection

_BATCH_ROWS = 2**18
_SUFFIXES = ("se", "low", "high", "exact", "vasicek")
_FIRST = (
    *("value_at_risk", "expected_shortfall", "economic_capital", "expected_loss", "shortfall_contribution"),
    *("volatility_hat", "volatility_error", "pd", "distance_to_default", "asset", "volatility", "status", "auc"),
)
"""What a reader looks for first. These lead their tables, and their tables lead the file."""


@dataclass(frozen=True)
class Column:
    name: str
    dims: tuple[Hashable, ...]
    values: pa.Array
    """Flat, and not yet repeated along the table's other dimensions."""
    meaning: str = ""

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.values.type)


@dataclass(frozen=True)
class TidyTable:
    name: str
    """That of its leading variable."""
    group: str
    sizes: dict[Hashable, int]
    labels: list[Column]
    variables: list[Column]

    @property
    def columns(self) -> list[Column]:
        return self.labels + self.variables

    @property
    def rows(self) -> int:
        return math.prod(self.sizes.values())

    def changed(self, change: Callable[[Column], Column]) -> "TidyTable":
        return replace(self, labels=list(map(change, self.labels)), variables=list(map(change, self.variables)))

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[pa.Table]:
        """The rows, a few at a time. A table with no rows gives one empty batch."""
        stop = self.rows if stop is None else min(stop, self.rows)
        for first in range(start, max(stop, start + 1), _BATCH_ROWS):
            rows = np.arange(first, min(first + _BATCH_ROWS, stop))
            places = np.unravel_index(rows, tuple(self.sizes.values())) if self.sizes else ()
            along = dict(zip(self.sizes, places, strict=True))
            arrays = []
            for column in self.columns:
                flat = np.zeros_like(rows)
                for dim in column.dims:
                    flat = flat * self.sizes[dim] + along[dim]
                arrays.append(column.values.take(flat))
            yield pa.table(arrays, [column.name for column in self.columns])


def tidy_tables(selection: Selection) -> list[TidyTable]:
    return [
        _table(group, data, dims, names, selection.is_named)
        for group, data in selection.groups.items()
        for dims, names in _by_dimensions(data, selection.is_named).items()
    ]


def stacked(tables: list[TidyTable]) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """One table under another, for a format that holds only one. A first column then tells each row's table."""
    if len({table.group for table in tables}) > 1:
        tables = list(map(_with_group_names, tables))
    columns = [column for table in tables for column in table.labels]
    columns += [column for table in tables for column in table.variables]
    fields = {one.name: pa.field(one.name, one.values.type, metadata={"long_name": one.meaning}) for one in columns}
    key = "table"
    while key in fields:
        key += "_"
    schema = pa.schema([pa.field(key, pa.string())] * (len(tables) > 1) + list(fields.values()))

    def batches() -> Iterator[pa.Table]:
        for table in tables:
            for batch in table.batches():
                found = dict(zip(batch.column_names, batch.columns, strict=True))
                found[key] = pa.repeat(table.name, len(batch))
                arrays = [found[one.name] if one.name in found else pa.nulls(len(batch), one.type) for one in schema]
                yield pa.table(arrays, schema=schema)

    return schema, batches()


def _with_group_names(table: TidyTable) -> TidyTable:
    """Two groups may mean different things by one name."""
    return table.changed(lambda column: replace(column, name=_path(table.group, column.name)))


def _path(group: str, name: Hashable) -> str:
    return str(name) if group == SUMMARY else f"{group}/{name}"


def _by_dimensions(data: xr.Dataset, is_named: bool) -> dict[tuple[Hashable, ...], list[Hashable]]:
    """A variable is repeated in a table of more dimensions if the user named both, or if all estimators share it."""
    names = list(data.data_vars) if is_named else sorted(data.data_vars, key=_rank)
    shapes: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for name in names:
        shapes.setdefault(frozenset(data[name].dims), data[name].dims)
    tables: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for name in names:
        own = frozenset(data[name].dims)
        hosts = [dims for dims in shapes if own <= dims and (is_named or dims - own <= {"estimator"})]
        tables.setdefault(shapes[max(hosts, key=len)], []).append(name)
    unused = [dim for dim in data.indexes if dim in data.dims and not any(dim in dims for dims in tables)]
    return tables | {(dim,): [] for dim in unused}


def _rank(name: Hashable) -> tuple[int, str, int]:
    """A variable's error and bounds come straight after it."""
    stem, _, suffix = str(name).rpartition("_")
    stem, place = (stem, _SUFFIXES.index(suffix)) if suffix in _SUFFIXES else (str(name), -1)
    return _FIRST.index(stem) if stem in _FIRST else len(_FIRST), stem, place


def _table(
    group: str, data: xr.Dataset, dims: tuple[Hashable, ...], names: list[Hashable], is_named: bool
) -> TidyTable:
    further = [name for name, one in data.coords.items() if name not in dims and set(one.dims) <= set(dims)]
    labels = [_column(name, data[name].variable) for name in [*dims, *sorted(further, key=str)]]
    leader = min(names or dims, key=lambda name: (data[name].ndim < len(dims), _rank(name)[0], len(str(name))))
    if not is_named:
        names = sorted(names, key=lambda name: _rank(name)[1] != _rank(leader)[1])
    variables = [_column(name, data[name].variable) for name in names]
    return TidyTable(_path(group, leader), group, {dim: data.sizes[dim] for dim in dims}, labels, variables)


def texts_of(values: np.ndarray) -> list[str | None]:
    return [None if one is None or one != one else str(one) for one in values.ravel().tolist()]


def _holds_codes(values: np.ndarray, attrs: dict[Hashable, Any]) -> bool:
    """A mean or a comparison of codes inherits their attributes, and is no code."""
    if "flag_meanings" not in attrs or values.dtype.kind not in "iuf":
        return False
    return bool((np.isin(values, attrs["flag_values"]) | np.isnan(values)).all())


def _column(name: Hashable, variable: xr.Variable) -> Column:
    values = variable.to_numpy().ravel()
    if _holds_codes(values, variable.attrs):
        codes = pa.array(variable.attrs["flag_values"]).cast(pa.from_numpy_dtype(values.dtype))
        array = pa.array(variable.attrs["flag_meanings"].split()).take(pc.index_in(values, codes))
    elif values.dtype.kind in "OTU":
        array = pa.array(texts_of(values), pa.string())
    else:
        array = pa.array(values)
    return Column(str(name), variable.dims, array, variable.attrs.get("long_name", ""))
