"""CSV and its kin as a grid of text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcengine.errors import InputError
from mcengine.tables.cells.grid import Column, Grid, mask
from mcengine.tables.cells.kinds import Kind, kind_of
from mcengine.tables.formats.files import check_shape

_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 100
_SAMPLE_FIELDS = 50
_CELLS_PER_BATCH = 2**19


def read_delimited(data: bytes, delimiter: str | None, name: str) -> Grid:
    """From UTF-8 with plain line ends."""
    if re.match(rb'\s*(<(!doctype|html|table|\?xml)|\[?\s*\{\s*")', data[:100], re.IGNORECASE):
        raise InputError(f"{name} is HTML, XML or JSON, not a table. Save it as CSV, xlsx or Parquet.")
    if declared := re.match(rb'"?sep=([^\w\n])"?[,;\t]*\n', data, re.IGNORECASE):
        delimiter, data = delimiter or declared[1].decode("latin-1"), data[declared.end() - 1 :]
    sample = [line.decode() for line in itertools.islice(io.BytesIO(data), _SAMPLE_ROWS)]
    delimiter = delimiter or _likeliest_delimiter(sample)
    if delimiter != ";" and sample and all(line.rstrip(" \n").endswith(";") for line in sample):
        # A spreadsheet that expected semicolons has padded each line with them.
        return read_delimited(re.sub(rb"(?m)(?<![; ])[; ]+$", b"", data), delimiter, name)
    check_shape(data.count(b"\n"), max((line.count(delimiter) + 1 for line in sample), default=0), name)
    grid = _rectangular(data, delimiter, sample) or _ragged(data, delimiter, name)
    if b'"' in data:
        _check_quotes(grid, name)
    return grid


def unfolded(grid: Grid, name: str) -> Grid:
    """A spreadsheet that expected another delimiter holds each line in one cell, and saves it so."""
    if not grid.columns or not re.search(rf"[^\W\d][{_DELIMITERS}]", "\n".join(grid.columns[0].glance(20))):
        return grid
    if any(column.glance(3) for column in grid.columns[1:]):
        return grid
    return read_delimited("\n".join(grid.columns[0].text.to_pylist()).encode(), None, name)


def _records(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    trimmed = (line.strip(" \n") + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _likeliest_delimiter(sample: list[str]) -> str:
    """The one that leaves most text in whole numbers and dates. Counting fields would fall for decimal commas."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [next(_records([line[:1000]], delimiter)) for line in sample if line.strip()]
        widths = Counter(min(len(row), _SAMPLE_FIELDS) for row in rows if len(row) > 1)
        if widths.total() < min(2, len(rows)) or not widths:
            return 0, 0
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row[:_SAMPLE_FIELDS])
        return sum(len(cell) for cell in cells if kind_of(cell) in (Kind.NUMBER, Kind.DATE)), max(widths.values())

    best = max(_DELIMITERS, key=merit)
    return " " if merit(best)[1] == 0 and merit(" ")[0] else best


def _rectangular(data: bytes, delimiter: str, sample: list[str]) -> Grid | None:
    """The quick way, for a file whose rows all have as many fields."""
    if not sample or delimiter == " " or not delimiter.isascii() or f'{delimiter} "'.encode() in data:
        return None
    width = len(next(_records([line[:100_000] for line in sample], delimiter)))
    names = [str(place) for place in range(max(width, 1))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return Grid([Column(column.combine_chunks()) for column in table.columns], delimiter)


def _ragged(data: bytes, delimiter: str, name: str) -> Grid:
    records = _records(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=""), delimiter)
    pieces: list[list[pa.Array]] = []
    fields: list[int] = []
    try:
        while batch := list(itertools.islice(records, _CELLS_PER_BATCH // max(len(pieces), 50))):
            before = len(fields)
            fields += map(len, batch)
            width = max(len(pieces), *fields[before:])
            check_shape(len(fields), width, name)
            pieces += [[pa.nulls(before, pa.string())] for _ in range(width - len(pieces))]
            columns = itertools.zip_longest(*batch)
            for piece in pieces:
                piece.append(pa.array(next(columns, None) or [None] * len(batch), pa.string()))
    except csv.Error:
        raise InputError(
            f"{name}, near line {records.line_num:,}: a field is too long to be a value. "  # type: ignore[attr-defined]
            "Look above it for a quotation mark that is never closed."
        ) from None
    return Grid([Column(pa.concat_arrays(piece)) for piece in pieces], delimiter, np.array(fields))


def _check_quotes(grid: Grid, name: str) -> None:
    """An unclosed quote would swallow the rows after it."""
    if len(grid.columns) < 2:
        return
    whole_row = rf"\n([^\n]*\x{{{ord(grid.delimiter):x}}}){{{min(len(grid.columns) - 1, 20)}}}[^\n]*\d|\n.*\d.*\n$"
    for column in grid.columns:
        broken = np.flatnonzero(mask(pc.match_substring(column.cells, "\n")))
        swallowed = broken[mask(pc.match_substring_regex(column.cells.take(broken), whole_row))]
        if swallowed.size:
            raise InputError(
                f"{name}, row {swallowed[0] + 1:,}: a quotation mark is never closed, so the rows after it would be "
                "lost. Close it or delete it."
            )
