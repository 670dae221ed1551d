"""Results to export, and each format's usual reader."""

import io
import logging
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.engine.test_commands import command

NAMES = [
    "=1+1",
    "007",
    "1E5",
    "2020-01",
    "NA",
    "-",
    "@x",
    "a,b",
    'say "no"',
    "two\nlines",
    "cr\rhere",
    "bell\a",
    "nul\0l",
]
NAMES += [
    "工商银行",
    "Société Łódź",
    r"_ & % # $ { } ~ ^ \end",
    "[1]",
    "*",
    "<r>x</r>",
    "TRUE",
    " pad ",
    "http://x",
    "😀",
]
NUMBERS = [1e-300, 0.1 + 0.2, -1 / 3, np.nan, np.inf, -np.inf, 1.7976931348623157e308, 2.2250738585072014e-308, 0.0]

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def awkward():
    count = len(NAMES)
    dates = pd.to_datetime(["2024-02-29", None, "1850-01-01"]).as_unit("ns")
    values = {
        "pd": np.resize(NUMBERS, count),
        "day": np.resize(dates.to_numpy(), count),
        "is_listed": np.arange(count) % 2 == 0,
        "paths": np.arange(count) + 10**13,
    }
    firms = np.array(NAMES, np.dtypes.StringDType())
    return xr.Dataset({name: ("firm", one) for name, one in values.items()}, {"firm": firms})


def read_csv(source, **options):
    is_rounding = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    return pd.read_csv(source, **options, **({"float_precision": "round_trip"} if is_rounding else {}))


def printed_csv(*arguments):
    return read_csv(io.StringIO(command("show", *arguments, "--csv")))


def tables_in(path):
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, sheet_name=None, engine="openpyxl")
        return [frame for name, frame in sheets.items() if name not in ("Variables", "About")]
    frame = read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    return [rows for _, rows in frame.groupby("table")] if "table" in frame else [frame]


def assert_holds(tables, variable):
    """Some table has each of the variable's values, to the bit, in the row that has its labels."""
    values = variable.values.ravel()
    if meanings := variable.attrs.get("flag_meanings"):
        values = np.array([meanings.split()[list(variable.attrs["flag_values"]).index(code)] for code in values])
    labels = np.meshgrid(*(variable[dim].values for dim in variable.dims), indexing="ij")
    expected = dict(zip([*variable.dims, variable.name], [*(one.ravel() for one in labels), values], strict=True))
    found = (
        _rows(table[name].to_numpy().astype(one.dtype) for name, one in expected.items())
        for table in tables
        if expected.keys() <= set(table)
        and len(table) == len(values)
        and table[list(variable.dims)].notna().all(axis=None)
    )
    assert _rows(expected.values()) in found, variable.name


def _rows(columns):
    return sorted(map(repr, zip(*(column.tolist() for column in columns), strict=True)))


def compiled(path):
    """pdflatex's log, which must tell of no error and of nothing that runs off the page."""
    arguments = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", path.name]
    done = subprocess.run(arguments, cwd=path.parent, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    log = path.with_suffix(".log").read_text(errors="replace")
    assert [
        line for line in log.splitlines() if any(one in line for one in ("Overfull", "too large", "Missing ch"))
    ] == []
    return log


def listen(monkeypatch, caplog):
    """The command's own handler, if an earlier test set it up, keeps notes from pytest."""
    monkeypatch.setattr(logging.getLogger("mcengine"), "propagate", True)
    caplog.set_level(logging.INFO, "mcengine")
