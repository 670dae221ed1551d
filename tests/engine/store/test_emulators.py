"""Google Cloud Storage and Azure, against emulators on loopback. Each is skipped where it is not installed."""

import base64
import contextlib
import os
import pickle
import shutil
import socket
import sys

import fsspec
import pytest
import xarray as xr

from mcengine.engine.store.backends import lease, object_staging
from mcengine.engine.store.backends.object_requests import open_bucket
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import load
from mcengine.errors import InputError, RunError
from tests.engine.faults.processes import Processes, listening, until
from tests.engine.store.s3_server import forget_clouds
from tests.engine.toy import Squares, expected_totals, files_of, run

pytestmark = pytest.mark.slow
AZURE_KEY = base64.b64encode(b"made-up-key-for-tests").decode()


def start_gcs(processes, patch, port):
    # Google's libraries read these as they are imported.
    patch.setenv("NO_GCE_CHECK", "true")
    patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    for name in ("GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP", "STORAGE_EMULATOR_HOST"):
        patch.setenv(name, f"127.0.0.1:{port}")
    patch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
    pytest.importorskip("gcsfs")
    pytest.importorskip("gcp_storage_emulator")
    options = ("--host", "127.0.0.1", "--port", port, "--in-memory", "--default-bucket", "studies", "--quiet")
    return processes.python("-m", "gcp_storage_emulator", "start", *options, PYTHONPATH=":".join(sys.path))


def start_azure(processes, patch, port):
    pytest.importorskip("adlfs")
    if not shutil.which("azurite-blob"):
        pytest.skip("azurite is not installed")
    endpoint = f"BlobEndpoint=http://127.0.0.1:{port}/risk"
    patch.setenv("AZURE_STORAGE_CONNECTION_STRING", f"AccountName=risk;AccountKey={AZURE_KEY};{endpoint}")
    options = ("--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck", "--silent")
    where = ("--blobHost", "127.0.0.1", "--blobPort", port)
    return processes.start("azurite-blob", *where, *options, AZURITE_ACCOUNTS=f"risk:{AZURE_KEY}")


@pytest.fixture(scope="module", params=["gs", "az"])
def scheme(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with pytest.MonkeyPatch.context() as patch, contextlib.closing(Processes(folder)) as processes:
        forget_clouds(patch, folder)
        patch.setenv("HOME", str(folder))
        server = (start_gcs if request.param == "gs" else start_azure)(processes, patch, port)
        until(lambda: listening(server.family()) or not server.running, "the emulator")
        assert server.running, server.err
        if request.param == "az":
            fsspec.filesystem("az", skip_instance_cache=True).mkdir("studies")
        yield request.param


@pytest.fixture
def url(scheme, request):
    return f"{scheme}://studies/runs/{request.node.originalname}.zarr"


def objects_of(url):
    files, root = fsspec.url_to_fs(url, skip_instance_cache=True)
    return {key.removeprefix(f"{root}/"): files.cat_file(key) for key in files.find(root)}


def test_a_store_is_written_extended_and_overwritten_as_a_folder_is(url, tmp_path):
    for count, overwrite in ((25, False), (32, False), (12, True)):
        result = run(Squares(count=count), url, overwrite=overwrite)
        run(Squares(count=count), tmp_path / "x.zarr", overwrite=overwrite)
        assert objects_of(url) == files_of(tmp_path / "x.zarr")
    xr.testing.assert_identical(load(url), result)
    assert xr.open_zarr(url).total.values.tolist() == expected_totals(12)


def test_listing_and_deleting_take_keys_to_the_letter(url):
    storage = open_storage(url)
    with storage.claim() as writer:
        writer.put({f"{folder}/{name}": b"x" for folder in ("a", "ab", "[a]*", "平 安") for name in "12"} | {"b": b""})
        writer.flush()
        assert sorted(storage.children()) == ["[a]*", "a", "ab", "b", "平 安"]
        assert (sorted(storage.children("a")), storage.children("b"), storage.children("c")) == (["1", "2"], [], [])
        assert list(storage.get_many(["b", "c", "a", "平 安/1"])) == [b"", None, None, b"x"]
        for key in ("[a]*", "absent", "b", "a", "平 安"):
            writer.delete(key)
        writer.delete_many(["ab/1", "absent"])
    assert objects_of(url) == {"ab/2": b"x"}


def test_a_worker_never_replaces_and_stops_with_its_run(url, monkeypatch):
    with open_storage(url).claim() as writer:
        writer.put({"key": b"client's"})
        writer.flush()
        monkeypatch.setattr(object_staging, "_accesses", {})
        staging = pickle.loads(pickle.dumps(writer.staging))
        with pytest.raises(FileExistsError if staging.may_write else PermissionError):
            staging.write({"key": b"worker's"})
        assert staging.source().get("key") == b"client's"
        if url.startswith("az"):  # Google's emulator ignores conditions
            staging.write({"new": b"worker's"})
            assert open_bucket(url).get("new") == b"worker's"
    monkeypatch.setattr(object_staging, "TRUST_SECONDS", 0)
    with pytest.raises(OSError, match="the run has ended"):
        staging.source()


def test_a_live_lease_keeps_out_a_second_run_and_a_silent_one_expires(url, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.2)
    storage = open_storage(url)
    with storage.claim(), pytest.raises(InputError, match=r"Another run \(process"):
        assert storage.holder().startswith("process")
        run(Squares(), url)
    assert storage.holder() is None
    for name, value in {"FRESH_SECONDS": 1, "EXPIRY_SECONDS": 2.5}.items():
        monkeypatch.setattr(lease, name, value)
    monkeypatch.setattr(lease.Lease, "_keep", lambda *_: None)
    with storage.claim() as late, open_storage(url).claim(), pytest.raises(RunError, match="taken the store over"):
        late.delete_many(["key"])
    assert objects_of(url) == {}


def test_a_missing_bucket_is_refused(scheme):
    with pytest.raises(InputError, match="Check that the bucket exists"):
        run(Squares(), f"{scheme}://absent/x.zarr")


def test_azures_long_urls_name_the_account_and_a_wrong_key_is_not_repeated(scheme, monkeypatch, caplog):
    if scheme != "az":
        pytest.skip("only Azure has accounts")
    with open_storage("abfss://studies@risk.dfs.core.windows.net/long.zarr").claim() as writer:
        writer.staging.write({"key": b"x"})
    assert objects_of("az://studies/long.zarr") == {"key": b"x"}
    with pytest.raises(InputError, match="another account"):
        open_storage("abfs://studies@other.dfs.core.windows.net/long.zarr")
    wrong, name = base64.b64encode(b"another-made-up-key").decode(), "AZURE_STORAGE_CONNECTION_STRING"
    monkeypatch.setenv(name, os.environ[name].replace(AZURE_KEY, wrong))
    with pytest.raises(InputError, match="failed with AuthorizationFailure") as refusal:
        open_storage("az://studies/long.zarr")
    assert wrong not in str(refusal.value) + caplog.text
