"""The keys under [macro]."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mcengine.settings.schema import Listed, Section, Whole
from mcengine.studies.shared.dates import as_date
from mcengine.tables.cells.grid import cell_text

MOST_DRIVERS, MOST_LAGS = 30, 60

Aggregate = Literal["mean", "last", "sum"]


def _as_date(value: Any) -> datetime.date:
    return as_date(value, example='2006-12-31 or "2006 Q4"')


def _as_driver(value: Any) -> Any:
    return {"transform": value} if isinstance(value, str) else value


def _as_drivers(value: Any) -> Any:
    """Bare names are levels."""
    if isinstance(value, dict | list) and not value:
        raise ValueError('it must name a series at least, as in {"Unemployment rate" = "change"}')
    names = [value] if isinstance(value, str) else value
    is_names = isinstance(names, list) and all(isinstance(name, str) for name in names)
    return dict.fromkeys(names, "level") if is_names else value


def _as_first_date(value: Any) -> datetime.date:
    """Where a span begins, a year or a quarter stands for its first day."""
    day, text = _as_date(value), cell_text(value).strip()
    months = 12 if len(text) == 4 and text.isdigit() else 3 if "q" in text.casefold() else 0
    return day.replace(month=day.month - months + 1, day=1) if months else day


def _as_spans(value: Any) -> Any:
    """One pair stands for a list of one, and one period for a pair."""
    is_several = isinstance(value, list) and (not value or any(isinstance(one, list) for one in value))
    spans = [span if isinstance(span, list) else [span] for span in (value if is_several else [value])]
    if any(len(span) not in (1, 2) for span in spans):
        raise ValueError('it must be the first and the last date, like ["2020 Q2", "2021 Q4"], or a list of such pairs')
    return [[_as_first_date(span[0]), _as_date(span[-1])] for span in spans]


def _as_start(value: Any) -> Any:
    if value not in ("book", "history") and not (type(value) in (int, float) and abs(value) <= 10):
        raise ValueError('it must be "book", "history", or a number of standard deviations such as -1')
    return value


Date = Annotated[datetime.date, BeforeValidator(_as_date)]


class Driver(Section):
    transform: Literal["level", "log", "change", "log_change", "percent_change"] = Field(
        "level", description="What is taken of the series."
    )
    over: Annotated[Whole, Field(ge=1, le=MOST_LAGS)] = Field(1, description="The periods that a change spans.")
    lag: Listed[Annotated[Whole, Field(ge=0, le=MOST_LAGS)]] = Field(
        [0], description="How many periods later it acts. Each of a list has a slope of its own."
    )
    minus: str | None = Field(None, description="A series to subtract first, as for a spread.")
    aggregate: Aggregate | None = Field(None, description="In place of the one under [macro].")
    rise: Literal["good", "bad"] | None = Field(
        None, description="What a rise should be for credit, to check the sign."
    )


class Macro(Section):
    history: Any = Field(description="The table of the economy's past, or a list of tables.")
    credit_history: Any = Field(None, description="A rate by date, or defaults and obligors.")
    drivers: Annotated[
        dict[str, Listed[Annotated[Driver, BeforeValidator(_as_driver)]]],
        BeforeValidator(_as_drivers),
        Field(description="The series that move credit, and what is taken of each."),
    ]
    volatility: str | None = Field(None, description="A series that the volatility of calibrated firms follows.")
    aggregate: Aggregate | None = Field(None, description="How values that come more often make one period's.")
    fit_from: Annotated[datetime.date, BeforeValidator(_as_first_date)] | None = Field(
        None, description="Earlier history is not fitted."
    )
    fit_until: Date | None = Field(None, description="Later history is not fitted, and becomes a backtest.")
    leave_out: Annotated[list[list[datetime.date]], BeforeValidator(_as_spans)] | None = Field(
        None, description="The first and the last date of periods that are not fitted, or a list of such pairs."
    )
    start: Annotated[Any, BeforeValidator(_as_start)] = Field(
        "book", description="The credit factor today: that of the book's PDs, the history's last, or a number."
    )
    history_until: Date | None = Field(None, description="Ends the history here, so that scenarios may follow it.")
