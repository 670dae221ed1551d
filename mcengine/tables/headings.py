"""Which column is which: by the user's `columns`, or else by the usual spellings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from mcengine.errors import InputError, suggest
from mcengine.tables.layout import Body
from mcengine.tables.names import Known, folded, stem


class Headings:
    """Gives every column a distinct name. Twins that differ become "x #1" and "x #2", and a blank "column 3"."""

    def __init__(self, body: Body, known: Known, mapped: Mapping[str, str], file: str, key: str) -> None:
        self._known, self._file, self._key = known, file, key
        self.places: dict[str, int] = {}
        twins: dict[str, list[int]] = defaultdict(list)
        for place, header in enumerate(body.headers):
            if not header and not body.columns[place].glance(3):
                continue
            others = twins[header or f"column {place + 1}"]
            if not any(body.columns[place].text.equals(body.columns[other].text) for other in others[:3]):
                others.append(place)
        for header, places in twins.items():
            self.places |= {f"{header} #{n}" if len(places) > 1 else header: p for n, p in enumerate(places, 1)}
        self.places = dict(sorted(self.places.items(), key=lambda item: item[1]))
        self.written = {name: body.headers[place] for name, place in self.places.items()}
        """Each column's heading as the file has it."""
        self._by_form: tuple[dict[str, list[str]], ...] = (defaultdict(list), defaultdict(list))
        for name, header in self.written.items():
            self._by_form[0][folded(header)].append(name)
            self._by_form[1][stem(header)].append(name)
        self.mapped = {self.ours(name, "columns"): self._mapped(name, header) for name, header in mapped.items()}

    def ours(self, name: str, setting: str) -> str:
        """Our name for a key of a setting, which may itself be one of the other spellings."""
        if name in self._known:
            return name
        for ours in self._known:
            if folded(name) in map(folded, self._spellings(ours)):
                return ours
        backwards = " Write our name first, then the file's." if self._like(name) else ""
        raise InputError(
            f"{self._key}.{setting}.{name} is not a name that is used. {suggest(name, self._known)}{backwards}"
        )

    def _mapped(self, ours: str, header: str) -> str:
        if found := self.column(header):
            return found
        raise InputError(
            f"{self._key}.columns.{ours} = {header!r} is not a column of {self._file}. {suggest(header, self.places)}"
        )

    def _spellings(self, ours: str) -> list[str]:
        others = list(self._known.get(ours, ()))
        return others if ours in others else [ours, *others]

    def _like(self, spelling: str) -> list[str]:
        form = folded(spelling)
        return (self._by_form[0].get(form) or self._by_form[1].get(form) or []) if form else []

    def _one_of(self, found: list[str], ours: str) -> str | None:
        if len(found) > 1:
            raise InputError(
                f"{self._file} has columns {' and '.join(map(repr, found[:4]))}, which differ. "
                f"Delete one, or choose with {self._key}.columns.{ours} = {found[0]!r}."
            )
        return found[0] if found else None

    def column(self, header: str) -> str | None:
        """The column with this heading, in any case."""
        return header if header in self.places else self._one_of(self._like(header), "NAME")

    def candidates(self, ours: str, unless_mapped: bool = True) -> list[str]:
        """Every column that could be this one, best first."""
        if unless_mapped and ours in self.mapped:
            return [self.mapped[ours]]
        found = (name for spelling in self._spellings(ours) for name in self._like(spelling))
        return [name for name in dict.fromkeys(found) if name not in self.mapped.values()]

    def recognised(self) -> set[str]:
        return {name for ours in self._known for name in self.candidates(ours)}

    def is_spelled(self, name: str, spellings: Iterable[str]) -> bool:
        return stem(self.written[name]) in map(folded, spellings)

    def named(self, name: str) -> str | None:
        """The column that a key of a setting means: by its heading, or by our name for it."""
        return self.column(name) or (self.find(name) if name in self._known else None)

    def rivals(self, ours: str) -> list[str]:
        """The best column for one of our names, and any others that are headed alike."""
        found = self.candidates(ours)
        return [name for name in found if stem(self.written[name]) == stem(self.written[found[0]])]

    def find(self, ours: str) -> str | None:
        rivals = self.rivals(ours)
        return ours if ours in rivals else self._one_of(rivals, ours)
