"""The codes by which a panel's firms can be known, and the choice of those that join two panels."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd

from mcengine.tables.cells.kinds import Kind
from mcengine.tables.firms import match_firms
from mcengine.tables.joining.identity import spans_of, system_of
from mcengine.tables.panels import Panel

_COLUMNS_SEEN = 50


@dataclass(frozen=True)
class Code:
    """One way to call a panel's firms. Without a column, it is by the firms' own names or a part of them."""

    panel: Panel
    column: str | None
    names: list[str]
    is_recognised: bool = True

    @property
    def system(self) -> str | None:
        return system_of(self.panel, self.column or self.panel.firm_column)

    @property
    def described(self) -> str:
        column = self.column or self.panel.firm_column
        return repr(column) if column and not self.panel.table.has_named_firms else "the firms' names"

    @cached_property
    def spans(self) -> pd.DataFrame:
        """The first and last day on which each firm had each code, in order of the first."""
        return spans_of(self.panel, self.column)

    @property
    def is_one_to_one(self) -> bool:
        spans = self.spans
        return len(spans) == len(self.panel.firms) == spans.firm.nunique() == spans.code.nunique()

    def firms_among(self, other: "Code") -> int:
        """How many of the panel's firms the other code finds."""
        is_found = (match_firms(self.names, other.names) >= 0) & (np.array(self.names, object) != "")
        if self.column is None or not is_found.any():
            return int(is_found.sum())
        return self.spans.firm[is_found[self.spans.code]].nunique()


def codes_of(panel: Panel) -> list[Code]:
    """The firms' own names first; then other columns of codes, with a known heading, with none, or with any."""
    table, own = panel.table, Code(panel, None, panel.firms)
    if not panel.firm_column:
        return [own]
    known = table.headings.candidates("firm", unless_mapped=False)
    known = [name for name in known if name != panel.date_column and panel.names_firms(name)]
    texts = [name for name in table.names[:_COLUMNS_SEEN] if name not in known and table.kind(name) == Kind.TEXT]
    others = [
        Code(panel, name, table.spellings(name)[1], name in known or not table.headings.written[name])
        for name in known + texts
        if name not in (panel.firm_column, panel.date_column)
    ]
    shortened = [replace(own, names=without_shared_words(panel.firms))] if table.has_named_firms else []
    return [own, *shortened, *others]


def without_shared_words(names: list[str]) -> list[str]:
    """AIG_prices and BAC_prices are AIG and BAC."""
    if len(names) < 2:
        return names
    before, after = _shared_start(names), _shared_start([name[::-1] for name in names])
    return [name[before : len(name) - after] or name for name in names]


def _shared_start(texts: list[str]) -> int:
    """The length of the whole words that all texts begin with."""
    shared = takewhile(lambda pair: pair[0] == pair[1], zip(min(texts), max(texts), strict=False))
    return len(re.sub(r"[^-_. ]*$", "", "".join(letter for letter, _ in shared)))


def are_of_two_systems(one: Code, other: Code) -> bool:
    """A PERMNO equals some gvkey by chance."""
    return bool(one.system and other.system and one.system != other.system)


def joining_codes(ours: Panel, theirs: Panel) -> tuple[Code, Code]:
    """A permanent code that both have; or else the pair that finds most of our firms."""
    own = Code(ours, None, ours.firms), Code(theirs, None, theirs.firms)
    found = own[0].firms_among(own[1])
    is_chosen = [bool(found) and "firm" in panel.table.headings.mapped for panel in (ours, theirs)]
    if found == len(ours.firms) and not are_of_two_systems(*own):
        return own

    def merit(pair: tuple[Code, Code]) -> tuple[bool, bool, int]:
        one, other = pair
        count = one.firms_among(other) if one.is_recognised or other.is_recognised else 0
        if not (count and all(code.is_recognised or code.is_one_to_one for code in pair)):
            return False, False, 0
        return bool(one.system) and one.system == other.system, not are_of_two_systems(one, other), count

    mine, others = ([code] if chosen else codes_of(code.panel) for code, chosen in zip(own, is_chosen, strict=True))
    return max(((one, other) for one in mine for other in others), key=merit)
