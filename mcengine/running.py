"""`mc.run`: a scenario in, a summary out."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

from mcengine.engine.driver import Executor, run_study
from mcengine.engine.plan import Study
from mcengine.engine.storage import open_storage
from mcengine.engine.threads import ThreadExecutor
from mcengine.errors import InputError, ResultWarning
from mcengine.report.progress import progress_display
from mcengine.studies.loading import Source, apply_settings, load_scenario
from mcengine.studies.registry import Context, build_study
from mcengine.studies.schema import plain

if TYPE_CHECKING:
    from distributed import Client

MOST_THREADS = 1024


def run(
    scenario: Source,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    threads: int | None = None,
    *,
    overwrite: bool = False,
    allow_code: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a study and return its summary.

    Parameters
    ----------
    scenario
        A TOML file, the name of a bundled scenario, or a dict.
    store
        The zarr store to write. The same scenario resumes there, and a larger count extends it. With None, only
        the summary is kept, in memory.
    client, threads
        A `distributed.Client` to run on; or else the number of local threads, by default one a core.
    overwrite
        Replace an mcengine store that is already there. No other path is ever replaced.
    allow_code
        Let the scenario import the code that it names.
    progress
        Show progress on standard error. By default, only on a terminal.
    """
    executor = _executor(client, threads)
    study = study_from(scenario, allow_code=allow_code)
    storage = None if store is None else open_storage(store)
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    with progress_display(on_terminal if progress is None else progress) as display:
        result = run_study(study, storage, contextlib.nullcontext(executor), overwrite=overwrite, progress=display)
    for message in result.attrs["warnings"]:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return result


def study_from(source: Source, settings: Iterable[str] = (), *, allow_code: bool = False) -> Study:
    values, folder = load_scenario(source)
    values = plain(values)
    apply_settings(values, settings)
    return build_study(values, Context(folder, allow_code))


def _executor(client: "Client | None", threads: int | None) -> Executor:
    if client is None:
        whole = isinstance(threads, numbers.Integral) and not isinstance(threads, bool)
        if threads is not None and not (whole and 1 <= threads <= MOST_THREADS):
            raise InputError(f"threads = {threads!r}: it must be a whole number from 1 to {MOST_THREADS}.")
        return ThreadExecutor(threads)
    from distributed import Client

    from mcengine.engine.distributed import ClusterExecutor

    if threads is not None:
        raise InputError("client and threads are both given. Give one: a client's workers have their own threads.")
    if not isinstance(client, Client):
        raise InputError(f"client = {client!r} is not a distributed.Client. Pass Client(address) or Client(cluster).")
    if client.status != "running":
        raise InputError(f"The client is {client.status}, not running. Connect a new one.")
    return ClusterExecutor(client)
