"""Equity, the default point and the rate, each from whichever columns a table has."""

import numpy as np

from mcengine.errors import InputError
from mcengine.studies.calibration.inputs.columns import PERCENT_RATES, SIGNED_PRICES, VENDOR_UNITS
from mcengine.studies.calibration.scenario import Scenario
from mcengine.tables import Table
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.histories import History
from mcengine.tables.names import folded, magnitude
from mcengine.tables.panels import Panel
from mcengine.tables.percents import largest
from mcengine.tables.table import AS_A_FRACTION
from mcengine.tables.wording import agreeing, counted

DEBT_COLUMNS = ("debt", "short_term_debt", "long_term_debt", "total_assets")
HIGHEST_PLAIN_RATE = 0.25
_USUAL_RATES = (-0.03, 0.1)
_LONG_MATURITY, _LONGEST_USUAL_MATURITY = 50, 100
_LEAP = 0.0099
_HIGHEST_PLAIN_VOLATILITY = 3.0


def money(panel: Panel, ours: str, scale: float | None = None) -> History:
    """A quantity's column, or every column of a wide table."""
    table = panel.table
    if panel.is_wide:
        return panel.wide_history(ours, lambda name: table.money(name, scale))
    name = panel.find(ours) or table.require(ours)
    return panel.history(name, table.money(name, scale))


def prices(panel: Panel) -> History:
    found = money(panel, "price" if panel.is_wide or panel.find("price") else "equity")
    name, negative = panel.find("price"), found.value < 0
    if name and negative.any() and panel.table.headings.is_spelled(name, SIGNED_PRICES):
        count = negative.sum()
        panel.table.notes.append(
            f"{counted(count, 'negative price is', 'negative prices are')} CRSP's quote "
            f"{agreeing(count, 'midpoint, and loses its', 'midpoints, and lose their')} sign"
        )
        return History(found.firm, found.day, np.abs(found.value))
    return found


def holds_prices(panel: Panel) -> bool:
    """Whether equity must be made from price and shares."""
    mapped = panel.table.headings.mapped
    if panel.is_wide or "equity" in mapped:
        return False
    if mapped.keys() & {"price", "shares"} or not panel.find("equity"):
        if not panel.find("price"):
            raise panel.table.lacks("equity", ", or give a price and a count of shares")
        return True
    return _is_stale(panel)


def _is_stale(panel: Panel) -> bool:
    """Whether the column of equity is a balance sheet's figure, carried along beside prices and shares."""
    table = panel.table
    equity, price, shares = (table.headings.candidates(ours) for ours in ("equity", "price", "shares"))
    if not (equity and price and shares) or 2 * table.variety(equity[0]) >= table.variety(price[0]):
        return False
    table.warn(
        f"{equity[0]!r} changes far less often than {price[0]!r}, so equity is taken as price times shares. "
        f"To use it as it is, set equity.columns.equity = {equity[0]!r}."
    )
    return True


def default_point(panel: Panel, scenario: Scenario) -> History:
    """Before any `book_equity` table is subtracted, and before `liabilities_share` applies."""
    table = panel.table
    if uses_short_and_long(panel, scenario):
        if panel.is_wide:
            raise InputError(
                f"{table.name} is wide, so it has one kind of debt. Leave out long_term_share and default_point."
            )
        share = long_term_share(scenario)
        table.notes.append(f"the default point is short-term debt plus {share:g} of long-term debt")
        return _combined(panel, "short_term_debt", "long_term_debt", share)
    if scenario.book_equity is not None and panel.find("total_assets"):
        return money(panel, "total_assets")
    if not panel.is_wide and not panel.find("debt"):
        if not (panel.find("total_assets") and panel.find("book_equity")):
            elsewhere = ", or give a table as debt (--debt)" if table.key == "equity" else ""
            raise table.lacks("debt", f", or name short_term_debt and long_term_debt{elsewhere}")
        table.notes.append("liabilities are total assets less book equity")
        return _combined(panel, "total_assets", "book_equity", -1)
    return money(panel, "debt")


def long_term_share(scenario: Scenario) -> float:
    return 0.5 if scenario.long_term_share is None else scenario.long_term_share


def uses_short_and_long(panel: Panel, scenario: Scenario) -> bool:
    if scenario.default_point or scenario.long_term_share is not None or scenario.liabilities_share is not None:
        return scenario.default_point == "short_long" or scenario.long_term_share is not None
    headings, parts = panel.table.headings, {"short_term_debt", "long_term_debt"}
    if panel.is_wide or "debt" in headings.mapped or scenario.book_equity is not None:
        return False
    return bool(parts & headings.mapped.keys()) or (not panel.find("debt") and all(map(headings.candidates, parts)))


def _combined(panel: Panel, first: str, second: str, weight: float) -> History:
    table = panel.table
    names = table.require(first), table.require(second)
    one, other = (table.money(name) for name in names)
    other = weight * other if weight else np.zeros_like(one)
    partial = np.flatnonzero(np.isnan(one) != np.isnan(other)) if weight else np.zeros(0, int)
    if partial.size:
        table.warn(
            f"{counted(len(partial), 'row has', 'rows have')} only one of {names[0]!r} and {names[1]!r}, so the "
            f"balance sheet before {agreeing(len(partial), 'it', 'them')} stays in force. "
            f"The first is {table.place(partial[0])}. Write 0 where there is none."
        )
    return panel.history(names[1] if np.isnan(other).all() else names[0], one + other)


