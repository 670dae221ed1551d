"""Against moto's S3 server on loopback, with made-up credentials."""

import contextlib
import dataclasses
import json
import logging
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

from mcengine.engine.store.backends import lease, object_requests, object_staging
from mcengine.engine.store.backends.object_requests import Bucket, open_bucket
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import load
from mcengine.errors import InputError, RunError
from tests.engine.store.s3_server import KEY_ID, SECRET, objects_of, s3_server
from tests.engine.toy import Squares, expected_totals, files_of, run


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("aws")), pytest.MonkeyPatch.context() as patch:
        # Or each connection would read botocore's description of S3 anew, which is most of these tests' time.
        loader = pytest.importorskip("botocore.loaders").create_loader()
        patch.setattr("botocore.session.create_loader", lambda *_: loader)
        yield


@pytest.fixture
def url(server, request):
    return f"s3://studies/runs/{request.node.name}.zarr"


@pytest.fixture
def as_worker(monkeypatch):
    """The staging as another process has it: unpickled, and with no connection yet."""

    def sent(staging):
        monkeypatch.setattr(object_staging, "_accesses", {})
        return pickle.loads(pickle.dumps(staging))

    return sent


@pytest.fixture
def requests(monkeypatch):
    """The names of the calls into fsspec."""
    made, request = [], Bucket._request

    def counted(self, method, *arguments, **options):
        made.append(method.__name__.lstrip("_"))
        return request(self, method, *arguments, **options)

    monkeypatch.setattr(Bucket, "_request", counted)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 600)
    monkeypatch.setattr(lease, "FRESH_SECONDS", 600)
    monkeypatch.setattr(object_staging, "TRUST_SECONDS", 600)
    return made


@pytest.fixture
def silent(monkeypatch):
    """Claims for a run that then stops renewing, as on a machine that sleeps."""
    with contextlib.ExitStack() as stack:

        def claim(url):
            with monkeypatch.context() as patch:
                patch.setattr(lease.Lease, "_keep", lambda *_: None)
                return stack.enter_context(open_storage(url).claim())

        claim.end = stack.close
        yield claim


@pytest.fixture
def short_lease(monkeypatch):
    for name, seconds in {"RENEW_SECONDS": 0.2, "FRESH_SECONDS": 1, "EXPIRY_SECONDS": 2.5}.items():
        monkeypatch.setattr(lease, name, seconds)


def test_a_store_is_written_extended_and_mended_as_a_folder_is(url, tmp_path, caplog):
    folder = tmp_path / "x.zarr"
    with caplog.at_level(logging.INFO):
        run(Squares(), url)
    run(Squares(), folder)
    key = min(key for key in files_of(folder) if key.startswith("draws/") and not key.endswith(".json"))
    open_bucket(url).put(key, b"damaged")
    (folder / key).write_bytes(b"damaged")
    result = run(study := Squares(count=32), url)
    run(local := Squares(count=32), folder)
    assert sorted(study.calls) == sorted(local.calls)
    assert objects_of(url) == files_of(folder)
    xr.testing.assert_identical(load(url), result)
    assert xr.open_zarr(url).total.values.tolist() == expected_totals(32)
    assert KEY_ID not in caplog.text + str(objects_of(url))
    assert SECRET not in caplog.text + str(objects_of(url))


def test_listing_and_deleting_take_keys_to_the_letter(url, monkeypatch):
    monkeypatch.setattr(object_requests._S3Bucket, "deletes_at_once", 2)
    storage = open_storage(url)
    with storage.claim() as writer:
        writer.put({f"{folder}/{name}": b"x" for folder in ("a", "ab", "[a]*") for name in "123"})
        writer.put({"b": b"", "平 安%20": b"y"})
        writer.flush()
        assert sorted(storage.children()) == ["[a]*", "a", "ab", "b", "平 安%20"]
        assert (sorted(storage.children("a")), storage.children("b"), storage.children("c")) == (list("123"), [], [])
        assert list(storage.get_many(["b", "c", "a", "平 安%20"] * 5)) == [b"", None, None, b"y"] * 5
        for key in ("[a]*", "absent", "b"):
            writer.delete(key)
        assert len(storage.children("a")) == 3
        writer.delete("a")
        writer.delete_many(iter(["ab/1", "absent", "ab/3", "平 安%20"]))
    assert objects_of(url) == {"ab/2": b"x"}


