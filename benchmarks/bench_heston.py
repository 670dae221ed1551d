"""Heston's model beside GBM: a step of a path, and a day's equity in an estimator study."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mcengine as mc
from benchmarks.bench_paths import DIFFUSION, STEPS, scenario
from benchmarks.timing import Measurement, best_cpu_seconds
from mcengine.models.process import asset_histories
from mcengine.studies.estimator_bias.pricing import price_equity

PATHS = 2**17
HESTON = {"kind": "heston", **DIFFUSION, "long_run_volatility": 0.3, "correlation": -0.7}
CASES = {
    "Feller's condition held": HESTON | {"reversion": 2, "volatility_of_variance": 0.5},
    "Feller's ratio 0.09": HESTON | {"reversion": 0.5, "volatility_of_variance": 1.0},
}


def _equity() -> Measurement:
    model = mc.Heston(**DIFFUSION, long_run_volatility=0.3, reversion=2, volatility_of_variance=0.5, correlation=-0.7)
    asset, variance = asset_histories(model, 100, np.arange(254) / 253, 0, 0, 1000)
    assert variance is not None
    rivals = {
        "ours": partial(price_equity, model._at_state(variance), asset, np.full((1, 254), 70.0), np.ones(254), 0.04),
        "closed form": partial(model._at_state(variance[:5]).equity, asset[:5], 70, 1, 0.04),
    }
    ours, closed = best_cpu_seconds(rivals, rounds=3).values()
    return Measurement("Heston's equity of samples", ours / asset.size, "day", "closed form", closed / asset[:5].size)


def measure() -> Iterator[Measurement]:
    yield _equity()
    models = {"GBM": {"kind": "gbm", **DIFFUSION}, **CASES}
    for rule in ("monitored", "first_passage"):
        rules = list(dict.fromkeys(["monitored", rule]))  # monitoring makes GBM take every step too
        runs = {
            name: partial(mc.run, scenario(model, PATHS) | {"default": rules}, threads=1)
            for name, model in models.items()
        }
        step = {name: seconds / PATHS / STEPS for name, seconds in best_cpu_seconds(runs, rounds=3).items()}
        for name in CASES:
            yield Measurement(f"Heston, {rule}, {name}", step[name], "step", "GBM", step["GBM"], "0.25")
