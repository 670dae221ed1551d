"""Dated tables in other arrangements, brought to a row for each date."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.tables.cells.grid import Column, tidy_text
from mcengine.tables.cells.kinds import Kind, column_kind, is_heading_date, kind_of
from mcengine.tables.layout import Body
from mcengine.tables.names import DATE, FIRM, folded

_DATE_PARTS = {("year", "month", "day"): "-", ("year", "month"): "-", ("year", "quarter"): "Q"}


def end_to_end(columns: list[Column]) -> Column:
    text = pa.concat_arrays([column.text for column in columns])
    if all(column.stored is None for column in columns):
        return Column(text)
    stored = [np.full(len(column), np.nan) if column.stored is None else column.stored for column in columns]
    return Column(text, np.concatenate(stored))


def without_header(body: Body) -> Body:
    """A name and a number above other names and numbers is the first of the pairs, and no header."""
    if len(body.headers) != 2 or kind_of(body.headers[1]) != Kind.NUMBER or is_heading_date(body.headers[1]):
        return body
    if kind_of(body.headers[0]) != Kind.TEXT or list(map(column_kind, body.columns)) != [Kind.TEXT, Kind.NUMBER]:
        return body
    pairs = zip(body.headers, body.columns, strict=True)
    columns = [end_to_end([Column(pa.array([header])), column]) for header, column in pairs]
    return replace(body, headers=["", ""], columns=columns, rows=np.append(body.rows[0] - 1, body.rows))


def with_whole_date(body: Body) -> Body:
    """With one more column, if the date is given only as a year and a quarter, a month, or a month and a day."""
    columns = dict(zip(map(folded, body.headers), body.columns, strict=True))
    parts = next((parts for parts in _DATE_PARTS if columns.keys() >= set(parts)), None)
    others = {folded(name) for name in ("date", *DATE)} - {"year", "quarter", "month", "day"}
    if parts is None or others & columns.keys() or any(column_kind(one) == Kind.DATE for one in body.columns):
        return body
    texts = [pc.replace_substring_regex(columns[part].text, r"^[Qq]|\.0$", "") for part in parts]
    if any(len(cell) > 2 and cell.isdigit() for cell in texts[1][:100].to_pylist()):
        return body  # 201409 is a whole date
    dates = pc.replace_substring_regex(pc.binary_join_element_wise(*texts, _DATE_PARTS[parts]), r"^[-Q]+$", "")
    notes = [*body.notes, f"the date is made from {' and '.join(parts)}"]
    return replace(body, headers=[*body.headers, "date"], columns=[*body.columns, Column(dates)], notes=notes)


def turned(body: Body, label_heading: str | None) -> Body:
    """Rows and columns exchanged, if the dates run along the header. Each row is a firm, or a balance sheet's item."""
    dated = [place for place, header in enumerate(body.headers) if is_heading_date(header)]
    if not dated:
        return body
    others = {place: column_kind(body.columns[place]) for place in set(range(len(body.headers))) - set(dated)}
    preferred = [folded(name) for name in (label_heading or "firm", *FIRM)]
    named = [place for name in preferred for place in sorted(others) if folded(body.headers[place]) == name]
    labels = named or sorted(place for place, kind in others.items() if kind == Kind.TEXT)
    numeric = [place for place, kind in others.items() if kind == Kind.NUMBER and place not in labels]
    if not labels or Kind.DATE in others.values() or len(numeric) >= len(dated):
        return body
    cells, count = end_to_end([body.columns[place] for place in dated]), len(body.rows)
    across = [cells.take(np.arange(row, len(cells), count)) for row in range(count)]
    dates = Column(pa.array([body.headers[place] for place in dated], pa.string()))
    unused = [f"column {body.headers[place]!r} has no date, and is not used" for place in sorted(numeric)]
    return Body(
        headers=["date", *map(tidy_text, body.columns[labels[0]].text.to_pylist())],
        columns=[dates, *across],
        rows=np.array(dated) + 1,
        turned=True,
        notes=[*body.notes, "dates run along the header", *unused],
        warnings=body.warnings,
        left_out=body.left_out,
    )


def stacked(body: Body, is_split: bool = False) -> Body:
    """Blocks of the same columns side by side, each under its firm's name, as one long table.

    `is_split` says that the names come from each column's own heading, so that one column is enough for a firm.
    """
    if not body.groups or (not is_split and any(column_kind(column) == Kind.TEXT for column in body.columns)):
        return body
    counts = Counter(body.headers)
    places = {key: place for place, key in enumerate(zip(body.groups, body.headers, strict=True))}
    firms = list(dict.fromkeys(firm for firm, header in places if header and (is_split or counts[header] > 1)))
    firms = [firm for firm in firms if firm or not is_split]
    blank = Column(pa.nulls(len(body.rows), pa.string()))

    def part(firm: str, header: str) -> Column:
        is_shared = header == body.headers[0] and counts[header] == 1
        place = 0 if is_shared else places.get((firm, header))
        return blank if place is None else body.columns[place]

    return replace(
        body,
        headers=["firm", *counts],
        columns=[
            Column(pa.array(np.repeat(firms, len(body.rows)), pa.string())),
            *(end_to_end([part(firm, header) for firm in firms]) for header in counts),
        ],
        rows=np.tile(body.rows, len(firms)),
        units={},
        notes=[*body.notes, "firms stand side by side"],
    )
