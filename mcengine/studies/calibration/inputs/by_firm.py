"""Settings that may differ by firm and by date: the payout, fixed parameters, and the groups that are pooled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.studies.calibration.inputs.columns import GROUPS, KNOWN
from mcengine.studies.calibration.inputs.sources import Joined, Sources
from mcengine.tables.histories import History
from mcengine.tables.panels import Panel
from mcengine.tables.source import TableSource
from mcengine.tables.wording import listed

_MONEY = ("barrier", "reference_asset")


@dataclass(frozen=True)
class ByFirm:
    """Reads such a setting onto the market's rows, with NaN where a firm has no value."""

    sources: Sources
    firm: np.ndarray
    day: np.ndarray
    beside: list[Panel]
    """The tables that are open already, whose columns a setting may name."""
    has_debt: np.ndarray
    """No fit ends on any other row, such as one before the first balance sheet."""

    def numbers(self, key: str, name: str, value: Any) -> np.ndarray:
        """From a table, or a mapping by firm. Values out of range are left to spoil their own fits."""
        return self._column(self._open(key, name, value, KNOWN.get(name, ())), name)

    def payout_beside(self) -> np.ndarray | None:
        """A column of that name is mostly a share of earnings or of equity, so it counts only if it is named."""
        for panel in self.beside:
            table = panel.table
            if "payout" in table.headings.mapped:
                return self._column(panel, "payout")
            if not panel.is_wide and (names := table.headings.candidates("payout")):
                table.warn(
                    f"column {names[0]!r} is not used. If it is the share of the assets that is paid out a year, set "
                    f"{table.key}.columns.payout = {names[0]!r}; payout = 0 ends this warning."
                )
        return None

    def _column(self, panel: Panel, ours: str) -> np.ndarray:
        table = panel.table
        read = table.money if ours in _MONEY else table.fractions
        if panel.is_wide:
            return self._on_rows(panel, panel.wide_history(ours, read))
        name = table.use(panel.find(ours) or panel.only_series() or table.require(ours), ours)
        scale = None if panel in self.beside else table.scale
        return self._on_rows(panel, panel.history(name, read(name, scale=scale)))

    def groups(self, key: str, value: Any) -> np.ndarray:
        """A whole number for each group, from true, a column's name, a table, or a mapping by firm."""
        if value is True:
            return np.broadcast_to(0, len(self.firm))
        panel, name = self._groups_column(key, value)
        codes, labels = panel.table.labels(panel.table.use(name, "pool"))
        numbered = np.where(np.array(labels, object) == "", np.nan, np.arange(len(labels)))
        groups = self._on_rows(panel, panel.history(name, numbered[codes]))
        alone = np.isnan(groups)
        if (lacking := np.unique(self.firm[alone & self.has_debt])).size and (firms := self.sources.equity.firms):
            names = listed([firms[place] for place in lacking])
            panel.table.warn(f"there is no group for {names} on some or all dates, where each is fitted alone.")
        return np.where(alone, len(labels) + self.firm, groups).astype(np.int64)

    def _groups_column(self, key: str, value: Any) -> tuple[Panel, str]:
        if isinstance(value, str):
            long = [panel for panel in self.beside if not panel.is_wide]
            for panel in long:
                if name := panel.table.column(value):
                    return panel, name
            if not self.sources.is_file(value):
                fix = suggest(value, [name for panel in long for name in panel.table.names]) if long else ""
                raise InputError(
                    f"{key} = {value!r} is no column of equity or debt, and no file. Give true for one pool. {fix}"
                )
        panel = self._open(key, "pool", value, GROUPS)
        others = [name for name in panel.table.names if name not in (panel.firm_column, panel.date_column)]
        if not panel.firm_column:
            raise panel.table.lacks("firm")
        return panel, panel.find("pool") or (others[0] if len(others) == 1 else panel.table.require("pool"))

    def _open(self, key: str, name: str, value: Any, spellings: Any) -> Panel:
        if isinstance(value, Mapping) and value and not value.keys() & TableSource.model_fields.keys():
            value = pd.DataFrame({"firm": list(value), name: list(value.values())})
        elif isinstance(value, pd.Series) and value.index.nlevels == 1 and value.index.dtype.kind != "M":
            value = pd.DataFrame({"firm": value.index, name: value.to_numpy()})
        known = {"firm": KNOWN["firm"], "date": KNOWN["date"], name: spellings}
        panel = self.sources.open(key, value, (name,), known=known)
        if not (panel.firms or panel.date_column):
            raise panel.table.lacks("firm")
        if unknown := self.sources.without_equity(panel):
            panel.table.warn(f"{listed(unknown)}: equity has no such firm, so its {name} is not used.")
        return panel

    def _on_rows(self, panel: Panel, history: History) -> np.ndarray:
        """Such a setting does not go stale as a balance sheet does."""
        is_by_firm = bool(panel.firms) or panel in self.beside
        joined = self.sources.joined(panel, history) if is_by_firm else Joined(history)
        return replace(joined, table=None).values(self.firm, self.day)
