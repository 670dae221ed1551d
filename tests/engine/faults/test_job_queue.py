"""SLURM and PBS profiles, against stand-ins for their commands."""

import contextlib
import itertools
import json
import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from tests.engine.faults.hosts import Network
from tests.engine.faults.processes import alive, blocks_stored, listening, until
from tests.engine.toy import files_of


class Queue:
    def __init__(self, processes):
        self._processes, self.folder = processes, processes.folder / "queue"
        self.folder.mkdir()
        self._seen = set()
        for command in ("sbatch", "scancel", "squeue", "qsub", "qdel", "qstat"):
            call = f'"{sys.executable}" "{Path(__file__).with_name("stand_in.py")}" "{self.folder}" {command} "$@"'
            (self.folder / command).write_text(f"#!/bin/sh\nexec {call}\n")
            (self.folder / command).chmod(0o755)

    def run(self, scenario, *arguments, within=(), **keys):
        keys = {"kind": "slurm", "jobs": 1, "cores": 1, "memory": "4GB", "log_directory": "logs"} | keys
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        (self._processes.folder / "profile.toml").write_text("\n".join(lines))
        where = ("--out", "x.zarr", "--cluster", "profile.toml")
        path = f"{self.folder}:{os.environ['PATH']}"
        return self._processes.mcengine("run", scenario, *where, *arguments, within=within, PATH=path)

    @property
    def jobs(self):
        return sorted(int(file.stem) for file in self.folder.glob("*.sh"))

    def job_processes(self):
        """Those of our jobs that still live. An id that has been reused is told by its folder."""
        for job in self.jobs:
            with contextlib.suppress(psutil.Error):
                if (leader := psutil.Process(job)).cwd() == str(self._processes.folder):
                    self._seen |= {leader, *leader.children(recursive=True)}
        return list(filter(alive, self._seen))

    def close(self):
        for process in self.job_processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


@pytest.fixture
def queue(processes):
    pytest.importorskip("dask_jobqueue")
    with contextlib.closing(Queue(processes)) as made:
        yield made


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH -A risk", "#SBATCH -t 02:00:00", "#SBATCH --nice"]),
        pytest.param(
            "pbs", ["#PBS -q long", "#PBS -A risk", "walltime=02:00:00", "#PBS --nice"], marks=pytest.mark.slow
        ),
    ],
)
def test_a_profile_runs_a_study_over_tls_on_loopback_and_cancels_its_jobs(
    queue, undisturbed, tmp_path, kind, directives
):
    scenario, expected = undisturbed()
    run = queue.run(scenario, kind=kind, queue="long", account="risk", walltime="02:00:00", directives=["--nice"])
    run.await_blocks(tmp_path / "x.zarr", 1)
    addresses = listening([*run.family(), *queue.job_processes()])
    run.ends()
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    assert files_of(tmp_path / "x.zarr") == expected
    (job,) = queue.jobs
    script = (queue.folder / f"{job}.sh").read_text()
    assert [text for text in [*directives, "tls://127.0.0.1:"] if text not in script] == []
    assert (queue.folder / f"{job}.cancelled").exists()
    assert list((tmp_path / "logs").iterdir()) == []  # the run's keys are gone


def test_a_refused_job_stops_the_run_with_the_reason(queue, undisturbed, tmp_path):
    queue.run(undisturbed()[0], queue="nowhere").ends(2, "refused the job: error: invalid partition")
    assert not (tmp_path / "x.zarr").exists()


@pytest.mark.slow
def test_a_job_that_ends_is_replaced_and_jobs_end_with_a_killed_client(queue, undisturbed, tmp_path):
    store = tmp_path / "x.zarr"
    run = queue.run(undisturbed()[0], "--set", "paths=1e9", cores=2)
    run.await_blocks(store, 2)
    os.killpg(queue.jobs[0], signal.SIGKILL)
    until(lambda: len(queue.jobs) == 2, "a second job")
    run.await_blocks(store, blocks_stored(store) + 4)
    assert run.running and queue.job_processes() and len(queue.jobs) == 2
    assert f"The workers of job {queue.jobs[0]} have gone" in run.err
    run.kill()
    until(lambda: not queue.job_processes(), "the job to end")


