"""How a study kind presents its summary.

Module ``mcengine.report.views.KIND`` has ``tables(summary) -> list[Table]`` for people, and
``tidy(summary) -> DataFrame`` with one row a cell, at full precision, for spreadsheets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType

import pandas as pd
import xarray as xr


@dataclass(frozen=True)
class Table:
    """A table that fits 80 columns. The index holds the row labels; the renderer cuts a long table short."""

    title: str
    frame: pd.DataFrame
    formats: Mapping[str, str] = field(default_factory=dict)
    """A format specification by column. Other numbers get four significant digits."""
    notes: Sequence[str] = ()


def view_of(summary: xr.Dataset) -> ModuleType:
    return import_module(f"mcengine.report.views.{summary.attrs['study']}")
