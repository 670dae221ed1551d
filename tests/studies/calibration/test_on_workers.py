"""A large panel is planned, laid out and scored by workers, a run of firms at a time, to the bits of one pass."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from mcengine.engine.driver import run_study
from mcengine.engine.runtime import worker
from mcengine.engine.runtime.clusters import quiet_dask
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.backends.folder import FolderStaging, FolderStorage
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import load
from mcengine.engine.store.record import Record
from mcengine.engine.store.writing import Store
from mcengine.engine.workshop import Workshop
from mcengine.scoring import resampling
from mcengine.studies.calibration import parts
from mcengine.studies.calibration.summary import scored
from mcengine.studies.registry import study_from
from tests.engine.store.s3_server import objects_of, s3_server
from tests.engine.toy import files_of

DAYS = pd.bdate_range("2015-01-01", periods=700)
_RANDOM = np.random.default_rng(0)
EQUITY = pd.DataFrame(100 * np.exp(_RANDOM.normal(0, 0.02, (len(DAYS), 40)).cumsum(0)), DAYS).add_prefix("F")
EQUITY.iloc[:300, 3] = EQUITY.iloc[400:, 7] = EQUITY.iloc[350:400, 30] = np.nan
EQUITY.iloc[:, 10:20] = np.nan  # a whole run of firms has no rows
HELD = {firm: np.nan if place % 4 == 1 else 0.1 + place / 500 for place, firm in enumerate(EQUITY)}
PLAIN = {"study": "calibration", "equity": EQUITY, "debt": 200, "rate": 0.03, "window": 40, "every": "quarter"}
FULL = PLAIN | {
    "estimators": ["kmv", {"kind": "mle", "fixed": {"volatility": HELD}}],
    "defaults": {firm: DAYS[100 + 14 * place] for place, firm in enumerate(EQUITY) if place % 3 == 0},
    "resamples": 20,
    "matched_samples": 5,
}


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(worker, "_forward_messages", lambda _: None)  # it shares this process's logger
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    shape = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "scheduler_kwargs": {"dashboard": False}}
    with quiet_dask(), LocalCluster(**where, **shape) as cluster, Client(cluster, set_as_default=False) as client:
        yield contextlib.nullcontext(ClusterExecutor(client))


def run(scenario, store=None, executor=None):
    return run_study(study_from(scenario), store and open_storage(store), executor or Placement(1).executor())


def in_parts(monkeypatch):
    monkeypatch.setattr(parts, "_MOST_ROWS_A_PART", 2600)
    monkeypatch.setattr(scored, "_RESAMPLED_ROWS_A_TASK", 250_000)


def test_workers_do_it_all_and_change_no_bit(workers, tmp_path, monkeypatch):
    monkeypatch.setattr(resampling, "_VALUES_PER_BATCH", 400)
    whole = run(FULL, tmp_path / "whole")
    assert "has no value for F1 on 2015-03-31, F21 on" in "".join(whole.attrs["warnings"])
    in_parts(monkeypatch)
    run(FULL, tmp_path / "threads")
    read, get, load_array = [], FolderStorage.get, Workshop.values
    monkeypatch.setattr(Workshop, "values", lambda *given: read.append(given[1].in_memory) or load_array(*given))
    storage, study = FolderStorage(tmp_path / "workers"), study_from(FULL)
    storage.get = lambda key: read.append("/c." in key and key.startswith("fits_")) or get(storage, key)
    xr.testing.assert_identical(run_study(study, storage, workers), whole)
    assert not any(read) and study.parts._whole is None
    assert files_of(tmp_path / "workers") == files_of(tmp_path / "threads")
    assert len(list((tmp_path / "workers").glob("pd/c.*"))) == 8
    for group in (None, "inputs"):
        xr.testing.assert_equal(xr.open_zarr(tmp_path / "workers", group=group), load(tmp_path / "whole", group))


def test_the_client_takes_over_without_a_store_that_workers_can_write(workers, tmp_path, monkeypatch):
    whole, write = run(PLAIN), FolderStaging.write
    in_parts(monkeypatch)
    xr.testing.assert_identical(run(PLAIN, None, workers), whole)

    def refusing(staging, files):
        if "pd/c.0.5.0" in files and "status/c.0.5.0" in files:
            raise PermissionError("read-only")
        write(staging, files)

    monkeypatch.setattr(FolderStaging, "write", refusing)
    xr.testing.assert_identical(run(PLAIN, tmp_path / "x", workers), whole)
    xr.testing.assert_identical(load(tmp_path / "x"), whole)


def test_a_run_that_dies_with_its_tiles_written_resumes_to_the_same_store(workers, tmp_path, monkeypatch):
    scenario = PLAIN | {"estimators": FULL["estimators"][1:], "keep_draws": False}
    in_parts(monkeypatch)
    run(scenario, tmp_path / "clean")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "publish", lambda *_: 1 / 0)
        run(scenario, tmp_path / "x", workers)
    assert (tmp_path / "x/shared_inputs").exists()
    (tmp_path / "x/inputs/equity/c.0").write_bytes(b"torn")
    run(scenario, tmp_path / "x", workers)
    assert files_of(tmp_path / "x") == files_of(tmp_path / "clean")


def test_mending_an_arrays_metadata_spares_the_tiles_just_written(workers, tmp_path):
    """Without its manifest, the run does not know that the array was there before."""
    whole = run(PLAIN)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Record, "finish", lambda *_: 1 / 0)
        run(PLAIN, tmp_path / "x")
    for name in ("manifest", "pd"):
        (tmp_path / "x" / name / "zarr.json").write_bytes(b"torn")
    run(PLAIN, tmp_path / "x", workers)
    xr.testing.assert_identical(load(tmp_path / "x"), whole)


@pytest.mark.slow
def test_workers_write_their_tiles_to_object_storage_again_after_a_death(workers, tmp_path, monkeypatch):
    in_parts(monkeypatch)
    run(PLAIN, tmp_path / "clean")
    with s3_server(tmp_path):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Store, "publish", lambda *_: 1 / 0)
            run(PLAIN, "s3://studies/x", workers)
        monkeypatch.setattr(ThreadExecutor, "evaluate", lambda *_: 1 / 0)
        run(PLAIN, "s3://studies/x", workers)
        stored = {key: data for key, data in objects_of("s3://studies/x").items() if not key.startswith(".claim")}
    assert stored == files_of(tmp_path / "clean")
