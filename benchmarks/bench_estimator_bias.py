"""The bundled estimator study as a command, beside its libraries' imports; and the pricing of simulated samples."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

import mcengine as mc
from benchmarks.timing import Measurement, best_cpu_seconds
from mcengine.models.process import asset_paths
from mcengine.studies.estimator_bias.pricing import price_equity

TRUTHS = (
    mc.GBM(drift=0.1, volatility=0.3),
    mc.CEV(drift=0.1, volatility=0.3, elasticity=0.5, reference_asset=100),
    mc.Kou(drift=0.1, volatility=0.3, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10),
    mc.MertonJump(drift=0.1, volatility=0.3, jump_rate=2, jump_mean=-0.1, jump_volatility=0.1),
)


def _child_cpu_seconds(*arguments: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _command() -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        run = ("-m", "mcengine", "run", "estimator-bias", "--out", f"{folder}/x.zarr", "--overwrite")
        imports = ("-c", "import dask, distributed, xarray, zarr, numba")
        ours, theirs = np.min([[_child_cpu_seconds(*run), _child_cpu_seconds(*imports)] for _ in range(4)], axis=0)
    return Measurement("mcengine run estimator-bias", ours, "run", "importing its libraries", theirs, "at least 0.33")


def measure() -> Iterator[Measurement]:
    yield _command()
    times = np.arange(254) / 253
    debt, maturity = np.full((1, 254), 70.0), 2 - times
    for model in TRUTHS:
        asset = asset_paths(model, 100.0, times, 1, 0, 1024)
        few = asset[:64]
        seconds = best_cpu_seconds(
            {
                "ours": partial(price_equity, model, asset, debt, maturity, 0.05),
                "closed form": partial(model.equity, few, debt, maturity, 0.05),
            }
        )
        work = f"Equity of a simulated {type(model).__name__} sample"
        yield Measurement(
            work, seconds["ours"] / asset.size, "day", "its closed form", seconds["closed form"] / few.size
        )