def gives_maturity(panel: Panel) -> bool:
    """A date of maturity is mostly that of one bond and not of the whole debt, so it counts only if it is named."""
    table = panel.table
    if panel.is_wide or not (names := table.headings.rivals("maturity")):
        return False
    is_years = table.is_numeric(names[0]) and not table.headings.is_spelled(names[0], ["maturity date"])
    if is_years or "maturity" in table.headings.mapped:
        return bool(panel.find("maturity"))
    if table.kind(names[0]) == Kind.DATE:
        table.warn(
            f"the dates in {names[0]!r} are not used, and the debt has 1 year left. If all of it falls due then, set "
            f"{table.key}.columns.maturity = {names[0]!r}; maturity = 1 ends this warning."
        )
    return False


def years_left(panel: Panel) -> History:
    """From numbers, which are years unless their scale or their heading says otherwise."""
    table, name = panel.table, panel.find("maturity")
    scale = table.scale_of("maturity") or (table.scale if table.key == "maturity" else None)
    unit = table.time_unit(name) if name and not scale else None
    history = money(panel, "maturity", scale or 1)
    if name and unit:
        history = History(history.firm, history.day, history.value / table.per_year(name))
    if (typical := np.median(history.value)) > _LONGEST_USUAL_MATURITY:
        raise InputError(
            f"{table.name}: maturity is typically {typical:g}, and must be the years that the debt has left, "
            "not days or a date. Convert the column, or give maturity as a number."
        )
    if not (scale or unit) and (typical > _LONG_MATURITY or history.value.max() > _LONGEST_USUAL_MATURITY):
        table.warn(
            f"maturity is read as years left, and reaches {history.value.max():g}. If it counts months or days, say "
            'so in its heading, as in "Maturity (days)". A calendar year must be converted.'
        )
    return history


def rates(panel: Panel, is_by_firm: bool) -> History:
    table, is_own = panel.table, panel.table.key == "rate"
    if panel.is_wide:
        return _rates_by_heading(panel)
    name = table.find("rate") or (panel.only_series() if is_own else None)
    if name is None:
        raise table.lacks("rate", "" if is_own else ", or give rate as a number or a table (--rate)")
    is_published = table.headings.is_spelled(table.use(name, "rate"), PERCENT_RATES)
    scale = table.scale_of("rate") or (table.scale if is_own else None)
    if scale is None and folded(name) == "rf" and table.column("Mkt-RF"):
        raise InputError(
            f"{table.name}, column {name!r}: beside Mkt-RF this is a return for one period, not a yearly rate. Set "
            f"{table.key}.scale.rate = 2.52 for daily returns in percent, 0.12 for monthly ones, or give other rates."
        )
    values = table.fractions(name, HIGHEST_PLAIN_RATE, scale, is_published)
    if np.nanmax(np.abs(values), initial=0) > 1:
        table.warn(
            f"column {name!r} has rates above 100% a year. Check {table.percent_key(name)} and {table.key}.scale."
        )
    history = panel.history(name, values, shared=not is_by_firm)
    if scale is None and table.is_percent(name) is None and table.unit_used(name) == AS_A_FRACTION:
        _check_small_rates(table, name, values, history)
    return history


def _rates_by_heading(panel: Panel) -> History:
    table, read = panel.table, dict[str, np.ndarray]()
    scale = table.scale_of("rate") or table.scale
    history = panel.wide_history(
        "rate", lambda name: read.setdefault(name, table.fractions(name, HIGHEST_PLAIN_RATE, scale))
    )
    name = max(read, key=lambda name: largest(read[name]))
    if scale is None and table.is_percent(name) is None and table.unit_used(name) == AS_A_FRACTION:
        _check_small_rates(table, name, read[name], history)
    return history


def _check_small_rates(table: Table, name: str, values: np.ndarray, history: History) -> None:
    """Near zero, rates in percent are as small as fractions. Their level and their moves give them away."""
    is_soon = (np.diff(history.firm) == 0) & (np.diff(history.day) <= np.timedelta64(7, "D"))
    moves = np.abs(np.diff(history.value))[is_soon]
    leaps = (moves > _LEAP).sum()
    is_wild = leaps >= 5 and 2 * leaps > np.count_nonzero(moves)
    is_high = history.value.max() > _USUAL_RATES[1]
    if (is_wild and is_high) or history.value.min() < _USUAL_RATES[0]:
        raise table.percent_doubt(int(np.nanargmax(np.abs(values))), name)
    if is_wild or is_high:
        sign = "move by whole points within days" if is_wild else f"reach {history.value.max():.0%} a year"
        table.warn(
            f"the rates in column {name!r} are read as fractions, and so {sign}. If they are in percent, set "
            f"{table.percent_key(name)} = true; false ends this warning."
        )


def equity_volatilities(panel: Panel) -> History:
    """A few firms may truly be above 300%, but not most."""
    table = panel.table
    name = table.require("equity_volatility")
    written = table.fractions(name)
    is_large = 2 * (written > _HIGHEST_PLAIN_VOLATILITY).sum() >= np.isfinite(written).sum()
    return panel.history(name, table.fractions(name, _HIGHEST_PLAIN_VOLATILITY) if is_large else written)


def stated_unit(table: Table, roles: tuple[str, ...]) -> tuple[str, float] | None:
    """A column in use, and the multiple that its heading or its vendor gives it."""
    for name in table.used_for(roles):
        vendors = (size for size, names in VENDOR_UNITS.items() if table.headings.is_spelled(name, names))
        if size := magnitude(table.unit(name)) or next(vendors, None):
            return name, size
    return None
