"""Where the table is in a grid: its header, and its rows without titles, units, totals and footers."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median_high

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.errors import InputError
from mcengine.tables.cells.grid import CellError, Column, Grid, mask, tidy_text
from mcengine.tables.cells.kinds import Kind, is_heading_date, kind_of
from mcengine.tables.cells.numbers import parse_numbers
from mcengine.tables.names import DATE, FIRM, ITEM_STEMS, NEUTRAL, UNIT_LABELS, is_unit, stem
from mcengine.tables.wording import agreeing

_TOP_ROWS, _BOTTOM_ROWS, _COLUMNS_SEEN = 100, 50, 40
_SUMS = r"(?:grand |sub-?)?totals?|sum|summe|gesamt|average|mean|count|合计|总计|平均"
_TOTAL = re.compile(rf"(?:{_SUMS})\b.{{0,30}}|.{{1,30}} total", re.IGNORECASE)
_STATISTIC = re.compile(
    r"min(?:imum)?|max(?:imum)?|median|avg|st(?:d|andard)?[. ]*(?:dev[a-z.]*)?|n|obs", re.IGNORECASE
)
_NOTE = re.compile(
    r"[#*`©]|(?:source|notes?|copyright|数据来源)\b.*[: ]|\(?\d+ (?:rows?|records?)"
    r"|(?:downloaded|exported|generated|created|printed|retrieved|last updated)\b",
    re.IGNORECASE,
)
_AXES = {stem(name) for name in ("firm", "date", *FIRM, *DATE) if len(name) > 3}
_RULE_OR_DASH = "^(:?[-–—]+:?|={3,}|_{3,}|)$"
_VALUES = (Kind.NUMBER, Kind.DATE)


@dataclass
class Body:
    headers: list[str]
    columns: list[Column]
    rows: np.ndarray
    """The number of each row in the file."""
    units: dict[int, str] = field(default_factory=dict)
    """What rows below the header say, by column."""
    groups: list[str] = field(default_factory=list)
    """Where headers repeat: what a second header row calls each column's block."""
    turned: bool = False
    """Whether rows and columns were exchanged."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    """How many rows, for each reason."""
    is_revised: bool = False
    """Whether the first release read the same file otherwise."""
    cell_rows: dict[int, np.ndarray] = field(default_factory=dict)
    """For columns that were gathered from several rows: the number of each cell's own."""


@dataclass(frozen=True)
class _Row:
    position: int
    cells: list[str]
    kinds: list[Kind]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return f"row {self.position + 1:,} ({', '.join(self.filled)[:60]!r})"


class _Shape:
    """What the rows of data look like, judged from the grid's top and bottom."""

    def __init__(self, rows: Sequence[_Row], names: Collection[str]) -> None:
        self._names = names
        by_column = zip(*(row.kinds for row in rows), strict=True)
        self.kinds = [self._usual(Counter(kinds)) for kinds in by_column]
        with_values = [row for row in rows if self.matches(row)] or rows
        self.width = median_high(len(row.filled) for row in with_values)
        dated = [place for place, kind in enumerate(self.kinds) if kind == Kind.DATE]
        self.date_column = max(dated, key=lambda place: sum(bool(row.cells[place]) for row in rows), default=None)

    @staticmethod
    def _usual(counts: Counter[Kind]) -> Kind:
        value = max(_VALUES, key=counts.__getitem__)
        return value if 2 * counts[value] >= max(counts[Kind.TEXT], 1) else Kind.TEXT

    def matches(self, row: _Row) -> int:
        return sum(usual in _VALUES and kind == usual for kind, usual in zip(row.kinds, self.kinds, strict=True))

    def clashes(self, row: _Row) -> int:
        pairs = zip(row.kinds, self.kinds, strict=True)
        return sum(usual in _VALUES and kind in (Kind.TEXT, *_VALUES) and kind != usual for kind, usual in pairs)

    def known(self, row: _Row) -> list[str]:
        return [name for name in {stem(cell) for cell in row.filled} if name in self._names]

    def lacks_label(self, row: _Row) -> bool:
        labels = [cell for cell, usual in zip(row.cells, self.kinds, strict=True) if usual == Kind.TEXT]
        return bool(labels) and not any(labels)

    def could_head(self, row: _Row) -> bool:
        """A title has one cell, and so has the header of one series below a blank corner."""
        if len(row.filled) == 1:
            return self.width == 1 or (self.width == 2 and row.cells[-1] != "")
        return 2 * len(row.filled) >= self.width

    def is_data(self, row: _Row) -> bool:
        if stem(row.cells[0]) == "multiplier":
            return False
        if self.date_column is not None and row.kinds[self.date_column] in (Kind.DATE, Kind.TEXT):
            return (
                row.kinds[self.date_column] == Kind.DATE
                and len(row.filled) > 1
                and self.matches(row) >= self.clashes(row)
            )
        # Firms' codes and years look like data in a header too.
        return self.matches(row) > self.clashes(row) and not _AXES & set(self.known(row))


