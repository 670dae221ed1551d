"""The calibration study from files, beside bare fits; its warnings; ten times the panel; and the table reader."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import mcengine as mc
from benchmarks import baselines
from benchmarks.bench_estimators import DEBTS, PERIODS, RATE
from benchmarks.timing import Measurement, best_cpu_seconds
from mcengine.studies.calibration.summary import tiles
from mcengine.tables import open_table

FIRMS, DAYS, WINDOW, BARE_ROWS = 20, 4550, 252, 5000


def write_panel(folder: Path, firms: int) -> dict[str, object]:
    """Banks of the size and leverage of a real panel of US financial firms, over eighteen years."""
    random = np.random.default_rng(0)
    days, names = pd.bdate_range("2002-01-01", periods=DAYS, name="date"), [f"F{n}" for n in range(firms)]
    equity = 5e4 * np.exp(np.cumsum(random.normal(0, 0.022, (DAYS, firms)), axis=0))
    equity = pd.DataFrame(equity, days, pd.Index(names, name="firm")).round(2)
    debt = (equity[::63].rolling(4, min_periods=1).mean() * random.uniform(3, 20, firms)).round()
    rate = pd.Series(0.02 + 0.015 * np.sin(np.arange(DAYS) / 500), days, name="rate").round(4)
    tables = {"equity": equity.T.stack().rename("equity"), "debt": debt.T.stack().rename("debt"), "rate": rate}
    files = {key: folder / f"{key}_{firms}.csv" for key in tables}
    for key, table in tables.items():
        table.to_csv(files[key])
    return {"study": "calibration", "window": WINDOW, "every": "day", "periods_per_year": 252, **files}


def _study(scenario: dict[str, object], *estimators: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        mc.run(scenario | {"estimators": list(estimators)}, threads=1)


def _warnings(scenario: dict[str, object]) -> Measurement:
    """They are timed alone, as the difference of two whole runs would be mostly noise."""
    with mock.patch.object(tiles, "fit_doubts", wraps=tiles.fit_doubts) as spy:
        _study(scenario, "kmv")
    runs = {
        "study": partial(_study, scenario, "kmv"),
        "warnings": lambda: [tiles.fit_doubts(*call.args) for call in spy.call_args_list],
    }
    seconds, fits = best_cpu_seconds(runs, 3), FIRMS * (DAYS - WINDOW)
    ours, without = seconds["study"] / fits, (seconds["study"] - seconds["warnings"]) / fits
    return Measurement("calibration, kmv with its warnings", ours, "fit", "without them", without, "0.95")


def _bare(estimator: str, samples: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
    for debt, (equity, maturity) in samples.items():
        mc.fit(equity, debt, RATE, maturity, periods_per_year=PERIODS, estimator=estimator)


def _read(file: Path) -> None:
    table = open_table(file, "equity")
    table.labels("firm"), table.dates("date"), table.numbers("equity")


def measure() -> Iterator[Measurement]:
    random = np.random.default_rng(0)
    samples = {debt: baselines.shih_sample(random, BARE_ROWS, debt) for debt in DEBTS}
    fits = FIRMS * (DAYS - WINDOW)
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_panel(Path(folder), firms) for firms in (FIRMS, 10 * FIRMS))
        for name in ("kmv", "mle"):
            seconds = best_cpu_seconds(
                {"study": partial(_study, small, name), "bare": partial(_bare, name, samples)}, 3
            )
            bare = seconds["bare"] / (BARE_ROWS * len(DEBTS))
            yield Measurement(
                f"calibration, {name}, daily windows from CSV", seconds["study"] / fits, "fit", "mc.fit", bare, "0.33"
            )
        yield _warnings(small)
        seconds = best_cpu_seconds(
            {"small": partial(_study, small, "kmv", "mle"), "large": partial(_study, large, "kmv", "mle")}, 1
        )
        ours, theirs = seconds["large"] / (20 * fits), seconds["small"] / (2 * fits)
        yield Measurement("calibration, ten times the panel", ours, "fit", "the panel", theirs, "0.83")
        file = Path(str(large["equity"]))
        plain = partial(pd.read_csv, file, parse_dates=["date"], dtype={"firm": "category"})
        seconds = best_cpu_seconds({"ours": partial(_read, file), "pandas": plain}, 3)
        rows = 10 * FIRMS * DAYS
        yield Measurement("reading a clean CSV", seconds["ours"] / rows, "row", "pandas", seconds["pandas"] / rows)
