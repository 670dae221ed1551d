"""Scores against counting by hand, and against laws whose answers are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr
from scipy.stats import ks_2samp

import mcengine as mc
from mcengine.scoring.outcomes import Outcome, outcomes
from mcengine.studies.shared.loading import BUNDLED

pytestmark = pytest.mark.filterwarnings("ignore:The scores rest on only")
QUICK = {"resamples": 0, "matched_samples": 0}


def pairwise_auc(risk, defaulted):
    gaps = np.subtract.outer(risk[defaulted], risk[~defaulted])
    return np.mean((gaps > 0) + (gaps == 0) / 2)


def world(firms, seed=0, decimals=12):
    """PDs that are true."""
    random = np.random.default_rng(seed)
    distance = random.normal(1.5, 1, firms)
    return ndtr(-distance).round(decimals), random.normal(size=firms) > distance, distance


def as_tables(defaulted, **columns):
    fits = pd.DataFrame({"firm": np.arange(len(defaulted)), "date": "2020-06-30", **columns})
    return fits, fits[["firm"]][defaulted].assign(date="2021-06-30")


@pytest.mark.parametrize("decimals", [1, 12])
def test_measures_equal_their_definitions(decimals):
    probability, defaulted, _ = world(3000, decimals=decimals)
    scores = mc.score(probability, defaulted, **QUICK)
    auc = pairwise_auc(probability, defaulted)
    assert scores.auc == pytest.approx(auc, abs=1e-13)
    assert scores.accuracy_ratio == pytest.approx(2 * auc - 1, abs=1e-13)
    assert scores.kolmogorov_smirnov == pytest.approx(ks_2samp(probability[defaulted], probability[~defaulted])[0])
    assert scores.brier == pytest.approx(np.mean((probability - defaulted) ** 2))
    assert np.trapezoid(scores.hit_rate, scores.false_alarm_rate) == pytest.approx(auc, abs=1e-3)
    alarms = scores.hit_rate * defaulted.mean() + scores.false_alarm_rate * (~defaulted).mean()
    np.testing.assert_allclose(scores.alarm_rate, alarms, atol=1e-13)
    band, rows = scores.sel(band="20% to 50%"), (probability >= 0.2) & (probability < 0.5)
    assert (band.band_rows, band.band_defaults) == (rows.sum(), defaulted[rows].sum())
    assert (band.band_pd, band.band_default_rate) == pytest.approx((probability[rows].mean(), defaulted[rows].mean()))


def test_pds_of_zero_rank_by_distance():
    defaulted = np.array([True, True, False, False, False])
    fits, defaults = as_tables(defaulted, pd=[0.1, 0, 0, 0, 0], distance_to_default=[1.3, 50, 45, 60, np.inf])
    assert mc.score(fits, defaults, **QUICK).auc == pytest.approx(5 / 6)
    assert mc.score(fits[["firm", "date", "pd"]], defaults, **QUICK).auc == pytest.approx(0.75)


def test_outcomes():
    days = np.array(["2019-02-27", "2019-02-28", "2020-02-27", "2020-02-28", "2020-06-30", "2020-07-01"], "M8[D]")
    until = np.datetime64("2021-06-30")
    assert outcomes(days, np.datetime64("2020-02-28"), 1, until).tolist() == [0, 1, 1, 3, 3, 3]
    assert outcomes(days, np.datetime64("NaT", "D"), 1, until).tolist() == [0] * 5 + [Outcome.HORIZON_NOT_OVER]
    assert outcomes(days[-1:], until + np.timedelta64(1, "D"), 1, until).tolist() == [Outcome.HORIZON_NOT_OVER]
    assert outcomes(days[:2], days[1] + np.timedelta64(37, "D"), 0.1, until).tolist() == [0, 1]


def test_unfinished_horizons_are_not_survivals():
    dates = pd.to_datetime(["2019-12-31", "2020-12-31"])
    fits = xr.Dataset({"pd": (("firm", "date"), [[0.3, 0.9], [0.1, 0.8]])}, {"firm": ["A", "B"], "date": dates})
    scores = mc.score(fits, {"A": "2020-06-01"}, **QUICK)
    assert scores.auc == 1
    assert list(scores.attrs["outcome_counts"].values()) == [1, 1, 1, 1]
    assert mc.score(fits, {"A": "2020-06-01"}, observed_until="2021-12-31", **QUICK).auc == 0.5


def test_intervals_resample_firms_not_rows():
    probability, defaulted, _ = world(1500)
    once = mc.score(probability, defaulted, matched_samples=0)
    gaps = np.subtract.outer(probability[defaulted], probability[~defaulted]) > 0
    delong = np.sqrt(sum(gaps.mean(axis=axis).var(ddof=1) / gaps.shape[1 - axis] for axis in (0, 1)))
    assert once.auc_se == pytest.approx(delong, rel=0.07)
    assert once.auc_high - once.auc_low == pytest.approx(2 * 1.96 * delong, rel=0.08)
    assert once.brier_se == pytest.approx(np.std((probability - defaulted) ** 2) / np.sqrt(1500), rel=0.07)
    repeated = (np.repeat(values, 9) for values in (probability, defaulted))
    nine_times = mc.score(*repeated, firm=np.repeat(np.arange(1500), 9), matched_samples=0)
    assert nine_times.auc_se == pytest.approx(once.auc_se.item(), rel=1e-9)


def test_a_paired_comparison_uses_the_rows_that_both_have():
    probability, defaulted, distance = world(1500)
    noisy = ndtr(np.random.default_rng(1).normal(-distance, 0.3))
    noisy[:300] = np.nan
    (good, defaults), (poor, _) = (as_tables(defaulted, pd=values) for values in (probability, noisy))
    scores = mc.score(pd.concat([good.assign(estimator="good"), poor.assign(estimator="poor")]), defaults)
    pair = scores.sel(estimator="good", versus="poor")
    wins = [
        np.subtract.outer(one[300:][defaulted[300:]], one[300:][~defaulted[300:]]) > 0 for one in (probability, noisy)
    ]
    gaps = 1.0 * wins[0] - wins[1]
    delong = np.sqrt(sum(gaps.mean(axis=axis).var(ddof=1) / gaps.shape[1 - axis] for axis in (0, 1)))
    assert pair.auc_difference == pytest.approx(gaps.mean(), abs=1e-12)
    assert pair.auc_difference_se == pytest.approx(delong, rel=0.07)
    assert pair.auc_difference_p == pytest.approx(2 * ndtr(-abs(gaps.mean()) / delong), abs=0.03)
    assert scores.auc_difference.sel(estimator="poor", versus="good") == -pair.auc_difference
    assert scores.scored_rows.values.tolist() == [1500, 1200]


def test_matched_samples_compare_firms_of_the_same_period():
    """Every PD is high in the bad year, when all defaults fall. Within that year the PDs know nothing."""
    random = np.random.default_rng(2)
    values = np.column_stack([random.uniform(0, 0.1, 600), random.uniform(0.1, 0.2, 600)])
    coords = {"firm": np.arange(600), "date": pd.to_datetime(["2006-12-31", "2007-12-31"])}
    fits = xr.DataArray(values, coords)
    scores = mc.score(fits, dict.fromkeys(range(100), "2008-12-31"), resamples=0, matched_samples=200)
    within = pairwise_auc(values[:, 1], np.arange(600) < 100)
    assert scores.auc > 0.7 and scores.matched_auc == pytest.approx(within, abs=0.006)
    spread = np.sqrt(1 / 12 / 100 * (1 - 100 / 500))  # of a mean of 100 uniform ranks, drawn without replacement
    assert scores.matched_auc_high - scores.matched_auc_low == pytest.approx(2 * 1.96 * spread, rel=0.2)


def test_the_empirical_map_recovers_the_true_frequencies():
    _, defaulted, distance = world(100_000)
    scores = mc.score(*as_tables(defaulted, pd=ndtr(-3 * distance), distance_to_default=distance), **QUICK)
    others = pd.Series([0, 0.5, 1, 2, np.nan], list("abcde"))
    mapped = mc.empirical_pd(others, scores)
    assert mapped.index.equals(others.index)
    np.testing.assert_allclose(mapped, ndtr(-others), rtol=0.1)
    curve = mc.empirical_pd(np.array([-np.inf, *np.linspace(-6, 9, 999), np.inf]), scores)
    assert (np.diff(curve) <= 0).all() and curve[0] <= 1 and curve[-1] >= 0
    assert mc.empirical_pd(pd.Series([np.inf]), scores)[0] == curve[-1]


def test_a_study_scores_as_python_does(tmp_path):
    result = mc.run("calibration", tmp_path / "x.zarr", threads=1)
    defaults = pd.read_csv(BUNDLED / "simulated_defaults.csv", comment="#")
    scores = mc.score(tmp_path / "x.zarr", defaults)
    xr.testing.assert_equal(result[list(scores)], scores)
    mapped = mc.empirical_pd(result.distance_to_default, tmp_path / "x.zarr")
    xr.testing.assert_equal(mapped, result.empirical_pd)
    one = result.sel(estimator="mle")
    np.testing.assert_array_equal(mc.empirical_pd(one.distance_to_default, scores), one.empirical_pd)
    assert mc.empirical_pd(2.0, scores).dims == ("estimator",)


def test_a_panel_with_a_flag_lists_defaults():
    fits, _ = as_tables(np.array([True, False]), pd=[0.5, 0.1])
    flagged = pd.DataFrame(
        {"firm": [0, 0, 1], "date": ["2020-01-31", "2021-06-30", "2021-06-30"], "default": [0, 1, 0]}
    )
    assert mc.score(fits, flagged, **QUICK).auc == 1
    assert mc.score(fits, pd.DataFrame({"firm": [0, 1], "default": ["2021-06-30", None]}), **QUICK).auc == 1


@pytest.mark.parametrize(
    ("fits", "defaults", "options", "message"),
    [
        ([0.1, 0.2], [0, 0], {}, "no row is followed by a default"),
        ([0.1, 0.2], [1, 1], {}, "no row is known to survive"),
        ([], [], {}, "no row"),
        ([0.1, 20], [0, 1], {}, "pd = 20 is not a probability"),
        ([0.1, 0.2], [0, 1, 1], {}, "defaults has 3 values"),
        ([0.1, 0.2], [0, 2], {}, "flags"),
        ([0.1, 0.2], [0, 1], {"firm": ["A"]}, "firm has 1 labels"),
        ([0.1, 0.2], [0, 1], {"resamples": -1}, "resamples = -1"),
        (as_tables([True], pd=0.1)[0], {"X": "2021-01-01"}, {}, "not among those scored: X"),
        (
            as_tables([True], pd=0.1)[0],
            pd.DataFrame({"firm": 0, "date": pd.date_range("2020", periods=9)}),
            {},
            "9 dates",
        ),
        (pd.concat([as_tables([True], pd=0.1)[0]] * 2), {0: "2021-01-01"}, {}, "row 2 repeats"),
    ],
)
def test_bad_input(fits, defaults, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.score(fits, defaults, **options)
