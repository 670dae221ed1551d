"""Every input on each firm's own days: what the fits are made from."""

import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.estimators.sample import weekday_steps
from mcengine.studies.calibration.inputs import quantities
from mcengine.studies.calibration.inputs.banks import bank_inputs
from mcengine.studies.calibration.inputs.by_firm import ByFirm
from mcengine.studies.calibration.inputs.sources import Joined, Sources, number_given
from mcengine.studies.calibration.inputs.unused import unused_debt_keys
from mcengine.studies.calibration.scenario import Scenario
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.histories import UNDATED, History, keys_of
from mcengine.tables.panels import Panel
from mcengine.tables.wording import agreeing, counted, listed

_SUSPICIOUS_REPEATS = 10
_DAYS_A_YEAR = 365.25
_ROWS_A_BATCH = 2**18
_END_OF_TIME = np.datetime64("2300-01-01")


@dataclass(frozen=True)
class Market:
    """Rows are sorted by firm and then day. A snapshot with no dates has the day UNDATED."""

    firms: list[str]
    firm: np.ndarray
    day: np.ndarray
    inputs: dict[str, np.ndarray]
    """equity, debt, rate and maturity; then step for series, or equity_volatility; and perhaps drift, payout, shares
    and the inputs of banks."""
    reported_debt: np.ndarray | None = None
    """As the last balance sheet has it, where `debt` is interpolated."""

    @property
    def is_snapshot(self) -> bool:
        return "equity_volatility" in self.inputs

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each firm's rows begin, and where the last one's end."""
        return np.searchsorted(self.firm, np.arange(len(self.firms) + 1))

    @property
    def keys(self) -> np.ndarray:
        return keys_of(self.firm, self.day)

    def describe(self, row: int) -> str:
        return self.firms[self.firm[row]] + ("" if self.day[row] == UNDATED else f" on {self.day[row]}")


class MarketReader:
    def __init__(self, scenario: Scenario, sources: Sources, is_snapshot: bool) -> None:
        self._scenario, self._sources, self._is_snapshot = scenario, sources, is_snapshot
        self._sheets = self._panel_of("debt", quantities.DEBT_COLUMNS, may_rename=True)
        self._counts = self._panel_of("shares", ("shares",), may_rename=self._sheets is None)
        self._own = sources.equity
        self._share_counts: History | None = None
        self.warnings: list[str] = []
        self._named = sources.firm_of_file(self._sheets) or sources.firm_of_file(self._counts)
        is_one_named_row = self._named and len(self._own.table) == 1
        if is_snapshot and not (self._own.firms or self._own.date_column or is_one_named_row):
            self._own.number_rows()
            self._own.describe()

    def _panel_of(self, key: str, subjects: tuple[str, ...], may_rename: bool = False) -> Panel | None:
        """The table under a key, if one is given."""
        value = getattr(self._scenario, key)
        if value is None or number_given(value, key) is not None:
            return None
        return self._sources.open(key, value, subjects, may_rename)

    def read(self, shares: bool = False, banks: bool = False) -> Market:
        """With the count of `shares`, if it is known, and the inputs of `banks`, where these are asked for."""
        firms = self._own.firms or self._name_of_the_firm()
        equity = self._traded(self._equity(), firms)
        firm, day = equity.firm, self._days_of(equity)
        is_linear = self._scenario.interpolation == "linear"
        inputs = {"equity": equity.value, "debt": self._debt(firm, day, is_linear), "rate": self._rate(firm, day)}
        inputs["maturity"] = self._maturity(firm, day)
        if self._is_snapshot:
            inputs["equity_volatility"] = quantities.equity_volatilities(self._own).on(firm, equity.day)
        else:
            periods = self._scenario.periods_per_year
            inputs["step"] = _constant(firm, 1 / periods) if periods else _steps(equity)
        if self._scenario.drift is None and (name := self._own.find("drift")):
            drifts = self._own.history(name, self._own.table.fractions(name, doubt_above=2.0)).on(firm, equity.day)
            inputs["drift"] = np.where(np.isnan(drifts), np.nan_to_num(inputs["rate"]), drifts)
        beside = [panel for panel in (self._own, self._sheets) if panel]
        self.by_firm = ByFirm(self._sources, firm, day, beside, ~np.isnan(inputs["debt"]))
        if (payout := self._payout(firm)) is not None:
            inputs["payout"] = payout
        if shares and not self._is_snapshot and (counts := self._share_counts or self._counts_beside()):
            inputs["shares"] = counts.on(firm, day)
        if banks:
            inputs |= self._bank_inputs(firm, day, inputs["debt"], is_linear)
        self.warnings += unused_debt_keys(self._scenario, self._own, self._sheets or self._own, banks)
        reported = self._debt(firm, day, linear=False) if is_linear else None
        return Market(firms, firm, day if self._scenario.dates else equity.day, inputs, reported)

    def _name_of_the_firm(self) -> list[str]:
        if self._sheets and self._sheets.firm_column and len(self._sheets.firms) == 1:
            return self._sheets.firms
        return [self._named or "firm"]

    def _days_of(self, equity: History) -> np.ndarray:
        """A snapshot with no dates is of the scenario's date, or else takes the newest of everything."""
        if self._own.date_column:
            return equity.day
        dates = self._scenario.dates
        if self._scenario.every or len(dates or ()) > 1:
            raise self._own.table.lacks("date", ", or leave out every and give at most one date")
        return np.full(len(equity), np.datetime64(dates[0]) if dates else _END_OF_TIME)

    def _as_of(self, panel: Panel, history: History, firm: np.ndarray, day: np.ndarray, **how: Any) -> np.ndarray:
        return self._dated(self._sources.joined(panel, history)).values(firm, day, **how)

    def _dated(self, joined: Joined) -> Joined:
        """Without dates of our own, no value can be told to be stale."""
        return joined if self._own.date_column else replace(joined, table=None)

    def _equity(self) -> History:
        scenario, own = self._scenario, self._own
        if scenario.shares is None and not quantities.holds_prices(own):
            return quantities.money(own, "equity")
        prices = quantities.prices(own)
        counts = self._shares(prices)
        values = prices.value * counts
        if isinstance(counts, np.ndarray):
            self._share_counts = History(prices.firm, prices.day, counts)
        if not (unknown := np.isnan(values)).any():
            return History(prices.firm, prices.day, values)
        own.table.left_out["with no count of shares"] = count = int(unknown.sum())
        own.table.warn(
            f"{counted(count, 'price has', 'prices have')} no count of shares on or before "
            f"{agreeing(count, 'its date, and is', 'their date, and are')} left out."
        )
        return History(prices.firm, prices.day, values).take(np.flatnonzero(~unknown))

    def _shares(self, prices: History) -> np.ndarray | float:
        own = self._own
        if (count := number_given(self._scenario.shares, "shares")) is not None:
            return _checked("shares", count, count > 0, "above 0")
        beside = (panel for panel in (own, self._sheets) if panel and panel.find("shares"))
        panel = self._counts or next(beside, None)
        if panel is None:
            raise own.table.lacks(
                "shares",
                f", or give shares as a number or a table. If {own.find('price')!r} is the whole market "
                "value, name it in equity.columns.equity",
            )
        # The equity table's scale is in the prices already, and the product is scaled once.
        once = 1 if own.table.scale and panel.table.key != "shares" else None
        lag = self._scenario.reporting_lag if panel is self._sheets else 0
        return self._as_of(panel, quantities.money(panel, "shares", once), prices.firm, self._days_of(prices), lag=lag)

    def _counts_beside(self) -> History | None:
        """Counts on the rows of market values. Those of a balance sheet would change on other days than the values."""
        own = self._own
        if self._scenario.shares is not None or own.is_wide:
            return None
        try:
            counts = quantities.money(own, "shares", 1) if own.find("shares") else None
        except InputError as error:
            self.warnings.append(f"New shares count as a return, since their count cannot be read. {error}")
            return None
        return counts and counts.take(np.flatnonzero(counts.value > 0))

    def _payout(self, firm: np.ndarray) -> np.ndarray | None:
        given = self._scenario.payout
        if (share := number_given(given, "payout")) is not None:
            return _constant(firm, _checked("payout", share, 0 <= share <= 1, "from 0 to 1: 2% of the assets is 0.02"))
        if given is not None:
            return self.by_firm.numbers("payout", "payout", given)
        return self.by_firm.payout_beside()

    def _traded(self, equity: History, firms: list[str]) -> History:
        """Without the days on which there was no market value."""
        table = self._own.table
        if (zero := equity.value == 0).any():
            names = [firms[place] for place in np.unique(equity.firm[zero])]
            table.left_out["with a value of 0"] = int(zero.sum())
            zeros = counted(zero.sum(), "equity value of 0 counts", "equity values of 0 count")
            table.warn(f"{zeros} as missing, for {listed(names)}.")
            equity = equity.take(np.flatnonzero(~zero))
        if not len(equity):
            raise InputError(
                f"{table.name} has no equity values. Check equity.columns, and the count of shares if any."
            )
        if self._is_snapshot:
            return equity
        equity = self._without_suspensions(equity, firms)
        if self._scenario.periods_per_year is None and (weekend := _steps(equity) == 0).any():
            table.left_out["on weekends"] = int(weekend.sum())
            table.warn(
                f"{counted(weekend.sum(), 'value falls', 'values fall')} on a weekend, and "
                f"{agreeing(weekend.sum(), 'is', 'are')} left out, as time is counted in weekdays. The first is on "
                f"{equity.day[weekend].min()}. To count every row as one period, set periods_per_year."
            )
            equity = equity.take(np.flatnonzero(~weekend))
        return equity

    def _without_suspensions(self, equity: History, firms: list[str]) -> History:
        repeats = np.flatnonzero((equity.value[1:] == equity.value[:-1]) & (equity.firm[1:] == equity.firm[:-1])) + 1
        run = np.cumsum(np.diff(repeats, prepend=-1) > 1)
        least = self._scenario.suspended_after
        suspended = np.zeros(len(equity), bool)
        suspended[repeats[np.bincount(run)[run] >= (least or _SUSPICIOUS_REPEATS)]] = True
        if not suspended.any():
            return equity
        names = listed([firms[place] for place in np.unique(equity.firm[suspended])])
        if least:
            said = counted(
                suspended.sum(), "repeated value counts as a suspended day", "repeated values count as suspended days"
            )
            self._own.table.notes.append(f"{said} ({names})")
            return equity.take(np.flatnonzero(~suspended))
        self._own.table.warn(
            f"equity stands still for {_SUSPICIOUS_REPEATS} rows or more for {names}, which lowers volatility. If "
            f"trading was suspended, set suspended_after = {_SUSPICIOUS_REPEATS} to treat such days as missing."
        )
        return equity

    def _debt(self, firm: np.ndarray, day: np.ndarray, linear: bool) -> np.ndarray:
        scenario = self._scenario
        share = 1.0 if scenario.liabilities_share is None else scenario.liabilities_share
        if (amount := number_given(scenario.debt, "debt")) is not None:
            if not isinstance(scenario.book_equity, str | os.PathLike):
                _ = self._book  # unlike a path, a DataFrame has no place in the stored scenario until it is opened
            return _constant(firm, share * _checked("debt", amount, amount >= 0, "0 or more"))
        panel = self._sheets or self._own
        if panel.is_wide and panel is self._own:
            raise InputError(f"debt is missing, and {panel.table.name} has only equity. Give debt (--debt) as a table.")
        how = {"lag": scenario.reporting_lag, "linear": linear}
        debt = self._as_of(panel, quantities.default_point(panel, scenario), firm, day, **how)
        if self._book and scenario.default_point == "short_long":
            panel.table.is_revised = True  # the first release subtracted it from that debt too
        elif self._book:
            debt -= self._book_equity(firm, day, **how)
        if share != 1:
            panel.table.notes.append(f"the default point is {share:g} of liabilities")
        debt *= share
        return debt

    @cached_property
    def _book(self) -> Panel | None:
        return self._panel_of("book_equity", ("book_equity", "equity"))

    def _book_equity(self, firm: np.ndarray, day: np.ndarray, **how: Any) -> np.ndarray | None:
        if (book := self._book) is None:
            return None
        ours = "book_equity" if book.is_wide or book.find("book_equity") else "equity"
        return self._as_of(book, quantities.money(book, ours), firm, day, **how)

    def _bank_inputs(self, firm: np.ndarray, day: np.ndarray, debt: np.ndarray, linear: bool) -> dict[str, np.ndarray]:
        panel, lag = self._sheets or self._own, self._scenario.reporting_lag
        daily = partial(self._as_of, panel, firm=firm, day=day, lag=lag, linear=linear)
        return bank_inputs(panel, self._scenario, daily, debt, self._book_equity(firm, day, lag=lag, linear=linear))

    def _rate(self, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
        if (rate := number_given(self._scenario.rate, "rate")) is not None:
            return _constant(firm, _checked("rate", rate, abs(rate) < 1, f"a fraction: {rate:g}% is {rate / 100:g}"))
        beside = (panel for panel in (self._own, self._sheets) if panel and panel.find("rate"))
        panel = self._panel_of("rate", ("rate",)) or next(beside, None)
        if panel is None:
            raise InputError(
                "rate is missing, and no table has a column for it. Give rate (--rate) as a number such as 0.03, "
                "or as a table; or name the column in equity.columns.rate."
            )
        is_by_firm = self._sources.is_by_firm(panel)
        history = quantities.rates(panel, is_by_firm)
        if is_by_firm or panel is self._own:
            return self._as_of(panel, history, firm, day)
        return self._dated(Joined(history, None, panel.table)).values(firm, day)

    def _maturity(self, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
        years = number_given(self._scenario.maturity, "maturity")
        beside = (one for one in (self._own, self._sheets) if one and quantities.gives_maturity(one))
        panel = None if years is not None else self._panel_of("maturity", ("maturity",)) or next(beside, None)
        if panel is None:
            years = 1.0 if years is None else years
            return _constant(firm, _checked("maturity", years, 0 < years <= 1000, "in years, above 0 and at most 1000"))
        if (name := panel.find("maturity")) and panel.table.kind(name) == Kind.DATE:
            return self._years_until(panel, name, firm, day)
        history = quantities.years_left(panel)
        return self._as_of(panel, history, firm, day) if panel.firms else Joined(history).values(firm, day)

    def _years_until(self, panel: Panel, name: str, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
        table, dates = panel.table, panel.table.dates(name)
        if not (self._own.date_column or self._scenario.dates):
            raise InputError(
                f"{table.name} gives maturity as dates, and equity has no date to count from. Set dates (--date)."
            )
        history = panel.history(name, np.where(np.isnat(dates), np.nan, dates.view(np.int64)))
        due = self._as_of(panel, history, firm, day) if panel.firms else Joined(history).values(firm, day)
        years = (due - day.view(np.int64)) / _DAYS_A_YEAR
        table.notes.append(f"maturity is the years until {name!r}")
        if (past := years <= 0).any():
            table.warn(
                f"{counted(past.sum(), 'equity value is', 'equity values are')} from on or after the date in {name!r}, "
                f"and {agreeing(past.sum(), 'has', 'have')} no maturity."
            )
        return np.where(past, np.nan, years)


def _checked(key: str, value: float, is_right: bool, rule: str) -> float:
    if not is_right:
        raise InputError(f"{key} = {value:g}: it must be {rule}.")
    return value


def _steps(equity: History) -> np.ndarray:
    """Years since each firm's previous row. Its first row has no use for one, and gets a year."""
    steps = np.ones(len(equity))
    for start in range(0, len(equity), _ROWS_A_BATCH):
        rows = slice(start, start + _ROWS_A_BATCH + 1)
        steps[rows][1:] = np.where(np.diff(equity.firm[rows]) == 0, weekday_steps(equity.day[rows])[1:], 1.0)
    return steps


def _constant(firm: np.ndarray, value: float) -> np.ndarray:
    """One value for every row, in the memory of one."""
    return np.broadcast_to(float(value), len(firm))
