"""Stata's .dta and SAS's .sas7bdat, in which WRDS and CSMAR deliver."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from mcengine.errors import InputError
from mcengine.tables.formats.decoding import as_utf8

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_SAS = bytes(12) + b"\xc2\xea\x81\x60"
_PERIOD_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}


def is_statistical(data: bytes) -> bool:
    return bool(_STATA.match(data)) or data.startswith(_SAS)


def read_statistical(data: bytes, encoding: str | None, name: str, key: str) -> pd.DataFrame:
    is_sas = data.startswith(_SAS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)
            frame = _read_sas(data) if is_sas else _read_stata(data)
    except Exception as error:  # pandas raises whatever a damaged file happens to cause
        raise InputError(
            f"{name} is a damaged {'SAS' if is_sas else 'Stata'} file: {error}. Save or fetch it again."
        ) from None
    # Only Stata 14 and later say that their text is Unicode. pandas gives the others' as bytes or as Latin-1.
    if not re.match(rb"<stata_dta><header><release>1(1[89]|2)", data):
        _decode(frame, encoding, name, key)
    return frame


def _read_sas(data: bytes) -> pd.DataFrame:
    return pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=None)


def _read_stata(data: bytes) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        frame = reader.read()
        for column, form in zip(frame.columns, reader._fmtlist, strict=True):
            if period := re.match(r"%-?t([mqhy])", form):  # pandas gives a period's first day
                frame[column] += pd.offsets.MonthEnd(_PERIOD_MONTHS[period[1]])
            elif frame[column].dtype == np.float32:  # 1.41 was typed, and not 1.40999997
                frame[column] = np.asarray(pa.array(frame[column].to_numpy()).cast(pa.string()).cast(pa.float64()))
    return frame


def _decode(frame: pd.DataFrame, encoding: str | None, name: str, key: str) -> None:
    for column in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        codes, texts = pd.factorize(frame[column])
        written = [text if isinstance(text, bytes) else str(text).encode("latin-1", "replace") for text in texts]
        lines = b"\n".join(b" ".join(text.split()) for text in written)
        decoded = as_utf8(lines, encoding, name, key)[0].decode().split("\n")
        frame[column] = np.array([*decoded, ""], object)[codes]
