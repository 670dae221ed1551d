"""Each firm's parent, whose default is its own too."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.losses.families import NO_PARENT
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.identity import is_unnamed
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables import Table
from mcengine.tables.contents import quoted
from mcengine.tables.firms import match_firms
from mcengine.tables.names import spellings
from mcengine.tables.wording import counted

MAX_GENERATIONS = 100
_HEADINGS = spellings(
    "parent, parent id, parent name, parent firm, parent company, immediate parent, direct parent, ultimate parent, "
    "ultimate parent id, ultimate parent name"
)


def parent_column(scenario: Scenario, table: Table) -> str | None:
    """The heading that the scenario names, or else one that is recognised."""
    if isinstance(scenario.parent, str) or scenario.parent is False:
        return scenario.parent or None
    found = (name for one in _HEADINGS for name in table.names if table.headings.is_spelled(name, [one]))
    header = next(found, None)
    if scenario.parent and header is None:
        raise InputError(f'parent = true needs a column of parents in {table.name}. Name it: parent = "NAME".')
    return header


def read_parents(scenario: Scenario, holdings: Holdings, name: str | None, may_be_label: bool) -> np.ndarray:
    """Over firms. With `may_be_label`, a column that no key asks for is passed over if it cannot serve."""
    table, nobody = holdings.table, np.full(len(holdings.firms), NO_PARENT)
    if name is None:
        return nobody
    header, is_asked = holdings.header(name, "parent"), scenario.parent is not None
    if not is_asked and (_has_other_role(scenario, holdings, header) or is_unnamed(table.spellings(header)[1]).all()):
        return nobody
    if not is_asked and may_be_label and (reason := _obstacle(scenario, holdings, header)):
        table.warn(
            f"column {header!r} spreads no default, so subsidiaries can outlive their parents. {reason} Set parent = "
            f"{quoted(header)} for a firm to default with its parent, or parent = false if that is not meant."
        )
        return nobody
    try:
        parents = _parents(holdings, header, len(table))
    except InputError as error:
        raise InputError(f"{error} If no default should spread, set parent = false.") from None
    if not (count := int((parents != NO_PARENT).sum())):
        table.warn(f"parent is not used, as column {header!r} gives no firm another as its parent.")
        return nobody
    table.use(header, "parent")
    table.notes.append(f"a parent's default spreads to {counted(count, 'firm')}")
    if not is_asked:
        table.warn(
            f"column {header!r} gives {counted(count, 'firm')} a parent, and a parent's default is its "
            "subsidiaries' too. Set parent = false if no default should spread, or parent = true to end this warning."
        )
    return parents


def _has_other_role(scenario: Scenario, holdings: Holdings, header: str) -> bool:
    """It names the firms themselves, or holds their loadings or correlations."""
    correlations = isinstance(scenario.asset_correlation, str) and holdings.table.column(scenario.asset_correlation)
    return header in (holdings.firm_header, correlations) or holdings.is_loading(header)


def _obstacle(scenario: Scenario, holdings: Holdings, header: str) -> str:
    """Why the column is a mere label. Only the base's loans count, as no stress may change the base."""
    table = holdings.table
    groupings = map(table.column, [*filter(None, [scenario.sector]), *(scenario.group_by or ())])
    if header in (*groupings, *table.headings.candidates("sector")):
        return "The scenario groups the loans by it."
    codes, texts = table.spellings(header)
    named = [texts[code] for code in np.intersect1d(codes[: holdings.own_rows], np.flatnonzero(~is_unnamed(texts)))]
    if named and (holdings.firm_header is None or (_places(named, holdings.firms) < 0).all()):
        return "It names no firm of the holdings, and each parent needs a row."
    try:
        _parents(holdings, header, holdings.own_rows)
    except InputError as error:
        return f"It would be refused: {error}"
    return ""


def _places(texts: Sequence[str], firms: Sequence[str]) -> np.ndarray:
    places = pd.Index(firms, dtype=object).get_indexer_for(texts)
    if len(loose := np.flatnonzero((places < 0) & ~is_unnamed(texts))):
        places[loose] = match_firms([texts[place] for place in loose.tolist()], firms)
    return places


def _parents(holdings: Holdings, header: str, rows: int) -> np.ndarray:
    """As the first so many rows give them. A firm that names itself has none."""
    codes, texts = holdings.table.labels(header)
    is_named = ~is_unnamed(texts)[codes] & (np.arange(len(codes)) < rows)
    firms = holdings.firms[: holdings.firm_of_row[:rows].max() + 1]
    places = _places(texts, firms)[codes]
    if (unknown := is_named & (places < 0)).any():
        nearest = suggest(texts[codes[unknown.argmax()]], firms)
        fix = "If you lend it nothing, add a row for it with its PD and an exposure of 0; or leave the cell blank"
        holdings.refuse(unknown, header, f"that parent is no firm of the holdings. {nearest} {fix}")
    by_row = np.where(is_named & (places != holdings.firm_of_row), np.array(holdings.firms, object)[places], "")
    parents = pd.Index(holdings.firms, dtype=object).get_indexer_for(holdings.of_firms(by_row, header))
    _refuse_circles(holdings, header, parents)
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
