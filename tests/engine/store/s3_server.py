"""moto's S3 server on loopback. The environment names it, so that no client looks anywhere else."""

import contextlib
import os

import pytest

KEY_ID, SECRET = "AKIAMADEUPFORTESTS00", "made-up-secret-for-tests"


@contextlib.contextmanager
def s3_server(folder):
    s3fs = pytest.importorskip("s3fs")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        settings = {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}
        settings |= {"CONFIG_FILE": folder / "none", "SHARED_CREDENTIALS_FILE": folder / "none"}
        for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items():
            patch.setenv(f"AWS_{name}", str(value))
        server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
            s3fs.S3FileSystem(skip_instance_cache=True).call_s3("create_bucket", Bucket="studies")
            yield
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            server.stop()


def objects_of(url):
    import s3fs

    files, prefix = s3fs.S3FileSystem(skip_instance_cache=True), url.removeprefix("s3://")
    return {key.removeprefix(f"{prefix}/"): files.cat_file(key) for key in files.find(prefix)}
