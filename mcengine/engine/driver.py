"""One run of a study: each stage's missing blocks through an executor, then the summary."""

import contextlib
import itertools
import time
from collections.abc import Callable

import numpy as np
import xarray as xr

from mcengine.engine.countdown import Countdown
from mcengine.engine.plan import Stage, StageResult, Study
from mcengine.engine.store.backends.base import Storage, explained_faults
from mcengine.engine.store.backends.scratch import ScratchStorage
from mcengine.engine.store.chunks import StoredStage, begun_blocks, block_bytes, missing_blocks
from mcengine.engine.store.metadata import storable
from mcengine.engine.store.writing import Store, check_resumable
from mcengine.engine.tasks import Executor, Job, Outcome
from mcengine.errors import InputError, RunError

MOST_BLOCKS = 10_000_000
_ATTEMPTS = 3
_MOST_FAILURES_LISTED = 10
_NOTE_SECONDS = 2.0

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its blocks done, and its blocks in all."""


def run_study(
    study: Study,
    storage: Storage | None,
    executor: contextlib.AbstractContextManager[Executor],
    *,
    overwrite: bool = False,
    progress: Progress = lambda *_: None,
) -> xr.Dataset:
    """Run or resume a study. Bad input is refused before a cluster starts, and a store changes only after that."""
    results: dict[str, StageResult] = {}
    stages = iter(study.stages(results))
    first = list(itertools.islice(stages, 1))
    keep, storage = storage is not None, storage or ScratchStorage()
    with contextlib.ExitStack() as stack:
        with explained_faults(storage):
            check_resumable(storage, study, overwrite)
            for stage in first:
                check_room(storage, stage)
            writer = stack.enter_context(storage.claim())
        running = stack.enter_context(executor)
        stack.enter_context(explained_faults(storage, resume_hint(storage) if keep else ""))
        store = Store(storage, writer, study, overwrite)
        for stage in itertools.chain(first, stages):
            if results:
                check_room(storage, stage)
            if keep:
                store.prepare(stage)
            else:
                store.provenance.stages.append(stage.name)
            _StageRun(store, stage, progress).complete(running)
            results[stage.name] = StoredStage(storage, stage)
        summary = study.summary(results)
        result = storable(summary.root).drop_attrs(deep=False).assign_attrs(store.provenance.attributes(summary))
        if keep:
            store.publish(summary)
            result.encoding["source"] = storage.location
        return result


def resume_hint(storage: Storage) -> str:
    return f"Finished blocks are kept in {storage.name}; run the scenario again to resume."


def check_block_count(stage: Stage) -> None:
    if stage.block_count > MOST_BLOCKS:
        raise InputError(
            f"The plan has {stage.block_count:,} blocks, and the limit is {MOST_BLOCKS:,}. "
            "Lower the number of paths, replications or cells, or split the study."
        )


def check_room(storage: Storage, stage: Stage) -> None:
    check_block_count(stage)
    free, each = storage.free_bytes(), block_bytes(stage)
    if free is None or stage.block_count * each <= free:
        return
    needed = int(np.count_nonzero(~begun_blocks(storage, stage))) * each
    if needed > free:
        raise InputError(
            f"The run needs {needed / 1e6:,.1f} MB more disk space, and {storage.name} has {free / 1e6:,.1f} MB free. "
            "Use a larger disk, or lower the number of paths, replications or cells."
        )


class _StageRun:
    def __init__(self, store: Store, stage: Stage, progress: Progress) -> None:
        self._store, self._stage, self._progress = store, stage, progress
        self._blocks = missing_blocks(store.storage, stage)
        self._done = stage.block_count - len(self._blocks)
        self._countdown = Countdown(stage.block_count, _NOTE_SECONDS)
        self._again: list[int] = []
        self._attempts_left = _ATTEMPTS
        self._failures: dict[int, str] = {}

    def complete(self, executor: Executor) -> None:
        """A block that raises is tried again after the others, as the fault may have been its machine's."""
        stage, blocks = self._stage, self._blocks
        self._progress(stage.name, self._done, stage.block_count)
        while len(blocks):
            self._store.mark_unfinished()
            self._attempts_left -= 1
            executor.run(Job(stage, self._store.writer.staging), blocks, self._report)
            self._store.writer.flush()
            blocks, self._again = np.array(sorted(self._again), int), []
        if self._done < stage.block_count:
            raise _failure(stage, self._failures, stage.block_count - self._done)

    def _report(self, outcome: Outcome) -> None:
        if outcome.done:
            self._store.record_kind(outcome.machine)
        self._store.writer.put(outcome.unwritten)
        outcome.unwritten = {}  # a scheduler may hold on to the outcome
        if self._attempts_left and not outcome.fatal:
            self._again += outcome.failures
        elif outcome.failures:
            self._failures = dict(sorted((self._failures | outcome.failures).items())[:_MOST_FAILURES_LISTED])
        self._done += outcome.done
        if outcome.done:
            self._progress(self._stage.name, self._done, self._stage.block_count)
            if (left := self._countdown.due(time.monotonic(), self._done)) is not None:
                self._store.writer.note(f"about {left} left in {self._stage.name}")


def _failure(stage: Stage, failures: dict[int, str], count: int) -> RunError:
    lines = [
        f"  {describe_block(stage, index)}: {failures[index].strip().splitlines()[-1]}" for index in sorted(failures)
    ]
    error = RunError("\n".join([f"{count:,} of {stage.block_count:,} blocks of {stage.name} failed:", *lines]))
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