def _filled_rows(columns: Sequence[Column], empty: str = _RULE_OR_DASH) -> np.ndarray:
    """Rules, as in Markdown, and rows of dashes count as empty."""
    blank = np.arange(len(columns[0]) if columns else 0)
    filled = np.ones(len(blank), bool)
    for column in columns:
        text = column.text if len(blank) == len(column) else column.take(blank).text
        maybe = np.flatnonzero(
            mask(pc.less(text, "0")) | mask(pc.is_in(pc.utf8_slice_codeunits(text, 0, 1), pa.array(list(":=–—_"))))
        )
        blank = blank[maybe[mask(pc.match_substring_regex(text.take(maybe), empty))]]
        if not blank.size:
            break
    filled[blank] = False
    return np.flatnonzero(filled)


def _rows_at(columns: Sequence[Column], positions: np.ndarray) -> list[_Row]:
    by_column = [column.take(positions).text.to_pylist() for column in columns[:_COLUMNS_SEEN]]
    cells = ([tidy_text(cell) for cell in row] for row in zip(*by_column, strict=True))
    return [_Row(int(place), row, list(map(kind_of, row))) for place, row in zip(positions, cells, strict=True)]


def _cell(column: Column, position: int) -> str:
    return column.take(slice(position, position + 1)).text[0].as_py()


