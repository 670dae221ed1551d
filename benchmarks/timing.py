"""Timing on a noisy machine: rivals take turns, and each keeps its best process CPU time."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Measurement:
    """One row of the benchmark table. Each `bench_*.py` has a `measure()` that yields these."""

    work: str
    ours: float
    """Seconds per unit."""
    unit: str
    rival: str = ""
    theirs: float | None = None
    target: str = ""


def best_cpu_seconds(rivals: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The least CPU time of each callable over `rounds` turns, after one turn to compile and warm up."""
    best = dict.fromkeys(rivals, float("inf"))
    for turn in range(rounds + 1):
        for name, work in rivals.items():
            start = time.process_time()
            work()
            if turn:
                best[name] = min(best[name], time.process_time() - start)
    return best
