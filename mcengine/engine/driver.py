"""One run of a study: each stage's missing blocks through an executor, then the summary."""

import contextlib
import errno
import itertools
import tempfile
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import xarray as xr

from mcengine.engine.chunks import StoredStage, block_bytes, missing_blocks, stored_blocks
from mcengine.engine.documents import storable
from mcengine.engine.plan import Stage, StageResult, Study
from mcengine.engine.storage import FolderStorage, MemoryStorage, Storage
from mcengine.engine.store import Store, check_resumable
from mcengine.engine.tasks import Job, Outcome
from mcengine.errors import InputError, RunError

MOST_BLOCKS = 10_000_000
_MOST_BYTES_IN_MEMORY = 128 * 2**20
_MOST_FAILURES_LISTED = 10

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its blocks done, and its blocks in all."""


class Executor(Protocol):
    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        """Compute the numbered blocks, reporting each task's outcome from the calling thread."""


def run_study(
    study: Study,
    storage: Storage | None,
    executor: contextlib.AbstractContextManager[Executor],
    *,
    overwrite: bool = False,
    progress: Progress = lambda *_: None,
) -> xr.Dataset:
    """Run or resume a study. Bad input is refused before a cluster starts, and a store is made only after that."""
    results: dict[str, StageResult] = {}
    stages = iter(study.stages(results))
    first = list(itertools.islice(stages, 1))
    with contextlib.ExitStack() as stack:
        keep = storage is not None
        storage = storage or stack.enter_context(_scratch(first))
        check_resumable(storage, study, overwrite)
        for stage in first:
            check_room(storage, stage)
        running = stack.enter_context(executor)
        stack.enter_context(_explained_faults(storage, keep))
        store = Store(storage, stack.enter_context(storage.claim()), study, overwrite)
        for stage in itertools.chain(first, stages):
            if results:
                check_room(storage, stage)
            store.prepare(stage)
            _run_stage(store, stage, running, progress)
            results[stage.name] = StoredStage(storage, stage)
        summary = study.summary(results)
        if keep:
            store.publish(summary)
        return storable(summary.root).drop_attrs(deep=False).assign_attrs(store.final_attributes(summary))


@contextlib.contextmanager
def _scratch(first: list[Stage]) -> Iterator[Storage]:
    """Room for the blocks of a run that keeps only its summary."""
    if sum(stage.block_count * block_bytes(stage) for stage in first) <= _MOST_BYTES_IN_MEMORY:
        yield MemoryStorage()
    else:
        with tempfile.TemporaryDirectory(prefix="mcengine-", ignore_cleanup_errors=True) as folder:
            yield FolderStorage(folder)


def check_room(storage: Storage, stage: Stage) -> None:
    if stage.block_count > MOST_BLOCKS:
        raise InputError(
            f"The plan has {stage.block_count:,} blocks, and the limit is {MOST_BLOCKS:,}. "
            "Lower the number of paths, replications or cells, or split the study."
        )
    needed = (stage.block_count - sum(1 for _ in stored_blocks(storage, stage))) * block_bytes(stage)
    free = storage.free_bytes()
    if free is not None and needed > free:
        raise InputError(
            f"The store needs {needed / 1e9:,.3f} GB more, and {storage.name} has {free / 1e9:,.3f} GB free. "
            "Use a larger disk, or lower the number of paths, replications or cells."
        )


@contextlib.contextmanager
def _explained_faults(storage: Storage, keep: bool) -> Iterator[None]:
    kept = f" Finished blocks are kept in {storage.name}; run the scenario again to resume." if keep else ""
    try:
        yield
    except RunError as error:
        error.args = (f"{error}{kept}",)
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "The disk is full. Free some space" if full else f"Input or output failed: {error}"
        raise RunError(f"{cause}.{kept}") from error


def _run_stage(store: Store, stage: Stage, executor: Executor, progress: Progress) -> None:
    blocks = missing_blocks(store.storage, stage)
    done, failed = stage.block_count - len(blocks), 0
    failures: dict[int, str] = {}

    def report(outcome: Outcome) -> None:
        nonlocal done, failed
        for key in list(outcome.unwritten):
            store.writer.put(key, outcome.unwritten.pop(key))
        if outcome.done:
            store.record_kind(outcome.machine)
        failures.update(itertools.islice(outcome.failures.items(), _MOST_FAILURES_LISTED - len(failures)))
        done, failed = done + outcome.done, failed + len(outcome.failures)
        progress(stage.name, done, stage.block_count)

    progress(stage.name, done, stage.block_count)
    if len(blocks):
        store.mark_unfinished()
        executor.run(Job(stage, store.writer), blocks, report)
    if failed:
        raise _failure(stage, failures, failed)


def _failure(stage: Stage, failures: dict[int, str], count: int) -> RunError:
    lines = [
        f"  {describe_block(stage, index)}: {failures[index].strip().splitlines()[-1]}" for index in sorted(failures)
    ]
    error = RunError("\n".join([f"{count:,} of {stage.block_count:,} blocks of {stage.name} failed:", *lines, ""]))
    error.add_note(failures[min(failures)])
    return error


def describe_block(stage: Stage, index: int) -> str:
    block = stage.block(index)
    parts = [stage.describe(block)] if stage.describe else []
    for dim, span in block.items():
        labels = stage.dims[dim]
        first, last = (span.start, span.stop - 1) if isinstance(labels, int) else (labels[span][0], labels[span][-1])
        parts.append(f"{dim} {first}" if span.stop - span.start == 1 else f"{dim} {first} to {last}")
    return ", ".join(parts)
