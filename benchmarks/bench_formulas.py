"""Closed forms on arrays. CEV stands beside scipy's noncentral chi-square, where that is still right."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import ncx2

import mcengine as mc
from benchmarks import baselines
from benchmarks.timing import Measurement, best_cpu_seconds

DIFFUSION = {"drift": 0.0, "volatility": 0.25}
MODELS = {
    "GBM": mc.GBM(**DIFFUSION),
    "Kou": mc.Kou(**DIFFUSION, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10),
    "Merton jumps": mc.MertonJump(**DIFFUSION, jump_rate=1, jump_mean=-0.1, jump_volatility=0.15),
    "q-Gaussian": mc.QGaussian(q=1.4, beta=40),
    "CEV": mc.CEV(**DIFFUSION, elasticity=0.5),
}
BOOK_RANGES = {
    "Kou": {"jump_rate": (0.2, 5), "up_probability": (0.1, 0.6), "up_decay": (10, 40), "down_decay": (4, 25)},
    "CEV": {"elasticity": (0, 1.3)},
}


def measure() -> Iterator[Measurement]:
    for name, model in MODELS.items():
        work = partial(model.default_probability, 100, np.linspace(30, 95, 10_000))
        yield Measurement(f"{name} PD, maturity", best_cpu_seconds({name: work}, 3)[name] / 10_000, "point")
    calls = best_cpu_seconds({"GBM": lambda: [MODELS["GBM"].default_probability(100, 70) for _ in range(1000)]})
    yield Measurement("GBM PD, one number a call", calls["GBM"] / 1000, "call")
    yield from _first_passages("Kou", 2000, "20")
    yield from _first_passages("CEV", 300, "1")
    yield _cev_near_gbm(leverage=0.001, debt=np.linspace(30, 95, 1000))


def _first_passages(name: str, points: int, target: str) -> Iterator[Measurement]:
    """One firm with many debts, and a book whose firms differ in everything, beside one fit of the baseline's KMV."""
    random = np.random.default_rng(0)
    ranges = {"drift": (0, 0.1), "volatility": (0.1, 0.5)} | BOOK_RANGES[name]
    book = type(MODELS[name])(**{key: random.uniform(*ends, points) for key, ends in ranges.items()})
    debt, horizon = np.linspace(30, 95, points), random.uniform(0.5, 5, points)
    equity, maturity = baselines.shih_sample(random, 128, 5000)
    rivals = {
        "many debts": partial(MODELS[name].default_probability, 100, debt, 1, "first_passage"),
        "a book": partial(book.default_probability, 100, debt, horizon, "first_passage"),
    }
    seconds = best_cpu_seconds(rivals | {"fits": partial(baselines.kmv, equity, 5000, 0.06, maturity, 1 / 253)}, 3)
    for kind in rivals:
        work = f"{name} PD, first_passage, {kind}"
        yield Measurement(work, seconds[kind] / points, "point", "NumPy KMV fit", seconds["fits"] / len(equity), target)


def _cev_near_gbm(leverage: float, debt: np.ndarray) -> Measurement:
    model, start = mc.CEV(**DIFFUSION, elasticity=1 - leverage), (leverage * 0.25) ** -2
    rivals = {
        "ours": partial(model.default_probability, 100, debt),
        "scipy": partial(ncx2.sf, start, 1 / leverage, start * (debt / 100) ** (2 * leverage)),
    }
    ours, theirs = (seconds / debt.size for seconds in best_cpu_seconds(rivals, 3).values())
    return Measurement("CEV PD at elasticity 0.999", ours, "point", "scipy ncx2", theirs)
