"""The empirical map with covariates, and both maps out of time."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, ndtr

import mcengine as mc
from mcengine.scoring import out_of_time
from tests.scoring.test_scores import QUICK, as_tables, pairwise_auc

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")


def true_pd(distance, profit):
    return expit(-1 - 0.8 * distance - 10 * profit)


def panel(firms, years=8, seed=0):
    """Yearly rows until each firm's default, which falls in the June after a row."""
    random = np.random.default_rng(seed)
    dates = pd.date_range("2000-12-31", periods=years, freq="YE")
    fits = pd.MultiIndex.from_product([range(firms), dates], names=["firm", "date"]).to_frame(index=False)
    fits["dd"], fits["profit"] = random.normal(3, 1.5, len(fits)), random.normal(0, 0.1, len(fits))
    fits["pd"], fits["fails"] = ndtr(-fits.dd), random.random(len(fits)) < true_pd(fits.dd, fits.profit)
    fits = fits[fits.groupby("firm").fails.cumsum() == fits.fails]
    return fits, fits.loc[fits.fails, ["firm"]].assign(date=fits.date + pd.DateOffset(months=6))


def scored(fits, defaults, **options):
    return mc.score(fits, defaults, **{"covariates": "profit", "observed_until": "2008-12-31"} | QUICK | options)


def test_the_map_recovers_a_known_law():
    fits, defaults = panel(6000)
    scores = scored(fits, defaults)
    assert (abs(scores.covariate_coefficient - [-0.8, -10]) < 3 * scores.covariate_coefficient_se).all()
    design, truth = np.column_stack([np.ones(len(fits)), fits.dd, fits.profit]), true_pd(fits.dd, fits.profit).values
    fisher = np.sqrt(np.diag(np.linalg.inv(design.T * (truth * (1 - truth)) @ design)))
    np.testing.assert_allclose(scores.covariate_coefficient_se, fisher[1:], rtol=0.06)
    assert not scores.covariate_separated
    mapped = mc.empirical_pd(fits.dd, scores, fits[::-1])
    assert mapped.index.equals(fits.index) and mapped.mean() == pytest.approx(fits.fails.mean(), rel=1e-6)
    assert np.abs(mapped / truth - 1).median() < 0.05
    assert mc.empirical_pd(2.0, scores, {"profit": -0.1}) == pytest.approx(true_pd(2, -0.1), rel=0.06)
    gain = scores.out_of_time_auc_over_estimator
    later = fits.date >= "2002-12-31"
    sample = np.flatnonzero(later)[::3]
    best, own = (pairwise_auc(risk[sample], fits.fails.values[sample]) for risk in (truth, fits.pd.values))
    assert gain.sel(empirical_map="covariates") == pytest.approx(best - own, abs=0.015)
    assert gain.sel(empirical_map="distance") == pytest.approx(0, abs=0.003)
    assert (scores.out_of_time_scored_rows == later.sum()).all()


def test_each_date_has_the_map_of_the_horizons_that_ended_before_it():
    fits, defaults = panel(400)
    scores = scored(fits, defaults)
    then = scored(fits[fits.date <= "2003-12-31"], defaults)
    today = fits[fits.date == "2005-12-31"]
    found = scores.sel(date="2005-12-31", firm=today.firm.astype(str).values)
    np.testing.assert_allclose(found.out_of_time_pd, mc.empirical_pd(today.dd, then), rtol=1e-12)
    np.testing.assert_allclose(found.out_of_time_covariate_pd, mc.empirical_pd(today.dd, then, today), rtol=1e-7)
    later = fits[fits.date >= "2002-12-31"]
    mapped = scores.out_of_time_covariate_pd.to_series().dropna().values
    found = scores.sel(empirical_map="covariates")
    assert found.out_of_time_auc == pytest.approx(pairwise_auc(mapped, later.fails.values))
    assert found.out_of_time_brier == pytest.approx(np.mean((mapped - later.fails) ** 2))
    assert found.out_of_time_estimator_auc == pytest.approx(pairwise_auc(later.pd.values, later.fails.values))
    assert (found.out_of_time_unscored_reason == "no map yet").sum() == len(defaults) - later.fails.sum()


@pytest.mark.parametrize("many_rows", [20_000, 100])
def test_nothing_later_changes_a_forecast(many_rows, monkeypatch):
    monkeypatch.setattr(out_of_time, "_MANY_ROWS", many_rows)
    monkeypatch.setattr(out_of_time, "_GROWTH", 1.6)
    fits, defaults = panel(400)
    fits.loc[::7, "profit"] = np.nan
    day = "2005-12-31"
    whole = scored(fits, defaults)
    known = scored(fits[fits.date <= day], defaults[defaults.date < day], observed_until=day)
    for name in ("out_of_time_pd", "out_of_time_covariate_pd"):
        assert known[name].sel(date=day).count() == (fits.date == day).sum()
        xr.testing.assert_equal(whole[name].sel(date=slice(None, day)), known[name])


