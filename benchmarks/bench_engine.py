"""What the engine and the store cost. The two-worker row is wall-clock time, and needs two idle cores.

`python -m benchmarks.bench_engine PART ...` runs some of: overhead, units, scale, workers. BENCH_SIZE=0.1 shrinks them.
"""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

import mcengine as mc
from benchmarks.timing import Measurement, best_cpu_seconds, peak_bytes
from mcengine.engine.driver import run_study
from mcengine.engine.plan import Block, Results, Stage, Summary, Variable
from mcengine.engine.runtime.dispatch.task_sizes import Pace
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.store.backends.opening import open_storage
from mcengine.studies.registry import study_from

SIZE = float(os.environ.get("BENCH_SIZE", 1))
ROOT = Path(__file__).parents[1]
STUDY_SECONDS = 60 * SIZE
MANY_BLOCKS = round(100_000 * SIZE)


def counting(_: None, block: Block) -> dict[str, int]:
    return {"first": block["item"].start, "count": 1}


@dataclass
class EmptyBlocks:
    """Blocks of two chunks that cost nothing to compute, which leaves the engine's own cost."""

    blocks: int
    extendable = ("blocks",)

    def __post_init__(self) -> None:
        self.scenario, self.input_checksums = {"study": "empty", "blocks": self.blocks}, {}

    def stages(self, results: Results) -> Iterator[Stage]:
        from benchmarks.bench_engine import counting  # by the name under which workers find it

        variables = dict.fromkeys(("first", "count"), Variable(("item_block",), "int64"))
        yield Stage("blocks", {"item": self.blocks}, {"item": 1}, variables, counting)

    def summary(self, results: Results) -> Summary:
        assert results["blocks"].read("count").sum() == self.blocks
        return Summary(xr.Dataset({"blocks_run": self.blocks}))


class _Timed:
    """A study that adds up the CPU time of its blocks, and of its summary."""

    def __init__(self, study: Any) -> None:
        self._study, self.block_seconds, self.summary_seconds, self.blocks = study, 0.0, 0.0, 0
        self.scenario, self.extendable, self.input_checksums = study.scenario, study.extendable, study.input_checksums

    def stages(self, results: Results) -> Iterator[Stage]:
        for stage in self._study.stages(results):

            def compute(*arguments: Any, stage: Stage = stage) -> Any:
                start = time.thread_time()
                values = stage.compute(*arguments)
                self.block_seconds += time.thread_time() - start
                self.blocks += 1
                return values

            yield replace(stage, compute=compute)

    def summary(self, results: Results) -> Summary:
        start = time.process_time()
        summary = self._study.summary(results)
        self.summary_seconds = time.process_time() - start
        return summary


def overhead() -> Iterator[Measurement]:
    """All the CPU time of a stored run, its summary included, beside that of its blocks' computation alone."""
    for name, key, count in (
        ("estimator-bias", "replications", 100_000),
        ("default-probability", "paths", 4e7),
        ("portfolio-stress", "paths", 3e6),
    ):
        run_study(study_from(name, [f"{key}=2000"]), None, Placement(1).executor())
        study = _Timed(study_from(name, [f"{key}={round(count * SIZE)}"]))
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            run_study(study, open_storage(f"{folder}/x.zarr"), Placement(1).executor())
            whole = time.process_time() - start
        shares = [(whole - study.block_seconds - study.summary_seconds), study.summary_seconds]
        engine, summary = (f"{share / study.block_seconds:.1%}" for share in shares)
        work = f"Stored run of {name}: engine and storage add {engine}, the summary {summary}"
        yield Measurement(
            work, whole / study.blocks, "block", "kernels alone", study.block_seconds / study.blocks, "under 10%"
        )


def units() -> Iterator[Measurement]:
    """The engine's costs for one write and for one task."""
    with tempfile.TemporaryDirectory() as folder, open_storage(f"{folder}/x.zarr").claim() as writer:
        for label, size in (("4 KB", 4000), ("1 MB", 10**6)):
            chunks = (dict.fromkeys((f"{turn}/{label}/c.{n}" for n in range(200)), bytes(size)) for turn in range(9))
            seconds = best_cpu_seconds({"write": lambda chunks=chunks: writer.put(next(chunks))}, 3)["write"]
            yield Measurement(f"Writing a {label} chunk to a local disk", seconds / 200, "chunk")
    yield _s3_write()
    tasks = max(round(3000 * SIZE), 100)
    with (
        Placement(workers=2).executor() as executor,
        patch.multiple(Pace, batch_size=lambda *_: 1, keeps_shards_whole=lambda *_: False),
    ):  # a block a task
        run_study(EmptyBlocks(20), None, contextlib.nullcontext(executor))
        start = time.process_time()
        run_study(EmptyBlocks(tasks), None, contextlib.nullcontext(executor))
        yield Measurement("Client and scheduler, in one process", (time.process_time() - start) / tasks, "task")


