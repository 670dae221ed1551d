"""Passes over stored blocks run on the workers, and give the same bits wherever they run."""

import contextlib
import math
import os

import pytest

from mcengine.engine.runtime.clusters import local_workers
from mcengine.engine.runtime.scaling import Size
from mcengine.engine.store.backends.folder import FolderStorage
from tests.engine.toy import Squares, expected_totals, files_of, run


class Roots(Squares):
    """Its sum depends on the order of the terms, and it notes the processes that read them."""

    def stages(self, results):
        yield next(super().stages(results))

        def leaf(draws, blocks):
            return sum(math.sqrt(draws.read_block("total", block)[0]) for block in blocks), {os.getpid()}

        def merge(one, other):
            return one[0] + other[0], one[1] | other[1]

        self.found = results["draws"].each_row(lambda row: (row.place, *row.reduce(leaf, merge)))
        yield from list(super().stages(results))[1:]


@pytest.fixture(scope="module")
def workers():
    with local_workers(Size(1, 1)) as executor:
        yield contextlib.nullcontext(executor)


@pytest.mark.parametrize("count", [25, 201, 701], ids=["one leaf", "a short row", "two levels of merges"])
def test_workers_reduce_to_the_same_bits_as_threads(workers, tmp_path, monkeypatch, count):
    monkeypatch.setattr("mcengine.engine.reductions._LEAF_BLOCKS", 8)
    client = workers.enter_result.client
    client.wait_for_workers(1)
    client.run(exec, "from mcengine.engine import reductions; reductions._LEAF_BLOCKS = 8", {})
    here, there, in_memory = Roots(count=count), Roots(count=count), Roots(count=count)
    run(here, tmp_path / "a")
    run(there, tmp_path / "b", workers)
    run(in_memory, None, workers)
    assert [row[:2] for row in here.found] == [row[:2] for row in there.found] == [row[:2] for row in in_memory.found]
    assert [place for place, _, _ in here.found] == [{"scale": slice(0, 1)}, {"scale": slice(1, 2)}]
    blocks = (range(first, min(first + 10, count)) for first in range(0, count, 10))
    assert here.found[0][1] == pytest.approx(math.fsum(math.hypot(*block) for block in blocks), rel=1e-13)
    assert os.getpid() not in there.found[0][2]
    assert files_of(tmp_path / "a") == files_of(tmp_path / "b")


def test_the_client_reads_no_draws_in_a_run_or_at_a_resume(workers, tmp_path, monkeypatch):
    read, get = [], FolderStorage.get
    monkeypatch.setattr(FolderStorage, "get", lambda self, key: read.append(key) or get(self, key))
    for count in (1000, 2000):
        assert run(Squares(count=count), tmp_path / "x", workers).total.values.tolist() == expected_totals(count)
    assert [key for key in read if key.startswith("draws/") and "/c." in key] == []