def test_a_map_of_noise_shines_only_in_sample():
    fits, defaults = panel(150, seed=1)
    random, names = np.random.default_rng(5), [f"noise {number}" for number in range(25)]
    fits = fits.assign(dd=random.normal(size=len(fits)), **{name: random.normal(size=len(fits)) for name in names})
    with pytest.warns(mc.ResultWarning, match="26 terms and only"):
        scores = scored(fits, defaults, covariates=names, resamples=200)
    by_chance = 0.5 + 3 * np.sqrt(1 / 12 / len(defaults))
    assert pairwise_auc(mc.empirical_pd(fits.dd, scores, fits).values, fits.fails.values) > by_chance
    found = scores.sel(empirical_map="covariates")
    assert found.out_of_time_auc_low < 0.5 < found.out_of_time_auc_high


@pytest.mark.parametrize("share", [1, 0.3])
def test_separation_is_named_and_leaves_the_map_finite(share):
    fits, defaults = panel(200)
    fits["filed"] = fits.fails & (fits.firm < 200 * share)
    with pytest.warns(mc.ResultWarning, match="separate the defaults"):
        scores = scored(fits, defaults, covariates="filed")
    assert scores.covariate_separated and scores.covariate_coefficient_se.isnull().all()
    assert 0 < mc.empirical_pd(3, scores, {"filed": 0}) < mc.empirical_pd(3, scores, {"filed": 1}) < 1


def test_two_defaulters_make_no_map():
    fits, defaults = panel(200)
    with pytest.warns(mc.ResultWarning, match="no map with covariates.* has 2"):
        scores = scored(fits, defaults[:2])
    assert scores.out_of_time_auc.isnull().all()
    with pytest.raises(mc.InputError, match="no map with covariates"):
        mc.empirical_pd(1, scores, {"profit": 0})


def test_gaps_and_constants_are_named_and_cost_no_row():
    fits, defaults = panel(200)
    fits = fits.assign(profit=fits.profit.where(~fits.fails), size=0.1, dd=fits.dd.where(fits.dd < 6, np.inf))
    with pytest.warns(mc.ResultWarning) as caught:
        scores = scored(fits, defaults, covariates=["profit", "size"])
    said = " ".join(str(one.message) for one in caught)
    assert f"profit is missing on {len(defaults)} of" in said and "cannot use size" in said
    assert (scores.out_of_time_scored_rows == (fits.date >= "2002-12-31").sum()).all()


def test_a_calibration_applies_its_map_by_labels():
    result = mc.run("calibration", threads=1)
    mapped = mc.empirical_pd(result.distance_to_default, result, result.isel(firm=slice(None, None, -1)))
    assert mapped.dims == result.pd.dims
    cell = result.sel(estimator="mle", firm="SIM02").isel(date=20)
    terms = [cell[name].item() for name in ("distance_to_default", "past_return", "leverage")]
    expected = expit(cell.covariate_intercept + (cell.covariate_coefficient * terms).sum()).item()
    assert mapped.sel(estimator="mle", firm="SIM02")[20] == pytest.approx(expected)
    assert mc.empirical_pd(terms[0], result, cell).sel(estimator="mle") == pytest.approx(expected)
    with pytest.raises(mc.InputError, match="lacks leverage"):
        mc.empirical_pd(2, result, {"past_return": 0})
    with pytest.raises(mc.InputError, match="leverage in another form"):
        mc.empirical_pd([1, 2], result, {"past_return": 0, "leverage": [1, 2, 3]})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [("proft", "lacks.*profit"), ("leverage", "neither that nor equity and debt"), (3, "covariates"), ("note", "note")],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(mc.InputError, match=message):
        mc.score(*as_tables(np.array([True, False]), pd=0.1, profit=1, note=["a", "b"]), covariates=covariates)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [100_000, 400_000])
def test_the_map_has_the_same_bits_on_any_number_of_blas_threads(rows):
    code = (
        "import numpy as np; from mcengine.scoring.covariate_map import fit_covariate_map;"
        f"random = np.random.default_rng(0); terms = random.normal(size=({rows}, 3));"
        "defaulted = random.random(len(terms)) < 1 / (1 + np.exp(3 + terms[:, 0]));"
        "print(*fit_covariate_map(terms, defaulted).coefficient.tolist())"
    )
    one, two = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": count})
        for count in "12"
    )
    assert one == two
    assert list(map(float, one.split())) == pytest.approx([-1, 0, 0], abs=0.05)
