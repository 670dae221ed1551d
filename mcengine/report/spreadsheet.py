"""CSV that a spreadsheet opens safely."""

import csv
import io
from typing import Any, TextIO

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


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
