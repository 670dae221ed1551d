import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr

import mcengine as mc
from mcengine.report.plots.estimator_designs import ranking as ranking_plot
from mcengine.report.terminal import render
from mcengine.report.views import estimator_bias as view
from mcengine.studies.estimator_bias import blocks, design
from mcengine.studies.estimator_bias.summary import ranking
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, LELAND_TOFT, run_with_draws, scenario

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

POPULATION = {"leverage": [0.2, 0.6], "volatility": [0.15, 0.45]}
MODELS = {"gbm": GBM, "cev": CEV, "kou": KOU, "leland_toft": LELAND_TOFT}


def population(**top):
    return scenario({"debt": None}, **{"population": POPULATION, "estimators": ["kmv", "mle"], **top})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_with_draws(population(replications=1000), tmp_path_factory.mktemp("population") / "x.zarr")


def test_leverage_and_volatility_are_uniform_and_independent(run):
    debt, volatility = run[1].true_debt.values[0], run[1].true_volatility.values[0]
    assert stats.kstest(debt, "uniform", (20, 40)).pvalue > 0.01
    assert stats.kstest(volatility, "uniform", (0.15, 0.3)).pvalue > 0.01
    assert abs(np.corrcoef(debt, volatility)[0, 1]) < 0.1


def test_each_fit_is_judged_against_its_own_firm(run):
    found = run[0].volatility_error.sel(model="gbm", estimator="mle").to_series()
    assert found["rmse"] < 0.04
    assert 0.92 < found["coverage"] < 0.97


@pytest.mark.parametrize("kind", MODELS)
def test_a_drawn_firm_is_the_plain_firm_with_its_numbers(kind):
    drawn = mc.replay(population(models={kind: MODELS[kind]}), 7)
    model = MODELS[kind] | {"volatility": float(drawn.true_volatility)}
    plain = mc.replay(scenario({"debt": float(drawn.debt[0])}, models={kind: model}), 7)
    xr.testing.assert_allclose(drawn.drop_vars("true_volatility"), plain, rtol=1e-9, atol=0)


def test_a_firm_of_drawn_leverage_borrows_as_the_plain_one_does():
    firm, sample = {"debt_changes": "financing", "debt_volatility": 0.2}, {"debt_reports_per_year": 4}
    drawn = mc.replay(scenario(firm | {"debt": None}, sample, population={"leverage": [0.2, 0.6]}), 7)
    plain = mc.replay(scenario(firm | {"debt": float(drawn.debt[0])}, sample), 7)
    xr.testing.assert_allclose(drawn.drop_vars("true_volatility"), plain)


def test_a_firm_depends_on_no_count_block_or_batch(tmp_path, monkeypatch):
    values = population(models=MODELS, errors=["spread"])
    _, many = run_with_draws(values | {"replications": 12}, tmp_path / "many.zarr", threads=2)
    monkeypatch.setattr(design, "_LONGEST_BLOCK", 4)
    monkeypatch.setattr(blocks, "_BATCH_VALUES", 3 * 53)
    _, few = run_with_draws(values | {"replications": 6}, tmp_path / "few.zarr", threads=1)
    xr.testing.assert_equal(few, many.sel(replication=range(6)))


def auc_over_all_pairs(scores, pds):
    weights = np.outer(pds, 1 - pds) * (1 - np.eye(len(pds)))
    return np.sum(weights * (1 + np.sign(scores[:, None] - scores)) / 2) / weights.sum()


def test_the_ranking_is_scipys_and_that_of_all_pairs(run):
    result, draws = (part.sel(model="gbm", estimator="kmv") for part in run)
    found, fitted, truth = result.ranking.to_series(), draws.pd.values, draws.true_pd.values
    assert found["spearman"] == pytest.approx(stats.spearmanr(fitted, truth).statistic, rel=1e-12)
    assert found["auc"] == pytest.approx(auc_over_all_pairs(fitted, truth), rel=1e-12)
    assert found["best_auc"] == pytest.approx(auc_over_all_pairs(truth, truth), rel=1e-12)
    assert found["auc_loss"] == pytest.approx(found["best_auc"] - found["auc"])


@pytest.mark.parametrize("digits", [12, 1])
def test_standard_errors_of_the_ranking_are_the_scatter_of_repeated_studies(digits):
    """With one digit, many PDs tie."""
    shocks = np.random.default_rng(3).normal(size=(2, 1200, 500))
    truth, fitted = ndtr(shocks[0] - 1.5), ndtr(shocks[0] + 0.7 * shocks[1] - 1.5).round(digits)
    found = ranking.rank_measures(np.array([ranking._weighted(*pair) for pair in zip(fitted, truth, strict=True)]))
    np.testing.assert_allclose(np.mean(found[:, 1::2] ** 2, axis=0) ** 0.5, found[:, ::2].std(axis=0), rtol=0.07)
    assert found[0, 0] == pytest.approx(stats.spearmanr(fitted[0], truth[0]).statistic)
    assert found[0, 2] == pytest.approx(auc_over_all_pairs(fitted[0], truth[0]))


def test_cohorts_are_averaged_whatever_the_blocks(run, monkeypatch):
    monkeypatch.setattr(ranking, "_COHORT", 300)
    monkeypatch.setattr(design, "_LONGEST_BLOCK", 128)
    monkeypatch.setattr("mcengine.engine.reductions._LEAF_BLOCKS", 2)
    found = (
        mc.run(population(replications=1000, keep_draws=False)).ranking.sel(model="gbm", estimator="kmv").to_series()
    )
    draws, cohorts = run[1].sel(model="gbm", estimator="kmv"), (slice(300), slice(300, 600), slice(600, 1000))
    each = [stats.spearmanr(draws.pd[rows], draws.true_pd[rows]).statistic for rows in cohorts]
    assert found["spearman"] == pytest.approx(np.average(each, weights=[3, 3, 4]))
    whole = run[0].ranking.sel(model="gbm", estimator="kmv").to_series()
    assert found["spearman_se"] == pytest.approx(whole["spearman_se"], rel=0.1)


def test_a_population_is_shown_and_runs_again_from_its_stored_scenario(run):
    result = run[0]
    assert f"{result.ranking.sel(rank_measure='auc').max().item():.4f}" in render(view.tables(result), 80)
    assert "spearman" in view.tidy(result)
    dots = ranking_plot(result).figure.axes[0].containers[0].lines[0].get_xdata()
    assert dots.item() == result.ranking.sel(estimator="kmv", rank_measure="spearman")
    xr.testing.assert_equal(mc.run(result.attrs["scenario"]), result)
