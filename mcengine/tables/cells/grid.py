"""Cells by column, as every format gives them, before anything is known of their meaning."""

import contextlib
import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

ZERO_WIDTH = "\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff\xad"
_INVISIBLE = re.compile(rf"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f{ZERO_WIDTH}]")
# How exports keep a spreadsheet from taking a code for a number or a formula.
_PROTECTED = re.compile(r"""="(.*)"|'(\d+|[=+@-].*)""")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_FEW_ROWS = 100


class CellError(Exception):
    """A cell that cannot be read. The table adds its file, row and column, and fills in ``{key}``."""

    def __init__(self, position: int, problem: str, is_doubt: bool = False) -> None:
        super().__init__(problem)
        self.position, self.problem, self.is_doubt = int(position), problem, is_doubt


def tidy_text(text: str) -> str:
    """A label without what the eye cannot see."""
    text = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())
    protected = _PROTECTED.fullmatch(text)
    return (protected[1] or protected[2] or "") if protected else text


@dataclass(frozen=True)
class Column:
    cells: pa.Array
    stored: np.ndarray | None = None
    """Where a format has typed cells: their numbers, and NaN for the other cells."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_typed(self) -> bool:
        """Whether `stored` is all there is."""
        return self.stored is not None and not pa.types.is_string(self.cells.type)

    @property
    def text(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.cells.cast(pa.string())).fill_null("")

    def take(self, rows: np.ndarray | slice) -> "Column":
        cells = self.cells[rows] if isinstance(rows, slice) else self.cells.take(rows)
        return Column(cells, None if self.stored is None else self.stored[rows])

    def compact(self) -> "Column":
        """The same cells in less memory, where they are ISO dates or repeat a lot."""
        if self.stored is not None or not pa.types.is_string(self.cells.type) or len(self) < _FEW_ROWS:
            return self
        if _ISO_DATE.fullmatch(self.cells[0].as_py() or ""):
            with contextlib.suppress(pa.ArrowInvalid):
                return Column(self.cells.cast(pa.date32()))
        if 4 * len(self.cells[:_FEW_ROWS].unique()) > _FEW_ROWS:
            return self
        encoded = self.cells.fill_null("").dictionary_encode()
        is_short = len(encoded.dictionary) < 2**15
        return Column(encoded.cast(pa.dictionary(pa.int16(), pa.string())) if is_short else encoded)

    def glance(self, rows: int = 200) -> list[str]:
        """The first cells that are not blank."""
        if not any(cells := self.take(slice(0, rows)).text.to_pylist()):
            cells = self.text.filter(pc.not_equal(self.text, ""))[:rows].to_pylist()
        return [cell for cell in cells if cell]

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct texts, and those texts in the order of their first rows."""
        cells = self.cells.dictionary_decode() if pa.types.is_dictionary(self.cells.type) else self.cells
        encoded = cells.dictionary_encode(null_encoding="encode")
        return encoded.indices.to_numpy(), Column(encoded.dictionary).text.to_pylist()


@dataclass(frozen=True)
class Grid:
    """Columns of one length. Position 0 is the file's row 1."""

    columns: list[Column]
    delimiter: str = ""
    fields: np.ndarray | None = None
    """How many fields each row had, where they differ."""


def mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def column_of_objects(values: Sequence[Any]) -> Column:
    """From a workbook's cells, or a DataFrame's column of mixed types."""
    stored = np.array([_number(value) for value in values], float)
    return Column(pa.array([cell_text(value) for value in values], pa.string()), stored)


def _number(value: Any) -> float:
    is_number = type(value) is float or (isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool))
    return float(value) if is_number else np.nan


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return value.isoformat()[:10] if isinstance(value, datetime.date) else str(value)
