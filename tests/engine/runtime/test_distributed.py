import contextlib
import os
import threading

import pytest
import xarray as xr

from mcengine.engine.runtime.clusters import local_workers
from mcengine.engine.runtime.distributed import Demand
from mcengine.engine.runtime.scaling import Size
from mcengine.errors import InputError, RunError
from tests.engine.toy import Squares, expected_totals, files_of, run


@pytest.fixture(scope="module")
def workers():
    with local_workers(Size(1, 1)) as executor:
        yield contextlib.nullcontext(executor)


def test_workers_write_the_same_bytes_as_threads(workers, tmp_path):
    study = Squares(count=1001)
    run(study, tmp_path / "b", workers)
    in_memory = run(study, None, workers)
    xr.testing.assert_identical(run(study, tmp_path / "a"), in_memory)
    assert files_of(tmp_path / "a") == files_of(tmp_path / "b")


def test_the_scheduler_holds_few_tasks_however_many_blocks_there_are(workers):
    scheduler, held = workers.enter_result.client.cluster.scheduler, []
    run(Squares(count=20_000), None, workers, progress=lambda *_: held.append(len(scheduler.tasks)))
    assert 0 < max(held) < 150  # of 6,858 blocks


def test_workers_of_our_own_cluster_are_told_to_send_few_heartbeats(workers):
    async def interval(dask_worker):
        await dask_worker.heartbeat()
        return dask_worker.periodic_callbacks["heartbeat"].callback_time / 1000

    client = workers.enter_result.client
    client.wait_for_workers(1)
    (seconds,) = client.run(interval).values()
    assert 5 <= seconds <= client.cluster.scheduler.worker_ttl / 10


def test_our_own_scheduler_looks_for_frozen_workers_many_times_within_their_limit(workers):
    scheduler = workers.enter_result.client.cluster.scheduler
    looking = scheduler.periodic_callbacks["worker-ttl"]
    assert looking.is_running() and looking.callback_time / 1000 <= scheduler.worker_ttl / 10


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_inputs_travel_as_a_task_of_their_own(workers):
    ballast = os.urandom(11_000_000)
    assert run(Squares(before=lambda *_: ballast), None, workers).total.values.tolist() == expected_totals(25)


def test_a_failing_block_is_named(workers):
    with pytest.raises(RunError, match=r"2 of 6 blocks(.|\n)*item 10 to 19: ZeroDivisionError"):
        run(Squares(broken=(10,)), None, workers)


def test_a_study_that_cannot_travel_says_so(workers):
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to workers"):
        run(Squares(before=lambda *_: lock), None, workers)


def test_what_workers_log_is_shown_once(workers, caplog):
    def compile_kernels(*_):
        import logging

        logging.getLogger("mcengine").info("Compiling")

    with caplog.at_level("INFO", "mcengine"):
        run(Squares(count=200, before=compile_kernels), None, workers)
    assert caplog.messages == ["Compiling"]


@pytest.mark.slow
def test_a_restart_of_the_cluster_costs_only_the_blocks_in_hand(workers):
    client, restarts = workers.enter_result.client, []

    def restart_once(stage, done, total):
        if done and not restarts:
            restarts.append(client.restart(wait_for_workers=False))

    assert run(Squares(count=500), None, workers, progress=restart_once).total.values.tolist() == expected_totals(500)


@pytest.mark.slow
def test_a_block_that_kills_its_workers_is_named_and_its_neighbours_finish(workers, tmp_path):
    def crash(*place):
        if place == (1, 10):
            os._exit(1)

    with pytest.raises(RunError, match=r"1 of 6 blocks.*\n.*scale 2.0, item 10 to 19: Every worker that ran it died"):
        run(Squares(before=crash), tmp_path / "x.zarr", workers)
    run(study := Squares(), tmp_path / "x.zarr")
    assert study.calls == [(1, 10)]


@pytest.mark.parametrize(
    ("blocks", "block_seconds", "present", "wanted"),
    [(0, 1, 7, 1), (10**6, 0, 0, 1), (10**6, 1, 1, 50), (4800, 1, 1, 10), (4800, 1, 30, 30), (20, 1, 30, 3)],
)
def test_jobs_follow_the_work_that_is_left(blocks, block_seconds, present, wanted):
    assert Size(1, 50, workers_each=8).wanted(Demand(blocks, block_seconds), present) == wanted


@pytest.mark.parametrize(("present", "wanted"), [(0, 1), (7, 7)])
def test_an_adaptive_cluster_keeps_its_jobs_through_a_reduction(present, wanted):
    assert Size(0, 50).wanted(Demand(reductions={"key"}), present) == wanted
