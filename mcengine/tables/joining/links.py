"""Which firms of one panel are which of another, where the code that joins them changes hands over time."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcengine.tables.firms import match_firms
from mcengine.tables.histories import UNDATED, History
from mcengine.tables.joining.codes import Code
from mcengine.tables.joining.identity import is_permanent
from mcengine.tables.wording import listed

_ALWAYS = np.iinfo(np.int32).max


class Span(NamedTuple):
    """The days, counted from 1970, on which a firm had a code."""

    firm: int
    first: int
    last: int


@dataclass(frozen=True)
class _Source:
    """A firm of theirs, for the time in which one of ours had its code."""

    firm: int
    held: Span
    rivals: list[Span]
    """Other firms of ours that had the code before or after."""
    distance: int
    """How far the two firms' days are apart."""


def holders(code: Code) -> dict[int, list[Span]]:
    """The firms that had each code, the earliest first."""
    found = defaultdict(list)
    for firm, number, first, last in code.spans[["firm", "code", "first", "last"]].to_numpy().tolist():
        found[number].append(Span(firm, first, last))
    return found


class Link:
    def __init__(self, ours: Code, theirs: Code) -> None:
        self._firms, self._table = ours.panel.firms, theirs.panel.table
        matches = match_firms(ours.names, theirs.names)
        pairs = ((theirs.names[place], name) for name, place in zip(ours.names, matches, strict=True) if place >= 0)
        self.respelled = [pair for pair in pairs if pair[0] != pair[1]]
        """Their spelling and ours, where they differ."""
        self._sources: dict[int, list[_Source]] = defaultdict(list)
        if ours.column is None and theirs.column is None:
            self.places, self.used = matches, matches[matches >= 0]
            return
        self._pair(ours, theirs, matches)
        self.places = np.full(len(self._firms), -1)
        """Each of our firms among theirs, or -1."""
        self.places[list(self._sources)] = [sources[-1].firm for sources in self._sources.values()]
        self.used = np.array([source.firm for sources in self._sources.values() for source in sources], int)

    @property
    def is_plain(self) -> bool:
        """Whether `places` says it all."""
        return all(len(sources) == 1 and not sources[0].rivals for sources in self._sources.values())

    def _pair(self, ours: Code, theirs: Code, matches: np.ndarray) -> None:
        offered, reused = holders(theirs), []
        for number, mine in holders(ours).items():
            others = offered.get(matches[number], [])
            in_turn = len(mine) == len(others) and not any(_overlap(*pair) for pair in pairwise(mine))
            for turn, held in enumerate(mine if others else []):
                rivals = [] if in_turn else [one for one in mine if not _overlap(one, held)]
                for other in [sorted(others, key=lambda one: one.last)[turn]] if in_turn else others:
                    distance = abs(held.first - other.first) + abs(held.last - other.last)
                    self._sources[held.firm].append(_Source(other.firm, held, rivals, distance))
            if others and (len(others) > 1 or not _overlap(mine[0], mine[-1])):
                sides = ((ours, mine), (theirs, others))
                firms = [code.panel.firms[one.firm] for code, spans in sides for one in spans if len(spans) > 1]
                reused.append(f"{ours.names[number]} ({listed(firms, 4)})")
        is_one_each = is_permanent(ours.panel) and is_permanent(theirs.panel)
        for firm, sources in self._sources.items():
            by_firm = {one.firm: one for one in sorted(sources, key=lambda one: (one.held.last, -one.distance))}
            kept = sorted(by_firm.values(), key=lambda one: (one.held.last, -one.distance))
            self._sources[firm] = kept[-1:] if is_one_each else kept
        if reused:
            self._table.warn(
                f"more than one firm has had the code {listed(reused, 3)}. Rows go to the firm that "
                "had the code at their date, and earlier rows to any that has no others. To be sure, give both tables "
                "a permanent code such as PERMNO."
            )

    def relinked(self, history: History) -> History:
        """Their values, under the numbers of our firms."""
        starts = np.searchsorted(history.firm, np.arange(history.firm.max() + 2))
        days, pieces = history.day.astype(np.int64), []
        for firm in sorted(self._sources):
            sources, taken_until = self._sources[firm], None
            for source in (one for one in sources if one.firm + 1 < len(starts)):
                rows = np.arange(starts[source.firm], starts[source.firm + 1])
                rows = rows[_belong(days[rows], source, is_last=source.held.last == sources[-1].held.last)]
                day = days[rows]
                if taken_until is not None:
                    day = np.where(day == UNDATED.astype(np.int64), source.held.first, day)
                    rows, day = rows[day > taken_until], day[day > taken_until]
                if rows.size:
                    taken_until = day[-1]
                    pieces.append((np.full(len(rows), firm), day.astype("datetime64[D]"), history.value[rows]))
        return History(*map(np.concatenate, zip(*pieces, strict=True))) if pieces else history.take(np.zeros(0, int))


def _overlap(one: Span, other: Span) -> bool:
    return one.first <= other.last and other.first <= one.last


def _belong(days: np.ndarray, source: _Source, is_last: bool) -> np.ndarray:
    """The rows under a code that are neither of its earlier holders, nor from after the firm gave it up."""
    held = source.held
    earlier = [one for one in source.rivals if one.last < held.first]
    is_kept = is_last and len(earlier) == len(source.rivals)
    own = (days > max((one.last for one in earlier), default=-_ALWAYS)) & (days <= (_ALWAYS if is_kept else held.last))
    return own if own.any() or not earlier else days < earlier[0].first
