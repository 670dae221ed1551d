"""What only the client can do, as each kind of study grows tenfold on two real workers.

`python -m benchmarks.bench_client_share NAME ...` runs some of the studies. BENCH_SIZE=0.1 shrinks them.
The client's fixed costs are as noisy as its added ones are large, so BENCH_ROUNDS=3 keeps the best of three runs.
An idle scheduler costs CPU by the second, so the share with scheduling needs two idle cores.

A calibration's three costs that no worker can take are given apart: reading its tables, joining and checking them;
writing their rows to the store, once; and loading the result that the caller is given.
"""

import contextlib
import gc
import os
import re
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from distributed import get_task_stream

from benchmarks.bench_portfolio import FACTORS, holdings
from benchmarks.bench_projection import loans
from benchmarks.timing import Measurement
from mcengine.engine.driver import run_study
from mcengine.engine.plan import FromStage
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.workshop import Workshop
from mcengine.studies.calibration.study import Calibration
from mcengine.studies.registry import study_from

SIZE = float(os.environ.get("BENCH_SIZE", 1))
ROUNDS = int(os.environ.get("BENCH_ROUNDS", 1))


def _portfolio(firms: int, sampling: str) -> Callable[[int], Any]:
    keys = {"study": "portfolio", "factors": FACTORS, "sampling": sampling}
    return lambda paths: study_from(keys | {"holdings": holdings(False, firms), "paths": paths})


def _projection(paths: int) -> Any:
    keys = {"study": "projection", "factors": FACTORS, "periods": 13, "amortisation": "annuity"}
    return study_from(keys | {"holdings": loans(100_000), "paths": paths})


def _calibration(estimator: str, firms: int, every: str = "month", is_scored: bool = False) -> Callable[[], Any]:
    days, random = pd.bdate_range("2015-01-01", periods=2520), np.random.default_rng(0)
    equity = pd.DataFrame(100 * np.exp(random.normal(0, 0.02, (len(days), firms)).cumsum(0)), days).add_prefix("F")
    keys = {"debt": 200, "rate": 0.03, "window": 252, "every": every, "estimators": estimator}
    if is_scored:
        keys["defaults"] = {firm: random.choice(days[300:]) for firm in equity.columns[::10]}
    return partial(study_from, {"study": "calibration", "equity": equity, **keys})


STUDIES: dict[str, tuple[int, str, Callable[[int], Any]]] = {
    "estimators": (10**6, "replications", lambda count: study_from("estimator-bias", [f"replications={count}"])),
    "pd": (2 * 10**8, "paths", lambda count: study_from("default-probability", [f"paths={count}"])),
    "portfolio": (10**6, "paths of 100,000 firms", _portfolio(100_000, "plain")),
    "importance": (5 * 10**5, "sampled paths of 10,000 firms", _portfolio(10_000, "importance")),
    "projection": (10**5, "paths of 100,000 loans by 13 quarters", _projection),
}
CALIBRATIONS: dict[str, tuple[int, str, dict[str, Any], dict[str, Any]]] = {
    "calibration": (4000, "firms by month, mle, against a tenth", {"estimator": "mle"}, {}),
    "calibration-daily": (
        1000,
        "firms by day, mle, against by month",
        {"estimator": "mle", "every": "day"},
        {"every": "month"},
    ),
    "calibration-scored": (
        4000,
        "firms by month, mle, scored, against a tenth",
        {"estimator": "mle", "is_scored": True},
        {},
    ),
    "calibration-cev": (50, "firms by month, mle_cev, against a tenth", {"estimator": "mle_cev"}, {}),
}
"""Firms, their description, the large run's settings, and the small one's where it has as many firms."""


class _Clocked:
    """An executor that adds up the CPU time of scheduling: its own, less that of what it calls in the study."""

    def __init__(self, executor: Any) -> None:
        self._executor, self.spells, self.longest_block = executor, [], 0.0

    def _timed(self, function: Callable[..., Any], sign: int) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            try:
                return function(*arguments)
            finally:
                self.spells.append(sign * (time.thread_time() - start))

        return timed

    def run(self, job: Any, blocks: np.ndarray, report: Callable[..., None]) -> None:
        if (share := job.stage.block_inputs) and not isinstance(share, FromStage):
            stage = replace(job.stage, block_inputs=self._timed(share, -1))
            job = replace(job, shards=replace(job.shards, stage=stage))

        def noted(outcome: Any) -> None:
            self.longest_block = max(self.longest_block, outcome.seconds / max(outcome.done, 1))
            report(outcome)

        self._timed(self._executor.run, 1)(job, blocks, self._timed(noted, -1))

    def reduce(self, *arguments: Any) -> Any:
        return self._timed(self._executor.reduce, 1)(*arguments)

    def evaluate(self, *arguments: Any) -> Any:
        return self._timed(self._executor.evaluate, 1)(*arguments)


class Spent(NamedTuple):
    """CPU seconds."""

    reading: float
    storing_rows: float
    loading_result: float
    client: float
    scheduling: float
    workers: float


def _dask_seconds() -> float:
    theirs = (
        one.ident for one in threading.enumerate() if not one.name.startswith(("Main", "mcengine", "zarr", "asyncio"))
    )
    return sum(time.clock_gettime(time.pthread_getcpuclockid(ident)) for ident in theirs)


