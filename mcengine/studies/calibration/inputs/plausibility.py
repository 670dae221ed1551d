"""Signs that the inputs are not what they should be, though they can be fitted."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.inputs.quantities import DEBT_COLUMNS, HIGHEST_PLAIN_RATE, stated_unit
from mcengine.tables import Table
from mcengine.tables.wording import agreeing, counted, listed

# Debt over equity. Banks reach 30 and industrial firms fall to 0.05; an error of 1,000 times leaves these ranges.
_USUAL_LEVERAGE = (0.02, 100.0)
_CONCEIVABLE_LEVERAGE = (0.002, 100.0)
_SPLIT_LIKE = 1.8
_WILD_DAY = 1.25
_LONGEST_JUMP = np.timedelta64(10, "D")
_CHANGE_OF_UNIT = 100.0
_ROWS_A_BATCH = 2**18


def implausible_inputs(
    market: Market, tables: Mapping[str, Table], are_fitted: Callable[[np.ndarray], np.ndarray], financing: bool
) -> list[str]:
    """`are_fitted` tells the rows whose returns some fit takes, and `financing` says that all fits take that."""
    with np.errstate(over="ignore", divide="ignore"):
        found = [*_stated_units(tables), *_leverage(market, tables), *_debt_breaks(market, tables), *_gaps(market)]
        found += _high_rate(market, tables)
        if not market.is_snapshot:
            found += [*_splits(market, are_fitted, financing), *_padded_weekends(market)]
        return found


def _scale_fix(tables: Mapping[str, Table]) -> str:
    """Where one table holds both, its whole scale would change nothing."""
    equity = tables["equity"]
    own = [f"equity.scale.{equity.role(name)}" for name in equity.used_for((*DEBT_COLUMNS, "book_equity"))]
    fix = "equity.scale or debt.scale" if "debt" in tables else " and ".join(own) if own else "equity.scale"
    return f"Set {fix} so that both are in one unit."


def _stated_units(tables: Mapping[str, Table]) -> Iterator[str]:
    equity, debt = tables["equity"], tables.get("debt", tables["equity"])
    ours, theirs = stated_unit(equity, ("equity", "shares")), stated_unit(debt, DEBT_COLUMNS)
    if ours and theirs and ours[1] != theirs[1] and equity.source.scale is None and debt.source.scale is None:
        yield (
            f"{ours[0]!r} is usually in units of {ours[1]:,.0f}, and {theirs[0]!r} in units of {theirs[1]:,.0f}, "
            f"but both are read as written. {_scale_fix(tables)}"
        )


def _leverage(market: Market, tables: Mapping[str, Table]) -> Iterator[str]:
    equity, debt = market.inputs["equity"], market.inputs["debt"]
    starts = np.unique(np.append(market.offsets[market.firm[::_ROWS_A_BATCH]], len(equity)))
    batches = []
    for rows in map(slice, starts, starts[1:]):
        ratios = np.divide(debt[rows], equity[rows], out=np.full(len(debt[rows]), np.nan), where=equity[rows] > 0)
        batches.append(
            pd.Series(ratios)[ratios > 0].groupby(market.firm[rows][ratios > 0]).agg(["min", "median", "max"])
        )
    if (by_firm := pd.concat(batches)).empty:
        return
    typical = by_firm["median"].median()
    if not _USUAL_LEVERAGE[0] <= typical <= _USUAL_LEVERAGE[1]:
        fix = _scale_fix(tables)
        yield f"Debt is typically {typical:,.4g} times equity. Such leverage suggests mismatched units. {fix}"
        return
    odd = (by_firm["max"] < _CONCEIVABLE_LEVERAGE[0]) | (by_firm["min"] > _CONCEIVABLE_LEVERAGE[1])
    if odd.any():
        shown = [f"{market.firms[firm]} ({ratio:,.3g})" for firm, ratio in by_firm["median"][odd].items()]
        yield f"Debt over equity is extreme for {listed(shown)}. Such leverage suggests mismatched units: check them."


def _changes(market: Market, name: str) -> np.ndarray:
    """The factor, up or down, from each row's predecessor in its firm; 1 where there is none."""
    values = market.inputs[name]
    comparable = (np.diff(market.firm) == 0) & (values[1:] > 0) & (values[:-1] > 0)
    ratios = np.ones(len(values))
    np.divide(values[1:], values[:-1], out=ratios[1:], where=comparable)
    return np.divide(1, ratios, out=ratios, where=ratios < 1)


def _largest(market: Market, name: str, rows: np.ndarray, changes: np.ndarray) -> str:
    values, rows = market.inputs[name], rows[np.argsort(-changes[rows], kind="stable")]
    shown = [f"{market.describe(row)} (x {values[row] / values[row - 1]:.3g})" for row in rows[:5]]
    return ", ".join(shown) + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")


