"""`status`, `verify` and `run --dry-run`."""

import re
import shutil

import pytest
from typer.testing import CliRunner

from mcengine.cli import app
from mcengine.engine.dry_run import estimate
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.manifest import read_manifest
from mcengine.errors import InputError, RunError
from mcengine.studies.registry import KINDS
from tests.engine.as_on_windows import FORBIDDEN_IN_A_NAME
from tests.engine.toy import Squares, files_of, run
from tests.stores.make import HERE as SCENARIOS

SMALL = ("estimator-bias", "--set", "replications=20", "--set", "estimators=['kmv']")


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_status_tells_running_from_stopped_from_finished(tmp_path):
    store, seen = tmp_path / "x.zarr", []
    with pytest.raises(InputError, match="no store"):
        command("status", store)
    run(Squares(before=lambda *_: seen.append(command("status", store))), store)
    assert re.search(r"running: process \d+ on .*\n.*draws +3 of 6 blocks \(50%\)", seen[-1])
    shutil.rmtree(store)
    with pytest.raises(RunError):
        run(Squares(broken=(10,)), store)
    assert re.search(r"stopped, unfinished.*\n.*draws +4 of 6 blocks \(66%\)", command("status", store))
    run(Squares(), store)
    assert re.search(r"State +finished\n.*6 of 6.*\n.*shares +4 of 4", command("status", store))
    (store / "draws/value/c.0.0").unlink()
    assert re.search(r"gone missing.*\n.*3 of 6", command("status", store))


@pytest.mark.parametrize("kind", KINDS)
def test_verify_rebuilds_each_kind_of_study_and_changes_nothing(tmp_path, kind):
    store, scenario = tmp_path / "x.zarr", SCENARIOS / f"{kind}.toml"
    plan = command("run", scenario, "--out", store, "--dry-run")
    command("run", scenario, "--out", store)
    before = files_of(store)
    assert len(set(map(str.casefold, before))) == len(before)  # as disks on Windows and macOS ignore case
    assert not any(FORBIDDEN_IN_A_NAME.search(name) for key in before for name in key.split("/"))
    checked = command("verify", store, "--scenario", scenario)
    blocks = re.search(r"(\d+) blocks and the summary, compared to the bit\nResult +OK", checked)[1]
    assert re.search(rf"Blocks +{blocks}\n", plan)
    assert files_of(store) == before
    next(store.glob("*/*/c.*")).write_bytes(b"cut")
    with pytest.raises(RunError, match="is damaged"):
        command("verify", store, "--scenario", scenario)


def test_verify_seeks_inputs_beside_the_store_and_says_when_it_finds_none(tmp_path, caplog):
    store = tmp_path / "x.zarr"
    command("run", SCENARIOS / "portfolio.toml", "--out", store)
    assert re.search("Recomputed +nothing", command("verify", store))
    assert "No block was recomputed" in caplog.text
    shutil.copy(SCENARIOS / "loans.csv", tmp_path)
    assert "and the summary" in command("verify", store)


def test_a_dry_run_counts_the_blocks_and_bytes_of_the_real_one(tmp_path):
    store = tmp_path / "x.zarr"
    found = estimate(Squares(count=95), None, None)
    run(Squares(count=95), store)
    assert [(stage.name, stage.blocks) for stage in found.stages] == [("draws", 20), ("shares", 14)]
    assert sum(stage.disk_bytes for stage in found.stages) == 4096 * len(list(store.glob("*/*/c.*")))
    storage = open_storage(store)
    extension = estimate(Squares(count=200), storage, read_manifest(storage))
    assert [(stage.blocks, stage.stored) for stage in extension.stages] == [(40, 18), (29, 0)]


def test_a_dry_run_scales_the_cost_of_its_sample(monkeypatch):
    study = Squares(count=10**4)
    monkeypatch.setattr("time.process_time", lambda: 0.25 * len(study.calls))
    assert estimate(study, None, None).stages[0].seconds == pytest.approx(0.25 * 2000)


def test_a_dry_run_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert re.search(
        r"Cells +3\nBlocks +\d+\nStore size +[\d.]+ .iB.*\nCore-hours +\d", command("run", *SMALL, "--dry-run")
    )
    assert list(tmp_path.iterdir()) == []


def test_a_dry_run_gives_two_digits_of_a_small_cost(tmp_path):
    assert re.search(r"Core-hours +0\.0*[1-9]\d+ ", command("run", *SMALL, "--out", tmp_path / "x.zarr", "--dry-run"))


def test_a_dry_run_knows_that_a_summary_alone_needs_no_work(tmp_path):
    arguments = ("run", *SMALL, "--set", "keep_draws=false", "--out", tmp_path / "x.zarr")
    assert "only until the run ends" in command(*arguments, "--dry-run")
    command(*arguments)
    assert re.search(r"Core-hours +0\n.*would compute nothing", command(*arguments, "--dry-run"))


def test_a_dry_run_says_that_a_lower_count_would_remove_blocks(tmp_path, monkeypatch):
    arguments, larger = ("run", *SMALL, "--out", tmp_path / "x.zarr"), ("--set", "replications=30")
    command(*arguments)
    with monkeypatch.context() as patch:
        patch.setattr("mcengine.engine.store.writing.Store.publish", lambda *_: None)
        command(*arguments, *larger)
    assert "would remove" in command(*arguments, "--dry-run")
    assert "would remove" not in command(*arguments, *larger, "--dry-run")
