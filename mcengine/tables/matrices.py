"""Numbers with a label on each row and column: transitions, correlations and curves."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.cells.kinds import Kind, kind_of
from mcengine.tables.firms import match_firms
from mcengine.tables.names import folded
from mcengine.tables.table import Table
from mcengine.tables.wording import counted

_FROM, _TO = re.compile(r"from|initial|start|origin"), re.compile(r"^to|to$|final|end|destination")


def is_numbered(labels: Iterable[object]) -> bool:
    """Whether labels only count, from 0 or 1, as a program writes them where there are no names."""
    counts = [re.sub(r"^(?:V|X|column )", "", str(label)) for label in labels]
    return any(counts == [str(n + first) for n in range(len(counts))] for first in (0, 1))


def read_matrix(table: Table) -> pd.DataFrame:
    """Rows and columns that have no labels are numbered from 1."""
    if (pairs := _of_pairs(table)) is not None:
        return pairs
    is_headless = _is_headless(table)
    if is_headless:
        table.take_header_as_row()
    label = _label_column(table, is_headless)
    columns = quantity_columns(table, label)
    if isinstance(table.source.percent, dict) and max((sizes := table.bare_sizes(columns)).values(), default=0) > 1:
        table.infer_percent(sizes)
    frame = labelled(table, label)
    if is_headless:
        frame.columns = pd.Index([str(place + 1) for place in range(len(columns))], dtype=object)
    if label is None:
        frame = frame.iloc[:, 1:] if frame.iloc[:, :1].isna().all(axis=None) else frame  # a corner above no labels
        if len(frame) > len(frame.columns):
            raise InputError(f"{table.name} has more rows than columns, and no labels on them. Add a first column.")
        frame.index = frame.columns[: len(frame)]
        table.notes.append("rows are in the order of the columns")
    # S&P prints each rate's standard deviation below it, in brackets.
    if (is_aside := (frame.index == "") & ~(frame > 0).any(axis=1)).any():
        table.left_out["with no label and no number above 0"] += int(is_aside.sum())
    frame = frame[~is_aside]
    table.facts["size"] = f"{len(frame):,} by {len(frame.columns):,}"
    return frame


def quantity_columns(table: Table, label: str | None) -> list[str]:
    """All that are not text, but for the labels, and for row numbers before them."""
    before = table.names[: table.names.index(label)] if label else []
    counting = [name for name in before if not table.headings.written[name] or is_numbered(table.glance(name))]
    return [name for name in table.names if name not in (label, *counting) and table.kind(name) != Kind.TEXT]


def labelled(table: Table, label: str | None) -> pd.DataFrame:
    """The quantities, with this column's cells as the row labels."""
    headers = quantity_columns(table, label)
    values = np.array([table.fractions(name) for name in headers]).reshape(len(headers), len(table)).T
    if any(table.unit_used(name) == " in percent" for name in headers):
        is_all = all(table.unit_used(name) == " in percent" for name in headers)
        table.notes.append("in percent" if is_all else "partly in percent")
    written = pd.Index([table.headings.written[name] for name in headers], dtype=object)
    rows = pd.Index(table.text(label), dtype=object) if label else None
    return pd.DataFrame(values, rows, written)


def _is_headless(table: Table) -> bool:
    """Codes in a header come again as the rows' labels, or count."""
    first, *others = table.header
    kinds = set(map(kind_of, others))
    if not table.may_lack_header or not first or Kind.NUMBER not in kinds or kinds - {Kind.NUMBER, Kind.MISSING}:
        return False
    if kind_of(first) == Kind.TEXT:
        return not is_numbered(others) and not _mostly_among(table.spellings(table.names[0])[1], others)
    return len(table) < len(table.header) and not (len(others) > 1 and is_numbered(table.header))


def _mostly_among(labels: list[str], others: list[str]) -> bool:
    return 2 * (match_firms(labels, others) >= 0).sum() > min(len(labels), len(others))


def _label_column(table: Table, is_headless: bool) -> str | None:
    if text := next((name for name in table.names if table.kind(name) == Kind.TEXT), None):
        return text
    first, *others = table.names
    if len(table) == len(table.names) and table.header[0]:
        return None
    labels = table.spellings(first)[1]
    counts = len(labels) == len(table) > 1 and is_numbered(labels)
    is_named = not is_headless and (
        not table.header[0] or (len(labels) == len(table) and _mostly_among(labels, others))
    )
    return first if counts or is_named or len(table) > len(table.names) else None


def _of_pairs(table: Table) -> pd.DataFrame | None:
    """A row for each move: from, to, and its probability."""
    if len(table.names) != 3:
        return None
    start, end, value = table.names
    if not (_FROM.search(folded(start)) and _TO.search(folded(end)) and table.is_numeric(value)):
        return None
    moves = pd.Series(table.fractions(value), [table.text(start), table.text(end)])
    if (twice := moves.index.duplicated()).any():
        raise InputError(f"{table.where(int(twice.argmax()))} gives a move for the second time. Give one matrix alone.")
    table.facts["size"] = counted(len(moves), "move")
    rows = pd.unique(table.text(start))
    ends = dict.fromkeys(table.text(end))
    order = [*(label for label in rows if label in ends), *(label for label in ends if label not in rows)]
    return moves.unstack().reindex(pd.Index(rows, dtype=object), columns=pd.Index(order, dtype=object))
