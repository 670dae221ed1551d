"""How busy 1,000 threads in real Dask workers stay, on loopback and under `ulimit -n 1024`.

Blocks sleep for the time that a bundled scenario's blocks take here, and write its variables in shards of its length.
Busy is the time that they were asked to sleep, over 1,000 times the wall-clock time from the start of the run to its
published summary. So this needs idle cores. `python -m benchmarks.bench_thousand_threads CASE ...` runs some of
`CASES`.
"""

import asyncio
import contextlib
import json
import logging
import math
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster, Worker

from benchmarks.timing import Measurement, peak_bytes
from mcengine.engine.driver import run_study
from mcengine.engine.plan import Block, Results, Stage, Summary, Variable
from mcengine.engine.runtime.clusters import (
    SILENT,
    WORKER_SETTINGS,
    closing,
    cluster_settings,
    dashboard_options,
    quiet_dask,
    quieten,
)
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.runtime.network import LOOPBACK, LOOPBACK_HTTP
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.chunks import arrays_of
from mcengine.engine.tasks import Job

ROOT = Path(__file__).parents[1]
SIZE = float(os.environ.get("BENCH_SIZE", 1))
PROCESSES, WORKERS_EACH, THREADS_EACH = 5, 25, 8
"""Workers have the threads that a job's would. They share processes only because one machine must hold them all."""
THREADS = PROCESSES * WORKERS_EACH * THREADS_EACH
OPEN_FILES = 1024


class Case(NamedTuple):
    scenario: str
    count: str
    """A setting that fills its blocks."""
    place: str
    seconds: float
    """For each thread."""
    block_scale: int = 1
    bytes_kept: float = 1.0
    """One machine cannot write what a thousand cores would."""


CASES = {
    "folder": Case("default-probability", "paths=1e9", "folder", 60, 2),
    "unscaled": Case("default-probability", "paths=1e9", "folder", 60),
    "draws": Case("estimator-bias", "replications=2e5", "folder", 60, 8, 0.002),
    "s3": Case("default-probability", "paths=1e9", "s3", 180, 32),
}
"""Blocks are scaled up where the engine's own work for a thousand threads would not fit on two cores."""


def sleeping(inputs: tuple[float, dict[str, int]], block: Block) -> dict[str, np.ndarray]:
    seconds, lengths = inputs
    time.sleep(seconds)
    return {name: np.full(length, float(block["item"].start)) for name, length in lengths.items()}


