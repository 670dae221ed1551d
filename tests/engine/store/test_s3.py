"""Against moto's S3 server on loopback, with made-up credentials."""

import contextlib
import logging
import time

import pytest
import xarray as xr

from mcengine.engine.store.backends import s3_lease as lease
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.backends.s3_requests import Bucket
from mcengine.engine.store.reading import load
from mcengine.errors import InputError, RunError
from tests.engine.store.s3_server import KEY_ID, SECRET, objects_of, s3_server
from tests.engine.toy import Squares, expected_totals, files_of, run


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("aws")):
        yield


@pytest.fixture
def url(server, request):
    return f"s3://studies/runs/{request.node.name}.zarr"


@pytest.fixture
def short_lease(monkeypatch):
    for name, seconds in {"RENEW_SECONDS": 0.2, "FRESH_SECONDS": 1, "EXPIRY_SECONDS": 2}.items():
        monkeypatch.setattr(lease, name, seconds)


def test_a_store_is_written_extended_and_mended_as_a_folder_is(url, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        run(Squares(), url)
    Bucket(url.removeprefix("s3://")).put("draws/value/c.1.0", b"damaged")
    result = run(study := Squares(count=32), url)
    assert sorted(study.calls) == [(0, 20), (0, 30), (1, 0), (1, 10), (1, 20), (1, 30)]
    run(Squares(count=32), tmp_path / "x.zarr")
    assert objects_of(url) == files_of(tmp_path / "x.zarr")
    xr.testing.assert_identical(load(url), result)
    assert xr.open_zarr(url).total.values.tolist() == expected_totals(32)
    assert KEY_ID not in caplog.text + str(objects_of(url))
    assert SECRET not in caplog.text + str(objects_of(url))


def test_listing_and_deleting_go_on_past_one_page(url, monkeypatch):
    monkeypatch.setattr("mcengine.engine.store.backends.s3_requests._KEYS_A_REQUEST", 2)
    storage = open_storage(url)
    with storage.claim() as writer:
        writer.put({f"{folder}/{name}": b"x" for folder in ("a", "ab") for name in "12345"})
        writer.flush()
        assert sorted(storage.children("a")) == list("12345")
        writer.delete("a")
    assert sorted(objects_of(url)) == [f"ab/{name}" for name in "12345"]


def test_a_missing_bucket_and_other_peoples_objects_are_refused(url):
    with pytest.raises(InputError, match="NoSuchBucket"):
        open_storage("s3://absent/x.zarr")
    Bucket(url.removeprefix("s3://")).put("thesis.tex", b"years of work")
    with pytest.raises(InputError, match="not an mcengine store"):
        run(Squares(), url, overwrite=True)
    assert objects_of(url) == {"thesis.tex": b"years of work"}


def test_a_live_lease_keeps_out_a_second_run(url, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.2)
    storage = open_storage(url)
    with storage.claim(), pytest.raises(InputError, match=r"Another run \(process"):
        assert storage.holder().startswith("process")
        run(Squares(), url)
    assert storage.holder() is None


def test_a_silent_runs_lease_expires_and_its_late_writes_are_refused(url, short_lease, monkeypatch):
    with contextlib.ExitStack() as frozen:
        with monkeypatch.context() as patch:
            patch.setattr(lease.Lease, "_keep", lambda *_: None)
            late = frozen.enter_context(open_storage(url).claim())
        began = time.time()
        with open_storage(url).claim() as writer:
            assert time.time() - began > lease.FRESH_SECONDS
            writer.put({"key": b"new"})
            writer.flush()
            with pytest.raises(RunError, match="taken the store over"):
                late.put({"key": b"old"})
                late.flush()
            frozen.close()
            assert open_storage(url).holder()
    assert objects_of(url) == {"key": b"new"}
