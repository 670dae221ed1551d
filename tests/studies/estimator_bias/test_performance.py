"""The measures beside the statistics, and the errors in the spread, the debt's value and the distance to default."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcengine as mc
from mcengine.report.plots.estimator_designs import zip_plot
from mcengine.studies.estimator_bias import design
from mcengine.studies.estimator_bias.summary import passes
from mcengine.studies.estimator_bias.summary.streaming import Ratio, Shape
from tests.studies.estimator_bias.scenarios import GBM, KOU, LELAND_TOFT, refit, run_with_draws, scenario

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

ERRORS = ["spread", "debt_value", "distance_to_default"]
# Some firms touch the barrier, and their fits fail.
STUDY = scenario({"debt": [60, 80], "barrier": 55}, replications=450, estimators=["kmv", "mle"], errors=ERRORS)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    store = tmp_path_factory.mktemp("performance") / "x.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(design, "_LONGEST_BLOCK", 128)
        patch.setattr(passes, "_SLAB_VALUES", 1)
        patch.setattr("mcengine.engine.reductions._LEAF_BLOCKS", 2)
        return *run_with_draws(STUDY, store), store


def test_the_statistics_keep_their_released_labels(run):
    assert run[0].statistic.values.tolist() == ["mean", "median", "std", "bias", "bias_se", "rmse", "coverage"]


@pytest.mark.parametrize("name", ["volatility_hat", "pd_error", "distance_to_default_error"])
def test_measures_follow_their_definitions(run, name):
    result, draws = (part.sel(model="gbm", estimator="mle", debt=80) for part in run[:2])
    draws, output = draws.isel(replication=draws[name].notnull().values), name.rpartition("_")[0]
    truth = draws[f"true_{output}"].values if name.endswith("error") else 0.3
    errors, n = draws[name].values - (0 if name.endswith("error") else truth), draws.sizes["replication"]
    assert 300 < n < 450
    std, rmse, variances = errors.std(ddof=1), np.mean(errors**2) ** 0.5, draws[f"{output}_se"].values ** 2
    model_se, coverage = variances.mean() ** 0.5, draws[f"{output}_covered"].values.mean()
    std_se = std / 2 * np.sqrt((stats.kurtosis(errors, fisher=False) - (n - 3) / (n - 1)) / n)
    relative = errors.mean() / np.mean(truth)
    expected = {
        "std_se": std_se,
        "rmse_se": stats.sem(errors**2) / (2 * rmse),
        "coverage_se": np.sqrt(coverage * (1 - coverage) / n),
        "relative_bias": relative,
        "relative_bias_se": stats.sem(errors - relative * truth) / np.mean(truth),
        "model_se": model_se,
        "model_se_se": np.sqrt(variances.var(ddof=1) / (4 * n * model_se**2)),
        "model_se_error": model_se / std - 1,
        "model_se_error_se": model_se
        / std
        * np.sqrt(variances.var(ddof=1) / (4 * n * model_se**4) + (std_se / std) ** 2),
    }
    assert result.performance.sel(quantity=name).to_series().to_dict() == pytest.approx(expected, rel=1e-9)


def test_monte_carlo_errors_are_the_scatter_of_repeated_studies():
    """Of skewed errors, for which the normal formula for the deviation is half of what it should be."""
    random = np.random.default_rng(1)
    truth = random.exponential(size=(1500, 2000))
    errors = 0.5 * truth + random.exponential(size=truth.shape) - 1
    shape, ratio = Shape.of(errors), Ratio.of(errors, truth)
    pairs = [
        (shape.moments.std, shape.std_error),
        (shape.moments.root_mean_square(0.2), shape.root_mean_square_error(0.2)),
        (ratio.value, ratio.standard_error),
    ]
    for figures, claimed in pairs:
        assert np.mean(claimed**2) ** 0.5 == pytest.approx(figures.std(), rel=0.06)


def test_for_normal_values_the_error_of_the_deviation_is_rsimsums():
    shape = Shape.of(np.random.default_rng(2).normal(size=100_000))
    assert shape.std_error == pytest.approx(shape.moments.std / np.sqrt(2 * 99_999), rel=0.015)


def test_the_first_intervals_are_kept_without_the_draws(run, tmp_path):
    mc.run(STUDY | {"keep_draws": False}, tmp_path / "x.zarr")
    for store in (run[2], tmp_path / "x.zarr"):
        kept = xr.open_zarr(store, group="intervals").sel(quantity="volatility_hat")
        np.testing.assert_array_equal(kept.value, run[1].volatility_hat[..., :400])
        np.testing.assert_array_equal(kept.standard_error, run[1].volatility_se[..., :400])
    covers, misses = zip_plot(run[0], kept.expand_dims("quantity").load(), "volatility_hat").figure.axes[0].collections
    first = run[1].sel(model="gbm", estimator="mle", debt=60, replication=slice(399))
    scores = abs(first.volatility_hat - 0.3) / first.volatility_se
    assert (len(covers.get_segments()), len(misses.get_segments())) == ((scores < 1.96).sum(), (scores > 1.96).sum())


def test_credit_errors_are_a_fit_less_the_closed_forms(tmp_path):
    values = scenario({"debt": 80, "initial_maturity": 3, "horizon": 2}, models={"kou": KOU}, errors=ERRORS)
    draws = run_with_draws(values, tmp_path / "x.zarr")[1].squeeze().sel(replication=3)
    data, model = mc.replay(values, 3), mc.Kou(**KOU)
    fit, asset = refit(data, "kmv", horizon=2), float(data.true_asset[-1])
    assert draws.true_debt_value == pytest.approx(asset - float(data.equity[-1]), rel=1e-8)
    assert draws.debt_value_error == pytest.approx(float(fit.asset) - asset, rel=1e-5)
    assert draws.spread_error == pytest.approx(float(fit.spread) - model.spread(asset, 80, 2, 0.05))
    true_distance = model.distance_to_default(asset, 80, 2)
    assert draws.distance_to_default_error == pytest.approx(float(fit.distance_to_default) - true_distance)


def test_creditors_behind_a_barrier_above_their_claim_hold_more_than_riskless_debt(tmp_path):
    values = scenario({"debt": 50, "barrier": 70}, {"survivors_only": True}, errors=ERRORS)
    draws = run_with_draws(values, tmp_path / "x.zarr")[1].squeeze()
    kept = draws.status >= 0
    assert (draws.true_spread.notnull() == kept).all()
    assert (draws.true_spread[kept] < 0).all()
    assert (draws.true_debt_value[kept] < 70).all()


@pytest.mark.parametrize(
    ("kind", "firm", "models"),
    [("mle_barrier", {"barrier": 50}, {"gbm": GBM}), ("mle_leland_toft", {"debt": 45}, {"leland_toft": LELAND_TOFT})],
)
def test_an_estimator_that_knows_the_truth_makes_no_credit_error(kind, firm, models):
    known = {"kind": kind, "fixed": GBM | ({"barrier": 50} if "barrier" in firm else {})}
    result = mc.run(scenario(firm, {"survivors_only": True}, estimators=[known], models=models, errors=ERRORS))
    for name in ("pd", *ERRORS):
        assert result[f"{name}_error"].sel(statistic="rmse") < 1e-6


def test_an_estimator_fits_what_it_assumes(tmp_path):
    estimators, wrong = ["mle", {"kind": "mle", "label": "wrong"}], {"maturity": 4, "debt_scale": 0.5}
    values = scenario(estimators=estimators, assumptions={"wrong": wrong}, errors=ERRORS)
    draws, data = run_with_draws(values, tmp_path / "x.zarr")[1].squeeze().sel(replication=5), mc.replay(values, 5)
    fit, found = mc.fit(data.equity, 30, 0.05, 4, periods_per_year=52, estimator="mle"), draws.sel(estimator="wrong")
    assert found.volatility_hat == pytest.approx(float(fit.volatility))
    assert found.pd_error == pytest.approx(
        float(fit.pd) - mc.GBM(**GBM).default_probability(float(draws.true_asset), 60)
    )
    assert found.debt_value_error + draws.true_debt_value == pytest.approx(60 * np.exp(-0.05 - float(fit.spread)))
    assert draws.volatility_hat.sel(estimator="mle") == pytest.approx(float(refit(data, "mle").volatility))
