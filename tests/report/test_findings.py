"""The findings' figures against hand calculations and the stored draws, and their words on awkward results."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mcengine as mc
from mcengine.engine.store.reading import load
from mcengine.report.cells import cells_of
from mcengine.report.findings.noise import leaders
from mcengine.report.findings.opening import findings_of
from mcengine.report.terminal import render
from mcengine.report.view import view_of
from mcengine.report.words import amount, chance
from tests.stores.test_kept_stores import KEPT, unpacked

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::mcengine.ResultWarning")

GBM = {"drift": 0.08, "volatility": 0.25}
PD = {"study": "default_probability", "paths": 4000, "firm": {"asset": 100, "debt": 70}, "models": {"gbm": GBM}}
BIAS = {
    "study": "estimator_bias",
    "replications": 100,
    "estimators": ["jmr_rv", "mle"],
    "firm": {"asset": 100, "debt": 80, "rate": 0.03},
    "models": {"gbm": GBM},
}
TWO = pd.DataFrame(
    {"firm": ["big", "small"], "exposure": [300, 100], "lgd": 0.5, "pd": [0.1, 0.2], "rating": ["B", "C"]}
)
INDEPENDENT = {"study": "portfolio", "holdings": TWO, "factors": [], "paths": 20_000, "levels": [0.95]}
"""It loses 0, 50, 150 or 200, with the chances 0.72, 0.18, 0.08 and 0.02."""
EQUAL = pd.DataFrame({"exposure": np.ones(100), "lgd": 1.0, "pd": 0.02, "sector": ["a", "b"] * 50})
CORRELATED = {"study": "portfolio", "holdings": EQUAL, "asset_correlation": 0.3, "paths": 20_000, "levels": [0.999]}


def run(scenario, store=None):
    return mc.run(scenario, store, threads=1)


def said(result):
    text = " ".join(paragraph for section in findings_of(result).values() for paragraph in section)
    assert not re.search(r"\b(nan|inf|None|NaT)\b|  | [.,] |\.\.|-0\b(?!\.)", text), text
    return text


def figures(pattern, text):
    """The numbers at each # of a phrase."""
    found = re.search(re.escape(pattern).replace(r"\#", r"(-?[\d,]*\d(?:\.\d+)?(?:e-?\d+)?)"), text)
    assert found, text
    return [float(number.replace(",", "")) for number in found.groups()]


def table(result, title):
    return next(one.frame for one in view_of(result).tables(result) if one.title.startswith(title))


def test_only_a_clear_gap_makes_a_leader():
    values = np.array([9.0, 10, 5])
    assert leaders(values, np.full(3, 0.2)) == [1]
    assert leaders(values, np.full(3, 0.3)) == [1, 0]
    assert leaders(values, np.full(3, 9.0), np.full(3, 0.2)) == [1]
    assert leaders(np.array([0.1 + 0.2, 0.3]), np.zeros(2)) == [0, 1]


def test_a_portfolios_figures_are_those_of_its_four_outcomes():
    result = run(INDEPENDENT | {"capital": 160, "stresses": {"deep": {"lgd_scale": 2}, "mild": {"lgd_scale": 1.02}}})
    text = said(result)
    assert "an exposure of 400, in the money unit of its files." in text
    assert "With no stress, it is expected to lose 25 (6.2% of the exposure) over 1 year" in text
    assert "at most 5% of outcomes exceed, is 150 (37.5%)" in text
    shortfall = (0.02 * 200 + 0.03 * 150) / 0.05
    assert figures("worst 5% of outcomes, is # (#%)", text) == pytest.approx([shortfall, shortfall / 4], rel=0.02)
    assert "the one with the greatest expected shortfall at 95%, is “deep”" in text
    assert "its value at risk 300 (75.0%) and its expected loss 50 (12.5%)" in text
    assert "The capital is 160 (40.0% of the exposure). With no stress, it covers" in text
    assert "with 10 to spare" in text and "falls short by 140 under “deep”." in text
    low, high = figures("more than the capital is between #% and #%", text)
    error = 100 * (0.02 * 0.98 / 20_000) ** 0.5
    assert abs((low + high) / 2 - 2) < 3 * error and high - low == pytest.approx(2 * 1.96 * error, rel=0.1)
    assert "It does not cover the expected shortfall of 1" in text
    share, *facts = figures("“big” contributes most: #% of the unstressed shortfall, on #% of the exposure", text)
    assert [share, *facts] == pytest.approx([100 * 150 / shortfall, 75], rel=0.02)
    assert "Its PD is 10% and it is rated B." in text
    assert "deep: For all loans, LGDs are multiplied by 2." in text and "conditional" not in text
    shares = table(result, "Losses as a share of the exposure").loc["base", 0.95]
    assert shares.tolist() == pytest.approx([25 / 400, 150 / 400, shortfall / 400], rel=0.02)
    covered = table(result, "Losses as a share of the capital of 160").loc["deep", 0.95]
    assert covered.tolist() == pytest.approx([50 / 160, 300 / 160, 2 * shortfall / 160, -140], rel=0.02)
    assert table(result, "Contributions").iloc[:, :3].values.tolist() == [[300, 0.1, "B"], [100, 0.2, "C"]]