def test_a_refused_delete_is_a_fault(url, monkeypatch):
    found = open_bucket(url)
    monkeypatch.setattr(found._files, "call_s3", lambda *_, **__: {"Errors": [{"Code": "AccessDenied"}]})
    with pytest.raises(OSError, match="AccessDenied"):
        found.delete(["key"])


def test_large_objects_are_not_read_far_ahead(url, monkeypatch):
    monkeypatch.setattr(object_requests, "MOST_PENDING_BYTES", 300)
    monkeypatch.setattr(Bucket, "get", lambda _, key: bytes(100))
    keys = iter(range(200))
    reading = open_bucket(url).get_many(keys)
    assert [len(next(reading)) for _ in range(20)] == [100] * 20
    assert next(keys) <= 25


def test_a_missing_bucket_and_other_peoples_objects_are_refused(url):
    with pytest.raises(InputError, match="NoSuchBucket"):
        open_storage("s3://absent/x.zarr")
    open_bucket(url).put("thesis.tex", b"years of work")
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


def test_a_silent_runs_lease_expires_and_its_late_writes_are_refused(url, short_lease, silent, as_worker):
    began = time.time()
    late = silent(url)
    with open_storage(url).claim() as writer:
        assert time.time() - began > lease.FRESH_SECONDS
        writer.put({"key": b"new"})
        writer.flush()
        with pytest.raises(OSError, match="the run has ended"):
            as_worker(late.staging).write({"other": b"old"})
        with pytest.raises(RunError, match="taken the store over"):
            late.delete_many(["key"])
        with pytest.raises(RunError, match="taken the store over"):
            late.put({"key": b"old"})
            late.flush()
        silent.end()
        assert open_storage(url).holder()
    assert objects_of(url) == {"key": b"new"}


def test_a_silent_run_stays_out_after_its_successor_has_come_and_gone(url, silent, monkeypatch):
    late = silent(url)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", -5)
    with open_storage(url).claim():
        pass
    with open_storage(url).claim() as third:
        assert third.staging.generation == late.staging.generation
        with monkeypatch.context() as patch, pytest.raises(RunError, match="taken the store over"):
            patch.setattr(lease, "FRESH_SECONDS", 0)
            late.delete_many(["key"])
        silent.end()
        assert sorted(objects_of(url)) == [".claim/1", ".claim/lease"]
    assert objects_of(url) == {}


def test_a_holder_that_wakes_during_a_takeover_keeps_the_store(url, silent, monkeypatch):
    holder, take = silent(url), lease.Lease._take
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", -5)
    monkeypatch.setattr(lease.Lease, "_take", lambda *arguments: (holder._lease._renew(), take(*arguments)))
    with pytest.raises(InputError, match="Another run"), open_storage(url).claim():
        pass
    holder._lease._renew()
    assert sorted(objects_of(url)) == [".claim/1", ".claim/lease"]


def test_of_runs_that_begin_together_one_gets_the_store(url, monkeypatch):
    together, take = threading.Barrier(4, timeout=60), lease.Lease._take
    monkeypatch.setattr(lease.Lease, "_take", lambda *arguments: (together.wait(), take(*arguments)))
    # moto checks a condition and then stores, where S3 does both as one.
    one_at_a_time, create = threading.Lock(), Bucket.create

    def atomic(*arguments):
        with one_at_a_time:
            create(*arguments)

    monkeypatch.setattr(Bucket, "create", atomic)

    def wins(_):
        with contextlib.suppress(InputError), open_storage(url).claim():
            together.wait()
            return True
        together.wait()
        return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(wins, range(4))) == 1
    assert objects_of(url) == {}


