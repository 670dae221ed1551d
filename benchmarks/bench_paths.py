"""Path simulation through `mc.run` on one thread, beside plain NumPy and beside any peer that is installed."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import mcengine as mc
from benchmarks import baselines
from benchmarks.timing import Measurement, best_cpu_seconds

STEPS = 252
OUR_PATHS = 2**20
THEIR_PATHS = 2**14

DIFFUSION = {"drift": 0.1, "volatility": 0.3}
KOU = {"kind": "kou", **DIFFUSION, "jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10}
MERTON = {"kind": "merton_jump", **DIFFUSION, "jump_rate": 3, "jump_mean": -0.06, "jump_volatility": 0.1}


def scenario(model: dict[str, Any], paths: int, default: str = "monitored") -> dict[str, Any]:
    firm = {"asset": 100, "debt": 70}
    return {"study": "default_probability", "paths": paths, "default": default, "firm": firm, "models": {"m": model}}


def quantlib_gbm() -> None:
    """Its path generator, the fastest way found. The paths are only drawn, not checked against a barrier."""
    import QuantLib as ql

    normals = ql.GaussianRandomSequenceGenerator(ql.UniformRandomSequenceGenerator(STEPS, ql.UniformRandomGenerator(1)))
    generator = ql.GaussianPathGenerator(ql.GeometricBrownianMotionProcess(100, 0.1, 0.3), 1.0, STEPS, normals, False)
    for _ in range(THEIR_PATHS):
        generator.next()


def pyfeng_cev(elasticity: float) -> None:
    import pyfeng

    model = pyfeng.CevMc(0.3, beta=elasticity, intr=0.1, n_path=THEIR_PATHS, dt=1 / STEPS, rn_seed=1)
    model.price(np.array([0.7]), 1.0, 1.0)


def _steps(
    work: str, model: dict[str, Any], rivals: dict[str, Callable[[], object]], target: str
) -> Iterator[Measurement]:
    """The first rival is the NumPy baseline. The others are named by the module that they need."""
    present = {name: rival for name, rival in rivals.items() if name == "NumPy" or importlib.util.find_spec(name)}
    ours = partial(mc.run, scenario(model, OUR_PATHS), threads=1)
    seconds = best_cpu_seconds({"ours": ours, **present}, rounds=3)
    for name in present:
        per_step = seconds["ours"] / OUR_PATHS / STEPS, seconds[name] / THEIR_PATHS / STEPS
        yield Measurement(work, per_step[0], "step", name, per_step[1], target if name == "NumPy" else "")


def measure() -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    rivals = {"NumPy": partial(baselines.gbm_paths, rng, THEIR_PATHS), "QuantLib": quantlib_gbm}
    yield from _steps("GBM, monitored", {"kind": "gbm", **DIFFUSION}, rivals, "12")
    rivals = {"NumPy": partial(baselines.kou_paths, rng, THEIR_PATHS)}
    yield from _steps("Kou, monitored", KOU, rivals, "10")
    yield from _steps("Merton's jumps, monitored, beside Kou's", MERTON, rivals, "10")
    for elasticity in (0.5, 0.25):
        rivals = {
            "NumPy": partial(baselines.cev_paths, rng, THEIR_PATHS, elasticity=elasticity),
            "pyfeng": partial(pyfeng_cev, elasticity),
        }
        model = {"kind": "cev", **DIFFUSION, "elasticity": elasticity}
        yield from _steps(f"CEV at elasticity {elasticity}, monitored", model, rivals, "10")
