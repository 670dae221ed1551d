"""`mcengine run`."""

import itertools
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcengine.cli import options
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
) -> None:
    """Run a study, or resume it, and print its summary."""
    from mcengine.running import study_from

    placement = options.Placement(threads, workers, scheduler, cluster)
    study = study_from(scenario, settings or (), allow_code=allow_code)
    run_and_print(study, out, Path(scenario).stem, overwrite, placement)


def run_and_print(study: "Study", out: str | None, name: str, overwrite: bool, placement: options.Placement) -> None:
    from mcengine.engine.driver import run_study
    from mcengine.engine.storage import open_storage
    from mcengine.report.progress import progress_display

    storage = _default_storage(study, name, overwrite) if out is None else open_storage(out)
    try:
        with progress_display(shown=True) as display:
            summary = run_study(study, storage, placement.executor(), overwrite=overwrite, progress=display)
    except KeyboardInterrupt:
        kept = f" Finished blocks are kept in {storage.name}; run the scenario again to resume." if storage else ""
        _log.info("Interrupted.%s", kept)
        raise typer.Exit(130) from None
    print_summary(summary)
    if storage:
        _log.info("Stored in %s", storage.name)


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