def _splits(market: Market, are_fitted: Callable[[np.ndarray], np.ndarray], financing: bool) -> Iterator[str]:
    changes = _changes(market, "equity")
    rows = np.flatnonzero(changes > _WILD_DAY)
    is_sudden = market.day[rows] - market.day[rows - 1] <= _LONGEST_JUMP
    # Three for two is an ordinary day for a firm in distress, so it counts only between calm days.
    is_calm = (changes[rows - 1] < 1.05) & (changes.take(rows + 1, mode="wrap") < 1.05)
    rows = rows[is_sudden & ((changes[rows] > _SPLIT_LIKE) | (is_calm & (np.abs(changes[rows] - 1.5) < 0.06)))]
    if financing and "shares" in market.inputs:
        rows = rows[~_is_issue(market, rows)]
    rows = rows[~_in_turmoil(market, rows, changes)]
    if (rows := rows[are_fitted(rows)]).size:
        yield (
            f"Equity jumps as in a share split: {_largest(market, 'equity', rows, changes)}. The values are used as "
            "they are, which is right for a crash. If these were splits, give market values, or prices and shares "
            "that change on the same day. If they were share issues, they overstate the volatility: give the counts "
            "of shares too, and use mle_adjusted."
        )


def _is_issue(market: Market, rows: np.ndarray) -> np.ndarray:
    """The count explains the jump. A round ratio may be a split for which only the prices are adjusted."""
    value, count = (market.inputs[name][rows] / market.inputs[name][rows - 1] for name in ("equity", "shares"))
    halves = 2 * np.maximum(count, 1 / count)
    return (np.abs(np.log(value / count)) < np.log(_WILD_DAY)) & (np.abs(halves / np.round(halves) - 1) > 0.005)


def _in_turmoil(market: Market, rows: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """A crash has wild days around it and no round ratio. A jump that is undone at once is a fault of the data."""
    near = np.clip(rows[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(changes) - 1)
    around = np.where((market.firm[near] == market.firm[rows, None]) & (near != rows[:, None]), changes[near], 1)
    is_echoed = (np.abs(around / changes[rows, None] - 1) < 0.1).any(axis=1)
    is_round = np.abs(changes[rows] - np.round(changes[rows])) < 0.06
    return (around > _WILD_DAY).any(axis=1) & ~is_echoed & ~is_round & (changes[rows] < _CHANGE_OF_UNIT)


def _padded_weekends(market: Market) -> Iterator[str]:
    """Only under periods_per_year do such rows stay."""
    rows = np.flatnonzero(~np.is_busday(market.day[1:]) & (np.diff(market.firm) == 0)) + 1
    repeats = rows[market.inputs["equity"][rows] == market.inputs["equity"][rows - 1]]
    if 5 * len(repeats) > len(market.day) and market.inputs["step"][repeats[0]] > 1 / 300:
        yield (
            f"{counted(len(repeats), 'weekend row repeats', 'weekend rows repeat')} the value before "
            f"{agreeing(len(repeats), 'it, and', 'them, and each')} counts as a period, which lowers volatility. "
            "Leave out periods_per_year, or set it to 365."
        )


def _high_rate(market: Market, tables: Mapping[str, Table]) -> Iterator[str]:
    """A rate from a table has been checked as it was read."""
    rate = market.inputs["rate"][0]
    if abs(rate) > HIGHEST_PLAIN_RATE and not any(table.used_for(["rate"]) for table in tables.values()):
        yield f"rate = {rate:g} is {rate:.0%} a year. If you mean {rate:g} percent, write {rate / 100:g}."


def _debt_breaks(market: Market, tables: Mapping[str, Table]) -> Iterator[str]:
    if market.reported_debt is not None:
        market = replace(market, inputs=market.inputs | {"debt": market.reported_debt})
    for name, subject in (("debt", "Debt"), ("total_assets", "The total of assets")):
        if (
            name in market.inputs
            and (rows := np.flatnonzero((changes := _changes(market, name)) > _CHANGE_OF_UNIT)).size
        ):
            yield f"{subject} jumps as if its unit changed: {_largest(market, name, rows, changes)}. Check those rows."
    if (rows := np.flatnonzero(market.inputs["debt"] == 0)).size:
        keys = [key for key, table in tables.items() if table.used_for(DEBT_COLUMNS)]
        fix = f" If 0 means not reported, set {keys[-1]}.missing = [0]." if keys else ""
        yield f"Debt is 0 on {counted(len(rows), 'row')}, first for {market.describe(rows[0])}, and so is the PD.{fix}"


def _gaps(market: Market) -> Iterator[str]:
    for name in ("debt", "rate", "maturity"):
        if (rows := np.flatnonzero(np.isnan(market.inputs[name]))).size:
            yield (
                f"{len(rows):,} of {counted(len(market.day), 'equity value')} {agreeing(len(rows), 'has', 'have')} no "
                f"{name} on or before {agreeing(len(rows), 'its', 'their')} date, and cannot be used. "
                f"The first is {market.describe(rows[0])}."
            )