def test_a_dead_process_on_this_machine_is_not_waited_for(url, caplog):
    with subprocess.Popen(["true"]) as gone:
        pass
    signature = json.dumps({"run": "dead", "table": lease._process_table(), "pid": gone.pid}).encode()
    for key in (".claim/7", ".claim/lease", ".claim/clock-dead"):
        open_bucket(url).put(key, signature)
    storage = open_storage(url)
    assert storage.holder() is None
    with caplog.at_level(logging.INFO, "mcengine"), storage.claim():
        assert sorted(objects_of(url)) == [".claim/8", ".claim/lease"]
    assert "Waiting" not in caplog.text


def test_an_older_mcengines_lease_is_respected_whatever_this_machines_clock_says(url, monkeypatch):
    """It is one object of random bytes, rewritten at each renewal."""
    older, names = open_bucket(url), Bucket.names
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.2)
    monkeypatch.setattr(Bucket, "names", lambda *a: (older.put(".claim/lease", b"\xff%f" % time.time()), names(*a))[1])
    hour_ahead = {"time": lambda: time.time() + 3600, "monotonic": time.monotonic, "sleep": time.sleep}
    monkeypatch.setattr(lease, "time", type("Clock", (), hour_ahead))
    with pytest.raises(InputError, match=r"Another run \(unknown process"), open_storage(url).claim():
        pass
    assert list(objects_of(url)) == [".claim/lease"]


def test_a_worker_creates_and_reads_but_never_replaces(url, as_worker, requests):
    with open_storage(url).claim() as writer:
        staging = as_worker(writer.staging)
        requests.clear()
        staging.write({"a/1": b"1", "a/2": b"2"})
        with pytest.raises(FileExistsError):
            staging.write({"a/1": b"again"})
        staging.write({"a/3": b"3"})
        assert staging.source() is staging.source()
        assert requests == ["S3FileSystem", "cat_file", *["pipe_file"] * 4]
        assert list(staging.source().get_many(["a/1", "a/4"])) == [b"1", None]
        writer.put({"a/2": b"replaced"})
        writer.flush()
    assert objects_of(url) == {"a/1": b"1", "a/2": b"replaced", "a/3": b"3"}
    assert dataclasses.astuple(staging) == (url, 1, writer.staging.run, True)


def test_a_worker_stops_when_its_run_has_ended(url, as_worker, monkeypatch):
    with open_storage(url).claim() as writer:
        writer.staging.source()
    with pytest.raises(OSError, match="the run has ended"):
        writer.staging.write({"key": b"from a thread of the client"})
    with open_storage(url).claim() as writer:
        staging = as_worker(writer.staging)
        staging.source()
    monkeypatch.setattr(object_staging, "TRUST_SECONDS", 0)
    with open_storage(url).claim():
        for use in (staging.source, lambda: staging.write({"key": b"late"})):
            with pytest.raises(OSError, match="the run has ended"):
                use()
    assert objects_of(url) == {}


def test_a_worker_leaves_a_look_alike_bucket_alone(url, as_worker):
    with open_storage(url).claim() as writer, pytest.raises(OSError, match="another store"):
        as_worker(dataclasses.replace(writer.staging, url=f"{url}-elsewhere")).write({"key": b"x"})
    assert objects_of(f"{url}-elsewhere") == {}


@pytest.mark.parametrize("lacking", ["credentials", "s3fs"])
def test_a_worker_that_lacks_something_tries_once(url, as_worker, requests, monkeypatch, caplog, lacking):
    with open_storage(url).claim() as writer, monkeypatch.context() as patch, caplog.at_level(logging.INFO, "mcengine"):
        if lacking == "s3fs":
            patch.setitem(sys.modules, "s3fs", None)
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        staging = as_worker(writer.staging)
        requests.clear()
        with ThreadPoolExecutor(8) as pool:
            uses = [pool.submit(staging.write, {"key": b"x"}) for _ in range(20)] + [pool.submit(staging.source)]
        assert all(isinstance(use.exception(), OSError) for use in uses)
        assert requests == ([] if lacking == "s3fs" else ["S3FileSystem", "cat_file"])
    assert caplog.text.count("s3 extra" if lacking == "s3fs" else "NoCredentialsError") == 1


