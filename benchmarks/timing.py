"""Timing on a noisy machine: rivals take turns, and each keeps its best process CPU time."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple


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


class Cost(NamedTuple):
    cpu_seconds: float
    peak_bytes: float


def peak_bytes() -> float:
    """Of this process. On Linux, `ru_maxrss` would start from the peak of its parent."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * float(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def in_new_process(code: str, *arguments: str) -> Cost:
    """What a Python program costs, start-up included."""
    report = "import time; from benchmarks.timing import peak_bytes; print(time.process_time(), peak_bytes())"
    command = [sys.executable, "-c", f"{code}\n{report}", *arguments]
    printed = subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True).stdout
    return Cost(*map(float, printed.splitlines()[-1].split()))
