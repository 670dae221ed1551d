import contextlib
import dataclasses
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

from mcengine.engine.store.backends.folder import FolderStaging
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import load
from mcengine.errors import InputError, RunError
from tests.engine.toy import Squares, expected_totals, files_of, run


def test_plain_xarray_reads_summary_and_blocks_without_a_warning(store):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary, draws = xr.open_zarr(store).load(), xr.open_zarr(store, group="draws").load()
        tree = xr.open_datatree(store, engine="zarr")
    assert summary.total.values.tolist() == expected_totals(25)
    assert summary.share_sum == pytest.approx(1)
    assert draws.value.sel(scale=2, item=24) == 2 * 24**2
    assert draws.nothing.dtype == np.int32
    assert tree["extra"].flag.dtype == np.int8
    assert summary.attrs["format_version"] == 2
    xr.testing.assert_identical(summary, run(Squares()))
    xr.testing.assert_identical(summary, load(store))
    assert run(Squares(), store).encoding["source"] == load(store).encoding["source"] == str(store)


def test_a_rerun_computes_and_changes_nothing(store):
    stamps = {file: file.stat().st_mtime_ns for file in store.rglob("*") if file.is_file()}
    study = Squares()
    run(study, store)
    assert study.calls == []
    assert stamps == {file: file.stat().st_mtime_ns for file in store.rglob("*") if file.is_file()}


def test_a_raised_count_computes_only_new_blocks_and_equals_a_fresh_run(store, tmp_path):
    study = Squares(count=42)
    assert run(study, store).total.values.tolist() == expected_totals(42)
    assert sorted(study.calls) == [(scale, item) for scale in (0, 1) for item in (20, 30, 40)]
    run(Squares(count=42), tmp_path / "fresh.zarr")
    assert files_of(store) == files_of(tmp_path / "fresh.zarr")


@pytest.mark.parametrize(
    ("damage", "redone"),
    [
        (lambda data: data[:9], [0, 10, 20]),
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], [10]),
        (lambda data: data[:92] + bytes([data[92] ^ 1]) + data[93:], [10]),
        (None, [0, 10, 20]),
    ],
    ids=["cut", "a value", "a stamp", "lost"],
)
def test_only_damaged_blocks_are_redone(store, damage, redone):
    before = files_of(store)
    (store / "total/c/0").unlink()
    if damage:
        (store / "draws/value/c.1.0").write_bytes(damage(before["draws/value/c.1.0"]))
    else:
        (store / "draws/value/c.1.0").unlink()
    with pytest.raises(RunError, match="missing or damaged"):
        load(store)
    study = Squares()
    run(study, store)
    assert study.calls == [(1, item) for item in redone]
    assert files_of(store) == before


def test_a_run_may_die_at_any_write(tmp_path, monkeypatch):
    """The run is an extension of a finished store, which has every kind of write."""
    run(Squares(count=5), tmp_path / "start.zarr")
    run(Squares(count=12), tmp_path / "fresh.zarr")
    start, fresh = files_of(tmp_path / "start.zarr"), files_of(tmp_path / "fresh.zarr")
    real_write = FolderStaging.write
    for allowed in range(100):
        store, writes = tmp_path / f"{allowed}.zarr", []
        for key, data in start.items():
            (store / key).parent.mkdir(parents=True, exist_ok=True)
            (store / key).write_bytes(data)

        def write(self, items, writes=writes, allowed=allowed):
            for key, data in items.items():
                writes.append(key)
                if len(writes) > allowed:
                    raise KeyboardInterrupt
                real_write(self, {key: data})

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(FolderStaging, "write", write)
            run(Squares(count=12), store)
            break
        seen = xr.open_zarr(store)
        if seen.attrs["complete"]:
            count = seen.attrs["scenario"]["count"]
            assert seen.total.values.tolist() == load(store).total.values.tolist() == expected_totals(count)
        else:
            assert not seen.data_vars
            assert any(key.startswith("shares/share/c") for key in writes), "the old result went before its time"
        run(Squares(count=12), store)
        assert files_of(store) == fresh
    assert 15 < allowed < 99


def test_a_failing_block_is_named_while_the_others_finish(tmp_path):
    with pytest.raises(RunError, match=r"2 of 6 blocks(.|\n)*scale 1.0, item 10 to 19: ZeroDivisionError"):
        run(Squares(broken=(10,)), tmp_path / "x.zarr")
    with pytest.raises(InputError, match="unfinished"):
        load(tmp_path / "x.zarr")
    study = Squares()
    run(study, tmp_path / "x.zarr")
    assert sorted(study.calls) == [(0, 10), (1, 10)]


@pytest.mark.parametrize(
    ("study", "named"),
    [(Squares(count=24), "count was 25 and is now 24"), (Squares(scales=(1.0, 3.0)), r"scales was \[1.0, 2.0\]")],
)
def test_another_scenario_is_refused_unless_it_overwrites(store, study, named):
    before = files_of(store)
    with pytest.raises(InputError, match=named):
        run(study, store)
    assert files_of(store) == before
    (store / "notes.txt").write_text("mine")
    assert run(study, store, overwrite=True).total.values.tolist() == expected_totals(study.count, study.scales)
    assert (store / "notes.txt").read_text() == "mine"


