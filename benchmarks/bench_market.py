"""A whole market, one file a firm, to monthly PDs in one command; and a tenth of it."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.timing import Cost, Measurement, in_new_process

FILES, DAYS = 4000, 2500
MOST_BYTES = 1.5e9

_COMMAND = """
import sys
from mcengine.cli import app
folder = sys.argv[1]
app(["calibrate", f"{folder}/prices", "--debt", f"{folder}/sheets.csv", "--rate", f"{folder}/rates.csv",
     "--window", "252", "--out", f"{folder}/market.zarr", "--overwrite"], standalone_mode=False)
"""


def write_market(folder: Path, files: int, days: int = DAYS) -> None:
    """Daily bars as a download has them, newest first; quarterly balance sheets with shares; and a daily rate."""
    random, calendar = np.random.default_rng(0), pd.bdate_range("2014-01-01", periods=days)
    firms, plain = [f"F{number:04}" for number in range(files)], pyarrow.csv.WriteOptions(quoting_style="none")
    (folder / "prices").mkdir(parents=True)
    for firm in firms:
        close = 50 * np.exp(np.cumsum(random.normal(0, 0.02, days)))
        shares = {"Open": 1.001, "High": 1.01, "Low": 0.99, "Close": 1, "Adj Close": 0.9}
        bars = {name: (close * share).round(4) for name, share in shares.items()}
        table = pa.table({"Date": calendar.date, **bars, "Volume": random.integers(10**4, 10**7, days)})
        pyarrow.csv.write_csv(table[::-1], folder / "prices" / f"{firm}.csv", plain)
    quarters = pd.date_range("2013-12-31", calendar[-1], freq="QE")
    sheets = pd.DataFrame(index=pd.MultiIndex.from_product([firms, quarters], names=["ticker", "date"]))
    debt = np.repeat(random.uniform(2e3, 2e4, files), len(quarters)) * random.uniform(0.98, 1.02, len(sheets))
    sheets.assign(shares_outstanding=100, total_liabilities=debt.round()).to_csv(folder / "sheets.csv")
    rates = pd.Series(2 + np.sin(np.arange(days) / 500), calendar.rename("observation_date"), name="DGS1")
    rates.round(2).to_csv(folder / "rates.csv")


def _calibrate(folder: Path) -> Cost:
    return in_new_process(_COMMAND, str(folder))


def measure() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch, "small"), Path(scratch, "large")
        write_market(small, FILES // 10)
        write_market(large, FILES)
        _calibrate(small)  # compiles the kernels
        tenth, whole = _calibrate(small), _calibrate(large)
    yield Measurement(
        f"a market of {FILES:,} files and {FILES * DAYS:,} rows to monthly PDs, in {whole.peak_bytes / 1e9:.2f} GB",
        whole.cpu_seconds / FILES,
        "file",
        "a tenth of it",
        tenth.cpu_seconds / (FILES // 10),
        f"0.83, under {MOST_BYTES / 1e9:g} GB",
    )
