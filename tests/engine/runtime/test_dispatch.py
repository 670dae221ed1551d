"""Real workers, all in this process, of which some are broken or paused."""

import contextlib
import os
import pickle
import threading
import time
from collections import UserString

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Status, get_worker

from mcengine.engine.plan import Stage, Summary, Variable
from mcengine.engine.runtime import worker
from mcengine.engine.runtime.clusters import quiet_dask
from mcengine.engine.runtime.dispatch import fetching, task_sizes
from mcengine.engine.runtime.dispatch.failing_workers import Roster
from mcengine.engine.runtime.dispatch.graphs import _NewGraph, submit_graph
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.store.backends.folder import FolderStaging
from mcengine.engine.tasks import wave_graph
from mcengine.errors import RunError
from tests.engine.toy import Squares, expected_totals, files_of, run


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(worker, "_forward_messages", lambda _: None)  # they share this process's logger
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    shape = {"n_workers": 4, "threads_per_worker": 1, "processes": False, "scheduler_kwargs": {"dashboard": False}}
    with quiet_dask(), LocalCluster(**where, **shape) as cluster, Client(cluster, set_as_default=False) as made:
        yield made


def on(client, **options):
    return contextlib.nullcontext(ClusterExecutor(client, **options))


def addresses(client):
    return sorted(client.nthreads())


def raising_on(broken):
    def before(*_):
        if get_worker().address in broken:
            raise OSError("a bad disk")
        time.sleep(0.002)

    return before


@pytest.mark.parametrize("count", [1, 3])
def test_a_users_worker_that_fails_every_block_is_named_and_avoided_but_stays(client, tmp_path, caplog, count):
    broken = addresses(client)[:count]
    run(Squares(count=1500, before=raising_on(broken)), tmp_path / "a", on(client))
    run(Squares(count=1500), tmp_path / "b")
    assert files_of(tmp_path / "a") == files_of(tmp_path / "b")
    assert {one for one in addresses(client) if f"{one} fails blocks" in caplog.text} == set(broken)
    assert "OSError: a bad disk" in caplog.text
    assert len(addresses(client)) == 4


def test_a_worker_that_cannot_load_the_study_is_avoided(client, caplog, monkeypatch):
    broken, load = addresses(client)[0], worker._unpickled
    monkeypatch.setattr(worker, "_unpickled", lambda job: raising_on([broken])() or load(job))
    assert run(Squares(count=1000), None, on(client)).total.values.tolist() == expected_totals(1000)
    assert f"{broken} fails blocks" in caplog.text


def test_a_block_that_fails_everywhere_is_the_blocks_fault(client, caplog):
    with pytest.raises(RunError, match=r"40 of 200 blocks(.|\n)*item 0 to 9: ZeroDivisionError.* \(on tcp"):
        run(Squares(count=1000, broken=tuple(range(0, 200, 10))), None, on(client))
    assert "worker" not in caplog.text


def test_when_every_worker_fails_every_block_the_run_ends(client):
    with pytest.raises(RunError, match="6 of 6 blocks"):
        run(Squares(before=raising_on(addresses(client))), None, on(client, roster=Roster(joining_seconds=0)))


def test_a_broken_worker_that_joins_first_does_not_fail_the_run(client):
    client.cluster.scale(1)
    while len(addresses(client)) > 1:
        time.sleep(0.02)
    study = Squares(count=200, before=raising_on(addresses(client)))
    threading.Timer(1, client.cluster.scale, [2]).start()
    assert run(study, None, on(client, roster=Roster(joining_seconds=60))).total.values.tolist() == expected_totals(200)


def test_few_blocks_with_large_inputs_spread_over_the_workers(client, tmp_path):
    """Each of the four blocks waits for the others. Stealing would hide a fault, and a large job rules it out."""
    client.cluster.sync(client.cluster.scheduler.extensions["stealing"].stop)
    ballast = os.urandom(1_000_000)

    def meet(*_):
        (tmp_path / str(get_worker().name)).write_bytes(ballast[:1])
        deadline = time.monotonic() + 20
        while len(os.listdir(tmp_path)) < 4 and time.monotonic() < deadline:
            time.sleep(0.01)

    run(Squares(count=20, before=meet), None, on(client))
    assert len(os.listdir(tmp_path)) == 4


@pytest.mark.slow
def test_blocks_held_by_a_paused_worker_go_to_the_others(client):
    stuck = client.cluster.workers[0]

    def pause_once(stage, done, total):
        if done and stage == "draws":
            stuck.loop.add_callback(setattr, stuck, "status", Status.paused)

    study = Squares(count=3000, before=raising_on([]))
    assert run(study, None, on(client), progress=pause_once).total.values.tolist() == expected_totals(3000)


def test_a_graph_is_neither_hashed_nor_sent_with_a_class_of_ours(client):
    class Unhashed(UserString):
        def __dask_tokenize__(self):
            raise AssertionError("Dask hashed the inputs")

    graph = wave_graph("x", [(len, Unhashed("abc"))])
    assert submit_graph(client, graph, next(iter(graph))).result() == 3
    assert b"mcengine" not in pickle.dumps(_NewGraph(wave_graph("x", [(len, b"abc")])))


class Large:
    """Sixty blocks, each of which sends or returns 80 kB."""

    scenario, extendable, input_checksums = {"study": "large"}, (), {}

    def __init__(self, sends):
        self.sends = sends

    def stages(self, results):
        def compute(inputs, block, share=None):
            return {"x": np.zeros(10_000) if share is None else 0}

        variable = Variable(("n_block",) if self.sends else ("n",))
        share_of = (lambda block: np.zeros(10_000 // task_sizes.INPUT_WEIGHT)) if self.sends else None
        yield Stage("s", {"n": 600_000}, {"n": 10_000}, {"x": variable}, compute, block_inputs=share_of)

    def summary(self, results):
        return Summary(xr.Dataset())


@pytest.mark.parametrize("case", ["no store", "store out of reach", "inputs"])
def test_bytes_in_flight_are_bounded_from_the_first_task(client, tmp_path, monkeypatch, case):
    """Blocks are as large beside the limit as those of `block_scale = 128`: too large for one a thread."""
    write = FolderStaging.write

    def only_in_the_client(staging, items):
        with contextlib.suppress(ValueError):
            raise OSError(get_worker())
        write(staging, items)

    if case == "store out of reach":
        monkeypatch.setattr(FolderStaging, "write", only_in_the_client)
        monkeypatch.setattr(FolderStaging, "source", lambda staging: only_in_the_client(staging, {}))
    monkeypatch.setattr(task_sizes, "MOST_BYTES_IN_FLIGHT", 250_000)
    monkeypatch.setattr("mcengine.engine.store.shards._MOST_SHARD_BYTES", 1)
    sent, done, out, watch = [], [0], [], fetching.Fetcher.watch

    def counting(fetcher, futures):
        sent.extend(futures)
        out.append(len(sent) - done[-1] - (case == "store out of reach"))  # less the task that asks
        watch(fetcher, futures)

    monkeypatch.setattr(fetching.Fetcher, "watch", counting)
    store = tmp_path / "x" if case == "store out of reach" else None
    run(Large(case == "inputs"), store, on(client), progress=lambda _, count, __: done.append(count))
    assert done[-1] == 60
    assert 2 <= max(out) <= 3
