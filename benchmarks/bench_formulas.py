"""Closed forms on arrays. CEV stands beside scipy's noncentral chi-square, where that is still right."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import ncx2

import mcengine as mc
from benchmarks.timing import Measurement, best_cpu_seconds

DIFFUSION = {"drift": 0.0, "volatility": 0.25}
MODELS = {
    "GBM": mc.GBM(**DIFFUSION),
    "Kou": mc.Kou(**DIFFUSION, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10),
    "Merton jumps": mc.MertonJump(**DIFFUSION, jump_rate=1, jump_mean=-0.1, jump_volatility=0.15),
    "q-Gaussian": mc.QGaussian(q=1.4, beta=40),
    "CEV": mc.CEV(**DIFFUSION, elasticity=0.5),
}


def measure() -> Iterator[Measurement]:
    cases = [(name, "maturity", 10_000) for name in MODELS]
    for name, default, points in [*cases, ("Kou", "first_passage", 200), ("CEV", "first_passage", 5)]:
        work = partial(MODELS[name].default_probability, 100, np.linspace(30, 95, points), 1, default)
        yield Measurement(f"{name} PD, {default}", best_cpu_seconds({name: work}, 3)[name] / points, "point")
    yield _cev_near_gbm(leverage=0.001, debt=np.linspace(30, 95, 1000))


def _cev_near_gbm(leverage: float, debt: np.ndarray) -> Measurement:
    model, start = mc.CEV(**DIFFUSION, elasticity=1 - leverage), (leverage * 0.25) ** -2
    rivals = {
        "ours": partial(model.default_probability, 100, debt),
        "scipy": partial(ncx2.sf, start, 1 / leverage, start * (debt / 100) ** (2 * leverage)),
    }
    ours, theirs = (seconds / debt.size for seconds in best_cpu_seconds(rivals, 3).values())
    return Measurement("CEV PD at elasticity 0.999", ours, "point", "scipy ncx2", theirs)