def test_a_fixed_factor_makes_a_stress_conditional_on_the_page_and_in_the_terminal():
    result = run(CORRELATED | {"stresses": {"recession": {"factors": {"market": -2.33}}}})
    given = stats.norm.cdf((stats.norm.ppf(0.02) + 2.33 * 0.3**0.5) / 0.7**0.5)
    for text in (said(result), " ".join(render(view_of(result).tables(result), 80).split())):
        assert "The figures of “recession” are conditional on the factor “market”" in text
        capital, _ = figures("less value at risk at 99.9% than the base (# against #)", text)
        assert capital == pytest.approx(stats.binom.ppf(0.999, 100, given), abs=1)
    result.attrs["scenario"]["capital"] = 10.5
    factor, weights = np.polynomial.hermite_e.hermegauss(80)
    beyond = stats.binom.sf(10, 100, stats.norm.cdf((stats.norm.ppf(0.02) - factor * 0.3**0.5) / 0.7**0.5))
    low, high = figures("more than the capital is between #% and #%", said(result))
    assert low < 100 * np.average(beyond, weights=weights) < high < 1.5 * low
    assert "it is that low about one time in 100" in said(result)
    assert "contributes most" not in said(result)


def test_a_loss_rarer_than_the_level_and_a_capital_below_the_mean_are_explained():
    text = said(run(INDEPENDENT | {"holdings": TWO[:1], "levels": [0.8], "capital": 10}))
    mean, capital = figures("less the simulated mean loss of #, is #", text)
    assert capital == -mean == pytest.approx(-15, rel=0.05)
    assert "negative because losses are rarer than 20%" in text and "It does not cover the expected loss." in text


def test_a_stress_that_adds_a_loan_names_it_and_the_exposure_that_its_shares_are_of():
    loan = {"firm": "new", "exposure": 4000, "lgd": 0.5, "pd": 0.5}
    text = said(run(INDEPENDENT | {"stresses": {"lend": {"add": loan}}, "paths": 2000}))
    assert "its expected loss 1,025 (256.2%). That stress changes the book, but the percentages are still" in text
    assert "takes on a further loan, with firm new, exposure 4000, lgd 0.5 and pd 0.5." in text


def test_a_stress_may_add_the_loans_of_several_files(tmp_path):
    files = [str(tmp_path / f"{name}.csv") for name in "xy"]
    for name, file in zip("xy", files, strict=True):
        TWO.assign(firm=TWO.firm + name).rename(columns={"exposure": "EAD"}).to_csv(file, index=False)
    text = said(run(INDEPENDENT | {"stresses": {"buy": {"add": files}}, "paths": 2000}))
    assert "its expected loss 75 (" in text and f"further loans, from {files[0]} and {files[1]}." in text


def test_figures_keep_one_unit():
    assert [amount(value) for value in (999_400, 999_600, 999.9e6)] == ["999,400", "1 million", "1 billion"]
    assert [chance(value) for value in (0.5, 3.91e-7)] == ["50%", "3.91e-05%"]


def test_no_stress_is_called_the_worst_on_noise():
    twins = {"one": {"pd_scale": 2, "where": {"sector": "a"}}, "other": {"pd_scale": 2, "where": {"sector": "b"}}}
    result = run(CORRELATED | {"stresses": twins, "contributions": []})
    assert re.search(
        r"appears to be “(one|other)”\..* cannot tell whether that stress is worse than “(one|other)”", said(result)
    )
    faint = run(CORRELATED | {"stresses": {"faint": {"pd_scale": 1.0001}}, "contributions": []})
    assert "No stress is clearly worse than the base" in said(faint)
    faint.attrs["scenario"]["capital"] = faint.value_at_risk[0].item() - 0.01
    assert "this run cannot say whether it covers it" in said(faint)


