import pytest
import xarray as xr

import mcengine as mc


@pytest.mark.parametrize("keys", [{"sampling": "sobol"}, {"target_relative_error": 0.02}])
def test_a_tree_of_sums_traces_the_same_convergence_as_one_pass(keys, tmp_path, monkeypatch):
    monkeypatch.setattr("mcengine.studies.default_probability.blocks._BLOCK_NANOSECONDS", 2e4)
    scenario = {"study": "default_probability", "paths": 30_000, "firm": {"asset": 100, "debt": [60, 90]}} | keys
    scenario["models"] = {"gbm": {"drift": 0.08, "volatility": [0.2, 0.25, 0.3, 0.35, 0.4]}}
    for blocks in (3, 1000):
        monkeypatch.setattr("mcengine.engine.reductions._LEAF_BLOCKS", blocks)
        mc.run(scenario, tmp_path / str(blocks), threads=1)
    for group in (None, "convergence"):
        tree, one_pass = (xr.open_zarr(tmp_path / name, group=group) for name in ("3", "1000"))
        xr.testing.assert_allclose(tree, one_pass, rtol=1e-9)
