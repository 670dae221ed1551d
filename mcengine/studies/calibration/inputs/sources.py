"""A scenario's tables, opened and matched firm by firm to the equity table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.studies.calibration.inputs.columns import KNOWN
from mcengine.tables import Table, open_table
from mcengine.tables.firms import listed, match_firms
from mcengine.tables.histories import UNDATED, History
from mcengine.tables.panels import Panel

_LONGEST_FRESH = np.timedelta64(550, "D")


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
        history = self.history.delayed(lag)
        found = history.latest(np.zeros_like(firm) if self.places is None else self.places[firm], day)
        if self.table and len(history):
            since = history.day[found]
            stale = (found >= 0) & (since != UNDATED) & (day - since > _LONGEST_FRESH)
            ended = stale & np.append(history.firm[1:] != history.firm[:-1], True)[found]
            if ended.any():
                self.table.warn(
                    f"{ended.sum():,} equity values take a last value that is over 18 months old, such as that of "
                    f"{since[ended][0] - np.timedelta64(lag, 'D')} on {day[ended].max()}. Add newer rows."
                )
        return history.between(found, day) if linear else history.at(found)


class Sources:
    """Opens each table once, and keeps them for their checksums and messages."""

    def __init__(self, equity: Any, folder: Path) -> None:
        self._folder = folder
        self.tables: dict[str, Table] = {}
        self.equity = self._open("equity", equity, ("equity", "price"))

    def _open(self, key: str, value: Any, subjects: Sequence[str]) -> Panel:
        self.tables[key] = open_table(value, key, self._folder, KNOWN, dated=True)
        return Panel(self.tables[key], subjects)

    def open(self, key: str, value: Any, subjects: Sequence[str]) -> Panel:
        """Where both tables have several kinds of firm code, this settles on a kind that they share."""
        panel = self._open(key, value, subjects)
        if panel.firms and self.equity.firms and not _overlap(self.equity, panel):
            ours = [self.equity] if len(self.tables) > 2 else _under_each_code(self.equity)
            pairs = ((one, other) for one in ours for other in _under_each_code(panel))
            self.equity, panel = next((pair for pair in pairs if _overlap(*pair)), (self.equity, panel))
            for one in (self.equity, panel):
                one.claim_firm_column()
        return panel

    def joined(self, panel: Panel, history: History) -> Joined:
        ours, theirs, table = self.equity, panel.firms, panel.table
        if panel is ours:
            return Joined(history, np.arange(max(len(ours.firms), 1)), table)
        is_nameless = not (ours.firms and theirs) or ours.is_wide or panel.is_wide
        if max(len(ours.firms), len(theirs)) <= 1 and is_nameless:
            return Joined(history, None, table)
        if not theirs or not ours.firms:
            nameless, other = (table, ours) if ours.firms else (ours.table, panel)
            raise nameless.lacks("firm", f", since {other.table.name} has several ({listed(other.firms, 3)})")
        places = match_firms(ours.firms, theirs)
        self._report_matches(panel, places)
        return Joined(history, places, table)

    def _report_matches(self, panel: Panel, places: np.ndarray) -> None:
        ours, table = self.equity, panel.table
        if (places < 0).all():
            raise InputError(
                f"{ours.table.name} ({listed(ours.firms, 3)}) and {table.name} ({listed(panel.firms, 3)}) have no "
                f"firm in common. Use the same codes in both, or name the columns in equity.columns and "
                f"{table.key}.columns."
            )
        pairs = [
            (firm, panel.firms[place] if place >= 0 else None) for firm, place in zip(ours.firms, places, strict=True)
        ]
        if absent := [firm for firm, other in pairs if other is None]:
            table.warn(f"it lacks {len(absent):,} firms of {ours.table.name}: {listed(absent)}.")
        if respelled := [f"{other} is {firm}" for firm, other in pairs if other not in (None, firm)]:
            table.warn(f"{len(respelled):,} firms are matched under another spelling: {listed(respelled, 3)}.")
        if spare := [panel.firms[place] for place in np.setdiff1d(np.arange(len(panel.firms)), places)]:
            table.notes.append(f"{len(spare):,} firms have no equity, and are not used ({listed(spare, 3)})")


def _overlap(one: Panel, other: Panel) -> bool:
    return bool((match_firms(one.firms, other.firms) >= 0).any())


def _under_each_code(panel: Panel) -> list[Panel]:
    return [panel, *(panel.with_firms_in(name) for name in panel.firm_columns()[1:])]
