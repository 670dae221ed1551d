"""Named series from one file or several. Each file or sheet keeps its own dates and layout."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.tables.arrangements.reshaping import with_whole_date
from mcengine.tables.arrangements.selection import NoRowsError, selected
from mcengine.tables.cells.dates import parse_dates
from mcengine.tables.cells.grid import CellError
from mcengine.tables.cells.kinds import Kind, is_heading_date, kind_of
from mcengine.tables.conflicting_rows import where_advice
from mcengine.tables.contents import DoubtError, Origin
from mcengine.tables.formats.files import read_bytes
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body
from mcengine.tables.names import DATE, Known, folded, stem
from mcengine.tables.parts.listing import firms_of, list_files
from mcengine.tables.parts.loading import Loader
from mcengine.tables.series.layouts import labels_of_rows, melted, value_place, widened
from mcengine.tables.source import TableSource, path_texts, read_source
from mcengine.tables.table import Table
from mcengine.tables.wording import listed

MOST_FILES = 200


@dataclass(frozen=True)
class Series:
    """Rising dates, with one value each and none missing."""

    days: np.ndarray
    values: np.ndarray
    source: str
    """What messages call its table."""


class SeriesFiles:
    """`value` is what `open_table` takes, or a list of such. `known` holds the names of the series that are wanted.

    A file or sheet with a single series also goes by its own name. Where that name is unknown too, the series is taken
    for `only`, if that is given.
    """

    def __init__(self, value: Any, key: str, folder: Path, known: Known, only: str | None = None) -> None:
        self.key, self._known, self._only = key, {"date": DATE, **known}, only
        self.tables: list[Table] = []
        self._offered: list[str] = []
        self._unmatched: list[NoRowsError] = []
        is_list = isinstance(value, list | tuple) and bool(value)
        sources = [read_source(one, key) for one in (value if is_list else [value])]
        found = [(source, *pair) for source in sources for pair in self._bodies(source, folder)]
        for source, body, origin in found:
            self._add(source, body, origin)
        offered = {form for name in self._offered for form in (folded(name), stem(name))}
        self.name = listed(list(dict.fromkeys(origin.name for *_, origin in found)), 3)
        for ours, name in (pair for source in sources for pair in source.columns.items()):
            if folded(name) not in offered:
                raise InputError(f"{key}.columns: {ours} = {name!r} is not in {self.name}. {self._nearest(name)}")
        self.checksum = hashlib.sha256(" ".join(origin.checksum for *_, origin in found).encode()).hexdigest()
        self.resolved: Any = [_resolved(source) for source in sources] if is_list else _resolved(sources[0])
        """The sources as JSON values."""

    @property
    def reading(self) -> list[str]:
        return [line for table in self.tables for line in table.reading]

    @property
    def warnings(self) -> list[str]:
        return [warning for table in self.tables for warning in table.warnings]

    def _bodies(self, source: TableSource, folder: Path) -> Iterator[tuple[Body, Origin]]:
        loader = Loader(source, self.key, self._known, dated=False)
        if isinstance(source.file, pd.DataFrame | pd.Series):
            yield loader.of_frame(source.file)
            return
        paths = list_files(_resolved(source)["file"], self.key, folder).files
        if len(paths) > MOST_FILES:
            raise InputError(f"{self.key} has {len(paths):,} files, and the limit is {MOST_FILES}. Name those in use.")
        for name, path in paths.items():
            yield from loader.of_file(read_bytes(path, name, self.key), name, *firms_of([path]))

    def _add(self, source: TableSource, body: Body, origin: Origin) -> None:
        """Keeps the table if it has a series that is wanted."""
        body = with_whole_date(melted(body))
        labels = [label for column in labels_of_rows(body).values() for label in column]
        self._offered += [*body.headers, *labels]
        spelled = {ours: [source.columns.get(ours, ours), *others] for ours, others in self._known.items()}
        forms = {folded(name): ours for ours, names in spelled.items() if ours != "date" for name in names}
        is_named = any(folded(name) in forms or stem(name) in forms for name in (*body.headers, *labels))
        own = next((forms[stem(name)] for name in (origin.sheet, origin.firm) if name and stem(name) in forms), None)
        if not (is_named or own or self._only):
            return
        headings = Headings(body, self._known, {}, origin.name, self.key)
        try:
            body = selected(body, headings, source.where, origin.name, self.key)
        except NoRowsError as error:
            self._unmatched.append(error)
            return
        body = widened(body, forms)
        present = {form for header in body.headers for form in (folded(header), stem(header))}
        mapped = {ours: name for ours, name in source.columns.items() if folded(name) in present or ours == "date"}
        table = Table(body, origin, source.model_copy(update={"columns": mapped}), self._known)
        if not is_named and (place := value_place(body)) is not None and (ours := own or self._only):
            name = next(name for name, found in table.headings.places.items() if found == place)
            table.headings.mapped[ours] = name
        self.tables.append(table)

    def having(self, ours: str) -> list[Table]:
        return [table for table in self.tables if table.find(ours)]

    def _nearest(self, name: str) -> str:
        """Published headings are long, so users give a part of one."""
        offered = list(filter(None, dict.fromkeys(self._offered)))
        words = set(re.findall(r"\w+", name.casefold()))
        holding = [one for one in offered if words and words <= set(re.findall(r"\w+", one.casefold()))]
        return f"Did you mean {' or '.join(map(repr, holding[:3]))}?" if holding else suggest(name, offered)

    def lacks(self, ours: str) -> InputError:
        if self._unmatched:
            return self._unmatched[0]
        dotted = self.tables[0].setting("columns", ours) if self.tables else f'{self.key}.columns."{ours}"'
        return InputError(
            f"{self.key}: {self.name} has no series {ours!r}. {self._nearest(ours)} "
            f'If the file has another name for it, set {dotted} = "NAME".'
        )

    def series(self, ours: str) -> Series:
        """As written, times its `scale`. A percent sign is dropped, so that 5% is the 5 of a table without signs."""
        if not (tables := self.having(ours)):
            raise self.lacks(ours)
        return self.joined(ours, [(table, _as_written(table, table.require(ours))) for table in tables])

    def joined(self, ours: str, parts: list[tuple[Table, np.ndarray]]) -> Series:
        """One series from values on the rows of each table."""
        kept = [np.flatnonzero(~np.isnan(values)) for _, values in parts]
        days = np.concatenate([dates_of(table, rows) for (table, _), rows in zip(parts, kept, strict=True)])
        values = np.concatenate([values[rows] for (_, values), rows in zip(parts, kept, strict=True)])
        places = [(table, int(row)) for (table, _), rows in zip(parts, kept, strict=True) for row in rows]
        name = listed([table.name for table, _ in parts], 2)
        if not len(days):
            raise InputError(f"{name} has no value of {ours!r}. Fill it in, or choose another series.")
        order = np.argsort(days, kind="stable")
        days, values = days[order], values[order]
        is_twin, rule = days[1:] == days[:-1], parts[0][0].source.duplicates
        if rule is None and (clash := is_twin & (values[1:] != values[:-1])).any():
            raise _conflict(ours, days[clash.argmax()], *(places[at] for at in order[clash.argmax() :][:2]))
        single = np.append(~is_twin, True) if rule == "last" else np.append(True, ~is_twin)
        return Series(days[single], values[single], name)


def _resolved(source: TableSource) -> dict[str, Any]:
    file = source.file
    file = "<DataFrame>" if isinstance(file, pd.DataFrame | pd.Series) else path_texts(file)
    return {"file": file} | source.model_dump(exclude={"file"}, exclude_defaults=True)


def _as_written(table: Table, name: str) -> np.ndarray:
    codes, texts = table.spellings(name)
    values = table.numbers(name)
    has_sign = np.array(["%" in text for text in texts])[codes]
    values[has_sign] = [float(f"{100 * value:.15g}") for value in values[has_sign]]
    if scale := table.scale_of(table.role(name)) or table.scale:
        table.mark_used(name, f"x {scale:,.10g}")
    if table.source.percent is not None and not isinstance(table.source.percent, Mapping):
        table.warn(f"{table.key}.percent is not used, as these series are taken as written. To convert one, set scale.")
    return values * (scale or 1)


def dates_of(table: Table, rows: np.ndarray) -> np.ndarray:
    """Of some rows, each of which must have one. Other rows may hold a caption in its place."""
    name = _date_column(table)
    codes, texts = table.spellings(name)
    captions = [texts[code] for code in np.setdiff1d(codes, codes[rows]) if kind_of(texts[code]) == Kind.TEXT]
    source = table.source
    table.source = source.model_copy(update={"missing": [*source.missing, *captions]})
    try:
        days = table.dates(name)
    except DoubtError:
        if (order := _order_of_periods([texts[code] for code in np.unique(codes[rows])])) is None or source.date_order:
            raise
        table.source = table.source.model_copy(update={"date_order": order})
        days = table.dates(name)
    finally:
        table.source = source
    if (undated := np.isnat(days[rows])).any():
        raise InputError(f"{table.where(int(rows[undated.argmax()]), name)} has no date. Give one, or delete the row.")
    return days[rows]


def _date_column(table: Table) -> str:
    """Of "Year" and "Date", or under a heading such as "Time", the one that holds whole dates."""
    named = table.headings.candidates("date")
    dated = [name for name in (*named, *table.names[:20]) if table.kind(name) == Kind.DATE]
    years = [name for name in table.names[:1] if all(map(is_heading_date, table.glance(name)))]
    for name in (*named[: "date" in table.headings.mapped], *dated, *named, *years):
        return table.use(name, "date")
    raise table.lacks("date")


def _order_of_periods(texts: list[str]) -> str | None:
    """1/4/2020, 1/7/2020 and 1/10/2020 start three quarters, and are not three days of January."""
    orders = []
    for order in ("dmy", "mdy"):
        with suppress(CellError):
            days = parse_dates(texts, order)
            orders += [order] * bool((days == days.astype("datetime64[M]")).all())
    return orders[0] if len(orders) == 1 else None


def _conflict(ours: str, day: np.datetime64, one: tuple[Table, int], other: tuple[Table, int]) -> InputError:
    (table, row), (second, second_row) = one, other
    if table is second:
        name = table.require(ours)
        filled = ~np.isnan(table.numbers(name))
        days = np.full(len(table), day)
        days[filled] = dates_of(table, np.flatnonzero(filled))
        advice = where_advice(table, (row, second_row), np.zeros(len(table), int), days, [name])
        advice = advice or f'Delete one, or set {table.key}.duplicates = "last".'
    else:
        advice = f"Name one {'file' if table.checksum != second.checksum else f'sheet in {table.key}.sheet'}."
    return InputError(
        f"{ours!r} has two values for {day}: in {table.where(row)} and in {second.where(second_row)}. {advice.strip()}"
    )
