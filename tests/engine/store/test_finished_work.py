"""Finished work is kept: through a raised count, a slow shard, and a store that holds its summary alone."""

import contextlib
import dataclasses
import time

import pytest
import xarray as xr

from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import load
from mcengine.engine.store.status import status_of
from mcengine.errors import InputError, RunError
from tests.engine.store.test_damage import verified
from tests.engine.test_commands import command
from tests.engine.toy import Squares, expected_totals, files_of, run

SUMMARY_ALONE = {"keep_draws": False}


@pytest.fixture
def interrupted(store):
    """A finished store of 25, raised to 500, with a block that never finishes."""
    before = files_of(store)
    with pytest.raises(RunError):
        run(Squares(count=500, broken=(400,)), store)
    return store, before


def test_the_old_result_stays_readable_while_a_larger_one_is_unfinished(interrupted):
    store, _ = interrupted
    assert load(store).total.values.tolist() == xr.open_zarr(store).total.values.tolist() == expected_totals(25)
    assert xr.open_zarr(store, group="draws").value.sum("item").values.tolist() == expected_totals(25)
    assert "can still be shown" in command("status", store)
    assert "98 of 100" in command("status", store)
    found = verified(store, Squares(count=500), sample=3)
    assert (found.damaged, found.different, found.recomputed) == ([], [], 3)


def test_partial_sums_of_a_longer_last_block_are_no_part_of_the_old_draws(interrupted):
    store, _ = interrupted
    for draws in (xr.open_zarr(store, group="draws"), load(store, "draws")):
        assert list(draws.data_vars) == ["value"]
        assert draws.value.sum("item").values.tolist() == expected_totals(25)


def test_partial_sums_of_whole_blocks_stay_in_the_old_draws(tmp_path):
    run(Squares(count=20), store := tmp_path / "x.zarr")
    with pytest.raises(RunError):
        run(Squares(count=50, broken=(40,)), store)
    assert load(store, "draws").total.sum("item_block").values.tolist() == expected_totals(20)


def test_status_does_not_count_a_stage_of_the_old_result_as_progress(interrupted):
    assert status_of(open_storage(interrupted[0])).stages == {"draws": (98, 100)}


def test_a_stage_that_follows_the_count_is_redone_with_a_note_and_no_warning(store, caplog):
    with caplog.at_level("INFO", "mcengine"):
        run(Squares(count=40), store)
    assert {record.levelname for record in caplog.records if "shares are computed anew" in record.message} == {"INFO"}


class WithFurtherStage(Squares):
    def stages(self, results):
        for stage in super().stages(results):
            yield stage
        yield dataclasses.replace(stage, name="further")


def test_a_stage_that_the_result_no_longer_has_goes_with_notice(tmp_path, caplog):
    run(WithFurtherStage(), store := tmp_path / "x.zarr")
    run(Squares(), store)
    assert "The blocks of further are no part of this result" in caplog.text
    assert not (store / "further").exists()


@pytest.mark.parametrize("fault", ["partial", "other scenario", "flipped"])
def test_draws_are_not_loaded_from_a_shard_that_is_not_whole_and_their_own(store, tmp_path, fault):
    shard, other = "draws/value/c.0.0", tmp_path / "other.zarr"
    with contextlib.suppress(RunError):
        run(Squares(broken=(10,)) if fault == "partial" else Squares(scales=(3.0, 4.0)), other)
    data = (store / shard).read_bytes()
    (store / shard).write_bytes(data[:20] + b"!" + data[21:] if fault == "flipped" else (other / shard).read_bytes())
    with pytest.raises(RunError, match=rf"{shard} .* is missing or damaged"):
        load(store, "draws")


def test_the_old_count_runs_again_and_restores_every_file(interrupted, caplog):
    store, before = interrupted
    run(study := Squares(), store)
    assert sorted(study.calls) == [(0, 20), (1, 20)]
    assert files_of(store) == before
    assert "unfinished run added are removed" in caplog.text


@pytest.mark.parametrize("count", [30, 100, 137, 500])
def test_any_count_from_the_old_one_up_takes_over_the_blocks(interrupted, tmp_path, count):
    store, _ = interrupted
    run(study := Squares(count=count), store)
    run(Squares(count=count), tmp_path / "fresh.zarr")
    assert files_of(store) == files_of(tmp_path / "fresh.zarr")
    assert len(study.calls) == (2 if count in (137, 500) else 0)


def test_a_count_below_the_finished_one_is_still_refused(interrupted):
    with pytest.raises(InputError, match="count was 25 and is now 24"):
        run(Squares(count=24), interrupted[0])


class OtherSampler(Squares):
    former = ()

    def stages(self, results):
        for stage in super().stages(results):
            yield dataclasses.replace(stage, key=f"new {stage.key}", former_keys=[stage.key] if self.former else [])


