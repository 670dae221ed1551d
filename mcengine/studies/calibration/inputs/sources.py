"""A scenario's tables, opened and matched firm by firm to the equity table."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mcengine.errors import InputError
from mcengine.studies.calibration.inputs.columns import KNOWN
from mcengine.tables import Table, open_table
from mcengine.tables.firms import match_firms, named_in, same_code
from mcengine.tables.histories import UNDATED, History
from mcengine.tables.joining.codes import Code, are_of_two_systems, joining_codes
from mcengine.tables.joining.identity import by_permanent_code, follow_in_time, is_permanent
from mcengine.tables.joining.links import Link
from mcengine.tables.names import Known
from mcengine.tables.panels import Panel
from mcengine.tables.source import TableSource
from mcengine.tables.wording import agreeing, counted, listed

_LONGEST_FRESH = np.timedelta64(550, "D")
_ROWS_A_BATCH = 2**18


def number_given(value: Any, key: str) -> float | None:
    """The value, if it is a number rather than a table."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    if not math.isfinite(value):
        raise InputError(f"{key} = {value}: it must be a finite number, or a table.")
    return float(value)


@dataclass(frozen=True)
class Joined:
    """A history that can be looked up by the equity table's firms."""

    history: History
    places: np.ndarray | None = None
    """Each of those firms in the history, or -1. None where one series serves all."""
    table: Table | None = None

    def values(self, firm: np.ndarray, day: np.ndarray, lag: int = 0, linear: bool = False) -> np.ndarray:
        """As last known on each day."""
        history, values = self.history.delayed(lag), np.empty(len(firm))
        is_last = np.append(history.firm[1:] != history.firm[:-1], True)
        stale, example = 0, ""
        for rows in (slice(start, start + _ROWS_A_BATCH) for start in range(0, len(firm), _ROWS_A_BATCH)):
            found = history.latest(
                np.zeros_like(firm[rows]) if self.places is None else self.places[firm[rows]], day[rows]
            )
            values[rows] = history.between(found, day[rows]) if linear else history.at(found)
            if self.table and len(history):
                since = history.day[found]
                ended = (found >= 0) & (since != UNDATED) & (day[rows] - since > _LONGEST_FRESH) & is_last[found]
                if ended.any() and not stale:
                    example = f"{since[ended][0] - np.timedelta64(lag, 'D')} on {day[rows][ended].max()}"
                stale += ended.sum()
        if self.table and stale:
            self.table.warn(
                f"{counted(stale, 'equity value takes', 'equity values take')} a last value that is over 18 months "
                f"old, such as that of {example}. Add newer rows."
            )
        return values


