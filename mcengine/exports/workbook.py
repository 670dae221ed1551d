"""Excel: a sheet for each table, then one that lists the variables and one that describes the run."""

import datetime
import json
import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from mcengine.errors import InputError
from mcengine.exports.selection import Selection
from mcengine.exports.tidy import Column, TidyTable, tidy_tables

MOST_CELLS = 50_000_000
SHEET_ROWS = 1_048_575
"""Excel's limit, less the heading."""
_LONGEST_SHEET_NAME = 31
_ABOUT_FIRST = ("study", "warnings", "reading", "scenario")
_MOST_DECIMALS = 6
_LONGEST_TEXT = 32_767
_FIRST_DATE = datetime.datetime(1900, 3, 1)  # Excel's calendar is wrong before it
_CREATED = datetime.datetime(2000, 1, 1)  # fixed, so that one result always gives the same bytes


class _AllDigits(float):
    """XlsxWriter formats a number to 16 digits, and a double can need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self)).upper().removesuffix(".0")


@dataclass(frozen=True)
class _Look:
    """How a column is shown. Its cells keep every digit."""

    width: int
    decimals: int | None = None
    is_prose: bool = False
    is_text: bool = False


def write(selection: Selection, path: Path) -> list[str]:
    tables = tidy_tables(selection)
    if (cells := sum(table.rows * len(table.columns) for table in tables)) > MOST_CELLS:
        raise InputError(
            f"The workbook would have {cells:,} cells, and the limit is {MOST_CELLS:,}. "
            "Write .parquet, .nc or .csv, or name fewer variables with --variable."
        )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        book, contents, notes = _Book(path, scratch), [], []
        for table in tables:
            sheets = ", ".join(book.add_table(table))
            contents += [(column.name, sheets, column.meaning) for column in table.variables]
            if table.rows > SHEET_ROWS:
                notes.append(f"{table.rows:,} rows are too many for one Excel sheet, so they run over {sheets}.")
        prose, attrs = _Look(100, is_prose=True, is_text=True), selection.summary.attrs
        name = _Look(48, is_text=True)
        book.add_sheet("Variables", ["variable", "sheet", "meaning"], contents, [name, name, prose])
        about = _flattened({key: attrs[key] for key in _ABOUT_FIRST if key in attrs} | attrs)
        book.add_sheet("About", ["attribute", "value"], about, [name, prose])
        book.close()
    return notes


class _Book:
    def __init__(self, path: Path, scratch: str) -> None:
        self._book = xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True})
        self._book.set_properties({"created": _CREATED})
        heading = {"bold": True, "bottom": 1, "num_format": "@"}
        self._bold = self._book.add_format(heading)
        self._bold_right = self._book.add_format(heading | {"align": "right", "indent": 2})  # clear of the filter
        self._text = self._book.add_format({"num_format": "@"})  # so that it stays text when it is edited, too
        self._prose = self._book.add_format({"num_format": "@", "text_wrap": True})
        self._left = self._book.add_format({"align": "left"})
        self._fixed = [
            self._book.add_format({"num_format": f"#,##0.{'0' * decimals}".rstrip(".")})
            for decimals in range(_MOST_DECIMALS + 1)
        ]
        self._scientific = self._book.add_format({"num_format": "0.00E+00"})
        self._day = self._book.add_format({"num_format": "yyyy-mm-dd"})
        self._moment = self._book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        self._taken = {"history"}  # Excel keeps this name for itself

    def add_table(self, table: TidyTable) -> Iterator[str]:
        headings = [column.name for column in table.columns]
        looks = [_look(one, is_label=True) for one in table.labels] + list(map(_look, table.variables))
        for start in range(0, max(table.rows, 1), SHEET_ROWS):
            rows = (
                row
                for batch in table.batches(start, start + SHEET_ROWS)
                for part in batch.to_batches(max_chunksize=10_000)
                for row in zip(*(column.to_pylist() for column in part.columns), strict=True)
            )
            yield self.add_sheet(table.name, headings, rows, looks, len(table.sizes))

    def add_sheet(
        self, name: str, headings: list[str], rows: Iterable[Sequence[Any]], looks: list[_Look], labels: int = 0
    ) -> str:
        sheet = self._book.add_worksheet(self._free_name(name))
        for column, (heading, look) in enumerate(zip(headings, looks, strict=True)):
            sheet.set_column(column, column, look.width)
            self._write_text(sheet, 0, column, heading, self._bold if look.is_text else self._bold_right)
        row = 0
        for row, values in enumerate(rows, 1):
            if looks[-1].is_prose and (lines := math.ceil(1.1 * len(str(values[-1])) / looks[-1].width)) > 1:
                sheet.set_row(row, min(15 * lines, 409))  # not every spreadsheet fits a row to wrapped text
            for column, value in enumerate(values):
                self._write(sheet, row, column, value, looks[column])
        _keep_in_view(sheet, looks, labels)
        sheet.autofilter(0, 0, row, len(headings) - 1)
        return sheet.name

    def close(self) -> None:
        try:
            self._book.close()
        except FileCreateError as error:
            raise error.args[0] from None

    def _write(self, sheet: Any, row: int, column: int, value: Any, look: _Look) -> None:
        if isinstance(value, float):
            if math.isfinite(value):
                sheet.write_number(row, column, _AllDigits(value), self._number_style(value, look))
            elif not math.isnan(value):
                sheet.write_string(row, column, str(value))  # Excel has no infinity
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value, self._number_style(value, look))
        elif isinstance(value, int) and abs(value) < 10**15:
            sheet.write_number(row, column, value, self._number_style(value, look))
        elif isinstance(value, datetime.datetime) and value.tzinfo is None and value >= _FIRST_DATE:
            sheet.write_datetime(row, column, value, self._day if value.time() == datetime.time() else self._moment)
        elif isinstance(value, datetime.datetime):
            sheet.write_string(row, column, str(value).removesuffix(" 00:00:00"))
        elif value is not None and value != "":
            self._write_text(sheet, row, column, str(value), self._prose if look.is_prose else self._text)

    def _number_style(self, value: float, look: _Look) -> Any:
        if look.decimals is None:
            return self._left if look.is_prose else None
        is_legible = value == 0 or (look.decimals == 0 and value % 1 == 0) or abs(value) >= 10 ** (1 - look.decimals)
        return self._fixed[look.decimals] if is_legible and abs(value) < 1e15 else self._scientific

    def _write_text(self, sheet: Any, row: int, column: int, text: str, style: Any) -> None:
        if len(text) > _LONGEST_TEXT:
            raise InputError(f"{text[:40]!r}... is too long for a cell of Excel. Write .parquet, .nc or .csv.")
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for its own XML
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
        else:
            sheet.write_string(row, column, text, style)

    def _free_name(self, wanted: str) -> str:
        """A long name loses words before its "by", or else its middle, as both of its ends tell it from others."""
        wanted = re.sub(r"[\[\]:*?/\\'\x00-\x1f\U00010000-\U0010ffff]", " ", wanted).strip() or "table"
        while len(wanted) > _LONGEST_SHEET_NAME and (parts := re.fullmatch(r"(.+?)_[^_]+(_by_.+)", wanted)):
            wanted = parts[1] + parts[2]
        name, count = "", 0
        while not name or name.casefold() in self._taken:
            count += 1
            name = wanted if count == 1 else f"{wanted} ({count})"
            if len(name) > _LONGEST_SHEET_NAME:
                name = f"{name[:9]}...{name[12 - _LONGEST_SHEET_NAME :]}"
        self._taken.add(name.casefold())
        return name


def _keep_in_view(sheet: Any, looks: list[_Look], labels: int) -> None:
    """The headings and labels, on the screen and on each printed page, unless they would fill it."""
    labels = labels if sum(look.width for look in looks[:labels]) <= 70 else 0
    sheet.freeze_panes(1, labels)
    sheet.set_landscape()
    sheet.repeat_rows(0)
    if labels:
        sheet.repeat_columns(0, labels - 1)
    if looks[-1].is_prose:
        sheet.fit_to_pages(1, 0)


def _look(column: Column, is_label: bool = False) -> _Look:
    """The decimals that give a typical value four digits. Excel shows #### for a number that is too wide."""
    width, kind = max(len(column.name) + 4, 11), column.values.type
    if column.is_text:
        widths = [min(len(text or "") + 2, 40) for text in column.values[:1000].to_pylist()]
        return _Look(max([width, *widths]), is_text=True)
    if pa.types.is_timestamp(kind):
        return _Look(max(width, 12 if pc.floor_temporal(column.values, unit="day").equals(column.values) else 20))
    if is_label or not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        return _Look(width)
    sizes = np.abs(column.values.to_numpy(zero_copy_only=False).astype(float))
    sizes = sizes[(sizes > 0) & (sizes < 1e15)]
    if not sizes.size:
        return _Look(width)
    decimals = int(np.clip(3 - np.floor(np.log10(np.median(sizes))), 0, _MOST_DECIMALS)) if (sizes % 1).any() else 0
    return _Look(max(width, len(f"{sizes.max():,.{decimals}f}") + 3), decimals)


def _flattened(attrs: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A row for each setting, under its dotted key, and for each warning."""
    for key, value in attrs.items():
        name = f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _flattened(value, f"{name}.")
        elif isinstance(value, int | float | None):
            yield name, value
        else:
            for item in value if name in ("warnings", "reading") and isinstance(value, list) else [value]:
                text = item if isinstance(item, str) else json.dumps(item, ensure_ascii=False, default=str)
                yield from ((name, text[at : at + _LONGEST_TEXT]) for at in range(0, len(text), _LONGEST_TEXT))
