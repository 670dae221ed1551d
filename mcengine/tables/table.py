"""A table whose columns are read on demand, as numbers, dates or text."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.errors import InputError
from mcengine.tables import names
from mcengine.tables.cells.dates import eastern_midnights, parse_dates
from mcengine.tables.cells.grid import CellError, Column, cell_text, tidy_text
from mcengine.tables.cells.kinds import Kind, column_kind, kind_of
from mcengine.tables.cells.numbers import Numbers, check_not_cut, evident_marks, parse_numbers
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body
from mcengine.tables.source import TableSource

AS_A_FRACTION = " as a fraction"
_EVIDENCE_ROWS, _EVIDENCE_COLUMNS = 2000, 200
_CONTINENTAL = re.compile(r"^\d\d?\.\d\d?\.\d\d|\d\s?(?:€|kr\.?)$")


@dataclass(frozen=True)
class Origin:
    key: str
    name: str
    """What messages call the table."""
    file: str
    checksum: str
    delimiter: str = ""


class Table:
    """Columns are addressed by the names in `names`; `find` gives the one that stands for a name of ours."""

    def __init__(self, body: Body, origin: Origin, source: TableSource, known: names.Known) -> None:
        self._body, self._origin, self._known = body, origin, known
        self.source, self.key, self.name, self.checksum = source, origin.key, origin.name, origin.checksum
        # Turning a table makes its column of firms the header.
        mapped = {ours: header for ours, header in source.columns.items() if not (body.turned and ours == "firm")}
        self.headings = Headings(body, known, mapped, origin.name, origin.key)
        self.names = list(self.headings.places)
        self.warnings = [f"{self.name}: {warning}" for warning in body.warnings]
        self.notes = list(body.notes)
        self._roles: dict[str, str] = {}
        self._units: dict[str, str] = {}
        scales = source.scale if isinstance(source.scale, Mapping) else {}
        self._scales = {self.headings.ours(name, "scale"): scale for name, scale in scales.items()}
        self.scale = None if isinstance(source.scale, Mapping) else source.scale
        """The multiplier for the whole table, if one is given."""

    def __len__(self) -> int:
        return len(self._body.rows)

    @property
    def resolved(self) -> dict[str, Any]:
        """The source as JSON values."""
        return {"file": self._origin.file} | self.source.model_dump(exclude={"file"}, exclude_defaults=True)

    @property
    def reading(self) -> list[str]:
        """Which columns and units were used."""
        used = [f"{self._roles[name]} = {name!r}{unit}" for name, unit in self._units.items() if name in self._roles]
        parts = [", ".join(used), *self.notes] if used else self.notes
        return [f"{self.name}: {'; '.join(parts)}."] if parts else []

    def warn(self, message: str) -> None:
        if (message := f"{self.name}: {message}") not in self.warnings:
            self.warnings.append(message)

    def find(self, ours: str) -> str | None:
        name = self.headings.find(ours)
        return name and self.use(name, ours)

    def use(self, name: str, ours: str) -> str:
        """Record what a column stands for."""
        self._roles = {other: role for other, role in self._roles.items() if role != ours}
        self._roles[name] = ours
        return name

    def require(self, ours: str) -> str:
        if name := self.find(ours):
            return name
        raise self.lacks(ours)

    def lacks(self, ours: str, alternative: str = "") -> InputError:
        listed = ", ".join(self.names[:30]) + (", ..." if len(self.names) > 30 else "")
        return InputError(
            f"{self.name} has no column for {ours}. Its columns are: {listed}. "
            f'Name one with {self.key}.columns.{ours} = "NAME"{alternative}.'
        )

    def column(self, header: str) -> str | None:
        return self.headings.column(header)

    def row(self, position: int) -> int:
        return int(self._body.rows[position])

    def where(self, position: int, name: str | None = None) -> str:
        if self._body.turned:
            return f"{self.name}, column {self.row(position):,}" + (f", row {name!r}" if name else "")
        return f"{self.name}, row {self.row(position):,}" + (f", column {name!r}" if name else "")

    def _column(self, name: str) -> Column:
        return self._body.columns[self.headings.places[name]]

    def cell(self, position: int, name: str) -> str:
        return self._column(name).take(slice(position, position + 1)).text[0].as_py()

    def unit(self, name: str) -> str:
        """What the heading, or a row below it, says of a column's unit."""
        return self._body.units.get(self.headings.places[name]) or names.unit_of(self.headings.written[name])

    @contextmanager
    def _locating(self, name: str, codes: np.ndarray | None = None) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            position = error.position if codes is None else int(np.argmax(codes == error.position))
            problem = error.problem.replace("{key}", self.key)
            raise InputError(f"{self.where(position, name)}: {self.cell(position, name)[:60]!r} {problem}") from None

    def glance(self, name: str) -> list[str]:
        return self._column(name).glance()

    def kind(self, name: str) -> Kind:
        return column_kind(self._column(name))

    def is_numeric(self, name: str) -> bool:
        return self.kind(name) == Kind.NUMBER

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the column's distinct texts, and those texts."""
        self._units.setdefault(name, "")
        codes, texts = self._column(name).distinct()
        merged, distinct = pd.factorize(np.array([tidy_text(text) for text in texts], object))
        return merged[codes], distinct.tolist()

    def variety(self, name: str) -> int:
        """How many distinct values a column has."""
        return len(self._column(name).cells.unique())

    def text(self, name: str) -> np.ndarray:
        codes, texts = self.labels(name)
        return np.array(texts, object)[codes]

    def dates(self, name: str) -> np.ndarray:
        """Days, with NaT for missing."""
        self._units.setdefault(name, "")
        codes, texts = self._column(name).distinct()
        with self._locating(name, codes):
            missing = set(map(cell_text, self.source.missing))
            days = parse_dates(["" if text in missing else text for text in texts], self.source.date_order)
        if (early := eastern_midnights(texts, days)).any():
            self.warn(
                f"times such as {texts[early.argmax()]!r} fall on Sundays and never on Fridays, so they are taken as "
                "local midnights, and as the day after. If the dates are right, write them without times."
            )
        return (days + early.astype(int))[codes]

    def numbers(self, name: str, infinite: bool = False) -> np.ndarray:
        """As written, with NaN for missing. A cell's own sign applies: 5% is 0.05. Infinity is refused by default."""
        return self._parsed(name, infinite=infinite).values

    def scale_of(self, ours: str) -> float | None:
        """The multiplier that is given for one quantity."""
        return self._scales.get(ours)

    def unit_used(self, name: str) -> str:
        return self._units[name]

    def used_for(self, roles: Collection[str]) -> list[str]:
        """The columns that were read for any of these names."""
        return [name for name in self._units if self._roles.get(name) in roles]

    def money(self, name: str, scale: float | None = None) -> np.ndarray:
        """Numbers times the column's own scale; or else `scale`, by default the table's."""
        scale = self.scale_of(self._roles.get(name, "")) or scale or self.scale or 1
        values = self.numbers(name) * scale
        self._units[name] = f" x {scale:,.10g}" if scale != 1 else " as written"
        return values

    def fractions(
        self, name: str, doubt_above: float | None = None, scale: float | None = None, is_published: bool = False
    ) -> np.ndarray:
        """Rates and the like. Values above `doubt_above` are refused, unless something says whether they are percent.

        `scale` is the user's multiplier, where the table's one is meant for this column. `is_published` marks a
        series that its publisher gives in percent: large values confirm that, and small ones are in doubt.
        """
        parsed = self._parsed(name, is_small=True)
        scale = self.scale_of(self._roles.get(name, "")) or scale
        bare = np.where(parsed.has_unit, np.nan, np.abs(parsed.values))
        if self.source.percent is not None:
            parts = 100.0 if self.source.percent else 1.0
        else:
            parts = 1 / scale if scale else self._evident_parts(name, bare, doubt_above, is_published)
        self._units[name] = {1: AS_A_FRACTION, 100: " in percent"}.get(round(parts, 9), f" x {1 / parts:g}")  # type: ignore[call-overload]
        if parsed.has_unit.any():
            self._units[name] = " in percent"
        return np.where(parsed.has_unit, parsed.values, parsed.values / parts)

    def _evident_parts(self, name: str, bare: np.ndarray, doubt_above: float | None, is_published: bool) -> float:
        parts = names.parts_per_one(self.unit(name)) or (100 if is_published else None)
        is_large = (bare > (doubt_above or 1)).any()
        # A workbook shows 5% and holds 0.05, so a heading's "%" proves nothing there.
        may_be_converted = is_published or self._column(name).stored is not None
        if (may_be_converted and (bare > 0).any() and not is_large) if parts else (doubt_above and is_large):
            raise self.percent_doubt(int(np.nanargmax(bare)), name)
        return parts or 1

    def percent_doubt(self, position: int, name: str) -> InputError:
        scale = f"{self.key}.scale" + ("" if self._roles.get(name) == self.key else f".{self._roles.get(name, 'NAME')}")
        return InputError(
            f"{self.where(position, name)}: {self.cell(position, name)} may be in percent or a fraction. "
            f"Set {self.key}.percent = true (or {scale} = 0.01) for percent, "
            f"or {self.key}.percent = false for fractions."
        )

    def _parsed(self, name: str, is_small: bool = False, infinite: bool = False) -> Numbers:
        self._units.setdefault(name, "")
        column, missing = self._column(name), self.source.missing
        with self._locating(name):
            self._check_whole(name)
            if column.is_typed:
                parsed = Numbers(np.empty(len(column)), np.zeros(len(column), bool), np.zeros(0, int))
            else:
                settle = partial(self._settle, is_small=is_small)
                texts = [text for text in missing if isinstance(text, str)]
                parsed = parse_numbers(_untyped(column), self.source.decimal, settle, texts)
            if column.stored is not None:
                np.copyto(parsed.values, column.stored, where=column.is_typed | ~np.isnan(column.stored))
            if not infinite and (endless := np.isinf(parsed.values)).any():
                raise CellError(int(endless.argmax()), "is not a finite number. Correct it, or leave it blank.")
        parsed.values[np.isin(parsed.values, [code for code in missing if not isinstance(code, str)])] = np.nan
        if parsed.remarks.size:
            first = parsed.remarks[0]
            self.warn(
                f"{len(parsed.remarks):,} cells of column {name!r} are remarks or spreadsheet errors, and count as "
                f"missing. The first is {tidy_text(self.cell(first, name))[:40]!r} in row {self.row(first):,}."
            )
        return parsed

    def _check_whole(self, name: str) -> None:
        """Unquoted, 1,234 is two fields, and the second falls into a column that has no heading."""
        beside = self.headings.places[name] + 1
        if (
            self._origin.delimiter == ","
            and self._body.headers[beside : beside + 1] == [""]
            and any(self._body.headers)
        ):
            check_not_cut(self._column(name).text, self._body.columns[beside].text)

    @cached_property
    def _evident_marks(self) -> set[str]:
        columns = [column.take(slice(0, _EVIDENCE_ROWS)) for column in self._body.columns[:_EVIDENCE_COLUMNS]]
        return evident_marks(pa.concat_arrays([_untyped(column) for column in columns]))

    def _settle(self, digits: str, is_small: bool) -> str | None:
        """The decimal mark, for a column whose every number is like 1,234 or 1.234."""
        if is_small:
            return "," if "," in digits else "."
        if len(self._evident_marks) == 1:
            return min(self._evident_marks)
        return "." if "." in digits and not self._is_continental() else None

    def _is_continental(self) -> bool:
        """Whether the file has the habits of the countries that write 1.234 for a thousand and more."""
        cells = (cell for name in self.names[:_EVIDENCE_COLUMNS] for cell in self._column(name).glance(5))
        return self._origin.delimiter == ";" or any(map(_CONTINENTAL.search, cells))

    def matrix(self) -> pd.DataFrame:
        """Numbers with a label on each row and column. A square table with no labels is numbered from 1."""
        first, width = self.names[0], len(self.names)
        headers = [self._body.headers[place] for place in self.headings.places.values()]
        is_bare = all(kind_of(header) == Kind.NUMBER for header in self._body.headers)
        if is_bare and len(self) + 1 == len(self._body.headers) and not self._body.columns[0].is_typed:
            return self._with_header_as_row().matrix()
        has_labels = not self.is_numeric(first) or width != len(self)
        kept = self.names[1:] if has_labels else self.names
        values = np.column_stack([self.fractions(name) for name in kept]) if kept else np.empty((len(self), 0))
        columns = pd.Index(headers[has_labels:], dtype=object)
        return pd.DataFrame(values, pd.Index(self.text(first), dtype=object) if has_labels else columns, columns)

    def _with_header_as_row(self) -> "Table":
        pairs = zip(self._body.headers, self._body.columns, strict=True)
        columns = [Column(pa.concat_arrays([pa.array([header]), column.text])) for header, column in pairs]
        body = Body(
            [str(place + 1) for place in range(len(columns))], columns, np.append(self.row(0) - 1, self._body.rows)
        )
        return Table(body, self._origin, self.source, self._known)


def _untyped(column: Column) -> pa.Array:
    """The text of the cells that are not stored as numbers."""
    return column.text if column.stored is None else pc.if_else(np.isnan(column.stored), column.text, "")