class Survey:
    """A first look at a grid. `names` are the stems of the column names that are expected."""

    def __init__(self, grid: Grid, names: Collection[str]) -> None:
        self._grid = grid
        self._places = [place for place, column in enumerate(grid.columns) if column.glance(3)]
        self._columns = [grid.columns[place] for place in self._places]
        self._filled = _filled_rows(self._columns)
        ends = np.union1d(self._filled[:_TOP_ROWS], self._filled[-_BOTTOM_ROWS:])
        self._rows = _rows_at(self._columns, ends)
        self._names = names

    def holds_data(self) -> bool:
        """Whether this is a table, rather than a sheet of notes."""
        if len(self._rows) < 2 or len(self._columns) < 2:
            return False
        shape = _Shape(self._rows, self._names)
        return len(shape.known(self._header(shape))) > 1 or 2 * sum(map(shape.is_data, self._rows)) > len(self._rows)

    def body(self, header_row: int | None, name: str, key: str) -> Body:
        if not self._rows:
            raise InputError(f"{name} is empty. Export it again, or give another file as {key}.")
        if header_row is not None:
            if header_row - 1 not in self._filled:
                raise InputError(f"{key}.header_row = {header_row}, but that row of {name} is empty. Count from 1.")
            self._filled = self._filled[self._filled >= header_row - 1]
            self._rows = _rows_at(self._columns, np.union1d(self._filled[:_TOP_ROWS], self._filled[-_BOTTOM_ROWS:]))
        shape = _Shape(self._rows, self._names)
        header = self._rows[0] if header_row else self._header(shape)
        headless = not header_row and shape.date_column is not None and shape.is_data(header)
        headers = [tidy_text(_cell(column, header.position)) for column in self._columns]
        body = Body([""] * len(headers) if headless else headers, [], self._filled)
        kept = self._filled[self._filled >= header.position + (not headless)]
        aside = [*self._titles(header, shape, body), *self._footers(header, shape, body)]
        if not headless:
            aside += [*self._subheaders(header, shape, body), *self._repeated_headers(header, kept, body)]
            body.groups = self._groups(header, aside, body.headers)
        kept = np.setdiff1d(kept, aside, assume_unique=True)
        if not kept.size:
            raise InputError(f"{name} has no rows of data below its header. Export it again, or set {key}.header_row.")
        whole = kept[-1] - kept[0] + 1 == len(kept)
        body.columns = [column.take(slice(kept[0], kept[-1] + 1) if whole else kept) for column in self._columns]
        body.rows = kept + 1
        self._check_fields(header, body, name)
        return body

    def _header(self, shape: _Shape) -> _Row:
        """Of the full rows before the data, the one with most known names, and then with most distinct words."""
        data_before = np.cumsum([shape.is_data(row) for row in self._rows])
        has_data = bool(data_before[-1])

        def merit(place: int) -> tuple[int, ...]:
            row = self._rows[place]
            words = {cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind == Kind.TEXT}
            is_names = 2 * sum(map(is_unit, words)) <= len(words) and not row.cells[0].endswith(":")
            is_full = len(set(row.filled)) >= shape.width - 1
            nearness = place if has_data else -place
            stems = set(map(stem, row.filled))
            heads_items = len(stems) == 2 and bool(stems & ITEM_STEMS and stems & set(NEUTRAL))
            return (
                heads_items,
                len(shape.known(row)),
                is_names,
                is_full,
                len(words) * has_data,
                -data_before[place],
                nearness,
            )

        full = [place for place, row in enumerate(self._rows[:_TOP_ROWS]) if shape.could_head(row)]
        early = [place for place in full if 2 * data_before[place] < max(data_before[-1], 1)]
        candidates = [place for place in early if not shape.is_data(self._rows[place])]
        return self._rows[max(candidates, key=merit) if candidates else min(full, default=0)]

    def _titles(self, header: _Row, shape: _Shape, body: Body) -> list[int]:
        above = [row for row in self._rows if row.position < header.position]
        for row in above:
            if shape.is_data(row) and len(row.filled) >= shape.width:
                body.warnings.append(f"{row} is above the header, and is left out.")
            self._take_units(row, body)
        if above:
            body.notes.append(f"the table starts at row {header.position + 1}")
        return [row.position for row in above]

    def _take_units(self, row: _Row, body: Body) -> None:
        """From rows such as the Federal Reserve's "Unit:" and "Multiplier:"."""
        label = stem(row.cells[0])
        if label not in map(stem, (*UNIT_LABELS, "multiplier")):
            return
        cells = {place: _cell(column, row.position) for place, column in enumerate(self._columns) if place}
        if label != "multiplier":
            body.units |= {place: cell for place, cell in cells.items() if is_unit(cell)}
            body.is_revised = True
        elif set(cells.values()) - {"", "1"}:
            body.warnings.append(f"{row} is not applied. Give scale if it should be.")

    def _subheaders(self, header: _Row, shape: _Shape, body: Body) -> list[int]:
        """Rows of units or of other names, between the header and the data."""
        aside = []
        for row in [row for row in self._rows if row.position > header.position][:6]:
            has_values = any(kind in _VALUES for kind in row.kinds)
            is_caption = len(row.filled) == 1 and shape.width > 3 and not has_values
            has_units = any(map(is_unit, row.filled)) or shape.lacks_label(row)
            has_words = shape.clashes(row) and (shape.clashes(row) > 1 or has_units)
            is_undated = shape.date_column is not None and not re.search(r"\d", row.cells[shape.date_column])
            if has_values or not (is_caption or has_words or (is_undated and shape.clashes(row))):
                break
            aside.append(row.position)
            body.notes.append(f"{row} is taken as part of the header")
            for place, cell in enumerate(row.cells):
                if place == shape.date_column and row.filled == [cell] and shape.known(row):
                    body.headers[place] = cell  # pandas writes the index's name on a row of its own
                elif is_unit(cell):
                    body.units[place] = cell
        return aside

    def _groups(self, header: _Row, aside: list[int], headers: list[str]) -> list[str]:
        named = [place for place, one in enumerate(headers) if one]
        if len({headers[place] for place in named}) == len(named):
            return []
        for position in sorted(aside, key=lambda position: abs(position - header.position))[:6]:
            groups: list[str] = []
            for column in self._columns:
                groups.append(tidy_text(_cell(column, position)) or "".join(groups[-1:]))
            if len({(groups[place], headers[place]) for place in named}) == len(named) and groups[-1]:
                return groups
        return []

    def _repeated_headers(self, header: _Row, kept: np.ndarray, body: Body) -> list[int]:
        if Kind.TEXT not in header.kinds:
            return []
        for column in self._columns:
            text = (column if 2 * len(kept) > len(column) else column.take(kept)).text
            same = mask(pc.equal(text, _cell(column, header.position)))
            kept = kept[same[kept] if len(same) > len(kept) else same]
            if not kept.size:
                break
        if kept.size:
            times = agreeing(len(kept), "once,", f"{len(kept):,} times, first")
            body.notes.append(f"the header is repeated {times} in row {kept[0] + 1:,}")
        return kept.tolist()

    def _footers(self, header: _Row, shape: _Shape, body: Body) -> list[int]:
        below = [row for row in self._rows if row.position > header.position]
        aside = []
        for above, row in zip(below[-2::-1], below[:0:-1], strict=False):
            if self._is_total(row, shape, header):
                body.warnings.append(f"{row} is taken as a total, and is left out.")
                body.left_out["as totals"] += 1
            elif self._is_note(row, shape, row.position > above.position + 1):
                body.notes.append(f"{row} is taken as a footer")
            else:
                break
            aside.append(row.position)
        return aside

    def _is_total(self, row: _Row, shape: _Shape, header: _Row) -> bool:
        """Total and SUM are firms too, so the word alone is not enough."""
        if shape.date_column is not None and _STATISTIC.fullmatch(row.cells[shape.date_column]):
            return True
        labels = [cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind == Kind.TEXT]
        is_of_items = any(map(is_heading_date, header.cells)) or not set(shape.known(header)) - _AXES
        if is_of_items and any(stem(label) in self._names for label in labels):
            return False  # an item of a balance sheet, such as total liabilities
        if not any(map(_TOTAL.fullmatch, labels)) and (
            labels or shape.date_column is not None or not shape.lacks_label(row)
        ):
            return False
        if shape.date_column is not None:
            return row.kinds[shape.date_column] != Kind.DATE
        is_sparse = (
            bool(labels)
            and len(row.filled) < shape.width
            and any(re.fullmatch(_SUMS + ":?", one, re.I) for one in labels)
        )
        return is_sparse or any(
            self._adds_up(row, place, header) for place, kind in enumerate(row.kinds) if kind == Kind.NUMBER
        )

    def _adds_up(self, row: _Row, place: int, header: _Row) -> bool:
        text = self._columns[place].take(slice(header.position + 1, row.position + 1)).text
        try:
            values = parse_numbers(text, None, lambda _: ".", ()).values
        except CellError:
            return False
        return (
            len(values) > 2
            and bool(values[-1])
            and bool(np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3, atol=0))
        )

    @staticmethod
    def _is_note(row: _Row, shape: _Shape, after_gap: bool) -> bool:
        first = row.filled[0]
        if first.endswith(":") or _NOTE.match(first):
            return not shape.is_data(row) or len(row.filled) < shape.width or first.endswith(":")
        if shape.date_column is not None and row.kinds[shape.date_column] == Kind.TEXT:
            words = re.search(r"[^\W\d]{4}", row.cells[shape.date_column])
            return bool(words) and (not shape.matches(row) or after_gap)
        is_prose = len(row.filled) == 1 and shape.width > 1 and (after_gap or len(first.split()) > 3 or ":" in first)
        return not shape.matches(row) and (is_prose or (after_gap and len(row.filled) < shape.width))

    def _check_fields(self, header: _Row, body: Body, name: str) -> None:
        """A row with more fields than the header has its values in the wrong columns."""
        if self._grid.fields is None:
            return
        named = self._grid.fields[header.position]
        beyond = [column for place, column in zip(self._places, body.columns, strict=True) if place >= named]
        overflowing = _filled_rows(beyond, "^$")
        if len(beyond) == 1 and len(overflowing) == len(body.rows) and _are_row_names(body):
            body.headers[:] = ["", *body.headers[:-1]]
        elif overflowing.size:
            row = body.rows[overflowing[0]]
            raise InputError(
                f"{name}, row {row:,} has {self._grid.fields[row - 1]} fields, and the header has {named}. "
                f'Put a value that holds {self._grid.delimiter!r} in quotes, like "1,234", or name the extra column.'
            )


def _are_row_names(body: Body) -> bool:
    """R writes no heading above its row names."""
    first = body.columns[0].take(slice(0, _TOP_ROWS)).text.to_pylist()
    return first in ([str(number + 1) for number in range(len(first))], body.headers[: len(first)])
