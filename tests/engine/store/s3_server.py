"""moto's S3 server on loopback. The environment names it, so that no client looks anywhere else."""

import contextlib
import os
import re

import fsspec.config
import pytest

KEY_ID, SECRET = "AKIAMADEUPFORTESTS00", "made-up-secret-for-tests"
WORKER_KEY_ID = "AKIAMADEUPFORWORKERS"


def forget_clouds(patch, folder):
    """Drop the machine's own credentials, endpoints and proxies."""
    for name in list(os.environ):
        own = name.startswith(("AWS_", "BOTO_", "AZURE_", "GOOGLE_", "GCE_", "GCSFS_", "CLOUDSDK_", "FSSPEC_"))
        if own or name.lower().endswith("_proxy"):
            patch.delenv(name)
    patch.setenv("FSSPEC_CONFIG_DIR", str(folder / "none"))
    for protocol in list(fsspec.config.conf):
        patch.delitem(fsspec.config.conf, protocol)


@contextlib.contextmanager
def s3_server(folder):
    s3fs = pytest.importorskip("s3fs")
    with pytest.MonkeyPatch.context() as patch:
        forget_clouds(patch, folder)
        patch.setenv("BOTO_CONFIG", str(folder / "none"))
        settings = {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}
        settings |= {"CONFIG_FILE": folder / "none", "SHARED_CREDENTIALS_FILE": folder / "none"}
        for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items():
            patch.setenv(f"AWS_{name}", str(value))
        server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            s3fs.S3FileSystem.clear_instance_cache()
            patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
            s3fs.S3FileSystem(skip_instance_cache=True).call_s3("create_bucket", Bucket="studies")
            yield
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            server.stop()


@contextlib.contextmanager
def writers_seen():
    """Who has sent the server an object, and whether only to create it."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Application

    seen, answer = set(), Application.__call__

    def watch(self, request, respond):
        if request["REQUEST_METHOD"] == "PUT":
            key_id = re.search(r"AKIA\w+", request["HTTP_AUTHORIZATION"])[0]
            seen.add((key_id, "create" if request.get("HTTP_IF_NONE_MATCH") == "*" else "replace"))
        return answer(self, request, respond)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Application, "__call__", watch)
        yield seen


def objects_of(url):
    import s3fs

    files, prefix = s3fs.S3FileSystem(use_listings_cache=False), url.removeprefix("s3://")
    return {key.removeprefix(f"{prefix}/"): files.cat_file(key) for key in files.find(prefix)}
