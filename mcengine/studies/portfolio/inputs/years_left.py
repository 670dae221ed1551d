"""The column of maturities as years left. It may hold years, months, days, dates or calendar years."""

import datetime
import re

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables import Table
from mcengine.tables.cells.dates import LAST_YEAR, is_run_together, looks_like_date
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.names import PER_YEAR
from mcengine.tables.wording import counted

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(y|yrs?|years?|m|mos?|mths?|months?|w|wks?|weeks?|d|days?)", re.IGNORECASE)
_TENORS_PER_YEAR = {"y": 1, "m": 12, "w": 52, "d": 365}
_ENDLESS = re.compile(r"perp.*|open.*|(?:on )?demand|evergreen|revolving|undated|.*(?<!\d)[29]999(?:\D.*|1231)?", re.I)
_SERIALS = 30_000, 110_000
"""A spreadsheet's numbers for the days from 1982 to 2200."""


def years_left(scenario: Scenario, table: Table, header: str | None, is_date_used: bool = False) -> np.ndarray:
    """By row, with NaN where there is none. A column that cannot be read is refused if the losses rest on it."""
    if header and scenario.valuation_date is None and _is_dated(scenario, table, header):
        others = (name for name in table.headings.candidates("maturity") if not _is_dated(scenario, table, name))
        header = table.use(next(others, header), "maturity")
    is_dated = header is not None and _is_dated(scenario, table, header)
    if scenario.valuation_date is not None and not (is_dated or is_date_used):
        table.warn("valuation_date is not used, as no maturity is a date.")
    if scenario.maturity_unit is not None and (header is None or (is_dated and scenario.maturity_unit != "date")):
        table.warn("maturity_unit is not used, as no maturity is a number.")
    if header is None:
        return np.full(len(table), np.nan)
    if is_dated:
        return _from_dates(scenario, table, header)
    if (tenors := _tenors(scenario, table, header)) is not None:
        return tenors
    if table.kind(header) == Kind.TEXT and not _is_needed(scenario):
        return _passed_over(scenario, table, f"column {header!r} holds words", "Give years left, or dates")
    values = table.numbers(header)
    unit = scenario.maturity_unit or table.time_unit(header) or _evident_unit(table, header, values[values > 0])
    if unit is None:
        doubt = f"column {header!r} reaches {np.nanmax(values):g}, and may count days or months"
        return _passed_over(scenario, table, doubt, 'Set maturity_unit = "days" or "months"')
    table.mark_used(header, f"in {unit}")
    table.is_revised |= unit != "years"
    return values / PER_YEAR[unit]


def _is_needed(scenario: Scenario) -> bool:
    return bool(scenario.stop_at_maturity) or scenario.curves is not None


def _passed_over(scenario: Scenario, table: Table, doubt: str, fix: str) -> np.ndarray:
    if _is_needed(scenario):
        raise InputError(f"{table.name}: {doubt}. {fix}.")
    table.warn(f"{doubt}, so it is not used, and Basel capital takes 2.5 years for every loan. {fix}.")
    return np.full(len(table), np.nan)


def _evident_unit(table: Table, header: str, values: np.ndarray) -> str | None:
    """Few loans run for over 30 years, and none for 1,200 months."""
    if not len(values):
        return "years"
    longest, is_whole = values.max(), not (values % 1).any()
    if np.mean(values > 100) <= 0.05:
        in_half_years = longest >= 36 and not (values % 6).any()
        if longest > 100 or (is_whole and np.mean(values > 30) > 0.1) or in_half_years:
            table.warn(
                f"column {header!r} is read as years left, and reaches {longest:g}. If it counts months, set "
                'maturity_unit = "months"; and if not, "years".'
            )
        return "years"
    if longest > 1200 or not (values % 365).any():
        table.warn(
            f'column {header!r} reaches {longest:g}, and is read as days left. Set maturity_unit = "days" to say so.'
        )
        return "days"
    return None


