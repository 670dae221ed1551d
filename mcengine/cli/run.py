"""`mcengine run`."""

import contextlib
import functools
import itertools
import logging
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcengine.cli import options
from mcengine.cli.checks import print_rows
from mcengine.cli.results import print_reading, print_summary
from mcengine.errors import InputError

if TYPE_CHECKING:
    from mcengine.engine.plan import Study
    from mcengine.engine.store.backends.base import Storage
    from mcengine.studies.shared.loading import Source

_REPEAT_SECONDS = 1.0

_log = logging.getLogger("mcengine")


def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a name from `mcengine examples`.")],
    out: options.Out = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
    allow_code: options.AllowCode = False,
    threads: options.Threads = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    cluster: options.Cluster = None,
    dashboard: options.Dashboard = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the study's size and cost, and store nothing.")
    ] = False,
) -> None:
    """Run a study, or resume it, and print its summary."""
    placement = options.Placement(threads, workers, scheduler, cluster, dashboard=dashboard)
    study = read_study(scenario, settings, allow_code, threads)
    (print_plan if dry_run else run_and_print)(study, out, Path(scenario).stem, overwrite, placement)


def read_study(source: "Source", settings: list[str] | None, allow_code: bool, threads: int | None) -> "Study":
    from mcengine.report.progress import progress_display
    from mcengine.studies.registry import study_from

    with progress_display(shown=True, unit="files") as display:
        return study_from(source, settings or (), allow_code=allow_code, progress=display, threads=threads)


def run_and_print(study: "Study", out: str | None, name: str, overwrite: bool, placement: options.Placement) -> None:
    from mcengine.engine.driver import resume_hint, run_study
    from mcengine.report.progress import progress_display
    from mcengine.studies.head_start import head_start

    executor, storage = placement.executor(study), _storage(study, out, name, overwrite)
    # With the first word of progress, so that a store which is refused leaves no output.
    tell_once = functools.cache(lambda: print_reading(study.reading))
    with _interruptible(resume_hint(storage) if storage else ""), progress_display(shown=True) as display:

        def progress(stage: str, done: int, total: int) -> None:
            tell_once()
            display(stage, done, total)

        with head_start(study.scenario, executor):
            summary = run_study(study, storage, executor, overwrite=overwrite, progress=progress)
    tell_once()
    print_summary(summary)
    if storage:
        _log.info("Stored in %s", storage.name)


@contextlib.contextmanager
def _interruptible(hint: str) -> Iterator[None]:
    """Ctrl-C stops the run in order, and pressed again later, at once. Wrappers such as `timeout` send it twice."""
    presses: list[float] = []

    def interrupt(*_: object) -> None:
        if not presses or time.monotonic() - presses[-1] > _REPEAT_SECONDS:
            presses.append(time.monotonic())
            raise KeyboardInterrupt

    stopping = [one for one in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(one) is signal.default_int_handler]
    for number in stopping:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        _log.info("Interrupted. %s", hint)
        # Python would wait for the blocks in hand, which can no longer write, and for a half-closed cluster.
        if len(presses) > 1 or any(thread.name.startswith("mcengine_") for thread in threading.enumerate()):
            os._exit(130)
        raise typer.Exit(130) from None
    finally:
        for number in stopping:
            signal.signal(number, signal.SIG_IGN if presses else signal.default_int_handler)


def print_plan(study: "Study", out: str | None, name: str, overwrite: bool, placement: options.Placement) -> None:
    from dask.utils import format_bytes

    from mcengine.engine.dry_run import estimate
    from mcengine.engine.store.changes import KEEP_DRAWS, lowers_count
    from mcengine.engine.store.writing import check_resumable, holds_result_of

    placement.executor()  # checks a profile, and starts nothing
    storage = _storage(study, out, name, overwrite)
    manifest = check_resumable(storage, study, overwrite) if storage else None
    manifest = None if overwrite else manifest
    print_reading(study.reading)
    found = estimate(study, storage, manifest)
    blocks, stored, size, seconds = (
        sum(getattr(stage, part) for stage in found.stages) for part in ("blocks", "stored", "disk_bytes", "seconds")
    )
    is_kept = manifest and manifest.is_summary_alone and holds_result_of(manifest, study)
    free = storage.free_bytes() if storage else None
    rows = {
        "Study": study.scenario["study"],
        "Cells": f"{study.cells:,}",
        "Blocks": f"{blocks:,}" + (f", with {stored:,} already stored" if stored else ""),
        **{f"  {stage.name}": f"{stage.blocks:,}" for stage in found.stages if len(found.stages) > 1},
        "Store size": format_bytes(size) + (f" ({format_bytes(free)} free)" if free is not None else ""),
        "Core-hours": _core_hours(0 if is_kept else seconds),
    }
    print_rows(rows)
    if is_kept:
        print("The store holds this study's summary alone, so a run would compute nothing.")
    elif not study.scenario.get(KEEP_DRAWS, True):
        print("With keep_draws = false, the store takes that room only until the run ends.")
    if manifest and manifest.pending and lowers_count(manifest.pending, study):
        print("A run would remove the blocks that a larger, unfinished run added.")
    if not found.whole:
        print("Further stages may follow, which only real results can plan. They are not counted.")
    elif len(found.stages) > 1:
        print("Stages that depend on earlier results were planned from a sample of them.")


def _core_hours(seconds: float) -> str:
    if seconds <= 0:
        return "0"

    def figure(value: float) -> str:
        return f"{value:,.{max(0, 1 - math.floor(math.log10(value)))}f}"

    return f"{figure(seconds / 3600)} (about {figure(seconds)} s on one core here)"


def _storage(study: "Study", out: str | None, name: str, overwrite: bool) -> "Storage | None":
    from mcengine.engine.store.backends.opening import open_storage

    return _default_storage(study, name, overwrite) if out is None else open_storage(out)


def _default_storage(study: "Study", name: str, overwrite: bool) -> "Storage | None":
    """NAME.zarr, or the first of NAME-2.zarr, NAME-3.zarr, ... that is free or holds this scenario."""
    from mcengine.engine.store.backends.opening import open_storage
    from mcengine.engine.store.writing import check_resumable

    if not os.access(".", os.W_OK):
        _log.warning("This folder is read-only, so the result will not be stored. Give --out to keep it.")
        return None
    numbers = itertools.count(2)
    path = f"{name}.zarr"
    while True:
        try:
            storage = open_storage(path)
            check_resumable(storage, study, overwrite)
        except InputError:
            if overwrite or not os.path.lexists(path):
                raise
            path = f"{name}-{next(numbers)}.zarr"
        else:
            return storage