@dataclass
class Sleepers:
    blocks: int
    block_seconds: float
    chunk_bytes: list[int]
    blocks_a_shard: int = 10
    extendable = ()

    def __post_init__(self) -> None:
        self.scenario, self.input_checksums = {"study": "sleepers"}, {}

    def stages(self, results: Results) -> Iterator[Stage]:
        from benchmarks.bench_thousand_threads import sleeping  # by the name under which workers find it

        lengths = {f"v{n}": max(size // 8, 1) for n, size in enumerate(self.chunk_bytes)}
        variables = {name: Variable(("item_block", f"{name}_value")) for name in lengths}
        dims = {"item": self.blocks} | {f"{name}_value": length for name, length in lengths.items()}
        inputs = self.block_seconds, lengths
        yield Stage("blocks", dims, {"item": 1}, variables, sleeping, inputs, blocks_a_shard=self.blocks_a_shard)

    def summary(self, results: Results) -> Summary:
        last = self.blocks - 1
        assert results["blocks"].read_block("v0", {"item": slice(last, last + 1)})[0] == last
        return Summary(xr.Dataset({"blocks_run": self.blocks}))


class _FirstLongStage(Exception):
    """An executor that runs a study until it comes to a stage of many blocks, and then raises itself with that job."""

    reduce = ThreadExecutor(1).reduce

    def run(self, job: Job, blocks: np.ndarray, report: Any) -> None:
        if len(blocks) > 20:
            self.job = job
            raise self
        ThreadExecutor(1).run(job, blocks, report)


def _like(case: Case) -> Sleepers:
    """From the first, middle and last blocks of the scenario's long stage."""
    from mcengine.studies.registry import study_from

    study, found = study_from(case.scenario, [case.count, f"block_scale={case.block_scale}"]), _FirstLongStage()
    with contextlib.suppress(_FirstLongStage):
        run_study(study, None, contextlib.nullcontext(found))
    stage, times = found.job.stage, []
    for index in (0, stage.block_count // 2 - 2, stage.block_count - 2):
        found.job.chunks(index)  # loads its kernels
        start = time.process_time()
        found.job.chunks(index)
        times.append(time.process_time() - start)
    seconds = statistics.mean(times)
    sizes = [round(array.chunk_bytes * case.bytes_kept) for array in arrays_of(stage).values()]
    return Sleepers(math.ceil(THREADS * case.seconds * SIZE / seconds), seconds, sizes, stage.blocks_a_shard)


async def _serve(address: str) -> None:
    logging.disable(logging.CRITICAL)
    sys.setswitchinterval(0.1)  # or else hundreds of threads that wait for the GIL keep waking to ask for it
    options: dict[str, Any] = {"host": LOOPBACK, "dashboard_address": LOOPBACK_HTTP, "memory_limit": 0}
    with dask.config.set(WORKER_SETTINGS | {"distributed.admin.system-monitor.interval": "10s"}):
        for _ in range(WORKERS_EACH):
            await Worker(address, nthreads=THREADS_EACH, **options)
        await asyncio.to_thread(sys.stdin.read)  # until the benchmark ends, however it ends
        os._exit(0)


@contextlib.contextmanager
def _cluster() -> Iterator[Client]:
    """The scheduler is in this process, as it is for a profile."""
    http = dashboard_options(False)
    options = {"host": LOOPBACK, "dashboard_address": LOOPBACK_HTTP, "scheduler_kwargs": http, "silence_logs": SILENT}
    with quiet_dask(), dask.config.set(cluster_settings(False)), contextlib.ExitStack() as stack:
        cluster = stack.enter_context(closing(LocalCluster(n_workers=0, **options), 10))
        quieten(cluster)
        client = stack.enter_context(closing(Client(cluster, set_as_default=False), 5))
        command = [sys.executable, "-m", "benchmarks.bench_thousand_threads", "--serve", cluster.scheduler_address]
        for _ in range(PROCESSES):
            stack.enter_context(subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE))
        client.wait_for_workers(PROCESSES * WORKERS_EACH, timeout=300)
        yield client


def _run(case: Case, folder: str) -> dict[str, float]:
    study = _like(case)
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))
    root = "s3://studies" if case.place == "s3" else folder
    with _cluster() as client:
        executor = contextlib.nullcontext(ClusterExecutor(client))
        run_study(Sleepers(THREADS // 4, 0.1, [8]), open_storage(f"{root}/warm.zarr"), executor)
        workers, files = psutil.Process().children(), [0]

        def note_files(_: str, done: int, total: int) -> None:
            if time.perf_counter() - start[0] > 2 * case.seconds * SIZE + 20:
                raise SystemExit(f"Stopped at {done:,} of {total:,} blocks, under half busy. CPU: {clocks() - start}")
            files.append(psutil.Process().num_fds() if len(files) % 100 == 0 else 0)

        def clocks() -> np.ndarray:
            return np.array(
                [time.perf_counter(), time.process_time(), sum(sum(one.cpu_times()[:2]) for one in workers)]
            )

        start = clocks()
        run_study(study, open_storage(f"{root}/x.zarr"), executor, progress=note_files)
        wall, own, theirs = clocks() - start
    found = {"wall": wall, "client": own, "workers": theirs, "files": max(files), "tasks": len(files) - 2}
    shape = {"blocks": study.blocks, "each": study.block_seconds, "bytes": sum(study.chunk_bytes)}
    return found | shape | {"variables": len(study.chunk_bytes), "shard": study.blocks_a_shard, "peak": peak_bytes()}


def _measured(name: str) -> Measurement:
    """In a process of its own, which cannot raise its limit on files again. moto's server stays in this one."""
    from tests.engine.store.s3_server import s3_server

    case = CASES[name]
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with (
        tempfile.TemporaryDirectory() as folder,
        s3_server(Path(folder)) if case.place == "s3" else contextlib.nullcontext(),
    ):
        command = [sys.executable, "-m", "benchmarks.bench_thousand_threads", "--run", name, folder]
        found = json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)
    busy = found["blocks"] * found["each"] / THREADS / found["wall"]
    work = (
        f"{THREADS:,} threads are {busy:.1%} busy on blocks like those of {case.scenario}, into {case.place}: "
        f"{found['blocks']:,} blocks of {found['each']:.2f} s and {found['bytes']:,} bytes in {found['variables']} "
        f"variables, {found['shard']} to a shard; {found['tasks']:,} tasks; "
        f"CPU {found['client']:.0f} s in the client and scheduler and "
        f"{found['workers']:.0f} s in workers; {found['files']} open files; peak {found['peak'] / 1e6:.0f} MB"
    )
    return Measurement(work, found["wall"], "run", target="85% busy")


def measure() -> Iterator[Measurement]:
    return map(_measured, CASES)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        asyncio.run(_serve(sys.argv[2]))
    elif sys.argv[1:2] == ["--run"]:
        print(json.dumps(_run(CASES[sys.argv[2]], sys.argv[3])))
    else:
        from benchmarks.__main__ import _row

        for chosen in sys.argv[1:] or CASES:
            print(_row(_measured(chosen)), flush=True)
