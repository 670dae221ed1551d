"""What it costs to take debt steps as financing, and to warn of them, on firms that borrow each quarter."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mcengine as mc
from benchmarks.timing import Measurement, best_cpu_seconds
from mcengine.estimators.base import Options
from mcengine.estimators.driver import estimate
from mcengine.estimators.fit_warnings.messages import Names, doubts
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample

FIRMS, DAYS, RATE = 10_000, 253, 0.03
NAMES = Names(str, lambda fit, column: str(column))


def _borrowers(leverage: float, volatility: float) -> tuple[np.ndarray, np.ndarray]:
    """Equity and debt. The debt steps each quarter, and the equity does not notice."""
    random = np.random.default_rng(0)
    size = np.exp(0.04 * random.standard_normal((FIRMS, 5)).cumsum(axis=1))[:, (np.arange(DAYS) + 30) // 63]
    assets = 100 * np.exp(volatility / 252**0.5 * random.standard_normal((FIRMS, DAYS)).cumsum(axis=1))
    equity = mc.GBM(volatility=volatility).equity(assets, 100 * leverage, 1, RATE)
    return np.ascontiguousarray(equity), np.ascontiguousarray(100 * leverage * size)


def _fit(name: str, equity: np.ndarray, debt: np.ndarray) -> None:
    estimate(find_estimator(name), Sample(equity, debt, RATE, 1, 1 / 252), Options())


def _warn(sample: Sample, found: dict[str, np.ndarray]) -> None:
    list(doubts(find_estimator("kmv"), sample, Options(), found, NAMES))


def measure() -> Iterator[Measurement]:
    for kind, leverage, volatility in (("industrials", 0.5, 0.25), ("banks", 0.92, 0.02)):
        equity, debt = _borrowers(leverage, volatility)
        sample = Sample(equity, debt, RATE, 1, 1 / 252)
        rivals = {name: partial(_fit, name, equity, debt) for name in ("mle_adjusted", "mle", "kmv")}
        rivals["warning"] = partial(_warn, sample, estimate(find_estimator("kmv"), sample, Options()))
        each = {name: seconds / FIRMS for name, seconds in best_cpu_seconds(rivals).items()}
        yield Measurement(f"mle_adjusted, borrowing {kind}", each["mle_adjusted"], "fit", "mle", each["mle"], "0.77")
        yield Measurement(f"The warning of debt steps, {kind}", each["warning"], "fit", "kmv", each["kmv"], "20")
