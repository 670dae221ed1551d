import csv
import io
import os
import subprocess
import sys

import pytest
import xarray as xr
from typer.testing import CliRunner

import mcengine as mc
from mcengine.cli import app
from mcengine.studies.shared.loading import apply_settings, bundled, load_scenario

SMALL = """\
study = "default_probability"
seed = 3
paths = 2000  # a café's worth
[firm]
asset = 100
debt = [70, 90]
horizon = 1
[models.gbm]
drift = 0.08
volatility = 0.25
"""


def mcengine(*arguments, cwd=None, python=()):
    command = [sys.executable, *python, "-m", "mcengine", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, env=os.environ | {"COLUMNS": "80"})


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    return tmp_path


def test_help_imports_nothing_heavy():
    done = mcengine("--help", python=["-X", "importtime"])
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in imported
    assert not imported & {"dask", "distributed", "xarray", "zarr", "numba", "numpy", "pandas"}


def test_run_stores_what_show_prints_and_never_replaces_another_result(folder):
    ran = mcengine("run", "small.toml", cwd=folder)
    assert ran.returncode == 0, ran.stderr
    assert mcengine("show", "small.zarr", cwd=folder).stdout == ran.stdout
    assert max(map(len, ran.stdout.splitlines())) <= 80
    rows = list(csv.DictReader(io.StringIO(mcengine("show", "small.zarr", "--csv", cwd=folder).stdout)))
    assert [float(row["pd"]) for row in rows] == xr.open_zarr(folder / "small.zarr").pd.values.ravel().tolist()

    assert "small-2.zarr" in mcengine("run", "small.toml", "--set", "seed=4", cwd=folder).stderr
    assert [xr.open_zarr(folder / name).attrs["seed"] for name in ("small.zarr", "small-2.zarr")] == [3, 4]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["run", "small.toml", "--set", "pahts=5"], "Did you mean 'paths'?"),
        (["run", "small.toml", "--set", "models.gbm.volatility=-0.2"], "models.gbm.volatility = -0.2"),
        (["run", "small.toml", "--out", "nowhere/x.zarr"], "no folder"),
        (["run", "small.toml", "--out", "small.toml", "--overwrite"], "not an mcengine store"),
        (["run", "small.toml", "--threads", "1", "--workers", "1"], "Give only one"),
        (["run", "estimator_bias"], "Did you mean 'estimator-bias'?"),
        (["show", "absent.zarr"], "no store at absent.zarr"),
        (["examples", "estimator"], "Did you mean"),
    ],
)
def test_bad_input_is_one_message_and_leaves_nothing(folder, arguments, said):
    done = mcengine(*arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert said in done.stderr
    assert "Traceback" not in done.stderr
    assert [file.name for file in folder.iterdir()] == ["small.toml"]


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("firm.debt=[]", "cannot be empty"),
        ("firm.debt=nan", "finite"),
        ("firm.debt=[70, 70]", "twice"),
        ("firm.asset=a lot", "firm.asset = 'a lot'"),
        ("firm.seed=1", "top of the scenario"),
        ("paths=true", "paths = True"),
        ("paths=1e30", "paths"),
        ("study=defualt_probability", "Did you mean 'default_probability'?"),
        ("seed.x=1", "not a table"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_a_bad_value_is_named(folder, setting, said):
    scenario, _ = load_scenario(folder / "small.toml")
    with pytest.raises(mc.InputError, match=said):
        apply_settings(scenario, [setting])
        mc.run(scenario)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_scenario_reads_the_same_however_it_was_saved(folder, encoding, line_end):
    (folder / "saved.toml").write_bytes(SMALL.replace("\n", line_end).encode(encoding))
    assert load_scenario(folder / "saved.toml") == load_scenario(folder / "small.toml")


@pytest.mark.parametrize(
    ("line", "said"),
    [("study = “x”", "straight quotes"), ("rate = 0,05", "0.05"), ('a = "C:\\Users"', "single quotes")],
)
def test_a_syntax_error_shows_its_line_and_the_fix(tmp_path, line, said):
    (tmp_path / "x.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(mc.InputError, match=f"(?s)line 2.*{said}"):
        mc.run(tmp_path / "x.toml")


@pytest.mark.parametrize(("out", "advice"), [("x.xlsx", "mcengine show"), ("x.HTML", "mcengine report"), ("x", None)])
def test_a_store_that_is_named_like_an_export_is_warned_of(out, advice, folder, monkeypatch, caplog):
    monkeypatch.chdir(folder)
    assert CliRunner().invoke(app, ["run", "small.toml", "--out", out, "--threads", "1"]).exit_code == 0
    assert advice in caplog.text if advice else "folder of arrays" not in caplog.text
    if not advice:
        assert CliRunner().invoke(app, ["report", out, "--out", "x.pdf"]).exit_code == 0
        assert "x.pdf holds HTML" in caplog.text
        (folder / out).rename("y.zarr")
        assert "Did you mean y.zarr?" in str(CliRunner().invoke(app, ["show", "y"]).exception)


def test_examples_lists_every_scenario_and_keeps_an_edited_copy(tmp_path):
    listed = mcengine("examples").stdout
    assert all(name in listed for name in bundled())
    assert mcengine("examples", "estimator-bias", cwd=tmp_path).returncode == 0
    copy = tmp_path / "estimator-bias.toml"
    assert copy.read_bytes() == bundled()["estimator-bias"].read_bytes()
    copy.write_text("my edits")
    assert mcengine("examples", "estimator-bias", cwd=tmp_path).returncode == 2
    assert copy.read_text() == "my edits"
