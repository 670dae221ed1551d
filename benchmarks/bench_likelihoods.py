"""The richer likelihoods through `mc.fit`, beside Duan's far simpler one: our own, or the NumPy baseline."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mcengine as mc
from benchmarks import baselines
from benchmarks.timing import Measurement, best_cpu_seconds

DEBTS, RATE, PERIODS, BASELINE_ROWS = (3000, 5000, 7000), 0.06, 253, 128
# The firms to fit at each debt, and the most time that a fit may take, in baselines.
ESTIMATORS = {"mle_barrier": (128, 1), "mle_cev": (64, 10), "mle_kou": (128, 8), "mle_merton_jump": (128, 8)}

Samples = dict[int, tuple[np.ndarray, np.ndarray]]


def _ours(estimator: str, rows: int, samples: Samples) -> None:
    for debt, (equity, maturity) in samples.items():
        mc.fit(equity[:rows], debt, RATE, maturity, periods_per_year=PERIODS, estimator=estimator)


def _baseline(samples: Samples) -> None:
    for debt, (equity, maturity) in samples.items():
        baselines.mle(equity, debt, RATE, maturity, 1 / PERIODS)


def _beside_mle(work: str, equity: np.ndarray, most: int | None = None, **options: Any) -> Measurement:
    fit = partial(mc.fit, equity, DEBTS[1], RATE)
    seconds = best_cpu_seconds({"ours": partial(fit, **options), "mle": partial(fit, estimator="mle")}, rounds=3)
    ours, theirs = (seconds[name] / len(equity) for name in ("ours", "mle"))
    return Measurement(work, ours, "fit", "our mle", theirs, f"{1 / most:g}" if most else "")


def _measure_beside_mle() -> Iterator[Measurement]:
    random = np.random.default_rng(1)
    assets = 10_000 * np.exp(np.cumsum(random.normal(0.0002, 0.3 / 252**0.5, (1000, 505)), axis=1))
    equity = mc.GBM(volatility=0.3).equity(assets, DEBTS[1], 1, RATE)
    for noise in (0.016, 0.0):
        noisy = equity * np.exp(noise * random.standard_normal(equity.shape))
        yield _beside_mle(f"mle_noise, 505 days, noise {noise:g}", noisy, 10, estimator="mle_noise")
    equity, terms = equity[:200], {"coupon": 300, "maturity": 5, "tax_rate": 0.2, "bankruptcy_cost": 0.15}
    yield _beside_mle("mle_leland_toft, 505 days", equity, estimator="mle_leland_toft", fixed=terms)
    yield _beside_mle("kmv_barrier, 505 days", equity, estimator="kmv_barrier")


def measure() -> Iterator[Measurement]:
    yield from _measure_beside_mle()
    random = np.random.default_rng(0)
    samples = {debt: baselines.shih_sample(random, BASELINE_ROWS, debt) for debt in DEBTS}
    rivals = {name: partial(_ours, name, rows, samples) for name, (rows, _) in ESTIMATORS.items()}
    seconds = best_cpu_seconds(rivals | {"baseline": partial(_baseline, samples)}, rounds=2)
    baseline = seconds["baseline"] / (BASELINE_ROWS * len(DEBTS))
    for name, (rows, most) in ESTIMATORS.items():
        work, ours = f"{name}, 254 days, Shih's three debts", seconds[name] / (rows * len(DEBTS))
        yield Measurement(work, ours, "fit", "NumPy mle", baseline, f"{1 / most:g}")
