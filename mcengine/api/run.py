"""`mc.run`: a scenario in, a summary out."""

import multiprocessing
import os
import sys
import warnings
from typing import TYPE_CHECKING

import xarray as xr

from mcengine.engine.driver import run_study
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.store.backends.opening import open_storage
from mcengine.errors import ResultWarning
from mcengine.report.progress import progress_display
from mcengine.studies.head_start import head_start
from mcengine.studies.registry import study_from
from mcengine.studies.shared.loading import Source

if TYPE_CHECKING:
    from distributed import Client


def run(
    scenario: Source,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    threads: int | None = None,
    *,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
    progress: bool | None = None,
    dashboard: bool = False,
) -> xr.Dataset:
    """Run a study and return its summary.

    Parameters
    ----------
    scenario
        A TOML file, the name of a bundled scenario, or a dict.
    store
        The zarr store to write: a path, or an ``s3://``, ``gs://`` or ``az://`` URL. The same scenario resumes there,
        and a larger count extends it. With None, only the summary is kept, in memory.
    client, threads
        A `distributed.Client` to run on; or else the number of local threads. By default, Dask's default client if
        there is one, and otherwise a thread for each core.
    workers, cluster
        Instead, a number of local worker processes, or the TOML profile of a cluster, to start for this run.
    overwrite
        Replace an mcengine store that is already there. No other path is ever replaced.
    allow_code
        Let the scenario import the code that it names.
    progress
        Show progress on standard error. By default, only on a terminal.
    dashboard
        Serve Dask's dashboard on loopback, for the `workers` or `cluster` of this run.
    """
    _refuse_rerun_script()
    placement = Placement(threads, workers, cluster=cluster, client=client, dashboard=dashboard)
    shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
    with progress_display(shown, "files") as display:
        study = study_from(scenario, allow_code=allow_code, progress=display, threads=threads)
    executor = placement.executor(study)
    storage = None if store is None else open_storage(store)
    with head_start(study.scenario, executor), progress_display(shown) as display:
        result = run_study(study, storage, executor, overwrite=overwrite, progress=display)
    for message in result.attrs["warnings"]:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return result


def _refuse_rerun_script() -> None:
    """A process that is still being spawned is importing its parent's script, and would run the study too."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit('mcengine: this script starts processes, so put its work under `if __name__ == "__main__":`.')
