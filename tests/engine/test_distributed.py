import contextlib

import xarray as xr

from mcengine.engine.clusters import local_client
from mcengine.engine.distributed import ClusterExecutor
from mcengine.engine.driver import run_study
from mcengine.engine.storage import open_storage
from mcengine.engine.threads import ThreadExecutor
from tests.engine.toy import Squares, files_of


def test_workers_write_the_same_bytes_as_threads(tmp_path):
    study = Squares(count=3001)
    threaded = run_study(study, open_storage(tmp_path / "a"), contextlib.nullcontext(ThreadExecutor(2)))
    with local_client(2) as client:
        executor = contextlib.nullcontext(ClusterExecutor(client))
        run_study(study, open_storage(tmp_path / "b"), executor)
        in_memory = run_study(study, None, executor)
    assert files_of(tmp_path / "a") == files_of(tmp_path / "b")
    xr.testing.assert_identical(threaded, in_memory)
