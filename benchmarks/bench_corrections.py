"""A bootstrap of B resamples, simulation included, beside B plain fits in one batch. The target is half their speed."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import mcengine as mc
from benchmarks import baselines
from benchmarks.timing import Measurement, best_cpu_seconds

DEBT, RATE, PERIODS, RESAMPLES = 7000, 0.06, 253, 199
# The estimator, the days and the firms.
CASES = (
    ("kmv", 254, 50),
    ("mle", 254, 50),
    ("kmv", 16, 300),
    ("mle", 16, 300),
    ("mle_barrier", 254, 2),
    ("mle_kou", 254, 1),
)


def measure() -> Iterator[Measurement]:
    for estimator, days, firms in CASES:
        equity, maturity = baselines.shih_sample(np.random.default_rng(0), firms * RESAMPLES, DEBT)
        given = {"debt": DEBT, "rate": RATE, "maturity": maturity[:days], "periods_per_year": PERIODS}
        fit, equity = partial(mc.fit, estimator=estimator, **given), np.ascontiguousarray(equity[:, :days])
        rivals = {
            "bootstrap": partial(fit, equity[:firms], correction="bootstrap", resamples=RESAMPLES),
            "plain": partial(fit, equity),
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.ResultWarning)
            seconds = {name: value / firms for name, value in best_cpu_seconds(rivals, rounds=3).items()}
        work = f"bootstrap of {estimator}, {days} days"
        yield Measurement(work, seconds["bootstrap"], "firm", f"{RESAMPLES} fits", seconds["plain"], "0.5")
