"""CSV. It has no types, so text is always quoted, and a would-be formula gets a leading apostrophe."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcengine.exports.selection import Selection
from mcengine.exports.tidy import Column, TidyTable, stacked, tidy_tables
from mcengine.report.spreadsheet import as_text

_MISREAD = re.compile(
    r"(?!(0|[1-9]\d{0,10})$)\s*(\d[\d.,/:\- ]*(e[-+]?\d+|%)?|\.\d+|true|false|n/?a|nan|null|none)\s*", re.IGNORECASE
)
"""Names that a reader's guess of the type would change. A small whole number looks the same either way."""


def write(selection: Selection, path: Path) -> list[str]:
    tables = tidy_tables(selection)
    with path.open("wb") as stream:
        stream.write(codecs.BOM_UTF8)  # without it, Excel reads the text in the computer's own code page
        write_rows(tables, stream)
    return list(_doubts(tables))


def write_rows(tables: list[TidyTable], stream: BinaryIO) -> None:
    schema, batches = stacked([table.changed(_for_spreadsheet) for table in tables])
    stream.write(",".join(map(_heading, schema.names)).encode() + b"\n")
    for batch in batches:
        rows = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, rows, pyarrow.csv.WriteOptions(include_header=False))
        stream.write(rows.getvalue())


def _heading(name: str) -> str:
    return name if re.fullmatch(r"[\w/]+", name) else '"' + as_text(name).replace('"', '""') + '"'


def _for_spreadsheet(column: Column) -> Column:
    values = column.values
    if column.is_text:
        distinct = values.dictionary_encode()
        values = pa.array(map(as_text, distinct.dictionary.to_pylist()), pa.string()).take(distinct.indices)
    elif pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values.cast(pa.float64()))
    elif pa.types.is_timestamp(values.type):
        for unit, coarser in (("day", pa.date32()), ("second", pa.timestamp("s", values.type.tz))):
            if pc.floor_temporal(values, unit=unit).equals(values):
                return replace(column, values=values.cast(coarser))
    return replace(column, values=values)


def _doubts(tables: list[TidyTable]) -> Iterator[str]:
    texts = {column.name: column for table in tables for column in table.columns if column.is_text}
    for name, column in texts.items():
        if misread := next(filter(_MISREAD.fullmatch, column.values.unique().drop_null().to_pylist()), None):
            yield (
                f"CSV has no types, so a program may take the {name} {misread!r} for a number, a date or a gap. "
                "Read that column as text (in pandas, with dtype=str and keep_default_na=False), "
                "or write .xlsx or .parquet."
            )