def _clocks() -> np.ndarray:
    workers = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))
    return np.array([time.process_time(), _dask_seconds(), workers])


@contextlib.contextmanager
def _moving_bytes() -> Iterator[list[float]]:
    """The CPU time in which a calibration's rows are stored for the workers, and its result's arrays are loaded."""
    seconds, delegating, values = [0.0, 0.0], Calibration.delegating, Workshop.values

    def timed(place: int, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.thread_time()
        result = function(*arguments)
        seconds[place] += time.thread_time() - start
        return result

    def storing(*arguments: Any) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        timed(0, stack.enter_context, delegating(*arguments))
        return stack

    with (
        mock.patch.object(Calibration, "delegating", storing),
        mock.patch.object(Workshop, "values", lambda *arguments: timed(1, values, *arguments)),
    ):
        yield seconds


def _run(make: Callable[[], Any], executor: Any) -> tuple[Spent, str]:
    """What it cost; and in words, its longest steps in wall-clock seconds, and its files."""
    start = time.process_time()
    study, clocked = make(), _Clocked(executor)
    reading = time.process_time() - start
    gc.collect()  # or else the earlier runs' garbage is charged to this one
    with tempfile.TemporaryDirectory() as folder, get_task_stream(executor.client) as tasks, _moving_bytes() as moving:
        before, began = _clocks(), time.perf_counter()
        run_study(study, open_storage(f"{folder}/x.zarr"), contextlib.nullcontext(clocked))
        client, dask, workers = _clocks() - before
        use = workers / 2 / (time.perf_counter() - began)
        files = sum(file.is_file() for file in Path(folder).rglob("*"))
    reductions = (part for task in tasks.data if "-reduce" in str(task["key"]) for part in task["startstops"])
    longest = max((part["stop"] - part["start"] for part in reductions), default=0)
    steps = (
        f"{len(tasks.data)} tasks; longest block {clocked.longest_block:.1f} s, reduction {longest:.1f} s "
        f"and wait at a stage's end {_wait(tasks.data):.1f} s"
    )
    words = f"{steps}; {files:,} files; workers had {use:.0%} of two cores"
    return Spent(reading, *moving, client - sum(moving), dask + sum(clocked.spells), workers), words


def _best_run(make: Callable[[], Any], executor: Any) -> tuple[Spent, str]:
    return min((_run(make, executor) for _ in range(ROUNDS)), key=lambda run: run[0].client - run[0].scheduling)


def _wait(tasks: list[dict[str, Any]]) -> float:
    """The longest that a stage's last task ran on after the other worker had finished."""
    last: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for task in sorted(tasks, key=lambda task: task["startstops"][-1]["stop"]):
        if not re.search("-reduce|-inputs", str(task["key"])) and isinstance(task["key"], tuple):
            span = task["startstops"][-1]
            last[task["key"][0].rpartition("-")[0]][task["worker"]] = span["stop"], span["start"]
    ends = (sorted(by_worker.values()) for by_worker in last.values())
    return max(stop - max([start, *(other for other, _ in others)]) for *others, (stop, start) in ends)


def _sizes(name: str) -> tuple[str, Iterator[Callable[[], Any]]]:
    """A description; and a study with which both workers load their kernels, the small one and the large one."""
    if name in STUDIES:
        count, unit, make = STUDIES[name]
        count = round(count * SIZE)
        return f"{count:,} {unit}, against a tenth", (partial(make, max(count // part, 1)) for part in (20, 10, 1))
    count, unit, large, small = CALIBRATIONS[name]
    count = round(count * SIZE)
    runs = [(count // 10, large | small), (count if small else count // 10, large | small), (count, large)]
    return f"{count:,} {unit}", (_calibration(firms=max(firms, 1), **keys) for firms, keys in runs)


def measure(names: tuple[str, ...] = (*STUDIES, *CALIBRATIONS)) -> Iterator[Measurement]:
    with Placement(workers=2).executor() as executor:
        executor.client.wait_for_workers(2)
        for name in names:
            title, studies = _sizes(name)
            warm_up, *sizes = studies
            _run(warm_up, executor)
            (few, _), (many, steps) = (_best_run(make, executor) for make in sizes)
            added = Spent(*np.subtract(many, few))
            work = added.client + added.workers
            apart = f"reading {many.reading:.1f} s"
            if name in CALIBRATIONS:
                apart = (
                    f"apart from that, reading adds {added.reading:.2f} s, storing the rows "
                    f"{added.storing_rows:.2f} s and loading the result {added.loading_result:.2f} s"
                )
            yield Measurement(
                f"{title}: of {work:.0f} s of added work, the client alone does "
                f"{(added.client - added.scheduling) / work:.3%}, and {added.client / work:.2%} with scheduling "
                f"({added.client - added.scheduling:.2f} and {added.client:.2f} s); "
                f"{apart}; {steps}",
                many.client + many.workers,
                "study",
            )


if __name__ == "__main__":
    from benchmarks.__main__ import _row

    for found in measure(tuple(sys.argv[1:] or (*STUDIES, *CALIBRATIONS))):
        print(_row(found), flush=True)
