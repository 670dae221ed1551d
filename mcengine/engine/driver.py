"""One run of a study: each stage's missing blocks through an executor, then the summary."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import xarray as xr

from mcengine.engine.countdown import Countdown
from mcengine.engine.plan import Stage, StageResult, Study
from mcengine.engine.reductions import FinishedStage, Reducer, done_blocks
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.assembly import Assembly
from mcengine.engine.store.backends.base import Storage, explained_faults
from mcengine.engine.store.backends.scratch import ScratchStorage
from mcengine.engine.store.changes import KEEP_DRAWS
from mcengine.engine.store.metadata import storable
from mcengine.engine.store.reading import summary_alone
from mcengine.engine.store.shards import Shards, shard_length
from mcengine.engine.store.stages import StoredStage
from mcengine.engine.store.writing import Store, check_resumable, holds_result_of, restate_capital
from mcengine.engine.tasks import Executor, Job, Outcome
from mcengine.engine.workshop import Delegating, Workshop
from mcengine.errors import InputError, RunError

MOST_BLOCKS = 10_000_000
_ATTEMPTS = 3
_MOST_FAILURES_LISTED = 10
_NOTE_SECONDS = 2.0
_SAVE_SECONDS = 2.0
_SAVED_AT_ONCE, _REST_BETWEEN_SAVES = 16, 9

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
    may_plan_on_workers = isinstance(study, Delegating) and storage is not None and not _is_threads(executor)
    first = [] if may_plan_on_workers else list(itertools.islice(stages, 1))
    keep, storage = storage is not None, storage or ScratchStorage()
    keep_blocks = study.scenario.get(KEEP_DRAWS, True)
    with contextlib.ExitStack() as stack:
        with explained_faults(storage):
            found = check_resumable(storage, study, overwrite)
            if found and may_plan_on_workers:  # a refusal must come before anything that is stored has changed
                first = list(itertools.islice(stages, 1))
            is_done = bool(found and not overwrite and holds_result_of(found, study))
            for stage in () if is_done else first:
                check_room(storage, stage)
            writer = stack.enter_context(storage.claim())
        stack.enter_context(explained_faults(storage, resume_hint(storage) if keep else ""))
        if is_done and not keep_blocks and (kept := summary_alone(storage)) is not None:
            return kept.assign_attrs(scenario=restate_capital(storage, writer, study))
        with _Workers(executor) as workers:
            if not is_done:
                workers.start()
            store = Store(storage, writer, study, overwrite)
            if isinstance(study, Delegating):
                workers.enter_context(study.delegating(Workshop(store, workers.reducer)))
            for stage in itertools.chain(first, stages):
                if results or not first:
                    check_room(storage, stage)
                reader = StoredStage(
                    storage, stage.name, store.prepare(stage) if keep else store.skip(stage), writer.staging
                )
                _StageRun(store, stage, reader, workers, progress).complete(save_parts=keep)
                results[stage.name] = FinishedStage(stage, reader, workers.reducer)
            summary = study.summary(results)
        result = storable(summary.root).drop_attrs(deep=False).assign_attrs(store.provenance.attributes(summary))
        result.encoding["outline"] = (dict(result.sizes), len(result))  # so that an export can tell a selection from it
        if keep:
            store.publish(summary, keep_blocks)
            result.encoding["source"] = storage.location
        return result


def _is_threads(executor: contextlib.AbstractContextManager[Executor]) -> bool:
    return isinstance(executor, contextlib.nullcontext) and isinstance(executor.enter_result, ThreadExecutor)


class _Workers(contextlib.ExitStack):
    """Started only when there is work for them, and let go before the summary is written."""

    def __init__(self, executor: contextlib.AbstractContextManager[Executor]) -> None:
        super().__init__()
        self._waiting = executor
        self._running: Executor | None = None
        self.reducer = Reducer()
        if isinstance(executor, contextlib.nullcontext):
            self.start()

    def start(self) -> Executor:
        if self._running is None:
            self._running = self.enter_context(self._waiting)
            self.reducer = Reducer(self._running)
        return self._running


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
    shards = Shards(stage, shard_length(stage))
    free, whole = storage.free_bytes(), shards.disk_bytes
    if free is None or whole <= free:
        return
    needed = whole * np.mean(~shards.listed(storage, list(shards.arrays.values())[-1]))
    if needed > free:
        raise InputError(
            f"The run needs {needed / 1e6:,.1f} MB more disk space, and {storage.name} has {free / 1e6:,.1f} MB free. "
            "Use a larger disk, or lower the number of paths, replications or cells."
        )


class _StageRun:
    def __init__(self, store: Store, stage: Stage, reader: StoredStage, workers: _Workers, progress: Progress) -> None:
        self._store, self._stage, self._workers, self._progress = store, stage, workers, progress
        done = done_blocks(store.storage, reader, workers.reducer)
        shards = Shards.of(stage, reader.layout)
        self._assembly = Assembly(shards, done, store.storage)
        self._job = Job(shards, store.writer.staging, self._assembly)
        self._blocks = np.flatnonzero(~done)
        self._done = stage.block_count - len(self._blocks)
        self._writing = threading.Lock()
        self._countdown = Countdown(stage.block_count, _NOTE_SECONDS)
        self._again: list[int] = []
        self._attempts_left = _ATTEMPTS
        self._failures: dict[int, str] = {}

    def complete(self, save_parts: bool) -> None:
        """A block that raises is tried again after the others, as the fault may have been its machine's."""
        stage, blocks = self._stage, self._blocks
        self._progress(stage.name, self._done, stage.block_count)
        while len(blocks):
            executor = self._workers.start()
            self._store.record.save()
            self._attempts_left -= 1
            with self._saving_parts() if save_parts else contextlib.nullcontext():
                executor.run(self._job, blocks, self._report)
            self._store.writer.flush()
            blocks, self._again = np.array(sorted(self._again), int), []
        if self._done < stage.block_count:
            raise _failure(stage, self._failures, stage.block_count - self._done)

    @contextlib.contextmanager
    def _saving_parts(self) -> Iterator[None]:
        """Blocks whose shard is slow to fill are written meanwhile, and all of them when the run stops.

        A large cluster ends a stage with hundreds of such shards, so saving them takes only a tenth of the time.
        """
        stopped = threading.Event()

        def keep_saving() -> None:
            with contextlib.suppress(OSError, RunError):  # the run's own writes meet the same fault, and report it
                rest = _SAVE_SECONDS / 2
                while not stopped.wait(rest):
                    start = time.monotonic()
                    is_behind = self._assembly.save(self._write, _SAVE_SECONDS, _SAVED_AT_ONCE)
                    rest = _REST_BETWEEN_SAVES * (time.monotonic() - start) if is_behind else _SAVE_SECONDS / 2

        threading.Thread(target=keep_saving, name="mcengine-save", daemon=True).start()
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError, RunError):
                self._assembly.save(self._write)
            raise
        else:
            self._assembly.save(self._write)
        finally:
            stopped.set()

    def _write(self, files: Mapping[str, bytes]) -> None:
        with self._writing:
            self._store.writer.put(files)
            self._store.writer.flush()

    def _report(self, outcome: Outcome) -> None:
        if outcome.done:
            with self._writing:
                self._store.record_kind(outcome.machine)
        for index, chunks in outcome.loose.items():
            outcome.unwritten |= self._assembly.add(index, chunks)
        with self._writing:
            self._store.writer.put(outcome.unwritten)
        outcome.unwritten, outcome.loose = {}, {}  # a scheduler may hold on to the outcome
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
