"""The bundled comparison of all models."""

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.models.registry import KINDS


@pytest.mark.filterwarnings("ignore:models.qgaussian has no spread")
def test_every_model_has_a_term_structure_beside_its_closed_form(tmp_path):
    mc.run("model-comparison", tmp_path / "x.zarr", threads=1)
    result = xr.open_zarr(tmp_path / "x.zarr").load()
    assert set(result["model"].values) == set(KINDS) - {"heston"}  # which has a scenario of its own
    assert (result["z_score"].count("default") > 0).all()
    assert np.abs(result["z_score"]).max() < 4
    assert (np.abs(result["spread"] - result["spread_exact"]) / (result["spread_se"] + 1e-5)).max() < 4
