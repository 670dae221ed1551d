"""A date in a scenario."""

import datetime
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from mcengine.tables.cells.dates import parse_dates
from mcengine.tables.cells.grid import CellError, cell_text


def as_date(value: Any, example: str = "2008-06-30") -> datetime.date:
    """From TOML's own dates, or from any spelling that a table may have."""
    try:
        day = parse_dates([cell_text(value)], None)[0]
    except CellError:
        day = np.datetime64("NaT", "D")
    if np.isnat(day):
        raise ValueError(f"it must be a date, written like {example}")
    return day.item()


Date = Annotated[datetime.date, BeforeValidator(as_date)]
