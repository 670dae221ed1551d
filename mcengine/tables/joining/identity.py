"""Which of a panel's codes tells its firms apart, and when each firm had each of the others."""

import numpy as np
import pandas as pd

from mcengine.tables.names import CODE_SYSTEMS, PERMANENT, stem
from mcengine.tables.panels import Panel
from mcengine.tables.wording import listed


def system_of(panel: Panel, name: str | None) -> str | None:
    """Whose numbering a column of codes is, if its heading says."""
    return CODE_SYSTEMS.get(stem(panel.table.headings.written[name])) if name else None


def is_permanent(panel: Panel) -> bool:
    """Whether the firms are told by a code that they keep for life, or by the user's own choice."""
    headings, name = panel.table.headings, panel.firm_column
    return bool(name and ("firm" in headings.mapped or headings.is_spelled(name, PERMANENT)))


def by_permanent_code(panel: Panel) -> Panel:
    """Under a permanent code, if tickers or names would splice or split its firms."""
    table, column = panel.table, panel.firm_column
    codes = [name for name in panel.firm_columns() if table.headings.is_spelled(name, PERMANENT)]
    if is_permanent(panel) or not (column and codes and panel.date_column):
        return panel
    spans = spans_of(panel, codes[0])
    # Two classes of shares have one CIK at the same time, and two listings one ticker.
    by_code = spans.groupby("code")
    is_shared = (spans["first"] <= by_code["last"].shift()).any()
    is_same = len(spans) == spans.firm.nunique() == spans.code.nunique()
    if is_same or is_shared or "" in table.spellings(codes[0])[1]:
        return panel
    table.is_revised = True
    changed = spans.firm[spans.firm.duplicated(keep=False) | spans.code.duplicated(keep=False)].unique()
    table.warn(
        f"firms are told apart by {codes[0]!r}, since some {column!r} changed or was used again: "
        f"{listed([panel.firms[firm] for firm in changed])}. "
        f"To go by that, set {table.key}.columns.firm = {column!r}."
    )
    return panel.with_firms_in(codes[0])


def spans_of(panel: Panel, column: str | None) -> pd.DataFrame:
    """The first and last day, from 1970, on which each firm has each of a column's spellings; or its own name."""
    if panel.is_wide:
        firms, days = np.arange(len(panel.firms)), panel.days[~np.isnat(panel.days)].view(np.int64)
        return pd.DataFrame({"firm": firms, "code": firms, "first": days.min(), "last": days.max()})
    firm, is_dated = panel.firm_of_row, ~np.isnat(panel.days)
    code, texts = panel.table.spellings(column) if column else (firm, panel.firms)
    rows = is_dated & (firm >= 0) & (code != (texts.index("") if "" in texts else -1))
    firm, code, days = (one if rows.all() else one[rows] for one in (firm, code, panel.days.view(np.int64)))
    starts = np.flatnonzero(np.append(True, (firm[1:] != firm[:-1]) | (code[1:] != code[:-1]))[: len(firm)])
    ends = {"first": np.minimum.reduceat(days, starts), "last": np.maximum.reduceat(days, starts)}
    runs = pd.DataFrame({"firm": firm[starts], "code": code[starts], **ends})
    spans = runs.groupby(["firm", "code"], as_index=False).agg({"first": "min", "last": "max"})
    return spans.sort_values("first", kind="stable", ignore_index=True)


def follow_in_time(panel: Panel) -> bool:
    """Whether each firm's dates begin after those of another end, as in a file for each year."""
    spans = spans_of(panel, None)
    return len(spans) > 1 and bool((spans["first"] > spans["last"].shift())[1:].all())
