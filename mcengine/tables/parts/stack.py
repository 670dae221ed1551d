"""Several files or sheets as one table. Each keeps its own decimal mark and units, and messages name the file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from mcengine.errors import InputError
from mcengine.tables.cells.grid import Column
from mcengine.tables.cells.numbers import Numbers
from mcengine.tables.contents import DoubtError, Origin
from mcengine.tables.formats.files import check_shape
from mcengine.tables.layout import Body
from mcengine.tables.names import folded, magnitude, parts_per_one, stem
from mcengine.tables.parts.loading import Loader
from mcengine.tables.parts.single_file import Part
from mcengine.tables.table import Table
from mcengine.tables.wording import counted, listed

_ROWS_A_BATCH = 2**18
_MOST_WARNINGS, _MOST_NOTES = 10, 3


def skip_advice(key: str) -> str:
    return f"To leave out such files, set {key}.skip_unreadable = true."


def _by_form(names: list[str], is_wide: bool) -> dict[str, str]:
    """A part's columns, by what their headings have in common with those of other parts."""
    stems = Counter(map(stem, names))
    return {(folded(name) if is_wide or stems[stem(name)] > 1 else stem(name)) or name: name for name in names}


class Stack(Table):
    """Its columns are those of all parts. A part that heads a quantity otherwise gives its own column for it."""

    def __init__(self, parts: list[Part], origin: Origin, loader: Loader, noun: str) -> None:
        self._parts, self._noun = [part.table for part in parts], noun
        self._starts = np.cumsum([0, *map(len, self._parts)])
        self._is_wide = 2 * sum(part.is_wide for part in parts) > len(parts)
        self._own_names = [_by_form(part.names, self._is_wide) for part in self._parts]
        holders: dict[str, tuple[Table, str]] = {}
        for part, names in zip(self._parts, self._own_names, strict=True):
            for form, name in names.items():
                if form not in holders or (len(self._parts) < 100 and not holders[form][0].glance(holders[form][1])):
                    holders[form] = part, name
        check_shape(len(self) if self._is_wide else 1, len(holders), origin.name)
        notes = Counter(note for part in self._parts for note in part.notes)
        # The first cells of each column stand for it, where its kind is asked.
        sample = Body(
            headers=[part.headings.written[name] for part, name in holders.values()],
            columns=[part._column(name) for part, name in holders.values()],
            rows=np.zeros(0, int),
            units={place: part.unit(name) for place, (part, name) in enumerate(holders.values())},
            turned=all(part._body.turned for part in self._parts),
            notes=[f"in {counted(count, noun)} {note}" for note, count in notes.most_common(_MOST_NOTES)],
            left_out=sum((part._body.left_out for part in self._parts), Counter()),
        )
        super().__init__(sample, origin, loader.source, loader.known)
        self._forms = {name: list(holders)[place] for name, place in self.headings.places.items()}
        self.facts[noun] = counted(len(parts), noun)
        self.has_named_firms = any(part.is_named for part in parts)
        if self.has_named_firms:
            self.notes.append(f"a {noun} with no column of firms is the firm of its name")

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def warnings(self) -> list[str]:
        theirs = [warning for part in self._parts for warning in part._warnings]
        more = len(theirs) - _MOST_WARNINGS
        rest = [f"{self.name}: its {self._noun}s have {counted(more, 'more such warning')}."] if more > 0 else []
        return [*theirs[:_MOST_WARNINGS], *rest, *super().warnings]

    @property
    def may_lack_header(self) -> bool:
        return False

    def release(self) -> None:
        super().release()
        for part in self._parts:
            part.release()

    def _own_name(self, number: int, name: str) -> str | None:
        own = self._own_names[number].get(self._forms[name])
        role = None if own or self._is_wide else self._roles.get(name)
        return own or (self._parts[number].headings.find(role) if role else None)

    def _locate(self, position: int, name: str | None) -> tuple[Table, int, str | None]:
        number = int(np.searchsorted(self._starts, position, side="right")) - 1
        return self._parts[number], int(position - self._starts[number]), name and self._own_name(number, name)

    def row(self, position: int, name: str | None = None) -> int:
        part, row, own = self._locate(position, name)
        return part.row(row, own)

    def place(self, position: int, name: str | None = None) -> str:
        part, row, own = self._locate(position, name)
        return f"{part.place(row, own)} of {part.name}"

    def where(self, position: int, name: str | None = None) -> str:
        part, row, own = self._locate(position, name)
        return part.where(row, own)

    def cell(self, position: int, name: str) -> str:
        part, row, own = self._locate(position, name)
        return part.cell(row, own) if own else ""

    def _pieces(self, name: str) -> Iterator[tuple[slice, Table, str]]:
        """The parts that have a column, with their rows and their own name for it."""
        for number, part in enumerate(self._parts):
            if own := self._own_name(number, name):
                yield slice(self._starts[number], self._starts[number + 1]), part, own

    def variety(self, name: str) -> int:
        return sum(part.variety(own) for _, part, own in self._pieces(name))

    def _distinct(self, name: str) -> tuple[np.ndarray, list[str]]:
        codes, places, batch, start = np.empty(len(self), np.int32), dict[str, int](), [], 0
        for number, part in enumerate(self._parts):
            own, stop = self._own_name(number, name), self._starts[number + 1]
            batch.append(part._column(own).cells.cast(pa.string()) if own else pa.nulls(len(part), pa.string()))
            if stop - start >= _ROWS_A_BATCH or stop == len(self):
                found, texts = Column(pa.concat_arrays(batch)).distinct()
                codes[start:stop] = np.array([places.setdefault(text, len(places)) for text in texts])[found]
                batch, start = [], stop
        return codes, list(places)

    def dates(self, name: str, undated: re.Pattern[str] | None = None) -> np.ndarray:
        """All files together show the order of day and month, unless they differ in it."""
        self._check_present(name)
        try:
            return super().dates(name, undated)
        except DoubtError as doubt:
            try:
                return self._joined(name, np.datetime64("NaT", "D"), lambda part, own: part.dates(own, undated))
            except InputError:
                raise doubt from None
        except InputError as fault:
            raise self._skippable(fault) from None

    def _joined(self, name: str, blank: float | np.datetime64, read: Callable[[Table, str], np.ndarray]) -> np.ndarray:
        values = np.full(len(self), blank)
        for rows, part, own in self._pieces(name):
            values[rows] = read(part, part.use(own, self._roles.get(name, name)))
        return values

    def _parsed(self, name: str, is_small: bool = False, infinite: bool = False) -> Numbers:
        self._units.setdefault(name, "")
        self._check_present(name)
        parsed = Numbers(np.full(len(self), np.nan), np.zeros(len(self), bool), np.zeros(0, int))
        for rows, part, own in self._pieces(name):
            try:
                piece = part._parsed(own, is_small, infinite)
            except InputError as fault:
                raise self._skippable(fault) from None
            parsed.values[rows], parsed.has_unit[rows] = piece.values, piece.has_unit
        if not is_small:
            self._check_alike(name)
        return parsed

    def fractions(
        self, name: str, doubt_above: float | None = None, scale: float | None = None, is_published: bool = False
    ) -> np.ndarray:
        if len({parts_per_one(part.unit(own)) for _, part, own in self._pieces(name)}) == 1:
            return super().fractions(name, doubt_above, scale, is_published)
        self._check_present(name)
        self._as_fractions |= {name, self.role(name)}
        self._units[name] = f" in each {self._noun}'s own unit"
        return self._joined(name, np.nan, lambda part, own: part.fractions(own, doubt_above, scale, is_published))

    def _skippable(self, fault: InputError) -> InputError:
        is_plain = isinstance(fault, DoubtError) or self.source.skip_unreadable or self._noun != "file"
        return fault if is_plain else InputError(f"{fault} {skip_advice(self.key)}")

    def _check_present(self, name: str) -> None:
        lacking = [part for number, part in enumerate(self._parts) if not self._own_name(number, name)]
        if not lacking or (self._is_wide and self._roles.get(name) != "date"):
            return
        if not self.source.skip_unreadable:
            raise self._skippable(lacking[0].lacks(self._roles.get(name, name)))
        self.warn(f"{listed([part.name for part in lacking])} have no column {name!r}, so its values count as missing.")

    def _check_alike(self, name: str) -> None:
        forms = {(stem(own), magnitude(part.unit(own))): (part, own) for _, part, own in self._pieces(name)}
        if len(forms) > 1:
            shown = [f"{own!r} in {part.name}" for part, own in forms.values()]
            self.warn(f"{' and '.join(shown[:3])} are read as one column. Check that they are the same, in one unit.")