def test_blocks_of_other_code_are_redone_with_notice_while_the_summary_stands(store, caplog):
    with pytest.raises(RunError):
        run(OtherSampler(broken=(10,)), store)
    assert "The blocks of draws are computed anew" in caplog.text
    assert load(store).total.values.tolist() == expected_totals(25)
    assert "draws" not in xr.open_datatree(store, engine="zarr")


def test_blocks_under_a_former_key_are_kept(store):
    study = OtherSampler()
    study.former = True
    run(study, store)
    assert study.calls == []
    assert verified(store, study).summary_recomputed


def test_a_file_that_another_scenario_left_is_not_believed(store, tmp_path):
    run(Squares(further={"seed": 2}), tmp_path / "other.zarr")
    (store / "draws/value/c.0.0").write_bytes((tmp_path / "other.zarr/draws/value/c.0.0").read_bytes())
    run(study := Squares(), store)
    assert study.calls == [(0, 0), (0, 10), (0, 20)]


def test_slow_blocks_are_stored_before_their_shard_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("mcengine.engine.driver._SAVE_SECONDS", 0.02)
    store, seen = tmp_path / "x.zarr", []

    def await_the_first_block(*place):
        for _ in range(500 if place == (0, 10) else 0):
            seen.append(status_of(open_storage(store)).stages["draws"][0])
            if seen[-1]:
                return
            time.sleep(0.02)

    run(Squares(before=await_the_first_block), store)
    assert seen[-1] == 1


def test_ten_blocks_share_a_file(tmp_path):
    run(Squares(count=1000), tmp_path / "x.zarr")
    assert len(list(tmp_path.glob("x.zarr/draws/value/c.*"))) == 2 * 10
    draws = xr.open_zarr(tmp_path / "x.zarr", group="draws")
    assert draws.value.sum("item").values.tolist() == draws.total.sum("item_block").values.tolist()
    xr.testing.assert_identical(load(tmp_path / "x.zarr", "draws"), draws.load())


@contextlib.contextmanager
def no_cluster():
    pytest.fail("a cluster was started")
    yield


def test_a_finished_store_starts_no_cluster(store):
    assert run(Squares(), store, no_cluster()).total.values.tolist() == expected_totals(25)


def test_a_summary_alone_is_the_same_summary_and_reruns_at_once(store, tmp_path, caplog):
    small = tmp_path / "small.zarr"
    result = run(Squares(further=SUMMARY_ALONE), small)
    xr.testing.assert_equal(result, load(store))
    assert not [key for key in files_of(small) if key.startswith(("draws", "shares"))]
    xr.testing.assert_identical(run(study := Squares(further=SUMMARY_ALONE), small, no_cluster()), result)
    assert study.calls == []
    assert verified(small).damaged == []
    assert not caplog.text
    run(Squares(further=SUMMARY_ALONE), store)
    assert files_of(store) == files_of(small)
    assert "has kept are removed" in caplog.text
    with pytest.raises(InputError, match="without keep_draws = false"):
        load(store, "draws")


def test_a_summary_alone_from_other_code_comes_with_a_warning(tmp_path, monkeypatch, caplog):
    run(Squares(further=SUMMARY_ALONE), store := tmp_path / "x.zarr")
    monkeypatch.setattr("mcengine.engine.provenance.code_digest", lambda: "later")
    run(Squares(further=SUMMARY_ALONE), store)
    assert "without any later correction" in caplog.text
    run(Squares(), store)  # no block of the other code is left to differ
    assert "may not equal a fresh run" not in caplog.text


def test_a_summary_alone_needs_room_for_its_draws(tmp_path, monkeypatch):
    run(Squares(further=SUMMARY_ALONE), store := tmp_path / "x.zarr")
    before = files_of(store)
    monkeypatch.setattr(type(open_storage(store)), "free_bytes", lambda _: 1)
    with pytest.raises(InputError, match="more disk space"):
        run(Squares(), store)
    assert files_of(store) == before


@pytest.mark.parametrize("change", ["raised", "damaged", "draws wanted"])
def test_a_summary_alone_is_computed_again_when_it_does_not_serve(tmp_path, caplog, change):
    store, fresh = tmp_path / "x.zarr", tmp_path / "fresh.zarr"
    run(Squares(further=SUMMARY_ALONE), store)
    if change == "damaged":
        (store / "extra/flag/c/0").unlink()
    keys = {"count": 42 if change == "raised" else 25, "further": {} if change == "draws wanted" else SUMMARY_ALONE}
    run(Squares(**keys), store)
    run(Squares(**keys), fresh)
    assert files_of(store) == files_of(fresh)
    assert "kept its summary alone" in caplog.text
