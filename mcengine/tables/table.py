"""A table whose columns are read on demand, as numbers, dates or text."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.errors import InputError, suggest
from mcengine.tables import names, percents
from mcengine.tables.cells.dates import eastern_midnights, parse_dates
from mcengine.tables.cells.grid import CellError, Column, cell_text, tidy_text
from mcengine.tables.cells.kinds import Kind, column_kind, kind_of
from mcengine.tables.cells.numbers import Numbers, check_not_cut, evident_marks, parse_numbers
from mcengine.tables.firms import listed, same_label
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body
from mcengine.tables.source import TableSource

AS_A_FRACTION = " as a fraction"
_EVIDENCE_ROWS, _EVIDENCE_COLUMNS = 2000, 200
_CONTINENTAL = re.compile(r"^\d\d?\.\d\d?\.\d\d|\d\s?(?:€|kr\.?)$")


class DoubtError(InputError):
    """A table can be read in two ways, and a setting would settle it."""


@dataclass(frozen=True)
class Origin:
    key: str
    name: str
    """What messages call the table."""
    file: str | list[str]
    checksum: str
    delimiter: str = ""
    sheet: str = ""
    firm: str = ""
    """What the name of the file or sheet would call its firm."""


class Table:
    """Columns are addressed by the names in `names`; `find` gives the one that stands for a name of ours."""

    has_named_firms = False
    """Whether firms are called after files or sheets."""

    def __init__(self, body: Body, origin: Origin, source: TableSource, known: names.Known) -> None:
        self._body, self._origin, self._known = body, origin, known
        self.source, self.key, self.name, self.checksum = source, origin.key, origin.name, origin.checksum
        # Turning a table makes its column of firms the header.
        mapped = {ours: header for ours, header in source.columns.items() if not (body.turned and ours == "firm")}
        self.headings = Headings(body, known, mapped, origin.name, origin.key)
        self.names = list(self.headings.places)
        self.own_firm = origin.firm
        self._warnings = [f"{self.name}: {warning}" for warning in body.warnings]
        self.notes = list(body.notes)
        self.facts: dict[str, str] = {}
        """What the rows amount to, such as "20 firms", for `reading`."""
        self.left_out = Counter(body.left_out)
        """How many rows, by a reason such as "with no date", for `reading`."""
        self.is_revised = body.is_revised
        """Whether the first release read the same file otherwise, so that blocks which it stored must be redone."""
        self._as_fractions: set[str] = set()
        self._roles: dict[str, str] = {}
        self._shared_roles: dict[str, str] = {}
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
        """A line on what was read: how much, which columns in which units, and what was left out."""
        told = self._roles.keys() - ({"firm"} if self.has_named_firms else set())
        used = [f"{self._roles[name]} = {name!r}{unit}" for name, unit in self._units.items() if name in told]
        parts = [", ".join(self.facts.values()), ", ".join(used), *dict.fromkeys(self.notes)]
        if reasons := [f"{count:,} {reason}" for reason, count in self.left_out.items() if count]:
            parts.append(f"rows left out: {', '.join(reasons)}")
        unused = [name for name in self.names if name not in self._units and self.headings.written[name]]
        unused = [name for name in unused if not self.headings.is_spelled(name, self.source.where)]
        if self.facts and unused:
            parts.append(f"columns not used: {listed(unused, 4)}")
        return [f"{self.name}: {'; '.join(filter(None, parts))}."] if any(parts) else []

    @property
    def warnings(self) -> list[str]:
        idle = [name for name in self._percents if name not in self._as_fractions]
        return self._warnings + [
            f"{self.name}: {self.key}.percent is not used for {name!r}, which is not read as a fraction."
            for name in idle
        ]

    def release(self) -> None:
        """Free the cells. What was read can still be told, and no more can be read."""
        self._body.columns.clear()

    def warn(self, message: str) -> None:
        if (message := f"{self.name}: {message}") not in self._warnings:
            self._warnings.append(message)

    def setting(self, setting: str, name: str) -> str:
        """The dotted key of a setting for one column, as a scenario and `--set` take it."""
        return f"{self.key}.{setting}." + (name if re.fullmatch(r"[\w-]+", name, re.ASCII) else quoted(name))

    def find(self, ours: str) -> str | None:
        name = self.headings.find(ours)
        return name and self.use(name, ours)

    def use(self, name: str, ours: str) -> str:
        """Record what a column stands for."""
        self._roles = {other: role for other, role in self._roles.items() if role != ours}
        self._roles[name] = ours
        return name

    def use_all(self, columns: Collection[str], ours: str) -> None:
        """Record that many columns, such as one for each firm, hold one quantity."""
        self._shared_roles |= dict.fromkeys(columns, ours)

    def mark_used(self, name: str | None) -> None:
        if name:
            self._units.setdefault(name, "")

    def role(self, name: str) -> str:
        return self._roles.get(name) or self._shared_roles.get(name, "")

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

    def row(self, position: int, name: str | None = None) -> int:
        return int(self._body.cell_rows.get(self.headings.places.get(name or "", -1), self._body.rows)[position])

    def place(self, position: int, name: str | None = None) -> str:
        """Such as "row 12", with its file if there are several."""
        return f"{'column' if self._body.turned else 'row'} {self.row(position, name):,}"

    def where(self, position: int, name: str | None = None) -> str:
        across = f", {'row' if self._body.turned else 'column'} {name!r}" if name else ""
        return f"{self.name}, {self.place(position, name)}{across}"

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
            message = f"{self.where(position, name)}: {self.cell(position, name)[:60]!r} {problem}"
            raise (DoubtError if error.is_doubt else InputError)(message) from None

    def glance(self, name: str) -> list[str]:
        return self._column(name).glance()

    def kind(self, name: str) -> Kind:
        return column_kind(self._column(name))

    def is_numeric(self, name: str) -> bool:
        return self.kind(name) == Kind.NUMBER

    def _distinct(self, name: str) -> tuple[np.ndarray, list[str]]:
        return self._column(name).distinct()

    def spellings(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the column's distinct texts, and those texts. The column does not count as used."""
        codes, texts = self._distinct(name)
        merged, distinct = pd.factorize(np.array([tidy_text(text) for text in texts], object))
        return merged.astype(codes.dtype)[codes], distinct.tolist()

    def labels(self, name: str, exact: bool = False) -> tuple[np.ndarray, list[str]]:
        """The same, with one label for texts that differ only in case or spacing: the most usual of them."""
        self._units.setdefault(name, "")
        codes, texts = self.spellings(name)
        codes = codes.astype(np.intp)
        merged, forms = pd.factorize(np.array([] if exact else [same_label(text) for text in texts], object))
        if exact or len(forms) == len(texts):
            return codes, texts
        self.is_revised = True
        usual = pd.Series(np.bincount(codes)).groupby(merged).idxmax().to_numpy()
        others = [
            f"{text!r} is {texts[best]!r}"
            for text, best in zip(texts, usual[merged], strict=True)
            if text != texts[best]
        ]
        self.warn(f"labels in column {name!r} that differ only in case or spacing are one: {listed(others)}.")
        return merged[codes], [texts[best] for best in usual]

    def variety(self, name: str) -> int:
        """How many distinct values a column has."""
        return len(self._column(name).cells.unique())

    def has_repeats(self, name: str) -> bool:
        return len(self._distinct(name)[1]) < len(self)

    def text(self, name: str) -> np.ndarray:
        codes, texts = self.labels(name)
        return np.array(texts, object)[codes]

    def dates(self, name: str) -> np.ndarray:
        """Days, with NaT for missing."""
        self._units.setdefault(name, "")
        codes, texts = self._distinct(name)
        with self._locating(name, codes):
            days = self._days(texts)
        if (early := eastern_midnights(texts, days)).any():
            self.warn(
                f"times such as {texts[early.argmax()]!r} fall on Sundays and never on Fridays, so they are taken as "
                "local midnights, and as the day after. If the dates are right, write them without times."
            )
        return (days + early.astype(int))[codes]

    def _days(self, texts: list[str]) -> np.ndarray:
        missing = set(map(cell_text, self.source.missing))
        return parse_dates(["" if one in missing else one for one in texts], self.source.date_order)

    def check_dates(self, name: str, passed: set[str]) -> None:
        """Refuse a cell that is no date in any order. The texts that have `passed` in other files are added to."""
        codes, texts = self._distinct(name)
        if not passed.issuperset(texts):
            with suppress(DoubtError), self._locating(name, codes):
                self._days(texts)
            passed.update(texts)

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
        return [name for name in self._units if self.role(name) in roles]

    def money(self, name: str, scale: float | None = None) -> np.ndarray:
        """Numbers times the column's own scale; or else `scale`, by default the table's."""
        scale = self.scale_of(self.role(name)) or scale or self.scale or 1
        values = self.numbers(name)
        values *= scale
        self._units[name] = f" x {scale:,.10g}" if scale != 1 else " as written"
        return values

    def fractions(
        self, name: str, doubt_above: float | None = None, scale: float | None = None, is_published: bool = False
    ) -> np.ndarray:
        """Rates and the like. Values above `doubt_above` are refused, unless something says whether they are percent.

        `scale` is the user's multiplier, where the table's one is meant for this column. `is_published` marks a
        series that its publisher gives in percent: large values confirm that, and small ones are in doubt.
        """
        self._as_fractions.add(name)
        parsed = self._parsed(name, is_small=True)
        scale = self.scale_of(self.role(name)) or scale
        bare = np.where(parsed.has_unit, np.nan, np.abs(parsed.values))
        is_percent = self.is_percent(name)
        if is_percent is None or (self.scale_of(self.role(name)) and name not in self._percents):
            parts = 1 / scale if scale else self._evident_parts(name, bare, doubt_above, is_published)
        elif is_percent and name not in self._percents:
            parts = self._parts_in_percent_table(name, percents.largest(bare))
        else:
            parts = 100.0 if is_percent else 1.0
        if isinstance(self.source.percent, bool) and parts != (100 if self.source.percent else 1):
            self.is_revised = True
        self._units[name] = {1: AS_A_FRACTION, 100: " in percent"}.get(round(parts, 9), f" x {1 / parts:g}")  # type: ignore[call-overload]
        if parsed.has_unit.any():
            self._units[name] = " in percent"
        return np.where(parsed.has_unit, parsed.values, parsed.values / parts)

    @property
    def _percents(self) -> dict[str, bool]:
        """What `percent` says of single columns."""
        found: dict[str, bool] = {}
        for given, is_percent in self.source.percent.items() if isinstance(self.source.percent, dict) else ():
            ours = given if given in self._known else given.casefold()
            used = [name for name in self.names if self.role(name) == ours]
            columns = used or (self.headings.rivals(ours) if ours in self._known else []) or [self.column(given) or ""]
            if columns == [""] and ours not in self._known:
                fix = suggest(given, [*self._known, *self.names])
                raise InputError(f"{self.key}.percent.{given} is not a column of {self.name}. {fix}")
            found |= {name or given: is_percent for name in columns}
        return found

    def is_percent(self, name: str) -> bool | None:
        """What the settings say of a column, if anything."""
        percent = self.source.percent
        return self._percents.get(name) if isinstance(percent, dict) else percent

    def _parts_in_percent_table(self, name: str, largest: float) -> float:
        """`percent = true` may have been set for another column's sake."""
        if stated := names.parts_per_one(self.unit(name)):
            return stated
        role = self.role(name)
        if not largest or not percents.may_be_a_fraction(role, largest):
            return 100
        others = {}
        for ours in percents.FRACTIONS.keys() & self._known.keys() - {role}:
            for other in self.headings.rivals(ours)[:1]:
                with suppress(InputError):
                    others[ours] = percents.largest(self._parsed(other, is_small=True).values)
        by_column = [
            f"{ours} = true" for ours, value in sorted(others.items()) if not percents.may_be_a_fraction(ours, value)
        ]
        advice = f"Say it by column: {self.key}.percent = {{{', '.join([*by_column, f'{role} = false'])}}}"
        if percents.is_nonsense_in_percent(role, largest):
            if any(value and not percents.is_nonsense_in_percent(ours, value) for ours, value in others.items()):
                self.warn(
                    f"{name!r} is read as fractions despite percent = true, since in percent it would never exceed "
                    f"{largest:g}%. {advice}, or {role} = true if that is meant."
                )
                return 1
        elif any(not percents.may_be_a_fraction(ours, value) for ours, value in others.items()):
            self.warn(
                f"percent = true divides {name!r} too, so that it never exceeds {largest:g}%. "
                f"{advice} if it holds fractions, or {role} = true if not."
            )
        return 100

    def _unit_beside(self) -> str:
        """Statistical offices give a series' unit in a column of its own."""
        columns = (name for name in self.names if self.headings.is_spelled(name, names.UNIT_LABELS))
        return next((units[0] for name in columns if len(units := self.spellings(name)[1]) == 1), "")

    def _evident_parts(self, name: str, bare: np.ndarray, doubt_above: float | None, is_published: bool) -> float:
        stated = self.unit(name) or (self._unit_beside() if self.role(name) == self.key else "")
        self.is_revised |= stated != self.unit(name)
        parts = names.parts_per_one(stated) or (100 if is_published else None)
        is_large = (bare > (doubt_above or 1)).any()
        # A workbook shows 5% and holds 0.05, so a heading's "%" proves nothing there.
        may_be_converted = is_published or self._column(name).stored is not None
        if (may_be_converted and (bare > 0).any() and not is_large) if parts else (doubt_above and is_large):
            raise self.percent_doubt(int(np.nanargmax(bare)), name)
        return parts or 1

    def percent_key(self, name: str) -> str:
        """The setting that says whether this column, and no other quantity, is in percent."""
        role = self.role(name)
        is_only_quantity = role == self.key or not (role or self._known)
        return f"{self.key}.percent" if is_only_quantity else self.setting("percent", role or name)

    def percent_doubt(self, position: int, name: str) -> InputError:
        key, role = self.percent_key(name), self.role(name)
        scale = f" (or {self.key}.scale = 0.01)" if role == self.key else ""
        return DoubtError(
            f"{self.where(position, name)}: {self.cell(position, name)} may be in percent or a fraction. "
            f"Set {key} = true{scale} for percent, or {key} = false for fractions."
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
                f"missing. The first is {tidy_text(self.cell(first, name))[:40]!r} in {self.place(first, name)}."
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


def quoted(text: str) -> str:
    """As TOML writes it."""
    return json.dumps(text, ensure_ascii=False)


def _untyped(column: Column) -> pa.Array:
    """The text of the cells that are not stored as numbers."""
    return column.text if column.stored is None else pc.if_else(np.isnan(column.stored), column.text, "")
