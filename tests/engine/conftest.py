import pytest

from tests.engine.toy import Squares, run


@pytest.fixture
def store(tmp_path):
    run(Squares(), tmp_path / "x.zarr")
    return tmp_path / "x.zarr"
