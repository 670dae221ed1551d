"""Workers that are absent, elsewhere, or have other code."""

import contextlib
import os
import re
import shutil
import time

import psutil
import pytest

from mcengine.engine.runtime.clusters import local_workers
from mcengine.engine.runtime.scaling import Size
from tests.engine.faults.hosts import own_mounts
from tests.engine.faults.processes import NO_DASHBOARD, PACKAGE, joined, listening, until
from tests.engine.toy import Squares, expected_totals, files_of
from tests.engine.toy import run as run_toy

WITHOUT_MCENGINE = "import sys; sys.modules['mcengine'] = None; from distributed.cli.dask_worker import main; main()"


@pytest.fixture
def other_code(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "other/mcengine", ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "other/mcengine/kernels/random.py").open("a") as file:
        file.write("# one more line\n")
    return tmp_path / "other"


def test_workers_with_other_code_or_none_are_refused_before_a_store_is_made(processes, undisturbed, other_code):
    scheduler = processes.scheduler()
    workers = [
        processes.worker(scheduler, PYTHONPATH=other_code),
        processes.worker(scheduler, program=("-c", WITHOUT_MCENGINE)),
    ]
    for worker in workers:
        joined(worker)
    run = processes.mcengine("run", undisturbed()[0], "--out", "x.zarr", "--scheduler", scheduler.address)
    run.ends(1, "2 of 2 workers are refused")
    assert "has no mcengine" in run.err
    assert run.err.count("(source ") == 2
    assert not (processes.folder / "x.zarr").exists()


@pytest.mark.parametrize("code", ["other", pytest.param("none", marks=pytest.mark.slow)])
def test_a_late_worker_with_other_code_computes_nothing(processes, undisturbed, other_code, code):
    scheduler = processes.scheduler()
    run = processes.mcengine("run", undisturbed()[0], "--out", "x.zarr", "--scheduler", scheduler.file)
    until(lambda: " 0 of " in run.err or not run.running, "the run to begin")
    processes.worker(
        scheduler, PYTHONPATH=other_code, **({"program": ("-c", WITHOUT_MCENGINE)} if code == "none" else {})
    )
    run.ends(1, "1 of 1 workers are refused")
    assert not list(processes.folder.glob("x.zarr/*/*/c.*"))


@pytest.mark.slow
def test_a_run_without_workers_says_so_and_then_stops(processes, undisturbed):
    scheduler = processes.scheduler()
    (processes.folder / "profile.toml").write_text(f'kind = "scheduler"\naddress = "{scheduler.file.name}"\nwait = 12')
    run = processes.mcengine("run", undisturbed()[0], "--cluster", "profile.toml").ends(1, "so the run has stopped")
    assert "has had no workers for 10 s; waiting" in run.err


@pytest.mark.slow
def test_a_scheduler_that_shuts_down_in_good_order_ends_the_run(processes, undisturbed):
    scheduler = processes.scheduler()
    run = processes.mcengine("run", undisturbed()[0], "--scheduler", scheduler.file)
    until(lambda: " 0 of " in run.err or not run.running, "the run to begin")
    scheduler.press_ctrl_c()
    run.ends(1, "The connection to the scheduler")


@pytest.mark.slow
def test_a_run_outlives_a_scheduler_that_comes_straight_back(processes, undisturbed):
    scenario, expected = undisturbed()
    scheduler = processes.scheduler()
    go, port = processes.folder / "go", scheduler.address.rpartition(":")[2]
    waiting = "import os, time\nfrom distributed.cli.dask_scheduler import main\n"
    waiting += "while not os.path.exists('go'): time.sleep(0.05)\nmain()"
    processes.python("-c", waiting, "--host", "127.0.0.1", "--port", port, *NO_DASHBOARD)
    run = processes.mcengine("run", scenario, "--out", "x.zarr", "--scheduler", scheduler.address)
    first = processes.worker(scheduler)
    run.await_blocks(processes.folder / "x.zarr", 2)
    for started in (scheduler, first):
        started.kill()
    go.touch()
    processes.worker(scheduler)
    run.ends()
    assert files_of(processes.folder / "x.zarr") == expected


def test_a_worker_that_sees_neither_store_nor_inputs_writes_to_no_look_alike(processes, undisturbed, tmp_path):
    """The worker's own disk has a folder named like the store. The scheduler has no mcengine."""
    scenario, expected = undisturbed("calibration")
    disk, private = tmp_path / "disk", tmp_path / "private"
    shutil.copytree(scenario.parent, disk, ignore=shutil.ignore_patterns("*.zarr"))
    (private / "x.zarr").mkdir(parents=True)
    scheduler = processes.scheduler(program=("-c", WITHOUT_MCENGINE.replace("dask_worker", "dask_scheduler")))
    processes.worker(
        scheduler, within=own_mounts(f"mount --bind {private} {disk} && mount -t tmpfs none {scenario.parent}")
    )
    processes.mcengine("run", disk / scenario.name, "--out", disk / "x.zarr", "--scheduler", scheduler.file).ends()
    assert files_of(disk / "x.zarr") == expected
    assert list(private.rglob("*")) == [private / "x.zarr"]


def test_local_workers_listen_on_loopback_only_and_need_no_main_guard(processes, undisturbed):
    scenario, expected = undisturbed()
    script = f"import mcengine as mc\nprint('once')\nmc.run({str(scenario)!r}, 'x.zarr', workers=2)\n"
    (processes.folder / "script.py").write_text(script)
    run = processes.python("script.py")
    run.await_blocks(processes.folder / "x.zarr", 1)
    addresses = listening(run.family())
    assert (run.ends().out, run.err) == ("once\n", "")
    assert len(addresses) >= 6
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    assert files_of(processes.folder / "x.zarr") == expected


def test_a_spawned_process_does_not_run_its_parents_study_again(processes):
    lines = ["import multiprocessing, mcengine as mc", "mc.run('no such scenario') if __name__ != '__main__' else None"]
    lines += ["multiprocessing.get_context('spawn').Process(target=print).start()"]
    (processes.folder / "script.py").write_text("\n".join(lines))
    processes.python("script.py").ends(0, 'put its work under `if __name__ == "__main__":`')


@pytest.mark.slow
def test_a_store_made_for_a_generic_cpu_verifies_on_this_one(processes, undisturbed):
    processes.mcengine("run", undisturbed()[0], "--out", "x.zarr", "--threads", 1, NUMBA_CPU_NAME="generic").ends()
    assert "rounding" in processes.mcengine("verify", "x.zarr").ends().out


@pytest.mark.slow
def test_an_own_worker_on_which_every_block_raises_is_retired_and_named(tmp_path, caplog):
    def raise_on_the_first(*_):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "first").symlink_to(str(os.getpid()))
        if os.readlink(tmp_path / "first") == str(os.getpid()):
            raise OSError("a bad disk")
        time.sleep(0.02)

    with local_workers(Size(2, 2)) as executor:
        result = run_toy(Squares(count=1000, before=raise_on_the_first), None, contextlib.nullcontext(executor))
        until(lambda: not psutil.pid_exists(int(os.readlink(tmp_path / "first"))), "the worker to end")
    assert result.total.values.tolist() == expected_totals(1000)
    assert re.search(r"worker tcp://\S+ fails blocks .* has been retired. Its error: OSError: a bad disk", caplog.text)
