"""One of several files or sheets: named after its firm, and cut down to the columns that can be needed."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcengine.tables.cells.grid import Column
from mcengine.tables.cells.kinds import Kind, kind_of
from mcengine.tables.contents import Origin
from mcengine.tables.firms import same_letters
from mcengine.tables.layout import Body
from mcengine.tables.names import UNIT_LABELS, stem
from mcengine.tables.panels import Panel
from mcengine.tables.parts.loading import Loader
from mcengine.tables.table import Table

_ROW_NUMBERS = np.arange(2, 2**17)
"""Shared by all plain files. A longer file gains nothing from a known form."""


@dataclass(frozen=True)
class Part:
    table: Table
    is_named: bool = False
    """Whether its firm is the name of the file or sheet."""
    is_wide: bool = False


@dataclass(frozen=True)
class Form:
    """What was found in a plain CSV. It spares the next file with the same header the search for its layout."""

    header: bytes
    delimiter: str
    width: int
    places: list[int]
    headers: list[str]
    date: int
    """Among the kept columns."""
    date_kind: Kind
    dates_repeat: bool
    is_named: bool

    def read(self, data: bytes, origin: Origin, loader: Loader) -> Part | None:
        """None unless every line below the header is a dated row."""
        if not data.startswith(self.header) or (columns := self._columns(data[len(self.header) :])) is None:
            return None
        dates = columns[self.date]
        if (
            len(dates) > len(_ROW_NUMBERS)
            or any(kind_of(dates[end].as_py()) != self.date_kind for end in (0, -1))
            or not pc.all(pc.match_substring_regex(dates, r"\d")).as_py()
            or (not self.dates_repeat and len(dates.unique()) < len(dates))
        ):
            return None
        body = Body(self.headers, [Column(one).compact() for one in columns], _ROW_NUMBERS[: len(dates)])
        body = _with_firm(body, origin.firm) if self.is_named else body
        return Part(loader.table(body, replace(origin, delimiter=self.delimiter), {}), self.is_named)

    def _columns(self, rows: bytes) -> list[pa.Array] | None:
        names = [str(place) for place in range(self.width)]
        kept, rows = [names[place] for place in self.places], rows.rstrip(b"\r\n")
        if not rows.isascii() or b"\0" in rows or f'{self.delimiter} "'.encode() in rows:
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(rows),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(kept, pa.string()), include_columns=kept),
            )
        except pa.ArrowInvalid:
            return None
        is_whole = len(table) == rows.count(b"\n") + 1 and not rows.count(b'"') % 2
        return [column.combine_chunks() for column in table.columns] if is_whole else None


def make_part(body: Body, origin: Origin, loader: Loader, data: bytes = b"") -> tuple[Part, Form | None]:
    """With the form of the file, if `data` is a plain CSV."""
    arranged, where = loader.arranged(body, origin)
    is_plain = arranged is body and not (body.notes or body.warnings or where)
    whole = loader.table(arranged, origin, {})
    if not loader.dated:
        is_named = "firm" in loader.known and not whole.headings.candidates("firm")
        return Part(
            loader.table(_with_firm(arranged, origin.firm) if is_named else arranged, origin, where), is_named
        ), None
    panel = Panel(whole, loader.quantities)
    only, places = panel.only_series(), whole.headings.places
    # One column of values is the file's own series, whatever its heading: F is a ticker in F.csv.
    if only and not panel.firm_column and _says_nothing(whole, only, origin.firm):
        headers = ["value" if place == places[only] else header for place, header in enumerate(arranged.headers)]
        units = arranged.units | {places[only]: whole.unit(only)}
        arranged, is_plain = replace(arranged, headers=headers, units=units), False
    elif _is_wide(panel):
        return Part(loader.table(arranged, origin, where), is_wide=True), None
    dates = arranged.columns[places[panel.date_column]] if panel.date_column else None
    dates_repeat = dates is None or len(dates.cells.unique()) < len(dates)
    kept = _needed(panel, loader, dates_repeat)
    trimmed, is_named = _trimmed(arranged, kept), not panel.firm_column
    part = Part(loader.table(_with_firm(trimmed, origin.firm) if is_named else trimmed, origin, where), is_named)
    header = data[: data.find(b"\n") + 1]
    written = header.removeprefix(b"\xef\xbb\xbf").replace(b'"', b"").decode(errors="replace")
    if not (is_plain and panel.date_column and origin.delimiter.strip()) or not origin.delimiter.isascii():
        return part, None
    if [cell.strip() for cell in written.split(origin.delimiter)] != body.headers:
        return part, None
    date, kind = kept.index(places[panel.date_column]), whole.kind(panel.date_column)
    return part, Form(
        header, origin.delimiter, len(body.headers), kept, trimmed.headers, date, kind, dates_repeat, is_named
    )


def _is_wide(panel: Panel) -> bool:
    """Whatever the table is read for. Among many other headings, E and RF are tickers."""
    headings = panel.table.headings
    known = headings.recognised() & set(panel.value_headings)
    if panel.firm_column or not panel.date_column or headings.mapped.keys() - {"date"}:
        return False
    names = panel.value_headings
    longest = 4 if all(name == name.upper() for name in names) else 2
    are_tickers = all(len(name) <= longest and name.isupper() and name not in ("PRC", "LAST") for name in known)
    return are_tickers and 2 * len(known) < len(names) and len(names) > 1


def _says_nothing(table: Table, name: str, firm: str) -> bool:
    is_wanted = name in table.headings.recognised() or _is_in_settings(table, name)
    return not is_wanted or same_letters(name) == same_letters(firm)


def _is_in_settings(table: Table, name: str) -> bool:
    percent = table.source.percent
    return stem(name) in map(stem, [*table.source.where, *(percent if isinstance(percent, dict) else ())])


def _needed(panel: Panel, loader: Loader, dates_repeat: bool) -> list[int]:
    """The places of the firms, the dates and the best column for each quantity; and of texts that tell twins apart."""
    table, headings = panel.table, panel.table.headings
    names = {name for ours in loader.quantities for name in headings.rivals(ours)}
    if not names or not all(list(headings.written.values())[1:]):
        return sorted(headings.places.values())
    names |= {*panel.firm_columns(), panel.firm_column or "", panel.date_column or "", table.column("Mkt-RF") or ""}
    names |= {name for name in table.names if _is_in_settings(table, name) or headings.is_spelled(name, UNIT_LABELS)}
    if dates_repeat:
        names |= {name for name in table.names if table.kind(name) == Kind.TEXT}
    return sorted(headings.places[name] for name in names - {""})


def _trimmed(body: Body, kept: list[int]) -> Body:
    return replace(
        body,
        headers=[body.headers[place] for place in kept],
        columns=[body.columns[place].compact() for place in kept],
        rows=body.rows.astype(np.int32),
        units={new: body.units[place] for new, place in enumerate(kept) if place in body.units},
        cell_rows={new: body.cell_rows[place] for new, place in enumerate(kept) if place in body.cell_rows},
    )


def _with_firm(body: Body, firm: str) -> Body:
    cells = pa.DictionaryArray.from_arrays(np.zeros(len(body.rows), np.int8), [firm])
    return replace(body, headers=[*body.headers, "firm"], columns=[*body.columns, Column(cells)])
