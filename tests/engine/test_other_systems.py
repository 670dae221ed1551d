"""What Windows and macOS lack or do otherwise, imitated on Linux."""

import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

from mcengine.engine.runtime.scheduler import scheduler_workers
from mcengine.engine.store.backends import staged_files
from mcengine.engine.store.backends.opening import open_storage
from mcengine.errors import InputError
from tests.engine.as_on_windows import Without
from tests.engine.faults.processes import PACKAGE, PATIENCE
from tests.engine.toy import Squares, files_of, run

SCENARIO = """
study = "default_probability"
paths = 20_000
firm = {asset = 100, debt = 70, horizon = 1}
models."σ: 平安?" = {kind = "gbm", drift = 0.05, volatility = 0.3}
"""
A_USERS_DAY = """
import importlib, os, pkgutil, sys, warnings
import mcengine as mc, xarray as xr
from mcengine.cli import main
from mcengine.engine.store.backends import claim
from mcengine.engine.store.backends.opening import open_storage

assert not hasattr(claim.os, "pread")
warnings.filterwarnings("error", category=EncodingWarning, module="mcengine")
for module in pkgutil.walk_packages(mc.engine.__path__, "mcengine.engine."):
    importlib.import_module(module.name)

def command(line, status=0):
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as ended:
        assert ended.code == status, line

unstored = mc.run("study.toml", threads=1)
command("run study.toml --out x.zarr --threads 1 --set paths=10000")
command("run study.toml --out x.zarr --threads 1")
with open_storage("x.zarr").claim():
    command("status x.zarr")
    command("run study.toml --out x.zarr", status=2)
for line in ("show x.zarr", "verify x.zarr", "report x.zarr", "run study.toml --out y.zarr --workers 1"):
    command(line)
assert xr.open_zarr("x.zarr").pd.equals(unstored.pd)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the imitation reads /proc")
def test_the_commands_work_without_posix(tmp_path):
    (tmp_path / "site").mkdir()
    shutil.copy(Path(__file__).with_name("as_on_windows.py"), tmp_path / "site/sitecustomize.py")
    (tmp_path / "study.toml").write_text(SCENARIO, encoding="utf-8")
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    variables |= {"PYTHONPATH": f"{tmp_path / 'site'}:{PACKAGE.parent}", "PYTHONWARNDEFAULTENCODING": "1"}
    done = subprocess.run(
        [sys.executable, "-c", A_USERS_DAY],
        cwd=tmp_path,
        env=variables,
        capture_output=True,
        encoding="utf-8",
        timeout=4 * PATIENCE,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "running: process " in done.stdout
    assert "Another run (process " in done.stderr
    assert done.stdout.count("σ: 平安?") >= 4
    assert "σ: 平安?" in (tmp_path / "x.html").read_text(encoding="utf-8")
    assert files_of(tmp_path / "x.zarr") == files_of(tmp_path / "y.zarr")
    assert not (tmp_path / "x.zarr/.claim").exists()


def test_a_file_that_a_reader_has_open_is_replaced_once_it_is_closed(tmp_path, monkeypatch):
    refused = []

    def replace(*paths):
        if not refused:
            refused.append(paths)
            raise PermissionError
        os.replace(*paths)

    monkeypatch.setattr(staged_files, "os", Without(os, name="nt", replace=replace))
    with open_storage(tmp_path / "x.zarr").claim() as writer:
        writer.put({"key": b"new"})
    assert files_of(tmp_path / "x.zarr") == {"key": b"new"}


def test_a_drive_is_no_url_and_a_url_survives_a_windows_path(tmp_path, monkeypatch):
    monkeypatch.setattr("mcengine.engine.store.backends.opening.ObjectStorage", str)
    assert open_storage(PureWindowsPath("s3://bucket/a/x.zarr")) == "s3://bucket/a/x.zarr"
    assert open_storage("C://studies/x.zarr").name == "C://studies/x.zarr"
    assert open_storage((tmp_path / "a b.zarr").as_uri()).folder == tmp_path / "a b.zarr"
    monkeypatch.setattr("mcengine.engine.runtime.scheduler._while_starting", lambda attempt, *_: attempt())
    with pytest.raises(InputError, match=r"scheduler file .* cannot be read"), scheduler_workers(r"Q:\absent.json"):
        pass


def test_what_a_file_manager_leaves_is_no_part_of_a_store(tmp_path):
    (tmp_path / ".DS_Store").touch()
    run(Squares(), tmp_path)
    (tmp_path / "draws/value/._c.0.0").touch()
    run(study := Squares(), tmp_path)
    assert study.calls == []
