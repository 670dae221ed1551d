"""A table's columns, read on demand as numbers, dates or text; and the record of what was read."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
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
from mcengine.tables.cells.kinds import Kind, column_kind
from mcengine.tables.cells.numbers import Numbers, check_not_cut, evident_marks, parse_numbers
from mcengine.tables.firms import same_label
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body
from mcengine.tables.source import TableSource
from mcengine.tables.wording import agreeing, counted, listed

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


class Contents:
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
        self._roles: dict[str, str] = {}
        self._shared_roles: dict[str, str] = {}
        self._units: dict[str, str] = {}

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
        # A series that the user has named by its heading needs no second name.
        ours = {name: "" if self._roles[name] == name and " " in name else f"{self._roles[name]} = " for name in told}
        used = [f"{ours[name]}{name!r}{unit}" for name, unit in self._units.items() if name in told]
        parts = [", ".join(self.facts.values()), ", ".join(used), *dict.fromkeys(self.notes)]
        if reasons := [f"{count:,} {reason}" for reason, count in self.left_out.items() if count]:
            parts.append(f"rows left out: {', '.join(reasons)}")
        unused = [name for name in self.names if name not in self._units and self.headings.written[name]]
        unused = [name for name in unused if not self.headings.is_spelled(name, self.source.where)]
        if self.facts and unused:
            parts.append(f"columns not used: {listed(unused, 4)}")
        return [f"{self.name}: {'; '.join(filter(None, parts))}."] if any(parts) else []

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

    def mark_used(self, name: str | None, unit: str = "") -> None:
        if name:
            self._units[name] = f" {unit}" if unit else self._units.get(name, "")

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
            if "date" not in self._known and self.role(name):
                problem = problem.replace("columns.date", f"columns.{self.role(name)}")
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

    def dates(self, name: str, undated: re.Pattern[str] | None = None) -> np.ndarray:
        """Days, with NaT for missing and for the texts that are `undated`."""
        self._units.setdefault(name, "")
        codes, texts = self._distinct(name)
        if undated:
            texts = ["" if undated.fullmatch(text) else text for text in texts]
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

    def used_for(self, roles: Collection[str]) -> list[str]:
        """The columns that were read for any of these names."""
        return [name for name in self._units if self.role(name) in roles]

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
            fate = agreeing(
                len(parsed.remarks),
                "is a remark or a spreadsheet error, and counts",
                "are remarks or spreadsheet errors, and count",
            )
            self.warn(
                f"{counted(len(parsed.remarks), 'cell')} of column {name!r} {fate} as "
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


def quoted(text: str) -> str:
    """As TOML writes it."""
    return json.dumps(text, ensure_ascii=False)


def _untyped(column: Column) -> pa.Array:
    """The text of the cells that are not stored as numbers."""
    return column.text if column.stored is None else pc.if_else(np.isnan(column.stored), column.text, "")
