"""The table of loans' future balances: one row for each loan and time."""

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.periods.repayment import Steps
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import LOAN_CODES, Holdings
from mcengine.studies.portfolio.inputs.identity import SPELLINGS
from mcengine.studies.portfolio.inputs.maturities import LONGEST_MATURITY
from mcengine.studies.portfolio.inputs.years_left import years_between
from mcengine.studies.projection.scenario import Scenario
from mcengine.tables import Table
from mcengine.tables.firms import same_label
from mcengine.tables.names import spellings

_KNOWN = {
    "loan": LOAN_CODES,
    "firm": SPELLINGS,
    "date": spellings("payment date, due date"),
    "years": spellings("time, term"),
    "period": (),
    "balance": spellings("exposure, ead, outstanding, outstanding balance, closing balance, remaining balance"),
}


def read_schedules(scenario: Scenario, holdings: Holdings, inputs: Inputs) -> tuple[Steps, np.ndarray]:
    """With the steps comes, by row of the holdings, when each schedule ends at 0: infinity if never, NaN if none."""
    ends = np.full(len(holdings.table), np.nan)
    if scenario.schedule is None:
        return Steps(np.zeros(0, int), np.zeros(0), np.zeros(0)), ends
    table = inputs.open(scenario.schedule, "schedule", _KNOWN)
    rows, (header, years), amounts = _rows(table, holdings), _years(scenario, table), table.require("balance")
    balance = table.money(amounts)
    _refuse(table, ~(balance >= 0), amounts, "a balance must be 0 or more. Correct it")
    _refuse(
        table, ~(years <= LONGEST_MATURITY), header, f"a time within {LONGEST_MATURITY} years is needed. Correct it"
    )
    _refuse(table, pd.MultiIndex.from_arrays([rows, years]).duplicated(), header, "its loan has that twice. Keep one")
    ends[rows], loan = np.inf, np.argsort(holdings.order)[rows]
    order = np.lexsort((years, loan))
    order = order[years[order] > 0]  # today's balance is that of the holdings
    rows, loan, years, balance = rows[order], loan[order], years[order], balance[order]
    is_first, is_last = np.diff(loan, prepend=-1) != 0, np.diff(loan, append=-1) != 0
    change = balance - np.where(is_first, holdings.exposure[loan], np.roll(balance, 1))
    latest = np.zeros(len(ends))
    np.maximum.at(latest, rows, years * (change != 0))
    repaid = rows[is_last & (balance == 0)]
    ends[repaid] = np.where(latest[repaid] > 0, latest[repaid], np.inf)
    return Steps(loan, years, change), ends


def _refuse(table: Table, bad: np.ndarray, header: str, rule: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{table.where(row, header)} is {table.cell(row, header) or 'blank'}: {rule.rstrip('.')}.")


def _rows(table: Table, holdings: Holdings) -> np.ndarray:
    """Each row's own in the holdings, by the loan's code or else by its firm."""
    held = holdings.table
    if header := table.find("loan"):
        codes = [name for name in held.names if held.headings.is_spelled(name, ("loan", *LOAN_CODES))]
        own = held.column(header) or next(iter(codes), None)
    else:
        header, own = table.find("firm") or table.require("loan"), None
    names = held.text(own) if own else np.array(holdings.firms, object)[holdings.firm_of_row]
    known = pd.Series(np.arange(len(names)), list(map(same_label, names)))
    codes_of_rows, texts = table.labels(header)
    wanted = pd.Index(list(map(same_label, texts)))
    shared = wanted.isin(known.index[known.index.duplicated()])[codes_of_rows]
    _refuse(table, shared, header, f"several loans of {held.name} go by that. Give both tables a column loan_id")
    rows = known[~known.index.duplicated()].reindex(wanted, fill_value=-1).to_numpy()[codes_of_rows]
    if (unknown := rows < 0).any():
        nearest = suggest(texts[codes_of_rows[unknown.argmax()]], names[:10_000])
        _refuse(table, unknown, header, f"{held.name} has no such loan. {nearest}")
    return rows


def _years(scenario: Scenario, table: Table) -> tuple[str, np.ndarray]:
    if header := table.find("years"):
        return header, table.numbers(header) / table.per_year(header)
    if header := table.find("period"):
        return header, table.numbers(header) / scenario.periods_per_year
    if (header := table.find("date")) is None:
        raise table.lacks("date", ', or a column "years" or "period"')
    if scenario.valuation_date is None:
        raise InputError(f"{table.name} holds dates. Set valuation_date to the day from which they count.")
    return header, years_between(scenario.valuation_date, pd.DatetimeIndex(table.dates(header).astype("datetime64[s]")))
