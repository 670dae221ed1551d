"""The built wheel is whole, and runs away from the checkout."""

import os
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path_factory.mktemp("dist")), versions=["standard"]))


def test_the_wheel_holds_the_whole_package(wheel):
    files = (file for file in (ROOT / "mcengine").rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    expected = {file.relative_to(ROOT).as_posix() for file in files}
    expected |= {f"mcengine/scenarios/{file.name}" for file in ROOT.glob("scenarios/*.*") if file.suffix != ".py"}
    assert {"mcengine/py.typed", "mcengine/__init__.pyi", "mcengine/report/templates/report.html"} <= expected
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_the_unpacked_wheel_runs_and_writes_nothing_beside_itself(wheel, tmp_path):
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    before = set(site.rglob("*"))
    environment = os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}

    def python(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import mcengine; print(mcengine.__file__)").startswith(str(site))
    assert "mle_frozen" in python("-m", "mcengine", "run", "estimator-bias", "--set", "replications=100")
    assert set(site.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_runs_and_reports(source, wheel, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env/bin"
    subprocess.run(
        [programs / "pip", "install", "-q", wheel if source == "wheel" else f"git+{ROOT.as_uri()}"], check=True
    )
    table = subprocess.check_output([programs / "mcengine", "run", "estimator-bias"], cwd=tmp_path, text=True)
    subprocess.run([programs / "mcengine", "report", "estimator-bias.zarr"], cwd=tmp_path, check=True)
    assert "mle_frozen" in table
    assert "mle_frozen" in (tmp_path / "estimator-bias.html").read_text(encoding="utf-8")
