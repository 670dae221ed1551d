"""The structural mode through `mc.run`, with contributions, against plain NumPy's correlated GBM firms."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mcengine as mc
from benchmarks.baselines import passage_losses
from benchmarks.bench_portfolio import FACTORS, UNIT
from benchmarks.timing import Measurement, best_cpu_seconds

FIRMS, BASELINE_PATHS = 600, 500
JUMPS = {"jump_rate": 0.5, "jump_mean": -0.1, "jump_volatility": 0.1}
KOU = {"jump_rate": 3.0, "up_probability": 0.3, "up_decay": 25.0, "down_decay": 10.0}
# Each has its paths, its columns and its keys.
WORK: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
    "GBM": (100_000, {}, {}),
    "GBM, PDs near 15%": (50_000, {"debt": 72.0}, {}),
    "GBM, importance sampling": (50_000, {}, {"sampling": "importance"}),
    "GBM at maturity": (200_000, {}, {"default": "maturity"}),
    "GBM, common jumps": (50_000, {}, {"common_jumps": JUMPS}),
    "Merton's jumps": (50_000, JUMPS, {"model": "merton_jump"}),
    "Kou": (20_000, KOU, {"model": "kou"}),
    "CEV, elasticity 0.5": (20_000, {"elasticity": 0.5}, {"model": "cev"}),
    "CEV, elasticity 0.7": (20_000, {"elasticity": 0.7}, {"model": "cev"}),
}


def holdings(firms: int = FIRMS) -> pd.DataFrame:
    """Under GBM, their PDs at first passage average 2%."""
    rng = np.random.default_rng(0)
    columns = {"exposure": rng.lognormal(0, 0.5, firms), "lgd": 0.45, "asset": 100.0, "drift": 0.05, "volatility": 0.25}
    columns |= {"debt": rng.uniform(40, 66, firms)} | dict(zip(FACTORS, rng.uniform(0.1, 0.4, (3, firms)), strict=True))
    return pd.DataFrame({"firm": [f"F{n}" for n in range(firms)]} | columns)


def measure(names: tuple[str, ...] = tuple(WORK)) -> Iterator[Measurement]:
    book = holdings()
    arrays = np.log(book.asset / book.debt), book.exposure * book.lgd, book[FACTORS].T
    baseline = partial(passage_losses, np.random.default_rng(1), BASELINE_PATHS, *map(np.ascontiguousarray, arrays))
    for name in names:
        paths, columns, keys = WORK[name]
        scenario = {"study": "portfolio", "mode": "structural", "seed": 1, "paths": paths, "factors": FACTORS}
        ours = partial(mc.run, scenario | keys | {"holdings": book.assign(**columns)}, threads=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.ResultWarning)  # of thin tails
            seconds = best_cpu_seconds({"ours": ours, "baseline": baseline}, rounds=2)
        each, theirs = seconds["ours"] / (FIRMS * paths), seconds["baseline"] / (FIRMS * BASELINE_PATHS)
        yield Measurement(f"structural, {name}", each, UNIT, "passage_losses", theirs, "8" if name == "GBM" else "")
