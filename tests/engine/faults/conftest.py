import contextlib

import pytest

import mcengine as mc
from tests.engine.faults.processes import Processes
from tests.engine.faults.studies import write_scenario
from tests.engine.toy import files_of


@pytest.fixture
def processes(tmp_path):
    with contextlib.closing(Processes(tmp_path)) as started:
        yield started


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """For a kind of study: its scenario file, and the files of a store that one thread wrote in peace."""
    made = {}

    def of(kind="default_probability"):
        if kind not in made:
            folder = tmp_path_factory.mktemp(kind)
            scenario = write_scenario(kind, folder)
            mc.run(scenario, folder / "x.zarr", threads=1)
            made[kind] = scenario, files_of(folder / "x.zarr")
        return made[kind]

    return of
