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
    """Run a study, and return its summary.

    This does what the command `mcengine run` does. The scenario says what to compute, as described in
    `docs/scenarios.md`, and the other arguments say where. Give at most one of `client`, `threads`, `workers` and
    `cluster`. With none, the study runs on Dask's default client if there is one, and otherwise on a thread for
    each core. That choice does not change the result.

    Parameters
    ----------
    scenario : path, str or dict
        A TOML file, the name of a bundled scenario such as "estimator-bias", or a dict with the same keys.
    store : path or str, optional
        The zarr store to write: a path, or a URL that starts with `s3://`, `gs://` or `az://`. Running the same
        scenario into it again resumes the run, and a larger number of paths or replications extends it. Without a
        store, only the summary is kept. The blocks of work then wait in memory, or in a temporary folder if they
        need more than 128 MB.
    client : distributed.Client, optional
        A Dask client to run on.
    threads : int, optional
        The number of threads to run on, in this process.
    workers : int, optional
        The number of worker processes to start on this machine. A script that does so must put its work under `if
        __name__ == "__main__":`.
    cluster : path, optional
        The TOML profile of a cluster to use for this run. See `docs/clusters.md`.
    overwrite : bool, default False
        Whether to replace an mcengine store that is already there. Nothing else is ever replaced.
    allow_code : bool, default False
        Whether the scenario may import the Python code that it names. Allow it only for scenarios that you trust.
    progress : bool, optional
        Whether to show progress on standard error. By default it is shown only on a terminal.
    dashboard : bool, default False
        Whether to serve Dask's dashboard on the loopback address, for the `workers` or `cluster` that this run
        starts.

    Returns
    -------
    xarray.Dataset
        The summary. Its `attrs` hold the `scenario` and the `warnings`. Its variables depend on the kind of study:

        - `docs/studies/default_probability.md`
        - `docs/studies/estimator_bias.md`
        - `docs/studies/calibration.md`
        - `docs/studies/portfolio.md`
        - `docs/studies/projection.md`

    Raises
    ------
    InputError
        If the scenario, one of its files or an argument cannot be used.
    RunError
        If the run stops for another reason. The blocks of work that were finished stay in the store.

    Examples
    --------
    Simulate Merton's PD at two levels of debt, beside its closed form.

    >>> import mcengine as mc
    >>> scenario = {
    ...     "study": "default_probability",
    ...     "paths": 10_000,
    ...     "firm": {"asset": 100, "debt": [70, 90], "horizon": 1},
    ...     "models": {"gbm": {"drift": 0.08, "volatility": 0.25}},
    ... }
    >>> result = mc.run(scenario, threads=1)
    >>> result[["pd", "pd_se", "pd_exact"]].squeeze(drop=True).to_pandas().round(4)
              pd   pd_se  pd_exact
    debt
    70.0  0.0553  0.0023    0.0524
    90.0  0.2680  0.0044    0.2688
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