def _tenors(scenario: Scenario, table: Table, header: str) -> np.ndarray | None:
    """Cells such as 5Y and "36 months". As a number, 18M would be 18 million."""
    if not any(map(_TENOR.fullmatch, table.glance(header))):
        return None
    codes, texts = table.spellings(header)
    years = np.full(len(texts), np.nan)
    for place, text in enumerate(texts):
        if found := _TENOR.fullmatch(text):
            years[place] = float(found[1].replace(",", ".")) / _TENORS_PER_YEAR[found[2][0].lower()]
        elif re.search(r"\d", text):
            doubt = f"column {header!r} has {text[:60]!r} in {table.place(int(np.argmax(codes == place)))}"
            return _passed_over(scenario, table, f"{doubt}, which is no term", "Write it like 18M or 5Y")
    table.mark_used(header, "as terms")
    table.is_revised = True
    return years[codes]


def _is_calendar_year(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}(?:\.0)?", text)) and 1990 <= int(text[:4]) <= LAST_YEAR


def _is_numbered_day(text: str) -> bool:
    digits = text.removesuffix(".0")
    if len(digits) == 5 and digits.isdigit():
        return _SERIALS[0] <= int(digits) < _SERIALS[1]
    is_compact = digits.isdigit() and len(digits) in (6, 8) and looks_like_date(digits)
    return is_compact or is_run_together(digits) or _is_calendar_year(digits)


def _is_dated(scenario: Scenario, table: Table, header: str) -> bool:
    kind = table.kind(header)
    if kind != Kind.NUMBER:
        return kind == Kind.DATE
    if scenario.maturity_unit is not None:
        return scenario.maturity_unit == "date"
    if table.time_unit(header) in ("months", "days"):
        return False
    if not all(map(_is_numbered_day, _telling(table.glance(header)))):
        return False
    texts = _telling(table.spellings(header)[1])
    return bool(texts) and all(map(_is_numbered_day, texts))


def _telling(texts: list[str]) -> list[str]:
    return [text for text in texts if re.search("[1-9]", text) and not _ENDLESS.fullmatch(text)]


def _from_dates(scenario: Scenario, table: Table, header: str) -> np.ndarray:
    today, (codes, texts) = scenario.valuation_date, table.spellings(header)
    are_years = any(map(_is_calendar_year, texts))
    if today is None:
        fix = "Set valuation_date to the day from which they count, written like 2025-12-31"
        if are_years:
            first = int(np.array(list(map(_is_calendar_year, texts)))[codes].argmax())
            raise InputError(
                f"{table.where(first, header)} is {table.cell(first, header)}: a maturity is the years left, and these "
                f'look like calendar years. {fix}; or if they are days left, set maturity_unit = "days".'
            )
        return _passed_over(scenario, table, f"column {header!r} holds dates, and valuation_date is not given", fix)
    if are_years and scenario.maturity_unit is None:
        table.warn(
            f"column {header!r} is read as calendar years, and loans mature on their last day. "
            'Set maturity_unit = "date" to say so, or "days" if they are days left.'
        )
    days = pd.DatetimeIndex(table.dates(header, _ENDLESS).astype("datetime64[s]"))
    # Elsewhere 55 is 1955, but a loan matures ahead.
    has_short_year = np.array([not re.search(r"\d{4}", text) for text in texts])[codes]
    days = days.where(~(has_short_year & (days.year < min(today.year - 20, 2000))), days + pd.DateOffset(years=100))
    years = years_between(today, days)
    if (past := years <= 0).any() and not _is_needed(scenario):
        table.warn(
            f"{counted(past.sum(), 'loan')}, first in {table.place(int(past.argmax()))}, matured by the valuation "
            "date, and can still default. Delete those that have been repaid."
        )
    table.mark_used(header, f"as dates, counted from {today}")
    table.is_revised = True
    return years


def years_between(today: datetime.date, days: pd.DatetimeIndex) -> np.ndarray:
    """Whole years to the last anniversary, and the share of the next that has passed. So coupons keep their dates."""
    passed = np.arange(-450, 450)
    anniversaries = np.datetime64(today, "M") + 12 * passed
    lengths = (anniversaries + 1).astype("datetime64[D]") - anniversaries.astype("datetime64[D]")
    marks = anniversaries.astype("datetime64[D]").astype(int) + np.minimum(today.day, lengths.astype(int)) - 1
    return np.where(days.isna(), np.nan, np.interp(days.to_numpy().astype("datetime64[D]").astype(int), marks, passed))
