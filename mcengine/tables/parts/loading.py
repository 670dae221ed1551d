"""From the bytes of one file to a table for each of its sheets that is asked for."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.arrangements.items import split_headings, spread
from mcengine.tables.arrangements.reshaping import stacked, turned, with_whole_date, without_header
from mcengine.tables.arrangements.selection import selected
from mcengine.tables.arrangements.subtotals import without_subtotals
from mcengine.tables.cells.grid import Grid
from mcengine.tables.contents import Origin
from mcengine.tables.formats import files, frames, statistical
from mcengine.tables.formats.decoding import as_utf8
from mcengine.tables.formats.delimited import read_delimited, unfolded
from mcengine.tables.formats.workbooks import read_sheets
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body, Survey
from mcengine.tables.names import Known, stem
from mcengine.tables.source import TableSource
from mcengine.tables.table import Table


@dataclass(frozen=True)
class Loader:
    """What is asked of every file of a table."""

    source: TableSource
    key: str
    known: Known
    dated: bool

    def _stems(self, ours: list[str]) -> set[str]:
        mapped = (header for name, header in self.source.columns.items() if name in ours or name not in self.known)
        return set(map(stem, [*ours, *(other for name in ours for other in self.known[name]), *mapped]))

    @cached_property
    def names(self) -> set[str]:
        """The stems of all headings that are expected."""
        return self._stems(list(self.known))

    @cached_property
    def quantities(self) -> list[str]:
        return [name for name in self.known if name not in ("firm", "date")]

    @cached_property
    def _quantity_stems(self) -> set[str]:
        return self._stems(self.quantities)

    def of_frame(self, frame: pd.DataFrame | pd.Series) -> tuple[Body, Origin]:
        name = f"the {self.key} DataFrame"
        body = _of_frame(frame, name)
        return body, Origin(self.key, name, "<DataFrame>", frames.body_checksum(body))

    def of_file(self, data: bytes, name: str, firm: str) -> list[tuple[Body, Origin]]:
        """One, except for a workbook in which several sheets are asked for or hold data."""
        origin = Origin(self.key, name, name, hashlib.sha256(data).hexdigest(), firm=firm)
        source, key, data = self.source, self.key, files.unpacked(data, name)
        if files.is_workbook(data):
            return self._of_workbook(data, origin)
        if source.sheet is not None:
            raise InputError(f"{key}.sheet = {source.sheet!r}, but {name} is not a workbook. Leave sheet out.")
        if files.is_parquet(data):
            return [(_of_frame(frames.read_parquet(data, name), name), origin)]
        if statistical.is_statistical(data):
            return [(_of_frame(statistical.read_statistical(data, source.encoding, name, key), name), origin)]
        text, guessed = as_utf8(data, source.encoding, name, key)
        grid = unfolded(read_delimited(text, source.delimiter, name), name)
        body = Survey(grid, self.names).body(source.header_row, name, key)
        if guessed:
            body.notes.append(f"text is taken as {guessed} (set {key}.encoding if names look wrong)")
        return [(body, replace(origin, delimiter=grid.delimiter))]

    def _of_workbook(self, data: bytes, origin: Origin) -> list[tuple[Body, Origin]]:
        def holds_data(grid: Grid) -> bool:
            return Survey(grid, self.names).holds_data()

        found = []
        for grid, title in read_sheets(data, self.source.sheet, holds_data, origin.name, self.key):
            name = f"{origin.name}, sheet {title!r}"
            body = Survey(unfolded(grid, name), self.names).body(self.source.header_row, name, self.key)
            found.append((body, replace(origin, name=name, sheet=title)))
        return [(body, replace(one, firm=one.sheet.strip())) for body, one in found] if len(found) > 1 else found

    def arranged(self, body: Body, origin: Origin) -> tuple[Body, dict[str, Any]]:
        """With a column for each quantity; and what is left of `where`, since it names columns that were not there."""
        where = dict(self.source.where)
        if self.dated and self.source.header_row is None:
            body = without_header(body)
        if "exposure" in self.known:
            headings = self._headings(body, origin)
            for name in headings.rivals("exposure")[:1]:
                body = without_subtotals(body, headings.places[name])
        if where:
            headings = self._headings(body, origin)
            if early := {name: where.pop(name) for name in list(where) if headings.named(name)}:
                body = selected(body, headings, early, origin.name, self.key)
        if self.dated:
            body = split_headings(stacked(body), self._quantity_stems)
            body = with_whole_date(turned(spread(body, self._quantity_stems), self.source.columns.get("firm")))
        return body, where

    def table(self, body: Body, origin: Origin, where: dict[str, Any]) -> Table:
        if where:
            body = selected(body, self._headings(body, origin), where, origin.name, self.key)
        return Table(body, origin, self.source, self.known)

    def _headings(self, body: Body, origin: Origin) -> Headings:
        present = set(map(stem, body.headers))
        mapped = {ours: header for ours, header in self.source.columns.items() if stem(header) in present}
        return Headings(body, self.known, mapped, origin.name, self.key)


def _of_frame(frame: pd.DataFrame | pd.Series, name: str) -> Body:
    if frame.empty:
        raise InputError(f"{name} has no rows of data. Give a table with at least one.")
    return frames.body_of_frame(frame, name)
