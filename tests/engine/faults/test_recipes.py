"""The scripts in cluster/, on hosts of the test's own."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.engine.faults.hosts import Network
from tests.engine.faults.processes import until
from tests.engine.toy import files_of

RECIPES = Path(__file__).parents[3] / "cluster"
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("openssl"), reason="this needs openssl")]


def test_hosts_started_by_hand(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    shutil.copy(RECIPES / "scheduler.toml", tmp_path)
    with Network(2).made() as network:

        def hosts(host, *arguments):
            return processes.start(RECIPES / "hosts.sh", *arguments, within=network.within(host), PATH=PATH)

        hosts(0, "certificates").ends()
        hosts(0, "scheduler", network.addresses[0])
        hosts(1, "workers", network.addresses[0], 8786, 2)
        until((tmp_path / "scheduler.json").exists, "the scheduler")
        where = ("--out", "x.zarr", "--cluster", "scheduler.toml")
        assert "plain TCP" not in processes.mcengine("run", scenario, *where, within=network.within(0)).ends().err
        for host, address in enumerate(network.addresses):
            assert network.listening(host) == {"127.0.0.1", address}
    assert files_of(tmp_path / "x.zarr") == expected


@pytest.mark.skipif(not shutil.which("mpirun"), reason="this needs Open MPI")
def test_workers_launched_by_mpi(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    launch = {"LAUNCH": "mpirun --allow-run-as-root --oversubscribe", "PATH": PATH}
    with Network(1).made() as network:
        arguments = (network.addresses[0], 2, scenario, "--out", "x.zarr")
        run = processes.start(RECIPES / "mpi.sh", *arguments, within=network.within(0), **launch)
        run.await_blocks(tmp_path / "x.zarr", 1)
        run.ends()
    assert files_of(tmp_path / "x.zarr") == expected