def _s3_write() -> Measurement:
    """moto's server runs in this process too, so only the client's threads are timed."""
    from tests.engine.store.s3_server import s3_server

    def client_seconds() -> float:
        ours = [one.ident for one in threading.enumerate() if one.name.startswith(("Main", "mcengine", "fsspec"))]
        return sum(time.clock_gettime(time.pthread_getcpuclockid(ident)) for ident in ours)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with (
        tempfile.TemporaryDirectory() as folder,
        s3_server(Path(folder)),
        open_storage("s3://studies/x.zarr").claim() as writer,
    ):
        start = client_seconds()
        writer.put({f"c.{n}": bytes(4000) for n in range(500)})
        writer.flush()
        return Measurement("Writing a 4 KB chunk to S3, in the client", (client_seconds() - start) / 500, "chunk")


def _empty_run(blocks: int, store: str, place: str) -> dict[str, float]:
    """In a process of its own, so that the peak memory is this run's."""
    command = [sys.executable, "-m", "benchmarks.bench_engine", "--empty-run", str(blocks), store, place]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def _report_empty_run(blocks: str, store: str, place: str) -> None:
    import psutil

    def cpu_seconds() -> float:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return sum(sum(member.cpu_times()[:2]) for member in family)

    with Placement(**{place: 2}).executor() as executor:
        run_study(EmptyBlocks(50), None, contextlib.nullcontext(executor))
        start = cpu_seconds()
        run_study(EmptyBlocks(int(blocks)), open_storage(store), contextlib.nullcontext(executor))
        seconds = cpu_seconds() - start
    print(json.dumps({"seconds": seconds, "peak": peak_bytes()}))


def scale() -> Iterator[Measurement]:
    for place in ("threads", "workers"):
        with tempfile.TemporaryDirectory() as folder:
            few = _empty_run(MANY_BLOCKS // 10, f"{folder}/few.zarr", place)
            many = _empty_run(MANY_BLOCKS, f"{folder}/many.zarr", place)
            yield Measurement(
                f"{MANY_BLOCKS:,} empty blocks on 2 {place}: {many['seconds'] / few['seconds']:.1f} times the CPU "
                f"time of a tenth as many; client's peak {many['peak'] / 1e6:.0f} MB, against {few['peak'] / 1e6:.0f}",
                many["seconds"] / MANY_BLOCKS,
                "block",
                target="12 times; 1 GB",
            )
            if place == "threads":
                again = _empty_run(MANY_BLOCKS, f"{folder}/many.zarr", place)
                work = f"Resuming {MANY_BLOCKS:,} finished blocks, every chunk read and checked"
                yield Measurement(work, again["seconds"], "resume", target="seconds")


def _side_by_side(*runs: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-m", "mcengine", "run", "estimator-bias", "--out"]
        started = [subprocess.Popen([*command, f"{folder}/{n}.zarr", *run], **quiet) for n, run in enumerate(runs)]
        assert [process.wait() for process in started] == [0] * len(runs)
        return time.perf_counter() - start


def workers() -> Iterator[Measurement]:
    """Whole commands, start-up included: one study on two workers, and its two halves on a thread each."""
    each = best_cpu_seconds({"run": lambda: mc.run("estimator-bias", threads=1)}, 1)["run"] / 5000
    half = int(np.ceil(STUDY_SECONDS / each / 1000)) * 1000
    ours, theirs = [], []
    for _ in range(2):
        theirs.append(_side_by_side(*[["--threads", "1", "--set", f"replications={half}"]] * 2))
        ours.append(_side_by_side(["--workers", "2", "--set", f"replications={2 * half}"]))
    work = f"{2 * half:,} replications on two workers (wall clock)"
    yield Measurement(work, min(ours), "study", "two one-thread runs of half", min(theirs), "0.9")


PARTS = (overhead, units, scale, workers)


def measure() -> Iterator[Measurement]:
    for part in PARTS:
        yield from part()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--empty-run"]:
        _report_empty_run(*sys.argv[2:])
    else:
        from benchmarks.__main__ import _row

        for part in PARTS:
            for found in part() if part.__name__ in sys.argv[1:] else ():
                print(_row(found), flush=True)