class Sources:
    """Opens each table once, and keeps them for their checksums and messages."""

    def __init__(self, equity: Any, folder: Path) -> None:
        self._folder = folder
        self.tables: dict[str, Table] = {}
        self._links: dict[str, Link] = {}
        self.equity = self._open("equity", equity, ("equity", "price"))
        self.equity.describe()
        table = self.equity.table
        if table.has_named_firms and self.equity.date_column and follow_in_time(self.equity):
            table.warn(
                f"{listed(self.equity.firms, 3)} are taken as firms, though no two share a date. If they are periods "
                "of one firm, give each a column of firms."
            )

    def is_file(self, text: str) -> bool:
        """Whether text that could be something else is meant as a path, if perhaps a wrong one."""
        return bool(re.search(r"[/\\*]|\.[a-zA-Z]\w+$", text)) or (self._folder / text[:200]).is_file()

    def _open(self, key: str, value: Any, subjects: Sequence[str], known: Known = KNOWN) -> Panel:
        if _is_by_firm(value):
            value = pd.DataFrame({"firm": list(value), key: list(value.values())})
        self.tables[key] = open_table(value, key, self._folder, known, dated=True)
        return by_permanent_code(Panel(self.tables[key], subjects))

    def open(
        self, key: str, value: Any, subjects: Sequence[str], may_rename: bool = False, known: Known = KNOWN
    ) -> Panel:
        """With the codes that join it to the equity table. If it `may_rename` the firms, they are called by those."""
        panel = self._open(key, value, subjects, known)
        if self._has_firms_as_headings(panel, subjects):
            panel = panel.as_wide()
        if panel.firms and self.equity.firms:
            panel = self._link(panel, may_rename)
        panel.describe()
        return panel

    def _has_firms_as_headings(self, panel: Panel, subjects: Sequence[str]) -> bool:
        """A column such as RF or F is the rate or the debt, unless it is one among the firms."""
        headings = panel.table.headings
        if panel.firm_column or headings.mapped.keys() & set(subjects) or len(names := panel.value_headings) < 2:
            return False
        firms = {names[place] for place in np.flatnonzero(match_firms(names, self.equity.firms) >= 0)}
        quantities = {name for ours in subjects for name in headings.candidates(ours)}
        return quantities <= firms and bool(firms - quantities or len(firms) == len(names))

    def _link(self, panel: Panel, may_rename: bool) -> Panel:
        ours, theirs = joining_codes(self.equity, panel)
        columns = [code.described for code in (theirs, ours)]
        if has_other_codes := bool(ours.column or theirs.column):
            panel.table.notes.append(f"{columns[0]} joins it to {columns[1]} of {self.equity.table.name}")
        if are_of_two_systems(ours, theirs):
            panel.table.warn(
                f"{columns[0]} and {columns[1]} of {self.equity.table.name} are different numberings, so firms may "
                "match by chance. Give both tables the same code."
            )
        # The first release turned to other codes only where no firm matched, and then called the firms by them.
        was_matched = bool((match_firms(self.equity.firms, panel.firms) >= 0).any())
        if may_rename and ours.column and self._is_better_label(ours, theirs):
            self.equity = self.equity.with_firms_in(ours.column)
            ours = Code(self.equity, None, self.equity.firms)
        if theirs.column and not is_permanent(panel):
            panel = panel.with_firms_in(theirs.column)
            theirs = Code(panel, None, panel.firms)
        for code in (ours, theirs):
            code.panel.table.mark_used(code.column)
        link = self._links[panel.table.key] = Link(ours, theirs)
        is_rejoined = bool(ours.column) or not link.is_plain or (was_matched and has_other_codes)
        panel.table.is_revised |= is_rejoined or any(
            same_code(one) != same_code(other) for one, other in link.respelled
        )
        return panel

    def _is_better_label(self, ours: Code, theirs: Code) -> bool:
        """The only code that both tables have is what their user calls the firms, if it means one firm throughout."""
        equity = self.equity
        if "firm" in equity.table.headings.mapped or not ours.is_recognised or "" in ours.names:
            return False
        return ours.is_one_to_one and not Code(equity, None, equity.firms).firms_among(theirs)

    def is_by_firm(self, rates: Panel) -> bool:
        """Files that are named after no firm and follow one another in time, such as one a year, are one series."""
        table, link = rates.table, self._links.get(rates.table.key)
        is_matched = bool(link and link.used.size)
        if len(rates.firms) == 1 < len(self.equity.firms) and is_matched:
            table.warn(f"it has rates only for {rates.firms[0]}, and they are taken for all firms.")
        if len(rates.firms) <= 1 or is_matched or not (table.has_named_firms and rates.date_column):
            return len(rates.firms) > 1
        return not follow_in_time(rates)

    def release(self) -> None:
        """Free the cells, which in a whole market take more memory than the numbers made of them."""
        for table in self.tables.values():
            table.release()
        del self.equity
        pa.default_memory_pool().release_unused()

    def firm_of_file(self, other: Panel | None) -> str | None:
        """The firm, among several of another table, that the name of an equity file with no firms stands for."""
        place = named_in(self.equity.table.own_firm, other.firms) if other and len(other.firms) > 1 else -1
        return other.firms[place] if other and place >= 0 else None

    def joined(self, panel: Panel, history: History) -> Joined:
        ours, theirs, table = self.equity, panel.firms, panel.table
        if panel is ours:
            return Joined(history, np.arange(max(len(ours.firms), 1)), table)
        is_nameless = not (ours.firms and theirs) or ours.is_wide or panel.is_wide
        if max(len(ours.firms), len(theirs)) <= 1 and is_nameless:
            return Joined(history, None, table)
        if not theirs or not ours.firms:
            return Joined(history, self._by_name_of_file(panel), table)
        link = self._links[table.key]
        self._report_matches(panel, link)
        if link.is_plain:
            return Joined(history, link.places, table)
        return Joined(link.relinked(history), np.arange(len(ours.firms)), table)

    def _by_name_of_file(self, panel: Panel) -> np.ndarray:
        ours = self.equity
        nameless, other = (panel.table, ours) if ours.firms else (ours.table, panel)
        if (place := named_in(nameless.own_firm, other.firms)) < 0:
            renamed = ", or call the file after its firm" if nameless.own_firm else ""
            several = f"{renamed}, since {other.table.name} has several ({listed(other.firms, 3)})"
            key = other.table.key
            items = f". If those are items and not firms, name the one to use in {key}.columns.{key}"
            raise nameless.lacks("firm", several + items * (other.is_wide and other is not ours))
        nameless.notes.append(f"it is the firm of its name, {other.firms[place]}")
        if not ours.firms:
            return np.array([place])
        places = np.where(np.arange(len(ours.firms)) == place, 0, -1)
        self._report_absent(panel, places)
        return places

    def without_equity(self, panel: Panel) -> list[str]:
        """The firms of a table that match none of the equity table's."""
        link = self._links.get(panel.table.key)
        return [panel.firms[place] for place in np.setdiff1d(np.arange(len(panel.firms)), link.used)] if link else []

    def _report_absent(self, panel: Panel, places: np.ndarray) -> None:
        if absent := [self.equity.firms[firm] for firm in np.flatnonzero(places < 0)]:
            panel.table.warn(f"it lacks {counted(len(absent), 'firm')} of {self.equity.table.name}: {listed(absent)}.")

    def _report_matches(self, panel: Panel, link: Link) -> None:
        ours, table = self.equity, panel.table
        if not link.used.size:
            raise InputError(
                f"{ours.table.name} ({listed(ours.firms, 3)}) and {table.name} ({listed(panel.firms, 3)}) have no "
                f"firm in common. Use the same codes in both, or name the columns in equity.columns and "
                f"{table.key}.columns."
            )
        self._report_absent(panel, link.places)
        if respelled := [f"{theirs} is {firm}" for theirs, firm in link.respelled]:
            firms_are = counted(len(respelled), "firm is", "firms are")
            table.warn(f"{firms_are} matched under another spelling: {listed(respelled, 3)}.")
        if spare := self.without_equity(panel):
            table.notes.append(
                f"{counted(len(spare), 'firm has', 'firms have')} no equity, and "
                f"{agreeing(len(spare), 'is', 'are')} not used ({listed(spare, 3)})"
            )


def _is_by_firm(value: Any) -> bool:
    """Whether a scenario's table gives a number for each firm, rather than a file and its settings."""
    if not isinstance(value, Mapping) or not value or value.keys() & TableSource.model_fields.keys():
        return False
    return all(isinstance(number, Real) and not isinstance(number, bool) for number in value.values())
