import numpy as np
import pytest

from mcengine.engine.plan import Stage, Variable
from mcengine.engine.runtime.dispatch.backlog import Backlog
from mcengine.engine.runtime.dispatch.task_sizes import MOST_BYTES_IN_FLIGHT, Pace
from mcengine.engine.store.shards import Shards
from mcengine.engine.tasks import Batch, Job, Outcome, run_batch
from tests.engine.runtime.simulated_cluster import SimulatedStage

MANY = 10**8


def timed(threads, seconds, output_bytes=4096, input_bytes=0, returning=False, blocks=MANY):
    pace = Pace(blocks, 10, output_bytes, input_bytes, returning)
    pace.threads = threads
    pace.learn(Outcome(done=1, seconds=seconds))
    return pace


@pytest.mark.parametrize("threads", [2, 1000, 10_000])
def test_tasks_leave_the_scheduler_time_to_spare(threads):
    pace = timed(threads, 0.1)
    size = pace.batch_size(MANY)
    assert threads / (size * 0.1) <= 65  # tasks a second
    assert pace.window(size) * size * 0.1 / threads >= 10  # what makes an adaptive cluster grow


@pytest.mark.parametrize("data", [{"output_bytes": 2**20, "returning": True}, {"input_bytes": 2**18}])
def test_tasks_stay_long_when_data_pass_through_the_client(data):
    pace = timed(1000, 0.1, **data)
    size = pace.batch_size(MANY)
    tasks = MOST_BYTES_IN_FLIGHT // pace.weight(size, 0)
    assert size >= 5
    assert tasks / (size * 0.1) <= 160  # tasks a second


@pytest.mark.parametrize("spread", [0.02, 0.12])
@pytest.mark.parametrize(("block_seconds", "shard_length"), [(0.18, 5), (0.97, 8), (0.97, 10)])
def test_a_thousand_threads_stay_busy_through_a_minute(block_seconds, shard_length, spread):
    stage = SimulatedStage(block_seconds, 60, shard_length, spread)
    assert stage.busy() > 0.9
    assert stage.tasks < 8000


def test_the_tasks_that_end_a_stage_on_two_workers_are_short():
    pace, stage = timed(2, 0.4, blocks=200), Stage("s", {"n": 200}, {"n": 1}, {"x": Variable(("n",))}, dict)
    backlog, free = Backlog(np.arange(200), Shards(stage, 10, "stamp"), pace), [0.0, 0.0]
    while backlog.count:
        free[np.argmin(free)] += 0.4 * len(backlog.take())
    assert abs(free[0] - free[1]) < 0.5  # a shard takes 4 s


def test_a_few_slow_blocks_get_a_task_each():
    pace = timed(1000, 60, blocks=100)
    assert pace.batch_size(100) == 1
    assert not pace.keeps_shards_whole(1, 100)


def test_the_last_shards_are_shared_out_unless_they_are_large():
    assert timed(1000, 1).keeps_shards_whole(2, 20_000)
    assert not timed(1000, 1).keeps_shards_whole(2, 5000)
    assert timed(1000, 1, output_bytes=2**20).keeps_shards_whole(2, 5000)


def test_one_fault_in_writing_does_not_slow_the_rest_of_a_stage():
    pace = timed(1000, 0.1)
    pace.learn(Outcome(done=10, seconds=1, unwritten={"key": b""}))
    assert pace.returning
    for _ in range(100):
        pace.learn(Outcome(done=10, seconds=1))
    assert not pace.returning


@pytest.mark.parametrize(
    ("limits", "done"), [({}, 40), ({"seconds": 0}, 10), ({"shard_seconds": 0}, 2), ({"returned_bytes": 200_000}, 20)]
)
def test_a_task_leaves_the_blocks_beyond_its_limits(limits, done):
    stage = Stage("s", {"n": 40_000}, {"n": 1000}, {"x": Variable(("n",))}, lambda *_: {"x": np.zeros(1000)})
    outcome = run_batch(Job(Shards(stage, 10, "stamp")), Batch(list(range(40)), **limits))
    assert (outcome.done, list(outcome.left)) == (done, list(range(done, 40)))