def test_sweeps_are_read_at_the_longest_horizon_and_the_worst_is_among_the_contributors_columns():
    stresses = {"deep": {"lgd_scale": [1.1, 1.2, 1.3, 1.4, 2]}, "sale": {"remove": "big"}}
    result = run(INDEPENDENT | {"horizon": [2, 1], "stresses": stresses, "paths": 4000})
    loss = 150 * (1 - 0.9**2) + 50 * (1 - 0.8**2)
    assert figures("expected to lose # (#% of the exposure) over 2 years", said(result))[0] == pytest.approx(loss)
    assert "is “deep” with lgd_scale 2." in said(result)
    assert table(result, "Contributions").columns[-1] == "deep, horizon 2, lgd_scale 2"


@pytest.mark.parametrize("keys", [{}, {"study": "projection", "periods": 1}])
@pytest.mark.parametrize("columns", [{"pd": 0.0}, {"exposure": 0}, {"pd": 1.0}])
def test_a_book_of_one_firm_with_no_risk_has_sound_findings_and_tables(columns, keys):
    book = {"holdings": TWO[:1].assign(**columns), "paths": 500, "capital": 0, "stresses": {"s": {"lgd_scale": 1}}}
    result = run(INDEPENDENT | book | keys)
    assert f"expected to lose {150 if columns == {'pd': 1} else 0} " in said(result)
    assert "No stress " in said(result)
    cells = [cell for one in view_of(result).tables(result) for row in cells_of(one, 9).rows for cell in row]
    assert not any(re.search("nan|inf", cell) for cell in cells)


def test_default_probabilities_are_those_of_the_normal_law():
    models = {"calm": {"kind": "gbm", **GBM}, "wild": {"kind": "gbm", "drift": 0.08, "volatility": 0.4}}
    result = run(PD | {"models": models, "firm": {"asset": 100, "debt": [50, 70]}})
    calm, wild = (100 * stats.norm.cdf((np.log([0.5, 0.7]) - 0.08 + one**2 / 2) / one) for one in (0.25, 0.4))
    text = said(result)
    assert figures("runs from #% to #%", text) == pytest.approx([calm[0], wild[1]], rel=0.005)
    found = figures("at debt 50, the PD is #% under “wild” but #% under “calm”", text)
    assert found == pytest.approx([wild[0], calm[0]], rel=0.005)
    assert "a closed form for 4 cases. The simulation agrees" in text
    assert "strays from" in said(result.assign(z_score=result.z_score + 5))


def test_models_within_monte_carlo_error_are_not_told_apart():
    models = {"one": {"kind": "gbm", **GBM}, "other": {"kind": "gbm", "drift": 0.08, "volatility": 0.256}}
    text = said(run(PD | {"models": models, "default": "monitored", "steps_per_year": 4}))
    assert "In no setting do the models' PDs clearly differ" in text and "no closed form" in text


def test_a_pd_that_no_path_reached_is_not_called_zero():
    text = said(run(PD | {"default": "monitored", "steps_per_year": 4, "firm": {"asset": 100, "debt": 5}}))
    assert figures("(PD) is below #%", text) == pytest.approx([100 * (1 - 0.025 ** (1 / 4000))], rel=0.01)
    assert "(PD) is 0% under" in said(run(PD | {"firm": {"asset": 100, "debt": 0}}))


def test_an_estimator_studys_figures_are_those_of_its_draws(tmp_path):
    result = run(BIAS, tmp_path / "x.zarr")
    draws = xr.open_zarr(tmp_path / "x.zarr", group="draws").squeeze().load()
    rmse = np.sqrt(((draws.volatility_hat - 0.25) ** 2).mean("replication")).values
    text = said(result)
    found = figures("volatility, “mle” is the most accurate. Its RMSE is #. The RMSE reaches # for “jmr_rv”", text)
    assert found == pytest.approx(rmse[::-1], rel=0.005)
    bias = 100 * draws.pd_error.mean("replication")
    assert figures("states it by # percentage points", text) == pytest.approx([abs(bias).max().item()], rel=0.005)
    covered = 100 * draws.volatility_covered.sel(estimator="mle").mean().item()
    assert figures("hold the true asset volatility in #%", text) == pytest.approx([covered], abs=0.05)
    assert "miss their level" not in text
    result.volatility_hat.loc[{"estimator": "mle", "statistic": "coverage"}] = 0.88  # a chance of 0.004 in 100 fits
    assert "miss their level" in said(result.drop_vars("performance"))
    figure = mc.plots(result)["bias"]
    assert {axes.get_title(): axes.get_xscale() for axes in figure.axes} == {
        **dict.fromkeys(["asset volatility", "drift", "asset value"], "linear"),
        "PD": "symlog",
    }
    assert "_hat" not in render(view_of(result).tables(result))


