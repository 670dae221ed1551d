"""A list of defaults: which firms, and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.firms import match_firms, same_label
from mcengine.tables.joining.codes import Code, codes_of
from mcengine.tables.joining.links import holders
from mcengine.tables.names import DATE, FIRM, spellings
from mcengine.tables.opening import open_table
from mcengine.tables.panels import Panel
from mcengine.tables.table import Table
from mcengine.tables.wording import agreeing, counted, listed

_DEFAULT_DATE = spellings(
    "default date, date of default, defaulted on, default on, bankruptcy date, filing date, date filed, "
    "bankruptcy filing date, failure date, fail date, event date, closing date, 违约日期"
)
KNOWN = {
    "firm": FIRM,
    "date": (*_DEFAULT_DATE, "date", *DATE),
    "defaulted": spellings("default, is default, default flag, in default, bankrupt, failed"),
}
_YES, _NO = ("1", "1.0", "true", "yes", "y", "t"), ("0", "0.0", "false", "no", "n", "f", "")
_MOST_DEFAULTS_OF_A_FIRM = 6


@dataclass(frozen=True)
class DefaultDays:
    days: np.ndarray
    """The first default of each firm that was asked for, or NaT."""
    strangers: list[str]
    """The defaulters that are none of those firms."""
    last_day: np.datetime64


class Defaults:
    """From a table source, or a mapping from firm to date. A firm with a blank date did not default."""

    def __init__(self, value: Any, folder: Path = Path()) -> None:
        if isinstance(value, Mapping) and "file" not in value:
            value = pd.Series(value, dtype=object)
        if isinstance(value, pd.Series):
            value = pd.DataFrame({"firm": value.index, "date": value.array})
        self.table = table = open_table(value, "defaults", folder, KNOWN)
        name = table.find("date") or _only_column(table, Kind.DATE, "date")
        self._date_column, self._days = name, table.dates(name)
        is_plain_date = "date" not in table.headings.mapped and not table.headings.is_spelled(name, _DEFAULT_DATE)
        may_have_flag = is_plain_date or "defaulted" in table.headings.mapped
        if flag := may_have_flag and table.headings.find("defaulted") != name and table.find("defaulted"):
            self._days[~_flags(table, flag)] = np.datetime64("NaT", "D")
        self._is_flagged = bool(flag)

    def first_days(self, firms: list[str], panel: Panel | None = None) -> DefaultDays:
        """With the firms' `panel`, its other codes may name them too."""
        table, dated = self.table, ~np.isnat(self._days)
        columns = table.headings.candidates("firm") or [_only_column(table, Kind.TEXT, "firm")]
        known = [code for code in codes_of(panel) if code.is_recognised] if panel and panel.firms else []
        ways = [(column, code) for code in (None, *known[1:]) for column in columns]

        def matches(way: tuple[str, Code | None]) -> int:
            return int((match_firms(way[1].names if way[1] else firms, table.spellings(way[0])[1]) >= 0).sum())

        column, code = max(ways, key=matches)
        codes, names = table.labels(table.use(column, "firm"), exact=self._are_apart(firms))
        if not self._is_flagged and len(names) == len(table):
            dated &= ~self._marked_as_survivors(dated)
        if code:
            codes, names = self._as_firms(codes, names, code)
        if "" in names and (blank := dated & (codes == names.index(""))).any():
            raise InputError(f"{table.where(int(blank.argmax()), column)} has a default but no firm. Fill it in.")
        by_firm = pd.Series(self._days[dated]).groupby(codes[dated])
        self._check_repeats(by_firm.nunique(), names)
        first = np.full(len(names) + 1, np.datetime64("NaT", "D"))
        first[by_firm.min().index] = by_firm.min()
        places = match_firms(firms, names)
        table.facts["firms"] = counted(by_firm.ngroups, "defaulted firm")
        strangers = [names[code] for code in np.setdiff1d(codes[dated], places)]
        last_day = self._days[~np.isnat(self._days)].max(initial=np.datetime64("1700-01-01"))
        return DefaultDays(first[places], strangers, last_day)

    @staticmethod
    def _are_apart(firms: list[str]) -> bool:
        """Whether some firms differ only in case or spacing."""
        return len(set(map(same_label, firms))) < len(firms)

    def _as_firms(self, codes: np.ndarray, names: list[str], code: Code) -> tuple[np.ndarray, list[str]]:
        """Each default belongs to the firm that was the last to take up its code by then."""
        spans, places, days = holders(code), match_firms(names, code.names), self._days.view(np.int64)
        firms = []
        for number, day in zip(codes, days, strict=True):
            held = spans.get(places[number], [])
            holder = next((one for one in reversed(held) if one.first <= day), held[0] if held else None)
            firms.append(code.panel.firms[holder.firm] if holder else names[number])
        merged, distinct = pd.factorize(np.array(firms, object))
        return merged, distinct.tolist()

    def _marked_as_survivors(self, dated: np.ndarray) -> np.ndarray:
        """With a row for each firm, a date beside a flag of 0 is when the firm was last seen."""
        table = self.table
        flag = next((one for one in table.headings.candidates("defaulted") if one != self._date_column), None)
        marked = dated & np.array([text.casefold() in _NO[:-1] for text in table.text(flag)] if flag else False)
        if marked.any():
            table.warn(
                f"{counted(marked.sum(), 'firm has', 'firms have')} a date, but {flag!r} says no default, so "
                f"{agreeing(marked.sum(), 'it counts as a survivor', 'they count as survivors')}."
            )
        return marked

    def _check_repeats(self, counts: pd.Series, names: list[str]) -> None:
        if self._is_flagged or not (counts > 1).any():
            return
        if counts.max() > _MOST_DEFAULTS_OF_A_FIRM:
            raise InputError(
                f"{self.table.name} has {counts.max():,} dates for {names[counts.idxmax()]}, so they are not dates "
                "of default. Name those in defaults.columns.date, or a 0/1 flag in defaults.columns.defaulted."
            )
        repeated = [names[code] for code in counts.index[counts > 1]]
        self.table.warn(f"only the first default counts for {listed(repeated)}.")


def _only_column(table: Table, kind: Kind, ours: str) -> str:
    names = [name for name in table.names if table.kind(name) == kind]
    if len(names) != 1:
        raise table.lacks(ours)
    return table.use(names[0], ours)


def _flags(table: Table, name: str) -> np.ndarray:
    codes, texts = table.labels(name)
    for code, text in enumerate(texts):
        if text.casefold() not in _YES + _NO:
            raise InputError(
                f"{table.where(int(np.argmax(codes == code)), name)}: {text!r} is not a flag. Write 1 or 0."
            )
    return np.array([text.casefold() in _YES for text in texts])[codes]
