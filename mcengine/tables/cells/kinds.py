"""What one cell looks like. This finds a table's layout; `numbers` and `dates` read the values."""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache

from mcengine.tables.cells.dates import looks_like_date
from mcengine.tables.cells.grid import Column, tidy_text
from mcengine.tables.cells.numbers import MISSING, NUMBER

_MISSING, _NUMBER = re.compile(MISSING, re.IGNORECASE), re.compile(NUMBER)
_THOUSANDS = re.compile(r"[($€£' ]+000\)?")


class Kind(Enum):
    BLANK = auto()
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


@lru_cache(2**14)
def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.BLANK
    cell = unicodedata.normalize("NFKC", cell[:80])
    if _MISSING.match(cell):
        return Kind.MISSING
    if _NUMBER.match(cell) and not _THOUSANDS.fullmatch(cell):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(cell) else Kind.TEXT


def column_kind(column: Column) -> Kind:
    """What most of the first cells are. BLANK if they are all missing."""
    if column.is_typed:
        return Kind.NUMBER
    kinds: list[Kind] = [kind for kind in map(kind_of, map(tidy_text, column.glance(30))) if kind != Kind.MISSING]
    return max((Kind.NUMBER, Kind.DATE, Kind.TEXT), key=kinds.count) if kinds else Kind.BLANK


def is_heading_date(cell: str) -> bool:
    """Above a column, 2019, 201912 and 20191231 are dates too."""
    is_compact = cell.isdigit() and len(cell) in (4, 6, 8) and "1950" <= cell[:4] <= "2099" and looks_like_date(cell)
    return is_compact or kind_of(cell) == Kind.DATE
