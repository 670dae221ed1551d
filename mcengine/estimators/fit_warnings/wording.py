"""Warnings as text and parts, so that those about different firms can be added up before they are worded."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy import ndarray

_MOST_NAMED = 5


@dataclass(frozen=True)
class Listing:
    """The first few of `count` fits, each with its rank. Equal ranks keep their order."""

    named: tuple[tuple[Any, str], ...]
    count: int
    says_fits: bool

    def __add__(self, other: "Listing") -> "Listing":
        named = sorted(self.named + other.named, key=lambda one: one[0])
        return Listing(tuple(named[:_MOST_NAMED]), self.count + other.count, self.says_fits)

    def __str__(self) -> str:
        more = self.count - len(self.named)
        unit = " fit" + "s" * (more > 1) if self.says_fits else ""
        return ", ".join(text for _, text in self.named) + (f" and {more:,} more{unit}" if more else "")


@dataclass(frozen=True)
class Clauses:
    """For each reason that has any, its fits."""

    reasons: Mapping[str, Listing]

    def __add__(self, other: "Clauses") -> "Clauses":
        return Clauses({text: fits + other.reasons[text] for text, fits in self.reasons.items()})

    def __str__(self) -> str:
        return "; ".join(f"{text} for {fits}" for text, fits in self.reasons.items() if fits.named)


@dataclass(frozen=True)
class Count:
    value: int
    hedge: str
    """Such as "about ", for an estimate."""

    def __add__(self, other: "Count") -> "Count":
        return Count(self.value + other.value, self.hedge or other.hedge)

    def __str__(self) -> str:
        return f"{self.hedge}{self.value:,}"


@dataclass(frozen=True)
class Names:
    """How a message calls a fit, given its place; and a day, given the fit's place and the sample's column."""

    fit: Callable[[int], str]
    day: Callable[[int, int], str]
    firm: ndarray | None = None
    """Each fit's firm as a number, in rising order, where a firm has many fits. A message then names one of them."""

    def take(self, rows: ndarray) -> "Names":
        firm = None if self.firm is None else self.firm[rows]
        return Names(lambda row: self.fit(rows[row]), lambda row, column: self.day(rows[row], column), firm)

    def listing(
        self,
        rows: ndarray,
        describe: Callable[[int], str] | None = None,
        count: int | None = None,
        rank: Callable[[int], Any] = lambda _: 0,
    ) -> Listing:
        """The first few of these fits, and how many there are, or the `count`. Sorted `rows` tell their `rank`."""
        named = rows if self.firm is None else rows[np.sort(np.unique(self.firm[rows], return_index=True)[1])]
        first = tuple((rank(row), (describe or self.fit)(row)) for row in named[:_MOST_NAMED].tolist())
        return Listing(first, len(rows) if count is None else count, self.firm is not None)

    def listed(self, rows: ndarray) -> str:
        return str(self.listing(rows))


@dataclass(frozen=True)
class Doubt:
    """A text to format with its `parts`, and with `fitted`, the number of fits that have values."""

    text: str
    parts: Mapping[str, Any] = field(default_factory=dict)
    """Each is plain text, or can be added to its like."""
    votes: int = 1
    """It is said only if these come to more than 0."""

    @property
    def subject(self) -> tuple[str, ...]:
        return self.text, *(part for part in self.parts.values() if isinstance(part, str))

    def __add__(self, other: "Doubt") -> "Doubt":
        parts = {name: one if isinstance(one, str) else one + other.parts[name] for name, one in self.parts.items()}
        return replace(self, parts=parts, votes=self.votes + other.votes)


def doubt(text: str, /, **parts: Any) -> Doubt:
    return Doubt(text, parts)


def merged(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those of several sets of firms, in the firms' order, as if of one."""
    by_subject: dict[tuple[str, ...], Doubt] = {}
    for one in doubts:
        by_subject[one.subject] = by_subject[one.subject] + one if one.subject in by_subject else one
    return list(by_subject.values())


def worded(doubts: Iterable[Doubt], fitted: int) -> Iterator[str]:
    return (one.text.format(**one.parts, fitted=fitted) for one in doubts if one.votes > 0)
