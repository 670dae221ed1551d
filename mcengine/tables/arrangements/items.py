"""Tables that name their quantities in cells, or within each firm's heading, brought to a column for each."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from mcengine.tables.arrangements.reshaping import end_to_end, stacked
from mcengine.tables.cells.grid import Column, tidy_text
from mcengine.tables.cells.kinds import Kind, column_kind, is_heading_date
from mcengine.tables.layout import Body
from mcengine.tables.names import DATE, FIRM, ITEM_STEMS, NEUTRAL, stem
from mcengine.tables.wording import agreeing, counted

_FIRMS, _DATES = set(map(stem, ("firm", *FIRM))), set(map(stem, ("date", *DATE)))
_LONGEST_TICKER = 4
_COLUMNS_SEEN = 10
_CODE = r"(?P<firm>[A-Z\d][A-Z\d.-]*)"
_JOINED_HEADINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<firm>.+) - (?P<item>.+)",  # Datastream's names
        r"(?P<firm>\S+)\((?P<item>[A-Z\d]+)\)(?:~\S+)?",  # and its codes
        rf"{_CODE}[._ ](?P<item>[A-Z]?[a-z].*)",  # quantmod
        rf"(?P<item>[A-Z]?[a-z].*)[_ ]{_CODE}",  # yfinance
    )
]


def split_headings(body: Body, quantities: Collection[str]) -> Body:
    """Headings such as "FIRM - ITEM" as one long table. `quantities` are the stems of the items that are known."""
    if any(len(one) > 2 and one in quantities for one in map(stem, body.headers)):
        return body
    date = _date_place(body)
    places = [place for place in range(len(body.headers)) if place != date]
    for pairs in _splits([body.headers[place] for place in places], quantities) if date is not None else ():
        others = {body.headers[place] for place, pair in zip(places, pairs, strict=True) if not pair} - {"", "#ERROR"}
        split = {place: pair for place, pair in zip(places, pairs, strict=True) if pair}
        if 2 * len(others) < len(pairs) and any(
            len(item) > 1 and stem(item) in quantities for _, item in split.values()
        ):
            return _grouped(body, date or 0, split, sorted(others))
    return body


def _date_place(body: Body) -> int | None:
    """Datastream heads its dates "Name" or "Code", and a spreadsheet may have saved them as numbers."""
    stems = [stem(header) for header in body.headers]
    named = (place for place, one in enumerate(stems) if one in _DATES)
    unnamed = (
        place
        for place, one in enumerate(stems)
        if (place == 0 or one in ("name", "code")) and _holds_dates(body.columns[place], one)
    )
    return next(chain(named, unnamed), None)


def _holds_dates(column: Column, heading: str) -> bool:
    is_serial = heading in ("name", "code") and all(re.fullmatch(r"[2-5]\d{4}", cell) for cell in column.glance(30))
    return column_kind(column) == Kind.DATE or (is_serial and len(column.distinct()[1]) == len(column))


def _splits(headers: list[str], quantities: Collection[str]) -> Iterator[list[tuple[str, str] | None]]:
    """Each way to read the headings as firms and items."""
    for pattern in _JOINED_HEADINGS:
        found = [pattern.fullmatch(header) for header in headers]
        firms = {one["firm"] for one in found if one}
        # Datastream names no item above a price.
        yield [
            (header, "price") if header in firms else (one["firm"], one["item"]) if one else None
            for header, one in zip(headers, found, strict=True)
        ]
    # With only a space between them, it takes several firms that all have the same several items.
    pairs = [_at_known_ending(header, quantities) for header in headers]
    firms, items = ({pair[side] for pair in pairs if pair} for side in (0, 1))
    if all(pairs) and min(len(firms), len(items)) > 1 and len(pairs) == len(firms) * len(items):
        yield pairs


def _at_known_ending(header: str, quantities: Collection[str]) -> tuple[str, str] | None:
    pairs = ((header[: gap.start()], header[gap.end() :]) for gap in re.finditer("[ _]+", header))
    return next((pair for pair in pairs if len(pair[1]) > 2 and stem(pair[1]) in quantities), None)


def _grouped(body: Body, date: int, split: dict[int, tuple[str, str]], others: list[str]) -> Body:
    seen, items = Counter[tuple[str, str]](), []
    for pair in split.values():
        seen[pair] += 1
        items.append(pair[1] + (f" ({seen[pair]})" if seen[pair] > 1 else ""))
    unused = [f"the heading {header!r} names no firm and item, so its column is not used." for header in others[:5]]
    grouped = replace(
        body,
        headers=["date", *items],
        groups=["", *(firm for firm, _ in split.values())],
        columns=[body.columns[place] for place in (date, *split)],
        warnings=[*body.warnings, *unused],
        is_revised=True,
    )
    return stacked(grouped, is_split=True)


def spread(body: Body, quantities: Collection[str]) -> Body:
    """A column for each known item, if the rows are items. Their values may stand under dates or under firms."""
    stems = [stem(header) for header in body.headers]
    if any(
        one in quantities and (len(one) > 2 or header.islower())
        for one, header in zip(stems, body.headers, strict=True)
    ):
        return body
    item = next((place for place in range(len(stems[:_COLUMNS_SEEN])) if _lists_items(body, place, quantities)), None)
    if item is None:
        return body
    kinds = {place: column_kind(column) for place, column in enumerate(body.columns) if place != item}
    keys = [place for place in kinds if stems[place] in _FIRMS or stems[place] in _DATES]
    if not any(stems[place] in _DATES for place in keys):
        keys += [place for place, kind in kinds.items() if kind == Kind.DATE and place not in keys]
    has_firms = any(stems[place] in _FIRMS for place in keys)
    texts = [place for place, kind in kinds.items() if kind == Kind.TEXT and place not in keys]
    numbers = [place for place in kinds if place not in keys + texts and kinds[place] != Kind.DATE]
    numbers = [place for place in numbers if body.headers[place]] or numbers
    dated = [place for place in numbers if is_heading_date(body.headers[place])]
    neutral = [place for place in kinds if stems[place] in NEUTRAL and (stems[place] or place in numbers)]
    if dated and (has_firms or not keys):
        # One firm's items below dates are turned instead, which keeps every item for the messages.
        return _pivoted(body, item, keys, texts, dated, "date", quantities) if has_firms else body
    if len(values := neutral or numbers) == 1:
        quantities = quantities if keys else {*quantities, *_FIRMS, *_DATES}  # they may be items too
        return _pivoted(body, item, keys, [place for place in texts if place not in values], values, None, quantities)
    return body if has_firms or not values else _pivoted(body, item, keys, texts, values, "firm", quantities)


def _lists_items(body: Body, place: int, quantities: Collection[str]) -> bool:
    """E and LT are tickers too, and a firm may be called Price."""
    column, heading = body.columns[place], stem(body.headers[place])
    if column_kind(column) != Kind.TEXT and heading not in ITEM_STEMS:
        return False
    labels = column.distinct()[1]
    known = [label for label in labels if stem(label) in quantities]
    if heading in ITEM_STEMS:
        return bool(known)
    spelled_out = [label for label in known if len(label) > _LONGEST_TICKER or not label.isupper()]
    return bool(spelled_out) and (heading not in _FIRMS or 2 * len(known) > len(labels) or " " in "".join(known))


def _pivoted(
    body: Body,
    item: int,
    keys: list[int],
    texts: list[int],
    values: list[int],
    across: str | None,
    quantities: Collection[str],
) -> Body:
    """`keys` tell the rows apart, `texts` are carried along, and the headings of `values` fill a column `across`."""
    codes, labels = body.columns[item].distinct()
    stems = np.array([stem(tidy_text(label)) for label in labels], object)
    is_known = np.array([one in quantities for one in stems])
    rows = np.flatnonzero(is_known[codes])
    item_codes, _ = pd.factorize(stems[codes[rows]])
    parts = pd.DataFrame({place: body.columns[place].take(rows).distinct()[0] for place in keys} | {item: item_codes})
    # An item that comes twice starts a twin row, which is then told apart or refused as any other.
    parts[item] = parts.groupby(list(parts)).cumcount()
    group = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    first = rows[np.unique(group, return_index=True)[1]]
    headers = [body.headers[place] for place in keys + texts]
    columns = [body.columns[place].take(np.tile(first, len(values))) for place in keys + texts]
    if across:
        headers.append(across)
        columns.append(Column(pa.array(np.repeat([body.headers[place] for place in values], len(first)), pa.string())))
    blank, cell_rows = Column(pa.array([""])), {}
    cells = [end_to_end([body.columns[place], blank]) for place in values]
    for code in range(item_codes.max() + 1):
        own, source = item_codes == code, np.full(len(first), len(body.rows))
        source[group[own]] = rows[own]
        cell_rows[len(headers)] = np.tile(body.rows[np.where(source < len(body.rows), source, first)], len(values))
        headers.append(tidy_text(labels[codes[rows[own][0]]]))
        columns.append(end_to_end([column.take(source) for column in cells]))
    known_items = f"{is_known.sum():,} of the {counted(len(labels), 'item')} {agreeing(is_known.sum(), 'is', 'are')}"
    note = f"each row is an item, and {known_items} known"
    rows = np.tile(body.rows[first], len(values))
    return replace(
        body,
        headers=headers,
        columns=columns,
        rows=rows,
        cell_rows=cell_rows,
        units={},
        groups=[],
        is_revised=True,
        notes=[*body.notes, note],
    )
