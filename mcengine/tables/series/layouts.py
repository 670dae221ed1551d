"""Series with their dates along the header, or their names in a column, brought to a column for each."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.tables.arrangements.reshaping import end_to_end
from mcengine.tables.arrangements.selection import kept_rows
from mcengine.tables.cells.grid import Column, tidy_text
from mcengine.tables.cells.kinds import Kind, column_kind, is_heading_date
from mcengine.tables.layout import Body
from mcengine.tables.names import DATE, NEUTRAL, folded, stem

VALUE, SCENARIO = "value", "scenario"
_DATES = set(map(stem, ("date", *DATE)))
_DATE_IN_WORDS = re.compile(r"(.*?)((?:Q[1-4] ?)?(?<!\d)(?:19|20)\d\d(?!\d)(?: ?Q[1-4])?)(.*)")
_COLUMNS_SEEN = 20


def _dated(heading: str) -> tuple[str, str] | None:
    """The date in a heading such as "2025" or "Adverse 2025", and its other words."""
    if is_heading_date(heading := heading.removesuffix(".0")):
        return heading, ""
    found = _DATE_IN_WORDS.fullmatch(heading)
    return found and (found[2], f"{found[1]} {found[3]}".strip(" _-,:()[]"))


def _with_dates_in_header(body: Body) -> Body:
    """Years look like data, so the row of scenarios above them may have been taken for the header."""
    first = [tidy_text(column.take(slice(0, 1)).text[0].as_py()) for column in body.columns]
    dated = [place for place, cell in enumerate(first) if is_heading_date(cell)]
    if len(dated) < 2 or len(body.rows) < 2 or any(cell[:1].isdigit() for cell in first[: dated[0]]):
        return body
    if len(dated) < sum(map(bool, first[dated[0] :])) - 1 or not all(map(_is_new_below, body.columns[dated[0] :])):
        return body
    groups = list(body.headers)
    for place in dated[1:]:
        groups[place] = groups[place] or groups[place - 1]
    headers = [cell or header for cell, header in zip(first, body.headers, strict=True)]
    return replace(kept_rows(body, np.arange(1, len(body.rows))), headers=headers, groups=groups)


def _is_new_below(column: Column) -> bool:
    cells = column.glance(4)[1:]
    return not cells or not all(map(is_heading_date, cells))


def _has_date_column(body: Body) -> bool:
    pairs = zip(body.headers[:_COLUMNS_SEEN], map(column_kind, body.columns), strict=False)
    return any(kind == Kind.DATE or (kind == Kind.NUMBER and stem(header) in _DATES) for header, kind in pairs)


def melted(body: Body) -> Body:
    """With a row for each date and a column of values, if the dates run along the header.

    Words beside or above the dates become the column `scenario`.
    """
    if _has_date_column(body):
        return body
    if not any(map(_dated, body.headers)):
        body = _with_dates_in_header(body)
    dated = {place: found for place, header in enumerate(body.headers) if (found := _dated(header))}
    labels = [place for place in range(len(body.headers)) if place not in dated]
    if not dated or not any(column_kind(body.columns[place]) == Kind.TEXT for place in labels):
        return body
    count = len(body.rows)
    rows = np.tile(np.arange(count), len(dated))
    added = {"date": [date for date, _ in dated.values()]}
    words = [words or (body.groups[place] if body.groups else "") for place, (_, words) in dated.items()]
    if any(words) and SCENARIO not in map(folded, body.headers):
        added[SCENARIO] = words
    return replace(
        body,
        headers=[*(body.headers[place] for place in labels), *added, VALUE],
        columns=[
            *(_filled_down(body.columns[place]).take(rows) for place in labels),
            *(Column(pa.array(np.repeat(cells, count), pa.string())) for cells in added.values()),
            end_to_end([body.columns[place] for place in dated]),
        ],
        rows=body.rows[rows],
        units={},
        groups=[],
        notes=[*body.notes, "dates run along the header"],
    )


def _filled_down(column: Column) -> Column:
    """A label is often written once, above the rows that share it."""
    if column_kind(column) != Kind.TEXT:
        return column
    return Column(pc.fill_null_forward(pc.if_else(pc.equal(column.text, ""), None, column.text)).fill_null(""))


def value_place(body: Body) -> int | None:
    """The column of values, where one holds them all."""
    numeric = [
        place
        for place, column in enumerate(body.columns)
        if stem(body.headers[place]) not in _DATES and column_kind(column) == Kind.NUMBER
    ]
    neutral = [place for place, header in enumerate(body.headers) if header and stem(header) in NEUTRAL]
    return found[0] if len(found := neutral[-1:] or numeric) == 1 else None


def labels_of_rows(body: Body) -> dict[int, list[str]]:
    """By column, the texts that may be names of series."""
    if value_place(body) is None:
        return {}
    texts = [place for place, column in enumerate(body.columns[:_COLUMNS_SEEN]) if column_kind(column) == Kind.TEXT]
    return {place: [tidy_text(label) for label in body.columns[place].distinct()[1]] for place in texts}


def widened(body: Body, wanted: Collection[str]) -> Body:
    """With a column for each series whose name stands in the rows. `wanted` holds folded names.

    The rows stay, and each has a value in its own series' column alone.
    """
    if (value := value_place(body)) is None:
        return body
    for place, labels in labels_of_rows(body).items():
        if named := [label for label in dict.fromkeys(labels) if {folded(label), stem(label)} & set(wanted)]:
            label_of_row = np.array(labels, object)[body.columns[place].distinct()[0]]
            cells = end_to_end([body.columns[value], Column(pa.array([""]))])
            rows, kept = (
                np.arange(len(body.rows)),
                [one for one in range(len(body.headers)) if one not in (place, value)],
            )
            columns = [cells.take(np.where(label_of_row == label, rows, len(rows))) for label in named]
            wide = replace(
                body,
                headers=[*(body.headers[one] for one in kept), *named],
                columns=[*(body.columns[one] for one in kept), *columns],
                units={},
            )
            return kept_rows(wide, np.flatnonzero(np.isin(label_of_row, named)))
    return body
