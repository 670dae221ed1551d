"""A table with further rows from other tables, which may lack its columns or head them otherwise."""

from dataclasses import replace

from mcengine.tables.names import stem
from mcengine.tables.parts.loading import Loader
from mcengine.tables.parts.single_file import Part
from mcengine.tables.parts.stack import Stack
from mcengine.tables.table import Table


class Extended(Stack):
    """It has the first table's name, checksum and settings."""

    def __init__(self, table: Table, further: list[Table]) -> None:
        parts = [*_parts_of(table), *(_headed_like(table, part) for other in further for part in _parts_of(other))]
        super().__init__(
            list(map(Part, parts)), table._origin, Loader(table.source, table.key, table._known, False), "table"
        )
        self._warnings += [warning for one in (table, *further) if isinstance(one, Stack) for warning in one._warnings]

    def _check_present(self, name: str) -> None:
        """A column that a part lacks is blank there."""


def _parts_of(table: Table) -> list[Table]:
    return table._parts if isinstance(table, Stack) else [table]


def _headed_like(table: Table, other: Table) -> Table:
    headers, units = list(other.header), dict(other._body.units)
    for ours in table._known:
        theirs, own = other.headings.candidates(ours), table.headings.candidates(ours)
        if theirs and own and not any(map(table.column, theirs)):
            place = other.headings.places[theirs[0]]
            headers[place], units[place] = stem(own[0]), other.unit(theirs[0])
            if (table.time_unit(own[0]) or "years") != (other.time_unit(theirs[0]) or "years"):
                other.warn(f"{theirs[0]!r} is read in the unit of {own[0]!r} in {table.name}.")
    source = other.source.model_copy(update={"columns": {}})
    headed = Table(replace(other._body, headers=headers, units=units), other._origin, source, other._known)
    headed._warnings = other._warnings
    return headed
