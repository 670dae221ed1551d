"""Loans that end before the horizon."""

from typing import NamedTuple

import numpy as np

from mcengine.errors import InputError
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.years_left import years_left
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables.wording import counted

LONGEST_MATURITY = 200
MAX_ENDS = 50_000_000
"""Firms times the most maturities that one of them has before the horizon."""
MAX_DATES = 2000
"""Distinct maturities on asset paths, where each is a step."""
_SAME_TIME = 1e-9


class Ends(NamedTuple):
    """The times by which a firm's default costs something."""

    years: np.ndarray
    """Over (firm, rung), rising. A firm with fewer than the others repeats its last."""
    rung: np.ndarray | None
    """That of each loan's own end, if any firm has several."""


def read_maturities(scenario: Scenario, holdings: Holdings) -> np.ndarray:
    """Each loan's years left, or infinity."""
    table, header, stops = holdings.table, holdings.find("maturity"), scenario.stop_at_maturity
    if stops and header is None:
        raise table.lacks("maturity", ", or leave stop_at_maturity out")
    years = years_left(scenario, table, header)
    if stops and (unknown := ~(years > 0)).any():
        table.warn(
            f"there is no maturity above 0 for {counted(unknown.sum(), 'loan')}, first in row "
            f"{table.row(int(unknown.argmax())):,}. Such loans are held to the horizon. Delete any that are repaid."
        )
    years, horizon = np.where(years > 0, years, np.inf), np.max(scenario.horizon)
    if stops is None and (early := years < horizon * (1 - _SAME_TIME)).any():
        table.warn(
            f"the maturity is before the {horizon:g}-year horizon for {counted(early.sum(), 'loan')}, first in row "
            f"{table.row(int(early.argmax())):,}. Such loans can still default after it, as if they were renewed. "
            "Set stop_at_maturity = true to stop them, or false if that is meant."
        )
    return years[holdings.order]


def loan_ends(scenario: Scenario, holdings: Holdings, maturity: np.ndarray, horizon: float, heads: np.ndarray) -> Ends:
    """`heads` are the firms' ultimate parents. A family shares its times, so that its defaults can be compared."""
    firms = len(holdings.firms)
    if not scenario.stop_at_maturity:
        return Ends(np.full((firms, 1), horizon), None)
    times, time = np.unique(np.where(maturity < horizon * (1 - _SAME_TIME), maturity, horizon), return_inverse=True)
    firm = heads[holdings.firm_of_row[holdings.order]].astype(np.int64)
    pairs, pair = np.unique(firm * len(times) + time, return_inverse=True)
    first = np.searchsorted(pairs, np.arange(firms + 1) * len(times))
    counts = np.diff(first)
    if firms * counts.max() > MAX_ENDS or (scenario.mode == "structural" and len(times) > MAX_DATES):
        raise InputError(
            f"stop_at_maturity meets {len(times):,} maturities before the horizon, and up to {counts.max():,} for one "
            f"of {firms:,} firms. The limits are {MAX_ENDS:,} for the product of those two, and {MAX_DATES:,} "
            "maturities in the structural mode. Round the maturities, to months for example."
        )
    places = first[heads, None] + np.minimum(np.arange(counts.max()), counts[heads, None] - 1)
    return Ends(times[pairs[places] % len(times)], pair - first[firm] if counts.max() > 1 else None)
