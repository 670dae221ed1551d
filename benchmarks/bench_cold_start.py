"""The first run of each bundled scenario, with no kernel in the cache, beside the second; and `mcengine compile`."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.timing import Measurement
from mcengine.studies.shared.loading import bundled


def _seconds(cache: str, *arguments: str) -> tuple[float, float]:
    """Of CPU, with that of the processes which the command starts, and on the clock."""
    before, start = os.times(), time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-m", "mcengine", *arguments], env=environment, check=True, capture_output=True)
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return cpu, time.perf_counter() - start


def measure() -> Iterator[Measurement]:
    for name in bundled():
        with tempfile.TemporaryDirectory() as folder:
            runs = (["run", name, "--threads", "1", "--out", f"{folder}/{turn}.zarr"] for turn in range(2))
            first, second = (_seconds(f"{folder}/cache", *arguments)[0] for arguments in runs)
        yield Measurement(f"mcengine run {name}, compiled", second, "run", "the first run", first)
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            _seconds(f"{folder}/cache", "run", "misspecification", "--out", f"{folder}/{turn}.zarr")[1]
            for turn in range(2)
        )
        yield Measurement("mcengine run misspecification, on all cores by the clock", second, "run", "the first", first)
        cpu, clock = _seconds(f"{folder}/another cache", "compile")
        yield Measurement("mcengine compile, by the clock", clock, "run", "its CPU time", cpu)
