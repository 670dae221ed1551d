"""Other people's files, as they saved them, against plain pandas and outside fits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import ks_2samp, mannwhitneyu
from typer.testing import CliRunner

import mcengine as mc
from mcengine.cli import app
from mcengine.estimators.status import Status
from tests.studies.calibration.panel import assert_fits_equal, calibrate, messages


@pytest.fixture
def financials(shared):
    folder = shared / "data/us_financials"
    files = {"equity": folder / "equity.csv", "debt": folder / "liabilities.csv", "rate": folder / "rates.csv"}
    return files | {"estimators": ["kmv", "mle"], "window": 252, "periods_per_year": 252}


@pytest.mark.parametrize("source", ["three files", "workbook"])
def test_the_reference_fits_reproduce(shared, financials, source):
    if source == "workbook":
        sheets = {"equity": "Capitalizations", "debt": "Assets", "book_equity": "Equity", "rate": "CDS"}
        book = shared / "data/as_saved/us_financials.xlsx"
        financials |= {key: {"file": book, "sheet": sheet} for key, sheet in sheets.items()}
    reference = pd.read_csv(shared / "reference/us_financials_fits.csv", parse_dates=["date"])
    result = calibrate(**financials, dates=reference.date.unique().tolist())
    assert (result.status == 0).sum() == len(reference)
    found = result.to_dataframe(["firm", "date", "estimator"]).loc[pd.MultiIndex.from_frame(reference.iloc[:, :3])]
    for name, tolerance in (("volatility", 1e-6), ("drift", 1e-6), ("distance_to_default", 1e-4)):
        np.testing.assert_allclose(found[name], reference[name], atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.asset, reference.asset, rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-3])
def test_the_adjusted_reference_fits_reproduce(shared, financials, unit):
    reference = pd.read_csv(shared / "reference/us_financials_adjusted.csv", parse_dates=["date"])
    financials |= {key: {"file": financials[key], "scale": unit} for key in ("equity", "debt")}
    result = calibrate(**financials | {"estimators": "mle_adjusted"}, dates=reference.date.unique().tolist())
    assert (result.status == 0).sum() == len(reference) == 116
    found = result.isel(estimator=0).to_dataframe(["firm", "date"]).loc[pd.MultiIndex.from_frame(reference.iloc[:, :2])]
    np.testing.assert_allclose(found.volatility, reference.volatility, atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.asset / unit, reference.asset, rtol=1e-5)
    np.testing.assert_allclose(found.pd, reference.pd, rtol=1e-3)


def calm_fits(financials, estimator):
    """The sound firms at the quarter ends of calm years."""
    years = (2004, 2005, 2006, 2014, 2015, 2017)
    dates = [day for year in years for day in pd.date_range(str(year), periods=4, freq="QE")]
    result = calibrate(**financials | {"estimators": estimator}, dates=dates, debt_changes="financing")
    fits = result.drop_sel(firm=["FMCC", "FNMA"]).isel(estimator=0)[["pd", "status"]].to_dataframe()
    return fits[fits.status != Status.MISSING_EQUITY], messages(result)


def test_sound_firms_have_low_pds_in_calm_years(financials):
    fits, _ = calm_fits(financials, "mle_adjusted")
    assert len(fits) > 400 and not fits.status.any() and (fits.pd > 0.05).mean() < 0.01


@pytest.mark.parametrize(
    "estimator", ["mle_cev", *(pytest.param(name, marks=pytest.mark.slow) for name in ("mle_merton_jump", "mle_kou"))]
)
def test_few_jump_and_cev_fits_are_alarming_and_unflagged(financials, estimator):
    fits, said = calm_fits(financials, estimator)
    assert fits.pd.notna().mean() > 0.95 and ((fits.status == 0) & (fits.pd > 0.2)).mean() < 0.05
    assert said.count("flagged as implausible") == 1


def test_the_command_ranks_the_crisis_and_warns_of_metlife(financials, tmp_path):
    def run(date, *flags):
        files = [financials["equity"], "--debt", financials["debt"], "--rate", financials["rate"]]
        flags = [*files, "--window", 252, "--date", date, "--out", tmp_path / f"{date}.zarr", "--threads", 1, *flags]
        done = CliRunner().invoke(app, ["calibrate", *map(str, flags)])
        assert done.exit_code == 0, done.output
        return xr.open_zarr(tmp_path / f"{date}.zarr").load().squeeze("date")

    crisis = run("2008-09-12", "--estimator", "mle_adjusted").pd.squeeze().to_series()
    assert set(crisis.nlargest(4).index) == {"FMCC", "FNMA", "LEH", "AIG"}
    calm = run("2017-12-29", "--estimator", "kmv", "mle_adjusted")
    plain, adjusted = calm.pd.sel(firm="MET").values
    assert plain > 0.5 and adjusted < 0.01
    (said,) = (one for one in calm.attrs["warnings"] if one.startswith("Steps in debt"))
    assert "% for MET" in said and "mle_adjusted" in said


def test_every_daily_window_is_fitted(financials):
    result = calibrate(**financials, every="day")
    assert ((result.status == 0).sum(["firm", "date"]) > 0.999 * (90_840 - 20 * 252)).all()


def test_the_chinese_banks(shared):
    files = {
        key: shared / f"data/as_saved/cn_banks_{name}.csv"
        for key, name in (("equity", "equity"), ("debt", "debt"), ("rate", "rates"))
    }
    scaled = {"debt": {"file": files["debt"], "scale": 1e4}, "rate": {"file": files["rate"], "scale": 0.01}}
    result = calibrate(**files | scaled, window=250, dates=["2014-12-31"])
    assert result.status.shape == (1, 16, 1) and not result.status.any()
    equity, debt, rate = (
        pd.read_csv(file, encoding="gbk", parse_dates=["date"], index_col="date").sort_index()
        for file in files.values()
    )
    for firm, rows in equity.groupby("stockid"):
        sheets = debt[debt.stockid == firm]
        expected = mc.fit(rows.stockvalue[:"2014-12-31"][-251:], 1e4 * (sheets.SD + sheets.LD / 2), rate.rf_year / 100)
        assert_fits_equal(result.sel(firm=firm), expected)


def test_crsp_csmar_and_fred(shared):
    folder = shared / "data/as_saved"
    crsp = pd.read_csv(folder / "crsp_daily.csv", parse_dates=["date"], index_col="date")
    fred = pd.read_csv(folder / "fred_dtb3.csv", parse_dates=["DATE"], index_col="DATE", na_values=".").DTB3.dropna()
    result = calibrate(
        equity={"file": folder / "crsp_daily.csv", "scale": 1000}, debt=3e11, rate=folder / "fred_dtb3.csv"
    )
    assert_fits_equal(result, mc.fit(crsp.PRC * crsp.SHROUT * 1000, 3e11, fred / 100))

    csmar = pd.read_csv(
        folder / "csmar_daily.csv", sep="\t", encoding="utf-16", dtype={"Stkcd": str}, parse_dates=["Trddt"]
    )
    wide = csmar.pivot(index="Trddt", columns="Stkcd", values="Dsmvtll") * 1000
    result = calibrate(equity={"file": folder / "csmar_daily.csv", "scale": 1000}, debt=1e11, rate=0.03)
    assert result.firm.values.tolist() == wide.columns.tolist() and "000651" in wide
    assert_fits_equal(result, mc.fit(wide, 1e11, 0.03))


def test_the_pasted_files(shared):
    prices, sheet = (shared / f"data/as_saved/pasted_{name}.csv" for name in ("prices", "balance_sheet"))
    close = pd.read_csv(prices, index_col=0, parse_dates=True, date_format="%d-%b-%y").iloc[:, 0]
    close = pd.to_numeric(close, errors="coerce").dropna().sort_index()["2021-12-31":]
    items = pd.read_csv(sheet, thousands=",").dropna(how="all")
    items = items.set_index(pd.to_datetime(items.Date)).sort_index().reindex(close.index, method="ffill")
    expected = mc.fit(close * items["Ordinary Shares Number"], items["Total Liabilities Net Minority Interest"], 0.04)
    assert_fits_equal(calibrate(equity=prices, debt=sheet, rate=0.04), expected)
    assert_fits_equal(calibrate(equity=prices, debt={"file": sheet, "scale": 1000}, rate=0.04), expected, ["pd"], 1e-7)


def test_scores_on_the_chapter_11_panel(shared):
    file = shared / "data/us_chapter11_panel.parquet"
    result = calibrate(equity=file, debt=None, rate=None, defaults={"file": file, "columns": {"date": "fecha_filing"}})
    panel = pd.read_parquet(file)
    panel["distance"] = mc.fit_snapshot(
        *(panel[name].values for name in ("E", "sigma_E", "F", "r"))
    ).distance_to_default
    panel = panel[~(panel.fecha_filing <= panel.mes)]
    ends = panel.mes + pd.DateOffset(years=1)
    defaulted = panel.fecha_filing <= ends
    defaulters, survivors = panel.distance[defaulted], panel.distance[~defaulted & (ends <= "2026-06-30")]
    auc = mannwhitneyu(survivors, defaulters).statistic / (len(survivors) * len(defaulters))
    assert result.auc.item() == pytest.approx(auc, abs=1e-12)
    assert result.accuracy_ratio.item() == pytest.approx(2 * auc - 1, abs=1e-12)
    assert result.kolmogorov_smirnov.item() == pytest.approx(ks_2samp(survivors, defaulters).statistic, abs=1e-12)
