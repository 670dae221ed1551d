"""The defaulters that get no score, and the baseline of equity over debt."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.views.calibration import tables
from tests.scoring.test_scores import QUICK, as_tables, pairwise_auc, world

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
DEFAULTS = {"Alder": "2021-06-15", "Birch": "2021-07-15", "Cedar": "2021-08-16", "Ginkgo": "2021-05-03"}


def market():
    firms, days = (
        ["Alder", "Birch", "Cedar", "Dogwood", "Elm", "Fir"],
        pd.date_range("2020-01-03", periods=110, freq="7D"),
    )
    return pd.DataFrame(100 * np.exp(np.random.default_rng(0).normal(0, 0.04, (110, 6)).cumsum(axis=0)), days, firms)


def calibrate(equity, defaults, store=None, **keys):
    debt = pd.DataFrame({"firm": ["Alder", "Dogwood", "Elm", "Fir"], "debt": [400, 100, 150, 90]})
    scenario = {"study": "calibration", "equity": equity, "debt": debt, "rate": 0.03, "window": 26}
    return mc.run(scenario | {"defaults": defaults} | QUICK | keys, store, threads=1)


def test_every_unscored_defaulter_is_named(tmp_path):
    result = calibrate(market(), DEFAULTS, tmp_path / "x.zarr", estimators=["kmv", "mle"])
    expected = {"Alder": "", "Birch": "no debt", "Cedar": "no debt", "Ginkgo": "not in the equity table"}
    words = "3 of 4 defaulters (no debt: Birch, Cedar; not in the equity table: Ginkgo)"
    with pytest.warns(mc.ResultWarning) as caught:
        again = mc.score(tmp_path / "x.zarr", DEFAULTS, **QUICK)
    for scores, said in ((result, result.attrs["warnings"]), (again, [str(one.message) for one in caught])):
        assert scores.unscored_reason.sel(estimator="mle").to_series().to_dict() == expected
        assert scores.unscored_defaulters.values.tolist() == [3, 3]
        assert sum(f"kmv, mle leave out {words}" in one for one in said) == 1
    shown = render(tables(result))
    assert "no debt: Birch, Cedar" in shown and "Ginkgo" in shown and "equity / debt" in shown


def test_the_reasons_of_timing():
    equity = market()
    equity.loc["2020-09-01":, "Dogwood"] = equity.loc[:"2021-03-01", "Fir"] = np.nan
    defaults = {"Alder": "2020-03-01", "Dogwood": "2021-12-01", "Elm": "2023-06-01", "Fir": "2021-06-01"}
    result = calibrate(equity, defaults | {"Birch": "2025-01-01"}, observed_until="2024-01-01")
    assert result.unscored_reason.squeeze().to_series().to_dict() == {
        "Alder": "defaulted by the first date of the fits",
        "Birch": "defaulted after observed_until",
        "Dogwood": "no equity within the horizon before its default",
        "Elm": "no fit within the horizon before its default",
        "Fir": "too few observations for a fit",
    }


def test_a_list_with_no_default_is_stored_and_shown(tmp_path):
    calibrate(market(), pd.DataFrame({"firm": ["Elm"], "date": "2021-01-01", "defaulted": 0}), tmp_path / "x.zarr")
    result = xr.open_zarr(tmp_path / "x.zarr").load()
    assert result.sizes["defaulter"] == result.unscored_defaulters == 0
    assert "equity / debt" in render(tables(result))


def test_each_estimator_and_array_has_its_own_count():
    fits, defaults = as_tables(np.array([True, True, False]), pd=[0.5, 0.4, 0.1])
    both = pd.concat([fits.assign(estimator="whole"), fits[1:].assign(estimator="picky")])
    assert mc.score(both, defaults, **QUICK).unscored_defaulters.values.tolist() == [0, 1]
    with pytest.warns(mc.ResultWarning, match=r"1 of 2 defaulters \(no PD: B\)"):
        mc.score([0.5, np.nan, 0.1], [1, 1, 0], firm=list("ABC"), **QUICK)


def test_the_baseline_is_paired_on_the_rows_that_both_have():
    probability, defaulted, distance = world(1500)
    ratio = np.exp(np.random.default_rng(1).normal(distance, 0.7))
    debt = np.random.default_rng(2).uniform(1, 100, 1500)
    equity = ratio * debt
    debt[:200], debt[200:210], ratio[200:210] = np.nan, 0, 1e9
    fits, defaults = as_tables(defaulted, pd=probability, market_cap=equity, liabilities=debt)
    with pytest.warns(mc.ResultWarning, match=f"also leaves out {defaulted[:200].sum()} of"):
        scores = mc.score(fits, defaults, matched_samples=0)
    probability, defaulted, ratio = probability[200:], defaulted[200:], ratio[200:]
    auc = pairwise_auc(-ratio, defaulted)
    assert (scores.baseline_auc, scores.baseline_accuracy_ratio) == pytest.approx((auc, 2 * auc - 1), abs=1e-12)
    assert scores.auc_over_baseline == pytest.approx(pairwise_auc(probability, defaulted) - auc, abs=1e-12)
    ours, theirs = (1.0 * (np.subtract.outer(one[defaulted], one[~defaulted]) > 0) for one in (probability, -ratio))
    for error, wins in ((scores.baseline_auc_se, theirs), (scores.auc_over_baseline_se, ours - theirs)):
        delong = np.sqrt(sum(wins.mean(axis=axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1)))
        assert error == pytest.approx(delong, rel=0.07)


def test_a_calibration_scores_its_own_equity_over_debt():
    result = calibrate(market(), DEFAULTS)
    rows = ((result.outcome <= 1) & result.pd[0].notnull()).values
    expected = pairwise_auc((result.debt / result.equity).values[rows], result.outcome.values[rows] == 1)
    assert result.baseline_auc == pytest.approx(expected, abs=1e-12)
    assert result.estimator.values.tolist() == ["kmv"] and "versus" not in result.dims
    assert "against_baseline" in mc.plots(result)
    xr.testing.assert_allclose(result.leverage, result.debt / (result.debt + result.equity))
    equity = market().Elm
    assert result.past_return.sel(firm="Elm")[-1] == pytest.approx(np.log(equity.iloc[-1] / equity.iloc[-53]))
    assert result.past_return.sel(date=slice(None, "2020-10-31")).isnull().all()


@pytest.mark.parametrize("columns", [{"equity": 1.0}, {"equity": 1.0, "debt": ["senior", "junior"]}])
def test_unusable_inputs_cost_only_the_baseline(columns):
    with pytest.warns(mc.ResultWarning, match="no baseline"):
        scores = mc.score(*as_tables(np.array([True, False]), pd=[0.5, 0.1], **columns), **QUICK)
    assert scores.auc == 1 and "baseline_auc" not in scores


def test_interpolated_debt_is_said_to_look_ahead():
    assert "flatters every score" in " ".join(calibrate(market(), DEFAULTS, interpolation="linear").attrs["warnings"])