def test_a_worker_waits_once_for_a_server_that_is_silent_and_uses_it_when_it_answers(url, as_worker, monkeypatch):
    answers, opened = threading.Event(), []

    def slowly(url):
        opened.append(url)
        answers.wait(60)
        return open_bucket(url)

    monkeypatch.setattr(object_staging, "open_bucket", slowly)
    monkeypatch.setattr(object_staging, "CONNECT_SECONDS", 0.1)
    with open_storage(url).claim() as writer:
        staging = as_worker(writer.staging)
        for _ in range(1000):
            with pytest.raises(TimeoutError):
                staging.source()
        answers.set()
        object_staging._access(staging)._look.join()
        staging.write({"key": b"x"})
    assert (opened, objects_of(url)) == ([url], {"key": b"x"})


@pytest.mark.parametrize("wrote_before", [False, True])
def test_a_worker_that_cannot_write_still_reads_and_tries_again_only_if_it_once_could(
    url, as_worker, monkeypatch, wrote_before
):
    def refuse(*_):
        raise OSError("S3 request failed with AccessDenied")

    monkeypatch.setattr(object_staging, "PAUSE_SECONDS", 0)
    with open_storage(url).claim() as writer:
        staging = as_worker(writer.staging)
        staging.write({"first": b"x"} if wrote_before else {})
        with monkeypatch.context() as patch, pytest.raises(OSError, match="AccessDenied"):
            patch.setattr(Bucket, "create", refuse)
            staging.write({"key": b"x"})
        with contextlib.suppress(OSError):
            staging.write({"key": b"x"})
        assert staging.source().get("key") == (b"x" if wrote_before else None)


def test_workers_only_read_from_a_server_that_ignores_conditions(url, as_worker, monkeypatch):
    monkeypatch.setattr(Bucket, "create", Bucket.put)
    with open_storage(url).claim() as writer:
        writer.put({"key": b"client's"})
        writer.flush()
        staging = as_worker(writer.staging)
        with pytest.raises(PermissionError):
            staging.write({"key": b"worker's"})
        assert staging.source().get("key") == b"client's"


def test_a_profile_gives_the_credentials(url, tmp_path, monkeypatch):
    (tmp_path / "config").write_text(
        f"[profile risk]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"
    )
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    with pytest.raises(InputError, match=r"NoCredentialsError.*AWS_PROFILE"):
        open_storage(url)
    monkeypatch.setenv("AWS_PROFILE", "risk")
    with open_storage(Path(url)).claim() as writer:
        writer.staging.write({"key": b"x"})
    assert objects_of(url) == {"key": b"x"}


def test_a_librarys_own_words_go_no_further(url, monkeypatch):
    def quote(*_):
        raise PermissionError(f"The key {SECRET} is not valid")

    found = open_bucket(url)
    monkeypatch.setattr(found._files, "cat_file", quote)
    with pytest.raises(OSError, match=r"^S3 request failed with PermissionError$") as fault:
        found.get("key")
    assert (fault.value.__cause__, fault.value.__context__) == (None, None)


def test_a_missing_file_of_credentials_is_not_a_missing_object(url, tmp_path, monkeypatch):
    found = open_bucket(url)
    monkeypatch.setattr(found._files, "cat_file", lambda _: (tmp_path / "token").read_bytes())
    with pytest.raises(OSError, match="FileNotFoundError"):
        found.get("key")


@pytest.mark.parametrize(("scheme", "module", "extra"), [("gs", "gcsfs.core", "gcs"), ("abfs", "adlfs", "azure")])
def test_a_missing_library_is_named_with_its_extra(monkeypatch, scheme, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"its {extra} extra"):
        open_storage(f"{scheme}://studies/x.zarr")
    for secret in ("studies/x.zarr?sig=hunter2", "me:hunter2@studies/x.zarr", "hunter2@studies/x.zarr"):
        with pytest.raises(InputError, match="no credentials") as refusal:
            open_storage(f"{scheme}://{secret}")
        assert "hunter2" not in str(refusal.value)
