from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

from mcengine.engine.plan import Summary
from mcengine.engine.store import summary_arrays
from mcengine.engine.store.reading import load
from mcengine.errors import RunError
from tests.engine.toy import Squares, files_of, run

SHAPE = (3, 701, 97)


def large():
    values, dims = np.random.default_rng(0).normal(size=SHAPE), ("a", "b", "c")
    values[0, 5] = np.nan
    days = np.datetime64("2020-01-01", "ns") + np.arange(100_001) % 250 * np.timedelta64(1, "D")
    days[[0, 7]] = np.datetime64("NaT")
    variables = {
        "noise": (dims, values, {"long_name": "noise"}),
        "turned": (dims[::-1], values.T),
        "small_numbers": (dims, (values > 0).astype("int8")),
        "flags": (dims, values > 0),
        "constant": ("row", np.broadcast_to(0.03, len(days))),
        "steps": ("row", np.arange(len(days)) // 63 * 1.5),
        "day": ("row", days),
    }
    return xr.Dataset(variables, {"a": np.array(["x", "y", "z"], object), "weight": ("b", np.arange(701.0))})


@dataclass
class Large(Squares):
    def summary(self, results):
        return Summary(large(), {"group": large()})


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(summary_arrays, "_CHUNK_BYTES", 300_000)
    run(Large(), tmp_path / "x")
    return tmp_path / "x"


def test_plain_xarray_reads_large_arrays_as_they_were(store):
    for group in (None, "group"):
        for found in (xr.open_zarr(store, group=group).load(), load(store, group)):
            xr.testing.assert_identical(found.drop_attrs(deep=False), large())
            assert dict(found.dtypes) == dict(large().dtypes)
    for name in ("constant", "steps", "day"):
        assert sum(map(len, files_of(store / name).values())) < large()[name].nbytes / 10


def test_damage_to_a_compressed_chunk_is_found_and_mended(store):
    before = files_of(store)
    (store / "steps/c.1").write_bytes(before["steps/c.1"][1:])
    with pytest.raises(RunError, match=r"steps/c\.1 .* damaged"):
        load(store)
    run(Large(), store)
    assert files_of(store) == before
