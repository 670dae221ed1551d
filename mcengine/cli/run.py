"""`mcengine run`."""

import itertools
import logging
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcengine.cli import options
from mcengine.cli.checks import print_rows
from mcengine.cli.results import print_summary
from mcengine.errors import InputError

if TYPE_CHECKING:
    from mcengine.engine.plan import Study
    from mcengine.engine.storage import Storage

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
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the study's size and cost, and store nothing.")
    ] = False,
) -> None:
    """Run a study, or resume it, and print its summary."""
    from mcengine.running import study_from

    placement = options.Placement(threads, workers, scheduler, cluster)
    study = study_from(scenario, settings or (), allow_code=allow_code)
    (print_plan if dry_run else run_and_print)(study, out, Path(scenario).stem, overwrite, placement)


def run_and_print(study: "Study", out: str | None, name: str, overwrite: bool, placement: options.Placement) -> None:
    from mcengine.engine.driver import resume_hint, run_study
    from mcengine.report.progress import progress_display

    executor, storage = placement.executor(), _storage(study, out, name, overwrite)
    try:
        with progress_display(shown=True) as display:
            summary = run_study(study, storage, executor, overwrite=overwrite, progress=display)
    except KeyboardInterrupt:
        _log.info("Interrupted. %s", resume_hint(storage) if storage else "")
        _leave_blocks_in_hand()
        raise typer.Exit(130) from None
    print_summary(summary)
    if storage:
        _log.info("Stored in %s", storage.name)


def _leave_blocks_in_hand() -> None:
    """Python would wait for their threads at exit, though they can no longer write."""
    if any(thread.name.startswith("mcengine_") for thread in threading.enumerate()):
        os._exit(130)


def print_plan(study: "Study", out: str | None, name: str, overwrite: bool, placement: options.Placement) -> None:
    from dask.utils import format_bytes, format_time

    from mcengine.engine.estimating import estimate
    from mcengine.engine.store import check_resumable

    placement.executor()  # checks a profile, and starts nothing
    storage = _storage(study, out, name, overwrite)
    manifest = check_resumable(storage, study, overwrite) if storage else None
    found = estimate(study, storage, None if overwrite else manifest)
    blocks, stored, size, seconds = (
        sum(getattr(stage, part) for stage in found.stages) for part in ("blocks", "stored", "disk_bytes", "seconds")
    )
    free = storage.free_bytes() if storage else None
    rows = {
        "Study": study.scenario["study"],
        "Cells": f"{study.cells:,}",
        "Blocks": f"{blocks:,}" + (f", of which {stored:,} are stored" if stored else ""),
        **{f"  {stage.name}": f"{stage.blocks:,}" for stage in found.stages if len(found.stages) > 1},
        "Store size": format_bytes(size) + (f" ({format_bytes(free)} free)" if free is not None else ""),
        "Core-hours": f"{seconds / 3600:.3g} ({format_time(seconds)} on one core like this, estimated)",
    }
    print_rows(rows)
    if not found.whole:
        print("Further stages may follow, which only real results can plan. They are not counted.")
    elif len(found.stages) > 1:
        print("Stages that depend on earlier results were planned from a sample of them.")


def _storage(study: "Study", out: str | None, name: str, overwrite: bool) -> "Storage | None":
    from mcengine.engine.storage import open_storage

    return _default_storage(study, name, overwrite) if out is None else open_storage(out)


def _default_storage(study: "Study", name: str, overwrite: bool) -> "Storage | None":
    """NAME.zarr, or the first of NAME-2.zarr, NAME-3.zarr, ... that is free or holds this scenario."""
    from mcengine.engine.storage import open_storage
    from mcengine.engine.store import check_resumable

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
