"""Each firm's parent, whose default is its own too."""

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.losses.families import NO_PARENT
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.identity import is_unnamed
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables import Table
from mcengine.tables.contents import quoted
from mcengine.tables.firms import counted, match_firms
from mcengine.tables.names import spellings

MAX_GENERATIONS = 100
_HEADINGS = spellings(
    "parent, parent id, parent name, parent firm, parent company, immediate parent, direct parent, ultimate parent, "
    "ultimate parent id, ultimate parent name"
)


def parent_column(scenario: Scenario, table: Table) -> str | None:
    """The heading that the scenario means. Without the key a column is only pointed out, as books had it before."""
    if isinstance(scenario.parent, str):
        return scenario.parent
    found = (name for one in _HEADINGS for name in table.names if table.headings.is_spelled(name, [one]))
    header = next(found, None)
    if scenario.parent and header is None:
        raise InputError(f'parent = true needs a column of parents in {table.name}. Name it: parent = "NAME".')
    if scenario.parent is None and header and not is_unnamed(table.spellings(header)[1]).all():
        table.warn(
            f"column {header!r} spreads no default, so subsidiaries can outlive their parents. Set parent = "
            f"{quoted(header)} for a firm to default with its parent, or parent = false if that is not meant."
        )
    return header if scenario.parent else None


def read_parents(holdings: Holdings, name: str | None) -> np.ndarray:
    """Over firms. A firm that names itself has none."""
    firms = np.arange(len(holdings.firms))
    if name is None:
        return np.full(len(firms), NO_PARENT)
    header, table = holdings.header(name, "parent"), holdings.table
    codes, texts = table.labels(table.use(header, "parent"))
    places = pd.Index(holdings.firms, dtype=object).get_indexer_for(texts)
    if len(loose := np.flatnonzero((places < 0) & ~is_unnamed(texts))):
        places[loose] = match_firms([texts[place] for place in loose], holdings.firms)
    if (unknown := np.isin(codes, loose[places[loose] < 0])).any():
        nearest = suggest(texts[codes[unknown.argmax()]], holdings.firms)
        fix = "If you lend it nothing, add a row for it with its PD and an exposure of 0; or leave the cell blank"
        holdings.refuse(unknown, header, f"that parent is no firm of the holdings. {nearest} {fix}")
    by_row = np.where(
        (places[codes] < 0) | (places[codes] == holdings.firm_of_row),
        "",
        np.array(holdings.firms, object)[places[codes]],
    )
    parents = pd.Index(holdings.firms, dtype=object).get_indexer_for(holdings.of_firms(by_row, header))
    _refuse_circles(holdings, header, parents)
    if count := int((parents != NO_PARENT).sum()):
        table.notes.append(f"a parent's default spreads to {counted(count, 'firm')}")
    else:
        table.warn(f"parent is not used, as column {header!r} gives no firm another as its parent.")
    return parents


def _refuse_circles(holdings: Holdings, header: str, parents: np.ndarray) -> None:
    above = np.unique(parents[parents != NO_PARENT])
    for _ in range(MAX_GENERATIONS):
        above = np.unique(parents[above][parents[above] != NO_PARENT])
    if not len(above):
        return
    seen, firm = dict[int, int](), int(above[0])
    while firm != NO_PARENT and firm not in seen:
        seen[firm], firm = len(seen), int(parents[firm])
    if firm == NO_PARENT:
        raise InputError(
            f"{holdings.table.name}: {holdings.firms[above[0]]!r} has over {MAX_GENERATIONS} generations of "
            "subsidiaries, which is the limit. Name their ultimate parent."
        )
    circle = [repr(holdings.firms[one]) for one in list(seen)[seen[firm] :]]
    names = " -> ".join([*circle[:8], *["..."] * (len(circle) > 8), circle[0]])
    raise InputError(
        f"{holdings.table.name}, column {header!r}: the parents run in a circle, {names}. Leave the parent of the "
        "topmost firm blank."
    )
