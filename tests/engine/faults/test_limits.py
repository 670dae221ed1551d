"""Too few open files, and too little memory."""

import pytest

from tests.engine.faults.processes import joined
from tests.engine.toy import files_of

resource = pytest.importorskip("resource")


def under(limit):
    return ("bash", "-c", f'ulimit {limit} && exec "$@"', "--")


@pytest.mark.skipif(0 < resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 2048, reason="the hard limit is too low")
def test_a_soft_limit_on_open_files_is_raised(processes):
    script = (
        "from mcengine.engine.runtime.open_files import Size, within_limit\n"
        "print(within_limit(Size(400, 400), 4, 'jobs').maximum, len([open('/dev/null') for _ in range(1600)]))"
    )
    assert processes.python("-c", script, within=under("-Sn 1024")).ends().out == "400 1600\n"


@pytest.mark.slow
def test_under_a_hard_limit_a_run_uses_the_workers_that_fit_or_is_refused(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    command = ("run", scenario, "--out", "x.zarr", "--workers", 40)
    processes.mcengine(*command, within=under("-n 100")).ends(2, "ulimit -Hn")
    processes.mcengine(*command, within=under("-n 200")).ends(0, "the hard limit is 200, so the run uses at most 2.")
    assert files_of(tmp_path / "x.zarr") == expected


@pytest.mark.slow
def test_a_run_whose_workers_are_all_paused_says_so_and_stops(processes, undisturbed):
    scheduler = processes.scheduler()
    joined(processes.worker(scheduler, "--memory-limit", "50MB"))
    run = processes.mcengine("run", undisturbed()[0], "--scheduler", scheduler.address)
    run.ends(1, "for lack of memory, so the run has stopped")
    assert "--memory-limit 0" in run.err
