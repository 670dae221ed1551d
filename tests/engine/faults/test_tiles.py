"""Faults in the moment when workers write a calibration's result, which random ones would seldom hit."""

import os
import signal

import psutil
import pytest
import xarray as xr

import mcengine as mc
from tests.engine.faults.processes import until
from tests.engine.toy import files_of

pytestmark = pytest.mark.slow

SIGNALS_ITSELF_AMID_A_TILE = """
import os, signal
from distributed.cli.dask_worker import main
replace = os.replace
def replace_after_signal(source, target):
    if not str(target).endswith("x.zarr/pd/c.0.1.0"):
        return replace(source, target)
    os.kill(os.getpid(), signal.{})
    try:
        replace(source, target)
    finally:
        print("tried to rename", flush=True)
os.replace = replace_after_signal
main()
"""


def run_on_a_faulty_worker(processes, scenario, signal_name, *flags):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler, program=("-c", SIGNALS_ITSELF_AMID_A_TILE.format(signal_name)))
    run = processes.mcengine("run", scenario, *flags, "--out", "x.zarr", "--scheduler", scheduler.file)
    return scheduler, worker, run


def test_another_worker_writes_the_tiles_of_one_that_is_killed(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed("calibration")
    scheduler, worker, run = run_on_a_faulty_worker(processes, scenario, "SIGKILL")
    until(lambda: not worker.running or not run.running, "the worker to die")
    assert run.running and not xr.open_zarr(tmp_path / "x.zarr").data_vars
    processes.worker(scheduler)
    run.ends()
    assert files_of(tmp_path / "x.zarr") == expected


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_killed_clients_worker_cannot_put_its_tile_in_the_next_result(processes, undisturbed, tmp_path, is_replaced):
    scenario, expected = undisturbed("calibration")
    flags = ("--set", "debt=90") if is_replaced else ()
    _, worker, run = run_on_a_faulty_worker(processes, scenario, "SIGSTOP", *flags)
    until(lambda: psutil.Process(worker.popen.pid).status() == psutil.STATUS_STOPPED, "the worker to stop")
    run.kill()
    assert not xr.open_zarr(tmp_path / "x.zarr").data_vars
    mc.run(scenario, tmp_path / "x.zarr", threads=1, overwrite=is_replaced)
    os.kill(worker.popen.pid, signal.SIGCONT)
    until(lambda: "tried to rename" in worker.out, "the worker to go on")
    assert files_of(tmp_path / "x.zarr") == expected
