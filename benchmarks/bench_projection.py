"""A firm and period of a projection against the same kind of firm in a portfolio, both through `mc.run`."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mcengine as mc
from benchmarks import bench_portfolio, bench_structural
from benchmarks.bench_portfolio import FACTORS
from benchmarks.timing import Measurement, best_cpu_seconds, in_new_process

PERIODS, PATHS = 13, 100_000
UNIT = "firm, path and period"
_TABLES = Path(__file__).parents[1] / "scenarios"
_TRANSITIONS = {"transitions": str(_TABLES / "simulated_transitions.csv")}
_RUN = "import sys, mcengine as mc; mc.run(sys.argv[1], sys.argv[2], threads=1)"


def loans(firms: int, is_rated: bool = False) -> pd.DataFrame:
    """Annuities of 1 to 10 years. Rated ones are spread evenly over the seven ratings above default."""
    book = bench_portfolio.holdings(False, firms)
    book = book.assign(coupon=0.05, maturity=np.random.default_rng(0).uniform(1, 10, firms))
    ratings = np.resize(pd.read_csv(_TRANSITIONS["transitions"], index_col=0).index, firms)
    return book.drop(columns="pd").assign(rating=ratings) if is_rated else book


def _works() -> dict[str, tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]]:
    """Each has its holdings, its keys in a projection and its keys in a portfolio."""
    curves = {"curves": str(_TABLES / "simulated_curves.csv")}
    return {
        "PDs": (loans(3000), {}, {}),
        "PDs, persistence": (loans(3000), {"persistence": 0.8}, {}),
        "ratings": (loans(3000, True), _TRANSITIONS, _TRANSITIONS | curves),
        "first passage": (bench_structural.holdings(300).assign(coupon=0.05, maturity=5.0), {}, {"mode": "structural"}),
    }


def speeds(folder: Path) -> Iterator[Measurement]:
    """The portfolio is over one year, and is spared its contributions."""
    for name, (book, ours, theirs) in _works().items():
        book.to_csv(file := folder / "loans.csv", index=False)
        shared = {"seed": 1, "paths": PATHS, "holdings": str(file), "factors": FACTORS}
        scenarios = {
            "projection": {"study": "projection", "periods": PERIODS, "amortisation": "annuity"} | ours,
            "portfolio": {"study": "portfolio", "contributions": []} | theirs,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.ResultWarning)
            runs = {study: partial(mc.run, shared | keys, threads=1) for study, keys in scenarios.items()}
            seconds = best_cpu_seconds(runs, rounds=2)
        each, rival = seconds["projection"] / (PERIODS * PATHS * len(book)), seconds["portfolio"] / (PATHS * len(book))
        yield Measurement(f"projection, {name}", each, UNIT, "portfolio", rival, "0.67")


def memory(folder: Path) -> Measurement:
    loans(100_000).to_csv(folder / "many.csv", index=False)
    keys = f'holdings = "many.csv"\nfactors = {FACTORS}\nperiods = {PERIODS}\npaths = {PATHS}\npersistence = 0.8'
    (folder / "many.toml").write_text(f'study = "projection"\namortisation = "annuity"\n{keys}\n')
    cost = in_new_process(_RUN, str(folder / "many.toml"), str(folder / "many.zarr"))
    work = f"projection of 100,000 loans, in {cost.peak_bytes / 1e9:.2f} GB (under 1)"
    return Measurement(work, cost.cpu_seconds / (100_000 * PERIODS * PATHS), UNIT)


def measure() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        yield from speeds(Path(folder))
        yield memory(Path(folder))
