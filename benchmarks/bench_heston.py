"""Heston's model beside GBM: a step of a path."""

from collections.abc import Iterator
from functools import partial

import mcengine as mc
from benchmarks.bench_paths import DIFFUSION, STEPS, scenario
from benchmarks.timing import Measurement, best_cpu_seconds

PATHS = 2**18
HESTON = {"kind": "heston", **DIFFUSION, "long_run_volatility": 0.3, "correlation": -0.7}
CASES = {
    "Feller's condition held": HESTON | {"reversion": 2, "volatility_of_variance": 0.5},
    "Feller's ratio 0.09": HESTON | {"reversion": 0.5, "volatility_of_variance": 1.0},
}


def measure() -> Iterator[Measurement]:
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