def test_an_input_may_move_but_not_change(tmp_path):
    run(Squares(further={"loans": "a.csv"}, input_checksums={"loans": "1"}), tmp_path / "x.zarr")
    run(Squares(further={"loans": "b.csv"}, input_checksums={"loans": "1"}), tmp_path / "x.zarr")
    with pytest.raises(InputError, match="contents of loans differ"):
        run(Squares(further={"loans": "b.csv"}, input_checksums={"loans": "2"}), tmp_path / "x.zarr")


def test_reordered_labels_are_another_scenario(tmp_path):
    run(Squares(further={"models": {"a": {"x": 1, "y": 2}, "b": {}}}), tmp_path / "x.zarr")
    run(Squares(further={"models": {"a": {"y": 2, "x": 1}, "b": {}}}), tmp_path / "x.zarr")
    with pytest.raises(InputError, match="order of models"):
        run(Squares(further={"models": {"b": {}, "a": {"x": 1, "y": 2}}}), tmp_path / "x.zarr")


def test_other_paths_are_never_overwritten(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("years of work")
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    before = files_of(tmp_path)
    for name in ("folder", "folder/thesis.tex", "theirs.zarr"):
        with pytest.raises(InputError, match="not an mcengine store"):
            run(Squares(), tmp_path / name, overwrite=True)
    assert files_of(tmp_path) == before


def test_a_newer_format_is_refused_by_name(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 7
    (store / "zarr.json").write_text(json.dumps(root))
    for attempt in (lambda: load(store), lambda: run(Squares(), store, overwrite=True)):
        with pytest.raises(InputError, match="format version 7"):
            attempt()


def test_a_plan_too_large_makes_no_store(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="blocks, and the limit"):
        run(Squares(count=10**15), tmp_path / "x.zarr")
    monkeypatch.setattr("mcengine.engine.store.backends.folder.FolderStorage.free_bytes", lambda _: 1000)
    with pytest.raises(InputError, match="MB free"):
        run(Squares(), tmp_path / "x.zarr")
    assert list(tmp_path.iterdir()) == []


def test_a_claim_keeps_out_a_second_run_and_fences_its_own_late_writes(store):
    with open_storage(store).claim() as writer, pytest.raises(InputError, match="Another run"):
        run(Squares(), store)
    before = files_of(store)
    with pytest.raises(FileNotFoundError):
        writer.staging.write({"draws/value/c.0.0": b"late"})
    for late in (lambda: writer.put({"zarr.json": b"late"}), lambda: writer.delete("draws")):
        with pytest.raises(RunError, match="taken it over"):
            late()
    assert files_of(store) == before


def test_a_block_that_fails_only_at_first_is_tried_again():
    tries = []

    def flaky(*place):
        tries.append(place)
        if place == (1, 10) and tries.count(place) < 3:
            raise MemoryError

    assert run(Squares(before=flaky)).total.values.tolist() == expected_totals(25)
    assert len(tries) == 6 + 2


def test_a_rerun_keeps_the_arrays_that_a_user_added(store):
    xr.Dataset({"mine": 3}).to_zarr(store / "notes", consolidated=False)
    run(Squares(count=30), store)
    assert xr.open_zarr(store / "notes", consolidated=False).mine == 3


def test_a_run_without_a_store_spills_to_a_nameless_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mcengine.engine.store.backends.scratch._MOST_BYTES_IN_MEMORY", 100)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    seen = []
    result = run(Squares(before=lambda *_: seen.extend(tmp_path.iterdir())))
    assert (result.total.values.tolist(), seen) == (expected_totals(25), [])


def test_a_store_removed_under_a_run_stops_it_and_is_not_made_again(tmp_path):
    store = tmp_path / "x.zarr"
    with pytest.raises(RunError, match="moved or removed"):
        run(Squares(before=lambda *_: shutil.rmtree(store, ignore_errors=True)), store)
    assert not store.exists()


@pytest.mark.parametrize("url", ["gs://me:hunter2@b/x.zarr", "s3://me:hunter2@b/x.zarr", "s3://b/x.zarr?key=hunter2"])
def test_a_url_with_a_secret_is_refused_without_repeating_it(url):
    with pytest.raises(InputError, match="s3://bucket/name") as refusal:
        open_storage(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("name", ["draws", "extra", "manifest", "zarr.json", "a/b", ".."])
def test_a_variable_whose_name_would_break_the_store_is_refused(tmp_path, name):
    class Misnamed(Squares):
        def summary(self, results):
            summary = super().summary(results)
            return dataclasses.replace(summary, root=summary.root.assign_coords({name: 1}))

    with pytest.raises(RunError, match=f"cannot be stored.*'{name}'"):
        run(Misnamed(), tmp_path / "x.zarr")
    run(study := Squares(), tmp_path / "x.zarr")
    assert study.calls == []


def test_large_variables_written_one_at_a_time_read_back_the_same(store, tmp_path, monkeypatch):
    monkeypatch.setattr("mcengine.engine.store.summary_arrays._LARGE_BYTES", 8)
    run(Squares(), tmp_path / "y.zarr")
    for group in (None, "extra"):
        xr.testing.assert_identical(load(tmp_path / "y.zarr", group), load(store, group))
