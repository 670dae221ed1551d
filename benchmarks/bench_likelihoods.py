"""The CEV, jump and barrier likelihoods through `mc.fit`, beside the NumPy baseline of Duan's far simpler one."""

from collections.abc import Iterator
from functools import partial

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


def measure() -> Iterator[Measurement]:
    random = np.random.default_rng(0)
    samples = {debt: baselines.shih_sample(random, BASELINE_ROWS, debt) for debt in DEBTS}
    rivals = {name: partial(_ours, name, rows, samples) for name, (rows, _) in ESTIMATORS.items()}
    seconds = best_cpu_seconds(rivals | {"baseline": partial(_baseline, samples)}, rounds=2)
    baseline = seconds["baseline"] / (BASELINE_ROWS * len(DEBTS))
    for name, (rows, most) in ESTIMATORS.items():
        work, ours = f"{name}, 254 days, Shih's three debts", seconds[name] / (rows * len(DEBTS))
        yield Measurement(work, ours, "fit", "NumPy mle", baseline, f"{1 / most:g}")
