"""A table's columns for a paper: errors beside their estimates, and panels of them that fit the page."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from mcengine.exports.latex_text import ems, number_ems
from mcengine.exports.readable import spoken
from mcengine.report.cells import cells_of, label, number
from mcengine.report.view import Table
from mcengine.report.words import capitalised

_LABEL_EMS = ((24.0, 6.0), (30.0, 2.0))
"""The room for all labels, and the narrowest that one is made for its sake. Words are broken only as a last resort."""
_TEXT_EMS = 13.0
_ERROR = re.compile(r"(?:(.*)[ _])?(?:s\.e\.|se|standard error)", re.IGNORECASE)
_UPPER_END = re.compile(r"(.* )?(to|high)", re.IGNORECASE)


@dataclass(frozen=True)
class Size:
    command: str
    page_ems: float
    """The width of the article class's text, whether at 10, 11 or 12 points."""
    gap_ems: float


SIZES = (Size(r"\footnotesize", 38.5, 1.0), Size(r"\scriptsize", 42.0, 0.7))


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    is_numeric: bool
    errors: list[str] | None = None
    most_ems: float = _TEXT_EMS
    """Wider text is wrapped."""
    in_full: list[str] | None = None
    """A label on every row, where `cells` leaves a repeated one blank."""

    @cached_property
    def number_widths(self) -> tuple[float, float]:
        """Of the estimates, and of the errors with their brackets."""
        errors = max((number_ems(one) + 0.8 for one in self.errors or ()), default=0)
        return max(map(number_ems, self.cells), default=0), errors

    @cached_property
    def width(self) -> float:
        if self.is_numeric:
            body = sum(self.number_widths) + 0.3 * bool(self.errors)
        else:
            body = max(map(ems, self.cells), default=0)
        heading = max([ems(self.heading) / 2.5, *map(ems, self.heading.split())])
        return max(body, min(heading, self.most_ems)) if self.is_numeric else min(max(body, heading), self.most_ems)


def laid_out(table: Table, names: Collection[str]) -> tuple[Size, list[list[Column]]]:
    """The largest type that needs the fewest panels. A heading that is among the user's `names` stays as it is."""
    labels, values = _columns(table, names)
    return min(((size, _panels(labels, values, size)) for size in SIZES), key=lambda found: len(found[1]))


def _columns(table: Table, names: Collection[str]) -> tuple[list[Column], list[Column]]:
    cells = cells_of(table, len(table.frame))
    columns = [
        Column(
            heading if _starts_with_name(heading, names) else _heading(heading),
            [row[place] for row in cells.rows],
            cells.numeric[place],
        )
        for place, heading in enumerate(cells.header)
    ]
    labels = [
        replace(column, in_full=list(map(label, table.frame.index.get_level_values(place))))
        for place, column in enumerate(columns[: cells.labels])
    ]
    values = dict(enumerate(columns[cells.labels :]))
    headings = cells.header[cells.labels :]
    for place, heading in enumerate(headings):
        owner = None if heading in names else _owner(headings, place)
        if owner in values and values[owner].is_numeric and values[place].is_numeric and not values[owner].errors:
            del values[place]
            errors = list(map(_error, table.frame.iloc[:, place], values[owner].cells))
            values[owner] = replace(values[owner], errors=errors)
    most = _TEXT_EMS
    for room, narrowest in _LABEL_EMS:
        while sum(column.width + 1 for column in labels) > room and most > narrowest:
            most -= 0.5
            labels = [replace(column, most_ems=most) for column in labels]
    return labels, list(values.values())


def _starts_with_name(heading: str, names: Collection[str]) -> bool:
    return any(heading[: end.start()] in names for end in re.finditer("[ ,]|$", heading))


def _owner(headings: list[str], place: int) -> int | None:
    """The column whose standard error this one is, if it is one."""
    if not (match := _ERROR.fullmatch(headings[place])):
        return None
    if not match[1]:
        return place - 1
    stems = [match[1], "mean"] if match[1] == "bias" else [match[1]]  # the bias and the mean have one error
    return next((headings.index(stem) for stem in stems if stem in headings), None)


def _error(value: float, estimate: str) -> str:
    """In the estimate's notation and to its decimals, as journals print it, but with two digits at least."""
    if pd.isna(value):
        return ""
    if estimate.endswith("%"):
        return _error(100 * value, estimate[:-1]) + "%"
    if "e" in estimate or not 1e-4 <= value < 1e15:
        return number(value, ".1e")
    decimals = max(1 - math.floor(math.log10(float(f"{value:.2g}"))), len(estimate.partition(".")[2]))
    return f"{value:,.{decimals}f}"


def _heading(name: str) -> str:
    words = spoken(name)
    return words if words.startswith("s.") or len(words) < 2 else capitalised(words)


def _panels(labels: list[Column], values: list[Column], size: Size) -> list[list[Column]]:
    """A table that is too wide is split into parts of like width, and each repeats the labels."""
    room = size.page_ems + size.gap_ems - sum(column.width + size.gap_ems for column in labels)
    units: list[list[Column]] = []
    for column in values:
        is_paired = units and len(units[-1]) == 1 and _UPPER_END.fullmatch(column.heading)
        if is_paired and units[-1][0].width + column.width + 2 * size.gap_ems <= room:
            units[-1].append(column)
        else:
            units.append([column])
    panels = _filled(units, room, size.gap_ems)
    while room > 0 and len(narrower := _filled(units, room := room - 1, size.gap_ems)) == len(panels):
        panels = narrower
    return [labels + panel for panel in panels]


def _filled(units: list[list[Column]], room: float, gap: float) -> list[list[Column]]:
    panels: list[list[Column]] = [[]]
    for unit in units:
        if panels[-1] and sum(column.width + gap for column in panels[-1] + unit) > room:
            panels.append([])
        panels[-1] += unit
    return panels
