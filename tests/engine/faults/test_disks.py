"""A full disk, two runs at once, and a run on S3 that dies."""

import os
import signal
from pathlib import Path

import pytest

from tests.engine.faults.hosts import own_mounts
from tests.engine.faults.processes import blocks_stored, listening, until
from tests.engine.store.s3_server import KEY_ID, SECRET, objects_of, s3_server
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


@pytest.mark.slow
def test_a_run_on_s3_is_killed_and_resumed_by_workers_without_credentials(processes, undisturbed, tmp_path):
    (scenario, expected), url = undisturbed(), "s3://studies/x.zarr"
    with s3_server(tmp_path):
        first = processes.mcengine("run", scenario, "--out", url, "--threads", 1)
        first.await_blocks(url, 2)
        first.kill()
        scheduler = processes.scheduler()
        processes.worker(scheduler, AWS_ACCESS_KEY_ID="", AWS_SECRET_ACCESS_KEY="")
        second = processes.mcengine("run", scenario, "--out", url, "--scheduler", scheduler.file)
        second.ends(0, "already in the store")
        assert "Waiting" not in second.err
        assert objects_of(url) == expected
        assert "OK" in processes.mcengine("verify", url).ends().out
    logs = "".join(file.read_text() for file in tmp_path.glob("process-*"))
    assert KEY_ID not in logs
    assert SECRET not in logs
