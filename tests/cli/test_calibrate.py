import csv
import io
import os
import subprocess
import sys

import numpy as np
import xarray as xr
from typer.testing import CliRunner

from mcengine.cli import app
from tests.studies.calibration.panel import DEBT, EQUITY, assert_fits_equal, calibrate, long


def command(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_flags_and_settings_reach_the_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EQUITY.rename(columns={"NA": "平安"}).to_csv("equity.csv")
    (DEBT.rename(columns={"NA": "平安"}) / 1000).to_csv("debt.csv")
    shown = command(
        "calibrate equity.csv --debt debt.csv --rate 2% --estimator kmv mle --window 40 --date 2020-05-29 "
        "--horizon 2 --maturity 3 --set debt.scale=1000 --set reporting_lag=10"
    )
    keys = {"window": 40, "dates": ["2020-05-29"], "horizon": 2, "maturity": 3, "reporting_lag": 10}
    expected = calibrate(rate=0.02, estimators=["kmv", "mle"], **keys)
    assert_fits_equal(xr.open_zarr("equity.zarr"), expected)
    assert "x 1,000" in " ".join(shown.split()) and shown.split()[-3:] == ["ok", "3", "3"]

    ascii_locale = os.environ | {"PYTHONIOENCODING": "ascii"}
    arguments = [sys.executable, "-m", "mcengine", "show", "equity.zarr", "--csv"]
    text = subprocess.run(arguments, capture_output=True, check=True, env=ascii_locale).stdout.decode()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["firm"] for row in rows] == ["000651", "'=1+1", "平安"] * 2
    assert (rows[0]["date"], rows[0]["status"]) == ("2020-05-29", "ok")
    np.testing.assert_array_equal([float(row["pd"]) for row in rows], xr.open_zarr("equity.zarr").pd.values.ravel())


def test_the_flags_for_real_firms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EQUITY.to_csv("equity.csv")
    sheets = long(dlc=0.3 * DEBT, dltt=0.3 * DEBT, lt=DEBT, at=DEBT + 900)
    sheets.to_csv("debt.csv", index=False)
    (tmp_path / "payouts.csv").write_text("firm,payout\n000651,1%\n=1+1,2%\nNA,0%\n")
    shown = command(
        "calibrate equity.csv --debt debt.csv --rate 2% --estimator mle_adjusted mle_duan_wang --pool all "
        "--debt-changes financing --payout payouts.csv --fixed drift=rate+0.01"
    )
    keys = {"debt_changes": "financing", "pool": True, "payout": {"000651": 0.01, "=1+1": 0.02, "NA": 0}}
    keys |= {"estimators": ["mle_adjusted", "mle_duan_wang"], "fixed": {"drift": 0.03}}
    assert_fits_equal(xr.open_zarr("equity.zarr"), calibrate(debt=sheets, rate=0.02, **keys), rtol=1e-5)
    assert "other liabilities are 'lt' less" in " ".join(shown.split())
    command("calibrate equity.csv --debt debt.csv --rate 2% --estimator mle_adjusted --drift rate+0.04 --overwrite")
    np.testing.assert_allclose(xr.open_zarr("equity.zarr").drift, 0.06)


def test_a_snapshot_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "firms.csv").write_text("Name;Equity;Equity vol;Debt\nHull;3;80%;10\nNone;3;;10\n")
    shown = command("calibrate firms.csv --rate 0.05")
    assert "0.1270" in shown and "No fit for None (missing_equity_volatility)" in shown
    assert command("show firms.zarr --csv").splitlines()[1].startswith("jmr_rv,Hull,,ok,0.12697")


def test_the_bundled_scenario_can_be_copied_and_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copied = command("examples calibration").split()
    assert len(copied) == 5 and all("imulated" in (tmp_path / name).read_text().partition("\n")[0] for name in copied)
    assert max(map(len, command("run calibration.toml").splitlines())) <= 80
    result = xr.open_zarr("calibration.zarr")
    assert result.attrs["warnings"] == [] and (result.auc_low > 0.5).all()
    fitted = result.volatility.median("date")
    assert fitted.min() > 0.13 and fitted.max() < 0.44  # simulated between 0.15 and 0.4


def test_a_key_that_a_message_asks_for_is_shown_as_a_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "firms.csv").write_text("firm,date,equity,owed\na,2020-01-02,5,7\na,2020-01-03,6,7\n")
    refusal = CliRunner().invoke(app, ["calibrate", "firms.csv", "--rate", "0.03"]).exception
    assert str(refusal).endswith("write --set equity.columns.debt=NAME.")
