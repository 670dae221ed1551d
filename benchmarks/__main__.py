"""Run the benchmarks: `python -m benchmarks` for all, or `python -m benchmarks NAME ...` for `bench_NAME.py`."""

import importlib
import sys
from pathlib import Path

from benchmarks.timing import Measurement


def _duration(seconds: float) -> str:
    scale, unit = next((pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0]), (1e-9, "ns"))
    return f"{seconds / scale:.3g} {unit}"


def _row(found: Measurement) -> str:
    beside = f"{found.rival} {_duration(found.theirs)} | {found.theirs / found.ours:.3g}" if found.theirs else " | "
    return f"| {found.work} | {_duration(found.ours)} per {found.unit} | {beside} | {found.target} |"


if __name__ == "__main__":
    everything = sorted(file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py"))
    print("| Work | mcengine | Beside | Times faster | Target |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or everything:
        for measurement in importlib.import_module(f"benchmarks.bench_{name}").measure():
            print(_row(measurement), flush=True)
