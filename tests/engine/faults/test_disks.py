"""A full disk, two runs at once, and runs that die, in a folder and on S3."""

import os
import signal
from pathlib import Path

import psutil
import pytest

import mcengine as mc
from tests.engine.faults.hosts import own_mounts
from tests.engine.faults.processes import blocks_stored, listening, until
from tests.engine.faults.studies import write_scenario
from tests.engine.store.s3_server import KEY_ID, SECRET, WORKER_KEY_ID, objects_of, s3_server, writers_seen
from tests.engine.toy import files_of


@pytest.mark.parametrize("place", ["--threads", pytest.param("--workers", marks=pytest.mark.slow)])
def test_a_disk_that_fills_stops_the_run_and_keeps_its_blocks(processes, undisturbed, tmp_path, place):
    scenario, expected = undisturbed()
    (tmp_path / "disk").mkdir()
    keeper = processes.start("sh", "-c", "echo up; sleep 600", within=own_mounts("mount -t tmpfs -o size=8m none disk"))
    until(lambda: keeper.out, "the mount")
    disk = Path(f"/proc/{keeper.popen.pid}/root{tmp_path}/disk")
    inside = {"within": ("nsenter", "--mount", "--target", keeper.popen.pid)}
    command = ("run", scenario, "--out", tmp_path / "disk/x.zarr", place, 1)
    run = processes.mcengine(*command, **inside)
    run.await_blocks(disk / "x.zarr", 2)
    with pytest.raises(OSError, match="No space"), (disk / "ballast").open("wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(2**20))
    run.ends(1, "The disk is full")
    kept = blocks_stored(disk / "x.zarr")
    (disk / "ballast").unlink()
    processes.mcengine(*command, **inside).ends(0, f": {kept} of ")
    assert kept >= 2
    assert files_of(disk / "x.zarr") == expected


def test_a_second_run_is_turned_away_and_threads_open_no_port(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    first = processes.mcengine("run", scenario, "--out", "x.zarr", "--threads", 1)
    first.await_blocks(tmp_path / "x.zarr", 1)
    os.kill(first.popen.pid, signal.SIGSTOP)
    assert listening(first.family()) == set()
    second = processes.mcengine("run", scenario, "--out", "x.zarr", "--set", "seed=9", "--overwrite")
    second.ends(2, f"Another run (process {first.popen.pid} on ")
    os.kill(first.popen.pid, signal.SIGCONT)
    first.ends()
    assert files_of(tmp_path / "x.zarr") == expected


HOLDS_THE_STORE = """
import pathlib, pickle, time
from mcengine.engine.store.backends.opening import open_storage
with open_storage("x.zarr").claim() as writer:
    pathlib.Path("staging").write_bytes(pickle.dumps(writer.staging))
    print("holding", flush=True)
    time.sleep(600)
"""
DIES_ON_THE_WAY = """
import os, signal, sys
import mcengine as mc
from mcengine.engine.store.backends.object_staging import ObjectStaging
write, shards = ObjectStaging.write, []
def write_one_shard(staging, files):
    if shards:
        os.kill(os.getpid(), signal.SIGKILL)
    shards.append(files)
    write(staging, files)
ObjectStaging.write = write_one_shard
mc.run(*sys.argv[1:], threads=1)
"""
STOPS_BEFORE_ITS_RENAME = """
import os, pathlib, pickle, signal, sys
staging, replace = pickle.loads(pathlib.Path("staging").read_bytes()), os.replace
os.replace = lambda *paths: (os.kill(os.getpid(), signal.SIGSTOP), replace(*paths))
try:
    staging.write({"zarr.json": b"spoilt"})
except OSError:
    print("fenced out", file=sys.stderr)
"""


@pytest.mark.slow
def test_a_killed_runs_worker_that_is_about_to_rename_cannot_spoil_the_next_run(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    client = processes.python("-c", HOLDS_THE_STORE)
    until(lambda: client.out, "the claim")
    worker = processes.python("-c", STOPS_BEFORE_ITS_RENAME)
    until(lambda: psutil.Process(worker.popen.pid).status() == psutil.STATUS_STOPPED, "the worker to stop")
    client.kill()
    assert len(list(tmp_path.glob("x.zarr/.*.tmp"))) == 1
    processes.mcengine("run", scenario, "--out", "x.zarr", "--threads", 1).ends()
    os.kill(worker.popen.pid, signal.SIGCONT)
    worker.ends(0, "fenced out")
    assert files_of(tmp_path / "x.zarr") == expected


@pytest.mark.slow
@pytest.mark.parametrize("credentials", [True, False])
def test_a_run_on_s3_is_killed_and_resumed_by_workers(processes, tmp_path, credentials):
    """The study is long enough that tasks are given whole shards, which are all that a worker writes."""
    scenario, url = write_scenario("default_probability", tmp_path), f"s3://studies/{tmp_path.name}.zarr"
    scenario.write_text(scenario.read_text().replace("1_500_000", "4_000_000"))
    mc.run(scenario, tmp_path / "x.zarr", threads=1)
    expected = files_of(tmp_path / "x.zarr")
    with s3_server(tmp_path):
        first = processes.python("-c", DIES_ON_THE_WAY, scenario, url)
        first.ends(-signal.SIGKILL)
        assert 0 < blocks_stored(url) < 30
        scheduler = processes.scheduler()
        own = {"AWS_ACCESS_KEY_ID": WORKER_KEY_ID} if credentials else {"AWS_ACCESS_KEY_ID": ""}
        processes.worker(scheduler, **own)
        with writers_seen() as writers:
            second = processes.mcengine("run", scenario, "--out", url, "--scheduler", scheduler.file)
            second.ends(0, "already in the store")
        assert ((WORKER_KEY_ID, "create") in writers) == credentials
        assert (WORKER_KEY_ID, "replace") not in writers
        assert "Waiting" not in second.err
        assert objects_of(url) == expected
        assert "OK" in processes.mcengine("verify", url).ends().out
    logs = "".join(file.read_text() for file in tmp_path.glob("process-*"))
    assert KEY_ID not in logs
    assert WORKER_KEY_ID not in logs
    assert SECRET not in logs