def test_twin_estimators_have_no_winner_and_failures_are_told():
    def broken(*_, **__):
        raise ValueError

    twins = [{"kind": "mle", "label": "one"}, {"kind": "mle", "label": "other"}]
    text = said(run(BIAS | {"estimators": twins, "firm": {"asset": 100, "debt": [50, 80], "rate": 0.03}}))
    assert (
        text.count("no estimator is clearly more accurate than another") == 2
        and "The largest clear bias is that of “" in text
    )
    assert "Up to 100.0% of the fits failed, for “broken”" in said(run(BIAS | {"estimators": ["mle", broken]}))
    assert "No fit succeeded" in said(run(BIAS | {"estimators": [broken]}))


def market(firms, days=130):
    dates = pd.bdate_range("2020-01-01", periods=days)
    values = 40 * np.exp(np.random.default_rng(1).normal(0, 0.03, (firms, days)).cumsum(1))
    debts = np.repeat(np.linspace(40, 200, firms), days)
    rows = {"firm": np.repeat([f"f{one}" for one in range(firms)], days), "date": np.tile(dates, firms)}
    return {
        "study": "calibration",
        "equity": pd.DataFrame(rows | {"equity": values.ravel(), "debt": debts}),
        "rate": 0.02,
    }


@pytest.fixture(scope="module")
def scored():
    defaults = pd.DataFrame({"firm": ["f3", "f4"], "date": pd.to_datetime(["2020-05-01", "2020-06-01"])})
    keys = {"estimators": ["kmv", "mle"], "window": 40, "every": "week", "horizon": 0.1, "defaults": defaults}
    return run(market(5) | keys)


def test_a_calibrations_figures_are_those_of_its_fits(scored):
    fits = scored.isel(estimator=0)[["pd", "distance_to_default", "outcome"]].to_dataframe().dropna(subset="pd")
    last = fits.pd.xs(fits.index.get_level_values("date").max(), level="date")
    text = said(scored)
    assert figures(f"“{last.idxmax()}” (#%)", text) == pytest.approx([100 * last.max()], rel=0.005)
    medians = fits.pd.groupby("date").median()
    assert f"on {medians.idxmax():%Y-%m-%d}." in text
    defaulted, survived = (-fits.distance_to_default[fits.outcome == outcome] for outcome in (1, 0))
    auc = stats.mannwhitneyu(defaulted, survived).statistic / len(defaulted) / len(survived)
    assert figures("the AUC is #", text) == pytest.approx([auc], abs=5e-4)
    assert "no way of ranking can be called the best" in text


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        (0.01, 0.05, "It is worse than “kmv” and “mle”. “kmv” ranks the firms best."),
        (-0.01, 0.05, "It is not clearly different from “kmv” and “mle”. No estimator clearly ranks"),
        (-0.05, -0.01, "It is better than “kmv” and “mle”. “mle” ranks the firms best."),
    ],
)
def test_a_ranking_wins_only_by_its_paired_interval(scored, low, high, words):
    result = scored.copy(deep=True)
    result.defaulted_firms[:], result.auc_over_baseline_low[:], result.auc_over_baseline_high[:] = 10, low, high
    result.auc_difference_low[:] = [[0, low], [-high, 0]]
    assert words in said(result)


def test_a_calibration_of_one_firm_or_of_no_fit_says_so():
    scenario = market(1)
    result = run(scenario)
    assert figures("“f0” has a PD of #%", said(result)) == pytest.approx([100 * result.pd.item()], rel=0.005)
    text = said(run(scenario | {"equity": scenario["equity"].assign(equity=40.0)}))
    assert "1 could not be made, for this reason: constant equity" in text and "median" not in text


@pytest.mark.parametrize(("kind", "version"), KEPT)
def test_a_kept_store_has_findings(kind, version, tmp_path):
    loss = "expected to lose"
    phrases = {
        "calibration": "has a PD of",
        "default_probability": "runs from 5.24% to 26.9%",
        "estimator_bias": "RMSE is",
    }
    assert phrases.get(kind, loss) in said(load(unpacked(kind, version, tmp_path)))
