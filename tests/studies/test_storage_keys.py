import pytest
import xarray as xr

from mcengine.engine.driver import run_study
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.status import status_of
from mcengine.studies.registry import KINDS, study_from
from tests.engine.test_commands import command
from tests.stores.make import HERE as SCENARIOS

LONG_ENOUGH = {
    "default-probability": ["paths=3000000", "firm.debt=70", "firm.horizon=1"],
    "estimator-bias": ["replications=5000", "estimators=kmv"],
    "calibration": ["every=day", "estimators=kmv", "resamples=100"],
    "portfolio-stress": ["paths=140000", "stresses={}", "sampling=plain"],
}


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
@pytest.mark.parametrize("name", LONG_ENOUGH)
def test_longer_blocks_give_the_same_result_from_fewer_chunks(name, tmp_path):
    results, chunks = [], []
    for scale in (1, 4):
        store = tmp_path / f"{scale}.zarr"
        results.append(
            run_study(
                study_from(name, [*LONG_ENOUGH[name], f"block_scale={scale}"]),
                open_storage(store),
                Placement().executor(),
            )
        )
        chunks.append(sum(total for _, total in status_of(open_storage(store)).stages.values()))
    xr.testing.assert_allclose(*results, rtol=1e-9, atol=1e-12)
    assert chunks[1] < chunks[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_store_without_its_draws_has_the_same_summary_and_report(kind, tmp_path):
    for keep in ("true", "false"):
        command("run", SCENARIOS / f"{kind}.toml", "--out", tmp_path / keep, "--set", f"keep_draws={keep}")
    whole, small = (xr.open_datatree(tmp_path / keep, engine="zarr") for keep in ("true", "false"))
    xr.testing.assert_equal(small, whole.drop_nodes(whole.attrs["stages"]))
    assert "OK" in command("verify", tmp_path / "false", "--scenario", SCENARIOS / f"{kind}.toml")
    command("report", tmp_path / "false", "--out", tmp_path / "x.html")
