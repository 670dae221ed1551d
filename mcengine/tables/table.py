"""A table whose numbers are read in their units: money by its scale, and fractions perhaps from percent."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from mcengine.errors import InputError, suggest
from mcengine.tables import names, percents
from mcengine.tables.cells.grid import Column
from mcengine.tables.contents import Contents, DoubtError, Origin
from mcengine.tables.layout import Body
from mcengine.tables.source import TableSource

AS_A_FRACTION = " as a fraction"


class Table(Contents):
    def __init__(self, body: Body, origin: Origin, source: TableSource, known: names.Known) -> None:
        super().__init__(body, origin, source, known)
        self._as_fractions: set[str] = set()
        self._inferred: dict[str, bool] = {}
        scales = source.scale if isinstance(source.scale, Mapping) else {}
        self._scales = {self.headings.ours(name, "scale"): scale for name, scale in scales.items()}
        self.scale = None if isinstance(source.scale, Mapping) else source.scale
        """The multiplier for the whole table, if one is given."""

    @property
    def warnings(self) -> list[str]:
        idle = [name for name in self._percents if name not in self._as_fractions]
        return self._warnings + [
            f"{self.name}: {self.key}.percent is not used for {name!r}, which is not read as a fraction."
            for name in idle
        ]

    def scale_of(self, ours: str) -> float | None:
        """The multiplier that is given for one quantity."""
        return self._scales.get(ours)

    def unit_used(self, name: str) -> str:
        return self._units[name]

    def money(self, name: str, scale: float | None = None) -> np.ndarray:
        """Numbers times the column's own scale; or else `scale`, by default the table's."""
        scale = self.scale_of(self.role(name)) or scale or self.scale or 1
        values = self.numbers(name)
        values *= scale
        self._units[name] = f" x {scale:,.10g}" if scale != 1 else " as written"
        return values

    def time_unit(self, name: str) -> str | None:
        return names.time_unit(self.headings.written[name])

    def per_year(self, name: str) -> int:
        """How many of a column's units of time make a year: 1, unless its heading speaks of months or days."""
        unit = self.time_unit(name) or "years"
        self.mark_used(name, f"in {unit}")
        self.is_revised |= unit != "years"
        return names.PER_YEAR[unit]

    def fractions(
        self, name: str, doubt_above: float | None = None, scale: float | None = None, is_published: bool = False
    ) -> np.ndarray:
        """Rates and the like. Values above `doubt_above` are refused, unless something says whether they are percent.

        `scale` is the user's multiplier, where the table's one is meant for this column. `is_published` marks a
        series that its publisher gives in percent: large values confirm that, and small ones are in doubt.
        """
        self._as_fractions |= {name, self.role(name)}
        parsed = self._parsed(name, is_small=True)
        scale = self.scale_of(self.role(name)) or scale
        bare = np.where(parsed.has_unit, np.nan, np.abs(parsed.values))
        is_percent = self.is_percent(name)
        if name in self._inferred:
            parts = 100.0 if self._inferred[name] else 1.0
        elif is_percent is None or (self.scale_of(self.role(name)) and name not in self._percents):
            parts = 1 / scale if scale else self._evident_parts(name, bare, doubt_above, is_published)
        elif is_percent and name not in self._percents:
            parts = self._parts_in_percent_table(name, percents.largest(bare))
        else:
            parts = 100.0 if is_percent else 1.0
        if isinstance(self.source.percent, bool) and parts != (100 if self.source.percent else 1):
            self.is_revised = True
        self._units[name] = {1: AS_A_FRACTION, 100: " in percent"}.get(round(parts, 9), f" x {1 / parts:g}")  # type: ignore[call-overload]
        if parsed.has_unit.any():
            is_mixed = parts == 1 and (bare > 0).any()
            self._units[name] = " in percent" + " where it has a % sign" * bool(is_mixed)
            if is_mixed and is_percent is None and not scale and name not in self._inferred:
                self._doubt_missing_signs(name, bare)
        return np.where(parsed.has_unit, parsed.values, parsed.values / parts)

    def _doubt_missing_signs(self, name: str, bare: np.ndarray) -> None:
        row = int(np.nanargmax(bare))
        self.warn(
            f"only some values of {name!r} have a % sign, and the others are read as fractions: {self.cell(row, name)} "
            f"in {self.place(row, name)} is {100 * bare[row]:g}%. If they are in percent too, set "
            f"{self.percent_key(name)} = true; and if not, false."
        )

    def _doubt_percent_heading(self, name: str, largest: float) -> None:
        """A workbook's 45% is often saved as 0.45, under the same heading. Then so are the columns beside it."""
        sizes = {self.role(name): largest}
        if not largest or not percents.may_be_a_fraction(self.role(name), largest):
            return
        for ours in {"lgd", "recovery"} & self._known.keys():
            for other in self.headings.rivals(ours)[:1]:
                if other != name and names.parts_per_one(self.unit(other)) == 100:
                    with suppress(InputError):
                        sizes[ours] = self._largest_bare(other)
        if any(percents.is_nonsense_in_percent(role, size) for role, size in sizes.items()):
            self.warn(
                f"{name!r} is read in percent, as its heading says, and so never exceeds {largest:g}%. If it holds "
                f"fractions, set {self.percent_key(name)} = false; and if not, true."
            )

    def _largest_bare(self, name: str) -> float:
        parsed = self._parsed(name, is_small=True)
        return percents.largest(parsed.values[~parsed.has_unit])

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
        if parts == 100:
            self._doubt_percent_heading(name, percents.largest(bare))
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

    def infer_percent(self, columns: Collection[str], fractions: Collection[str] = ()) -> None:
        """Take as percent those columns of which nothing says otherwise, but for the `fractions` among them."""
        self._inferred |= {name: name not in fractions for name in columns}

    def bare_sizes(self, columns: Collection[str]) -> dict[str, float]:
        """The largest number with no % sign, in each column that has no unit in its heading or own setting."""
        told = self._percents
        free = [name for name in columns if name not in told and not names.parts_per_one(self.unit(name))]
        return {name: size for name in free if (size := self._largest_bare(name))}

    def settle_rates(self, columns: Collection[str]) -> None:
        """Of columns that all hold interest rates: one above 1 shows percent, in all that are of a like size."""
        sizes = {} if self.source.percent is False else self.bare_sizes(columns)
        if self.source.percent is not True and max(sizes.values(), default=0) <= 1:
            if sizes and min(sizes.values()) > percents.FRACTIONS["rate"][1]:
                raise DoubtError(
                    f"{self.name}: rates up to {max(sizes.values()):g} may be in percent or fractions. Set "
                    f"{self.key}.percent = true for percent, or {self.key}.percent = false for fractions."
                )
            return
        for name in (apart := percents.fractions_among(sizes)):
            self.is_revised = True
            self.warn(
                f"{name!r} is read as fractions, and larger columns as percent. If it is in percent too, set "
                f"{self.setting('percent', name)} = true."
            )
        self.is_revised |= self.source.percent is None and len(sizes) < len(columns)
        self.infer_percent(sizes, apart)

    def take_header_as_row(self) -> None:
        """For a table that turns out to have no header. Its columns are numbered from 1."""
        pairs = zip(self._body.headers, self._body.columns, strict=True)
        columns = [Column(pa.concat_arrays([pa.array([header]), column.text])) for header, column in pairs]
        numbers = [str(place + 1) for place in range(len(columns))]
        body = replace(self._body, headers=numbers, columns=columns, rows=np.append(self.row(0) - 1, self._body.rows))
        Table.__init__(self, body, self._origin, self.source, self._known)
        self.notes.append("it has no header")

    @property
    def header(self) -> list[str]:
        """Every heading as it is written, twins and blanks too."""
        return self._body.headers

    @property
    def may_lack_header(self) -> bool:
        """A DataFrame, and a file of typed columns, always has one."""
        is_frame = isinstance(self.source.file, pd.DataFrame | pd.Series)
        return not (is_frame or self.source.header_row or any(column.is_typed for column in self._body.columns))
