"""Cutting the work into short tasks changes no result, and leaves the client no path to read."""

import threading

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.engine import reductions
from mcengine.engine.store.stages import StoredStage
from mcengine.engine.tasks import run_batch
from mcengine.studies.portfolio import exact, replay, shifts, stages
from tests.engine.test_commands import command
from tests.studies.portfolio.books import loans, mixed, outcomes, run, tail_of

KEYS = {
    "factors": ["market", "energy"],
    "paths": 20_000,
    "sampling": "importance",
    "thresholds": [8],
    "tranches": {"first": [0, 0.05]},
    "stresses": {"mild": {"pd_scale": 1.1}, "oil": {"factors": {"energy": -3}}},
}


def test_sums_over_many_tasks_equal_those_of_the_sorted_sample(tmp_path, monkeypatch):
    book = mixed().assign(exposure=np.r_[400, mixed().exposure[1:]], pd=np.r_[1e-6, mixed().pd[1:]])
    whole = run(book, **KEYS)
    monkeypatch.setattr(stages, "_MOST_PATHS", 2048)
    monkeypatch.setattr(reductions, "_LEAF_BLOCKS", 3)
    monkeypatch.setattr(replay, "_LONG_PART_NANOSECONDS", 1e6)
    cut = run(book, tmp_path / "x.zarr", **KEYS)
    assert xr.open_zarr(tmp_path / "x.zarr", group="contributions").sizes["part_block"] > 10
    xr.testing.assert_allclose(cut, whole, rtol=1e-8, atol=1e-6)
    stored = xr.open_zarr(tmp_path / "x.zarr", group="losses").isel(case=0)
    order = np.argsort(-stored.loss.values)
    loss, mass = stored.loss.values[order], np.cumsum(stored.weight.values[order]) / 20_000
    assert cut.value_at_risk[0].values.tolist() == loss[np.searchsorted(mass, [0.01, 0.001])].tolist()
    assert cut.shortfall_contribution.sum("firm").values == pytest.approx(cut.expected_shortfall.values)


def test_pilots_in_stages_give_the_same_shifts(tmp_path, monkeypatch):
    whole = run(mixed(), **KEYS)
    monkeypatch.setattr(shifts, "BLOCK_NANOSECONDS", 0)
    monkeypatch.setattr(shifts, "block_length", lambda *_: 1024)
    cut = run(mixed(), tmp_path / "x.zarr", **KEYS)
    assert {"shifts_pilot_2", "shifts_fit_2", "stressed_shifts_trial"} <= set(cut.attrs["stages"])
    xr.testing.assert_equal(cut, whole)
    assert "OK" in command("verify", tmp_path / "x.zarr", "--sample", 0)


def test_exact_laws_in_parts_against_every_outcome(monkeypatch):
    monkeypatch.setattr(exact, "_CHEAP_WORK", 5000)
    book = loans(exposure=[1, 2, 2, 3, 5], pd=[0.1, 0.05, 0.02, 0.03, 0.01], market=[0.5, -0.5, 0.3, 0.4, 0.2])
    result = run(
        book, factors=["market"], levels=0.99, paths=100, exact_distribution=True, stresses={"s": {"pd_scale": 2}}
    )
    assert "exact_laws" in result.attrs["stages"]
    for case, scale in enumerate([1, 2]):
        patterns, chances = outcomes(scale * book.pd, book.market)
        assert result.default_count_probability_exact[case].values == pytest.approx(
            np.bincount(patterns.sum(1), chances)
        )
        shortfall = tail_of(patterns * book.exposure.to_numpy(), chances, 0.99)[1]
        assert result.expected_shortfall_exact[case].item() == pytest.approx(shortfall)


def test_only_tasks_read_paths(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_PATHS", 2048)
    monkeypatch.setattr(reductions, "_LEAF_BLOCKS", 3)
    read, in_task, readers = StoredStage._chunks, threading.local(), set()

    def as_task(function):
        return lambda *arguments: setattr(in_task, "flag", True) or function(*arguments)

    def spy(self, *arguments):
        readers.add((self.stage.name, hasattr(in_task, "flag")))
        return read(self, *arguments)

    monkeypatch.setattr(reductions, "_with_own_reader", as_task(reductions._with_own_reader))
    monkeypatch.setattr("mcengine.engine.runtime.threads.run_batch", as_task(run_batch))
    monkeypatch.setattr(StoredStage, "_chunks", spy)
    run(mixed(), **KEYS | {"sampling": "plain"})
    assert readers == {("losses", True), ("contributions", True)}


@pytest.mark.slow
def test_worker_processes_merge_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "_MOST_PATHS", 256)
    monkeypatch.setattr(shifts, "BLOCK_NANOSECONDS", 0)
    read, names = StoredStage._chunks, set()
    scenario = {"study": "portfolio", "holdings": mixed()} | KEYS | {"paths": 50_000}
    with monkeypatch.context() as patch:
        patch.setattr(StoredStage, "_chunks", lambda self, *rest: names.add(self.stage.name) or read(self, *rest))
        found = mc.run(scenario, tmp_path / "x.zarr", workers=2)
    assert not names & {"losses", "contributions", "shifts_pilot_1", "shifts_trial"}
    xr.testing.assert_equal(found, mc.run(scenario, threads=1))
