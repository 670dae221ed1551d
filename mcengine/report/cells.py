"""A table's cells as text, the same in a terminal and on a page."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcengine.report.view import Table

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Cells:
    header: list[str]
    rows: list[list[str]]
    labels: int
    """How many leading columns are row labels. A label that repeats the one above may be blank."""
    numeric: list[bool]
    notes: list[str]


def printable(text: object) -> str:
    """Users' text without the control characters that could steer a terminal."""
    return _CONTROL.sub(" ", str(text))


def label(value: Any) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return "" if pd.isna(value) else str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.10g}"
    return " ".join(map(label, value)).strip() if isinstance(value, tuple) else printable(value)


def number(value: Any, specification: str | None = None) -> str:
    """Four significant digits unless a format is given. Missing values are a dash."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return "-" if value is None or value is pd.NA else label(value)
    if np.isnan(value):
        return "-"
    if specification:
        return format(value, specification)
    size = abs(float(value))
    if isinstance(value, int | np.integer) or size == 0 or 1000 <= size < 1e15:
        return f"{value:,.0f}"
    return f"{value:#.4g}".rstrip(".") if 1e-3 <= size < 1000 else f"{value:.3e}"


def cells_of(table: Table, most_rows: int, repeat_labels: bool = False) -> Cells:
    frame = table.frame.iloc[:most_rows]
    unlabelled = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    names = [] if unlabelled else [label(name or "") for name in frame.index.names]
    rows, above = [], None
    for place, *values in frame.itertuples(name=None):
        labels = [label(part) for part in (place if isinstance(place, tuple) else (place,))][: len(names)]
        repeated = 0
        while above and repeated < len(labels) - 1 and labels[repeated] == above[repeated]:
            repeated += 1
        numbers = [number(value, table.formats.get(column)) for column, value in zip(frame, values, strict=True)]
        rows.append([""] * repeated + labels[repeated:] + numbers)
        above = None if repeat_labels else labels
    notes = [printable(note) for note in table.notes]
    if len(table.frame) > most_rows:
        notes.append(f"First {most_rows:,} of {len(table.frame):,} rows. `mcengine show --out FILE.xlsx` has them all.")
    numeric = [False] * len(names) + [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    return Cells(names + [label(column) for column in frame.columns], rows, len(names), numeric, notes)


def column_groups(widths: Sequence[int], labels: int, room: int) -> Iterator[list[int]]:
    """The columns of each part of a table that is split to fit. Every part repeats the row labels."""
    group = list(range(labels))
    for column in range(labels, len(widths)):
        if sum(widths[kept] for kept in group) + widths[column] > room and len(group) > labels:
            yield group
            group = list(range(labels))
        group.append(column)
    yield group