@pytest.mark.slow
def test_an_adaptive_profile_grows_to_its_limit_and_ctrl_c_cancels_every_job(queue, undisturbed):
    run = queue.run(undisturbed()[0], "--set", "paths=1e9", minimum_jobs=0, jobs=3)
    until(lambda: len(queue.jobs) == 3 or not run.running, "three jobs")
    run.press_ctrl_c()
    run.ends(130, "Interrupted")
    assert len(list(queue.folder.glob("*.cancelled"))) == len(queue.jobs) == 3


@pytest.mark.slow
@pytest.mark.parametrize("key", ["host", "interface"])
def test_a_profile_that_names_a_network_listens_on_that_alone(queue, undisturbed, tmp_path, key):
    with Network(1).made() as network:
        named = {key: network.addresses[0] if key == "host" else "eth0"}
        run = queue.run(undisturbed()[0], within=network.within(0), tls=False, **named)
        run.await_blocks(tmp_path / "x.zarr", 1)
        assert network.listening(0) == {"127.0.0.1", network.addresses[0]}
        run.ends(0, "uses plain TCP")


@pytest.mark.slow
def test_a_job_that_dies_before_it_joins_is_replaced(queue, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    (queue.folder / "squeue").write_text("#!/bin/sh\nexit 1\n")  # the script's own marks are enough
    run = queue.run(scenario, prologue=["mkdir first 2>/dev/null && exit 1"], cores=2, memory="1GB")
    run.ends(0, "ended before its workers joined, and will be replaced")
    assert len(queue.jobs) == 2
    assert "--nthreads 2" in (queue.folder / f"{queue.jobs[0]}.sh").read_text()
    assert files_of(tmp_path / "x.zarr") == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_a_job_that_is_cancelled_in_the_queue_is_replaced_and_one_that_waits_is_not(queue, undisturbed, kind):
    (queue.folder / "hold").touch()
    run = queue.run(undisturbed()[0], kind=kind)
    until(lambda: "no workers for 10 s" in run.err or not run.running, "the queue to be listed")
    (queue.folder / "hold").unlink()
    (job,) = queue.jobs
    os.killpg(job, signal.SIGKILL)
    run.ends(0, f"Job {job} ended before its workers joined")
    assert len(queue.jobs) == 2


@pytest.mark.slow
def test_a_job_that_slurm_will_never_start_is_explained(queue, undisturbed):
    (queue.folder / "hold").write_text("PartitionTimeLimit")
    run = queue.run(undisturbed()[0], wait=15).ends(1, "for the reason PartitionTimeLimit, which waiting does not mend")
    assert run.err.count("PartitionTimeLimit") == 1


@pytest.mark.slow
def test_jobs_that_keep_dying_stop_the_run_with_their_log(queue, undisturbed):
    (queue.folder / "keep-logs").touch()
    run = queue.run(undisturbed()[0], python="/absent/python").ends(1, "3 jobs in a row ended before")
    assert "/absent/python: No such file" in run.err


@pytest.mark.slow
def test_jobs_are_submitted_one_at_a_time_and_ctrl_c_stops_the_rest(queue, undisturbed):
    (queue.folder / "hold").touch()
    run = queue.run(undisturbed()[0], jobs=100)
    until(lambda: len(queue.jobs) >= 15 or not run.running, "some jobs")
    run.press_ctrl_c()
    run.ends(130, "Interrupted")
    spans = sorted(tuple(map(float, file.read_text().split())) for file in queue.folder.glob("*.times"))
    assert all(earlier[1] < later[0] for earlier, later in itertools.pairwise(spans))
    assert len(list(queue.folder.glob("*.cancelled"))) == len(queue.jobs) < 30
