"""A store of every released format opens in this version."""

import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import mcengine as mc
from mcengine.engine.store.manifest import FORMAT_VERSION
from mcengine.engine.store.reading import load
from mcengine.studies.registry import KINDS
from tests.engine.test_commands import command
from tests.stores.make import HERE


def default_probability(summary):
    exact = ndtr((np.log(summary.debt / 100) - 0.08 + 0.25**2 / 2) / 0.25)
    assert (abs(summary.pd - exact) < 4 * np.sqrt(exact / 20_000)).all()


def estimator_bias(summary):
    assert summary.volatility_hat.sel(statistic="mean").item() == pytest.approx(0.25, abs=0.01)


def calibration(summary):
    """The debt is riskless, so the assets are the equity and the discounted debt."""
    assets = pd.read_csv(HERE / "equity.csv").equity.to_numpy() + 10 * np.exp(-0.03)
    assert summary.asset.item() == pytest.approx(assets[-1])
    assert summary.volatility.item() == pytest.approx(np.diff(np.log(assets)).std() * 250**0.5)


def portfolio(summary):
    loans = pd.read_csv(HERE / "loans.csv")
    assert summary.expected_loss.item() == pytest.approx((loans.exposure * loans.lgd * loans.pd).sum(), rel=0.12)


def projection(summary):
    loans = pd.read_csv(HERE / "loans.csv")
    half_year = (loans.exposure * loans.lgd * (1 - (1 - loans.pd) ** 0.5)).sum()
    assert summary.expected_loss.sel(period=2).item() == pytest.approx(half_year, rel=0.15)


COUNTS = {"default_probability": "paths=5000001", "estimator_bias": "replications=9001", "portfolio": "paths=140001"}
COUNTS["projection"] = "paths=300001"
KEPT = [(kind, version) for kind in KINDS for version in range(2 if kind == "projection" else 1, FORMAT_VERSION + 1)]
MAIN_STAGES = {"simulation", "draws", "losses"}
CHECKS = {check.__name__: check for check in (default_probability, estimator_bias, calibration, portfolio, projection)}


@pytest.mark.parametrize(("kind", "version"), KEPT)
def test_a_kept_store_opens(kind, version, tmp_path):
    store = unpacked(kind, version, tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary = xr.open_zarr(store).load()
    assert (summary.attrs["study"], summary.attrs["format_version"]) == (kind, version)
    CHECKS[kind](summary)
    xr.testing.assert_identical(load(store), summary)
    assert "finished" in command("status", store)
    assert "OK" in command("verify", store, "--sample", 0)
    assert command("show", store) != command("show", store, "--csv")


def unpacked(kind, version, folder):
    shutil.unpack_archive(HERE / f"format_{version}/{kind}.tar.xz", folder / "x.zarr", filter="data")
    return folder / "x.zarr"


def block_files(store, stage):
    return {file: file.stat().st_mtime_ns for file in store.glob(f"{stage}/*/c.*")}


@pytest.mark.parametrize(("kind", "version"), KEPT)
def test_a_kept_store_verifies_reports_and_resumes(kind, version, tmp_path):
    store, scenario = unpacked(kind, version, tmp_path), HERE / f"{kind}.toml"
    assert re.search(r"Recomputed +\d+ blocks.*\nResult +OK", command("verify", store, "--scenario", scenario))
    assert mc.write_report(store, tmp_path / "x.html").stat().st_size > 1000
    stage = max(load(store).attrs["stages"], key=MAIN_STAGES.__contains__)
    kept = block_files(store, stage)
    CHECKS[kind](mc.run(scenario, store))
    assert block_files(store, stage) == kept
    min(kept).unlink()
    CHECKS[kind](mc.run(scenario, store))
    assert "OK" in command("verify", store, "--scenario", scenario)


@pytest.mark.parametrize(("kind", "version"), [kept for kept in KEPT if kept[0] in COUNTS])
def test_a_kept_store_extends_to_what_a_fresh_run_gives(kind, version, tmp_path):
    store, fresh = unpacked(kind, version, tmp_path), tmp_path / "fresh.zarr"
    for out in (store, fresh):
        command("run", HERE / f"{kind}.toml", "--out", out, "--set", COUNTS[kind])
    for group in (None, max(load(fresh).attrs["stages"], key=MAIN_STAGES.__contains__)):
        xr.testing.assert_allclose(xr.open_zarr(store, group=group), xr.open_zarr(fresh, group=group), rtol=1e-7)
