"""A summary's main table, as CSV that a spreadsheet opens safely."""

import csv
import io
from typing import Any, TextIO

import pandas as pd
import xarray as xr

from mcengine.report.view import view_of

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_ADDED_COLUMNS = (
    *("leverage", "out_of_time_covariate_pd", "out_of_time_pd", "past_return"),
    *("tail_common_scale", "tail_common_scale_se"),
)
"""Released scenarios have gained these. They come last, as a program may find the other columns by their place."""
_SPREAD_OVER_COLUMNS = ("ranking", "performance")
"""The main table of an estimator study has these under other names."""


def main_table(summary: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the variables that it leaves out."""
    frame = view_of(summary).tidy(summary)
    missing = summary.data_vars.keys() - {*frame.columns, *_SPREAD_OVER_COLUMNS}
    return frame[sorted(frame.columns, key=_ADDED_COLUMNS.__contains__)], sorted(map(str, missing))


def as_text(value: Any) -> Any:
    """A leading apostrophe makes a spreadsheet read a would-be formula as text."""
    if isinstance(value, str) and (value.startswith(("\t", "\r")) or value.lstrip().startswith(_FORMULA_STARTS)):
        return f"'{value}"
    return value


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Numbers keep every digit, and names every letter: the text is UTF-8 whatever the locale."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8")
    labelled = any(name is not None for name in frame.index.names)
    frame = frame.reset_index(drop=not labelled)
    texts = set(frame.columns)
    for name in frame.select_dtypes(exclude=["number", "datetime", "bool"]):
        frame[name] = frame[name].map(as_text)
        texts.update(frame[name].unique())
    # Some versions of Python leave a lone carriage return unquoted, which would end the row.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in str(text) for text in texts) else csv.QUOTE_MINIMAL
    frame.rename(columns=as_text).to_csv(stream, index=False, lineterminator="\n", quoting=quoting)
