"""KMV and Duan's MLE through `mc.fit`, beside the NumPy baselines and, where R has it, the package DtD."""

import shutil
import subprocess
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mcengine as mc
from benchmarks import baselines
from benchmarks.timing import Measurement, best_cpu_seconds

DEBTS, RATE, PERIODS = (3000, 5000, 7000), 0.06, 253
OUR_ROWS, BASELINE_ROWS, DTD_ROWS = 5000, 128, 10
TARGETS = {"kmv": "90", "mle": "130"}

# Reads rows of debt and equity; prints the CPU seconds of one fit.
DTD_SCRIPT = """
if (!requireNamespace("DtD", quietly = TRUE)) quit(status = 3)
rows <- as.matrix(read.table(file("stdin")))
time <- (seq_len(ncol(rows) - 1) - 1) / {periods}
fit <- function(row) DtD::BS_fit(unname(row[-1]), row[[1]], 2 - time, {rate}, time, method = "{method}")
invisible(fit(rows[1, ]))
cat(sum(system.time(apply(rows, 1, fit))[1:2]) / nrow(rows))
"""

Samples = dict[int, tuple[np.ndarray, np.ndarray]]


def _ours(estimator: str, samples: Samples) -> None:
    for debt, (equity, maturity) in samples.items():
        mc.fit(equity, debt, RATE, maturity, periods_per_year=PERIODS, estimator=estimator)


def _baseline(estimator: str, samples: Samples) -> None:
    for debt, (equity, maturity) in samples.items():
        getattr(baselines, estimator)(equity[:BASELINE_ROWS], debt, RATE, maturity, 1 / PERIODS)


def _dtd_seconds(estimator: str, samples: Samples) -> float | None:
    if not shutil.which("Rscript"):
        return None
    script = DTD_SCRIPT.format(periods=PERIODS, rate=RATE, method="iterative" if estimator == "kmv" else "mle")
    rows = [" ".join(map(str, [debt, *row])) for debt, (equity, _) in samples.items() for row in equity[:DTD_ROWS]]
    run = subprocess.run(["Rscript", "-e", script], input="\n".join(rows) + "\n", capture_output=True, text=True)
    return None if run.returncode else float(run.stdout)


def _single_calls(samples: Samples) -> Iterator[Measurement]:
    """One call for each firm, beside one fit of the baseline's KMV in its batch."""
    equity, maturity = samples[5000][0][:BASELINE_ROWS], samples[5000][1]
    dates = pd.bdate_range("2024-01-01", periods=equity.shape[1])
    dated, reports = [pd.Series(row, dates) for row in equity], pd.Series([5000, 5100, 5050, 5200.0], dates[::64])
    plain = partial(mc.fit, debt=5000, rate=RATE, maturity=maturity, periods_per_year=PERIODS)
    calls = {
        "kmv, a plain series": (plain, equity, "3"),
        "mle, a plain series": (partial(plain, estimator="mle"), equity, ""),
        "kmv, a dated series": (partial(mc.fit, debt=5000, rate=RATE), dated, ""),
        "kmv, dated series of equity and debt": (partial(mc.fit, debt=reports, rate=RATE), dated, ""),
        "fit_snapshot": (partial(mc.fit_snapshot, equity_volatility=0.6, debt=5000, rate=RATE), equity[:, -1], ""),
    }
    rivals = {work: lambda call=call, firms=firms: list(map(call, firms)) for work, (call, firms, _) in calls.items()}
    seconds = best_cpu_seconds(rivals | {"baseline": partial(_baseline, "kmv", samples)})
    theirs = seconds["baseline"] / (BASELINE_ROWS * len(DEBTS))
    for work, (_, firms, target) in calls.items():
        yield Measurement(f"one call: {work}", seconds[work] / len(firms), "call", "NumPy KMV fit", theirs, target)


def measure() -> Iterator[Measurement]:
    random = np.random.default_rng(0)
    samples = {debt: baselines.shih_sample(random, OUR_ROWS, debt) for debt in DEBTS}
    for estimator, target in TARGETS.items():
        rivals = {"ours": partial(_ours, estimator, samples), "baseline": partial(_baseline, estimator, samples)}
        seconds = best_cpu_seconds(rivals, rounds=3)
        work, ours = f"{estimator}, 254 days, Shih's three debts", seconds["ours"] / (OUR_ROWS * len(DEBTS))
        yield Measurement(work, ours, "fit", "NumPy", seconds["baseline"] / (BASELINE_ROWS * len(DEBTS)), target)
        if dtd := _dtd_seconds(estimator, samples):
            yield Measurement(work, ours, "fit", "DtD (R)", dtd)
    yield from _single_calls(samples)
