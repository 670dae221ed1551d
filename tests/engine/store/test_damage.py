"""Damage to any file is found by a verification, and mended by a rerun that redoes nothing sound."""

import json
import random

import numpy as np
import pytest
import zarr

from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.manifest import read_manifest
from mcengine.engine.store.reading import load
from mcengine.engine.store.shards import Shards
from mcengine.engine.tasks import Job
from mcengine.engine.verification import Verification
from mcengine.errors import InputError
from tests.engine.toy import Squares, expected_totals, files_of, run

KINDS_OF_FILE = [
    "zarr.json",
    "manifest/zarr.json",
    "draws/zarr.json",
    "draws/value/zarr.json",
    "draws/item/zarr.json",
    "draws/item/c/0",
    "total/zarr.json",
    "extra/zarr.json",
    "extra/flag/c/0",
]


def verified(store, study=None, sample=100):
    check = Verification(open_storage(store))
    check.check_metadata()
    check.check_chunks()
    check.recompute(study or Squares(), sample)
    return check.findings


def test_a_sound_store_has_every_chunk_checked(store):
    found = verified(store)
    assert (found.damaged, found.different, found.skipped) == ([], [], [])
    assert found.chunks == sum(not key.endswith("zarr.json") for key in files_of(store))
    assert (found.recomputed, found.summary_recomputed) == (6 + 4, True)


@pytest.mark.parametrize("key", KINDS_OF_FILE)
def test_a_cut_or_lost_file_is_named_and_mended(store, key):
    before = files_of(store)
    (store / key).write_bytes(before[key][: len(before[key]) // 2])
    assert [fault.split()[0] for fault in verified(store, sample=0).damaged] == [key]
    (store / key).unlink()
    study = Squares()
    run(study, store)
    assert (study.calls, files_of(store)) == ([], before)


@pytest.mark.parametrize("key", ["zarr.json", "manifest/zarr.json"])
def test_no_flipped_bit_in_the_metadata_changes_what_is_read(store, key):
    before, chance = (store / key).read_bytes(), random.Random(key)
    expected = Verification(open_storage(store)).manifest
    version = before.index(b'"format_version": 2') + len(b'"format_version": ')
    for place in set(chance.sample(range(len(before)), 300)) - {version}:
        data = bytearray(before)
        data[place] ^= 1 << chance.randrange(8)
        (store / key).write_bytes(data)
        found = Verification(open_storage(store)).manifest
        assert (found.attributes, found.members) == (expected.attributes, expected.members)
        assert found.layouts == expected.layouts


def test_a_scenario_changed_in_the_root_is_not_believed(store, caplog):
    (store / "zarr.json").write_text((store / "zarr.json").read_text().replace('"seed": 1', '"seed": 3'))
    assert load(store).attrs["seed"] == 1
    assert "has been changed" in caplog.text
    with pytest.raises(InputError, match="seed was 1"):
        run(Squares(further={"seed": 3}), store)


def test_a_users_own_attribute_is_no_damage(store):
    zarr.open_group(store).attrs["checked_by"] = "me"
    assert verified(store, sample=0).damaged == []


def test_with_both_copies_damaged_the_store_is_left_alone(store):
    for key in ("zarr.json", "manifest/zarr.json"):
        (store / key).write_text(json.dumps({"attributes": {"generator": "mcengine", "format_version": 1}}))
    with pytest.raises(InputError, match="damaged"):
        run(Squares(), store, overwrite=True)


def test_a_chunk_of_another_array_is_damage(store):
    (store / "draws/value/c.0.0").write_bytes((store / "draws/total/c.0.0").read_bytes())
    assert verified(store, sample=0).damaged == ["draws/value/c.0.0 is damaged"]
    assert run(Squares(), store).total.values.tolist() == expected_totals(25)


def test_wrong_values_under_a_right_checksum_are_found_by_recomputing(store):
    storage, stage = open_storage(store), next(Squares().stages({}))
    shards, block = Shards.of(stage, read_manifest(storage).layouts["draws"]), stage.block(4)
    chunks, array = Job(shards).chunks(4), shards.arrays["value"]
    chunks["value"] = array.encode(block, np.nextafter(array.block_values(block, chunks["value"]), 0))
    for key, data in shards.pack(1, {4: chunks}, storage).items():
        (store / key).write_bytes(data)
    zarr.open_array(store / "total")[0] = 7.0
    found = verified(store)
    assert found.damaged == []
    assert "draws/value/c.1.0 differs when recomputed (scale 2.0, item 10 to 19)" in found.different
    assert "total differs from the summary of the stored blocks" in found.different
