"""Every study says what it read."""

from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

from mcengine.cli import app


@pytest.mark.parametrize(
    ("study", "words"),
    [("default_probability", "no table"), ("estimator_bias", "no table"), ("calibration", "equity.csv: ")],
)
def test_the_reading_comes_first_and_once(study, words, tmp_path):
    scenario, store = Path(__file__).parents[1] / "stores" / f"{study}.toml", str(tmp_path / "x.zarr")
    printed = CliRunner().invoke(app, ["run", str(scenario), "--out", store, "--threads", "1"]).stdout
    line = xr.open_zarr(store).reading[0]
    assert line.startswith(words)
    assert " ".join(printed.split()).startswith(f"Read {line}")
    assert printed.count(f"Read {words}") == 1
    assert CliRunner().invoke(app, ["show", store]).stdout == printed
