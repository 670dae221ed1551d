"""Rows, samples that end at a given value, and Leland and Toft's firm."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import mcengine as mc
from mcengine.report.plots.estimator_designs import nested_loop
from mcengine.report.terminal import render
from mcengine.report.views import estimator_bias as view
from mcengine.studies.estimator_bias.cells import read_grid
from mcengine.studies.estimator_bias.firms import simulate_assets, simulate_firms
from mcengine.studies.estimator_bias.scenario import read_scenario
from mcengine.studies.shared.context import Context
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, LELAND_TOFT, run_with_draws, scenario

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

ENDING = {"asset": None, "final_asset": 100}


def firms_of(values, count):
    cell, which = read_grid(read_scenario(values), Context(".", False))[1].cells[0], range(count)
    return simulate_firms(cell, 1, which, simulate_assets(cell, 1, which))


def test_each_row_is_the_scenario_with_its_numbers(tmp_path):
    rows = [
        {"label": "safe", "debt": 30, "volatility": 0.2},
        {"label": "long", "debt": 70, "years": 2, "initial_maturity": 3, "elasticity": 0.2},
    ]
    models, noise = {"gbm": GBM, "cev": mc.CEV(**CEV)}, {"trading_noise": [0, 0.01]}
    result = mc.run(scenario({"debt": None}, noise, models=models, rows=rows), tmp_path / "x.zarr")
    assert result.fits.dims == ("model", "estimator", "row", "trading_noise")
    assert (result.years.values.tolist(), result.volatility.values.tolist()) == ([1, 2], [0.2, 0.3])
    assert not result.attrs["warnings"]
    alone = {
        "safe": scenario(
            {"debt": 30}, noise, models={"gbm": GBM | {"volatility": 0.2}, "cev": CEV | {"volatility": 0.2}}
        ),
        "long": scenario(
            {"debt": 70, "initial_maturity": 3},
            noise | {"years": 2},
            models={"gbm": GBM, "cev": CEV | {"elasticity": 0.2}},
        ),
    }
    for label, values in alone.items():
        xr.testing.assert_equal(result.sel(row=label).reset_coords(drop=True), mc.run(values))
        cell = {"model": "cev", "trading_noise": 0.01}
        xr.testing.assert_equal(mc.replay(tmp_path / "x.zarr", 3, row=label, **cell), mc.replay(values, 3, **cell))
    xr.testing.assert_identical(mc.run(result.attrs["scenario"]), result)
    assert "The rows of the design" in render(view.tables(result), 80)
    steps = nested_loop(result, "volatility_hat").figure.axes[0].patches[0].get_data().values
    np.testing.assert_array_equal(steps, result.volatility_hat.sel(statistic="bias").values.ravel())


@pytest.mark.parametrize("models", [{"gbm": GBM}, {"kou": KOU}, {"cev": CEV}])
def test_samples_that_end_at_one_value_share_one_true_pd(models, tmp_path):
    draws = run_with_draws(scenario(ENDING, models=models), tmp_path / "x.zarr")[1]
    model = {"gbm": mc.GBM(**GBM), "kou": mc.Kou(**KOU), "cev": mc.CEV(**CEV)}[next(iter(models))]
    assert (draws.true_asset == 100).all()
    np.testing.assert_allclose(draws.true_pd, model.default_probability(100, 60), rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        ("gbm", GBM),
        ("kou", KOU),
        ("cev", CEV | {"elasticity": 0.0, "reference_asset": 130}),
        ("cev", CEV | {"elasticity": 1.3}),
    ],
)
def test_earlier_assets_follow_bayes_rule_from_the_forward_density(kind, table):
    """The prior is flat in the log of the assets, over their local variance."""
    paths = firms_of(scenario(ENDING, {"steps_per_year": 2}, models={kind: table}), 40_000).true_asset
    known = table | ({"reference_asset": table.get("reference_asset", 100)} if kind == "cev" else {})
    model, starts = {"gbm": mc.GBM, "kou": mc.Kou, "cev": mc.CEV}[kind](**known), np.geomspace(1, 3000, 3000)
    for day, years in ((0, 1.0), (1, 0.5)):
        weights = starts ** (1 - 2 * table.get("elasticity", 1)) * model.density(starts, 100, years)
        cdf = cumulative_trapezoid(weights, starts, initial=0)
        assert stats.kstest(np.interp(paths[:, day], starts, cdf / cdf[-1]), "uniform").pvalue > 0.001


def test_heston_samples_that_end_at_a_variance_are_the_stationary_ones_that_happen_to():
    table = GBM | {"long_run_volatility": 0.3, "reversion": 3, "volatility_of_variance": 0.6, "correlation": -0.7}

    def last_quarter(firm, years, volatility, count):
        models = {"heston": table | {"volatility": volatility}}
        values = read_scenario(scenario(firm, {"years": years, "steps_per_year": 48}, models=models))
        assets, variances = simulate_assets(read_grid(values, Context(".", False))[1].cells[0], 1, range(count))
        return np.log(assets[:, -1] / assets[:, -13]), variances[:, -13], variances[:, -1]

    returns, before, last = last_quarter({}, 1.5, 0.3, 100_000)
    near, backwards = abs(last - 0.16) < 0.005, last_quarter(ENDING, 0.5, 0.4, 20_000)
    np.testing.assert_allclose(backwards[2], 0.16)
    for ours, theirs in zip(backwards, (returns, before), strict=False):
        assert stats.ks_2samp(ours, theirs[near]).pvalue > 0.01
    assert np.corrcoef(*backwards[:2])[0, 1] == pytest.approx(np.corrcoef(returns[near], before[near])[0, 1], abs=0.05)


@pytest.mark.parametrize(
    ("changes", "rate"),
    [({}, 0.05), ({"maturity": None}, 0.05), ({"maturity": 0.25, "coupon": 4.0}, 0.03), ({"payout": 0.0}, 0.0)],
)
def test_leland_toft_samples_have_the_models_equity_and_pd(changes, rate):
    table = {name: value for name, value in (LELAND_TOFT | changes).items() if value is not None}
    firms = firms_of(scenario({"debt": 45, "rate": rate}, models={"leland_toft": table}), 60)
    model = mc.LelandToft(**{"coupon": mc.LelandToft(**table).par_coupon(100, 45, rate)} | table)
    alive, asset = firms.survived, firms.true_asset
    np.testing.assert_allclose(firms.equity[alive], model.equity(asset[alive], 45, rate), rtol=1e-8)
    expected = np.where(alive, model.default_probability(asset[:, -1], 45, 1, rate), 1)
    np.testing.assert_allclose(firms.true_pd("maturity"), expected, rtol=1e-9)


def test_leland_toft_firms_end_as_often_as_the_model_says():
    values = scenario({"debt": 55}, {"steps_per_year": 4, "years": 2}, models={"leland_toft": LELAND_TOFT})
    firms, pd = firms_of(values, 20_000), mc.LelandToft(**LELAND_TOFT).default_probability(100, 55, 2, 0.05)
    assert 1 - firms.survived.mean() == pytest.approx(pd, abs=3.5 * np.sqrt(pd * (1 - pd) / 20_000))
    assert (firms.equity[~firms.survived, -1] == 0).all()


def test_leland_toft_debt_that_ends_at_par_has_its_coupon_for_a_yield(tmp_path):
    errors = ["spread", "distance_to_default"]
    values = scenario(ENDING | {"debt": 45}, models={"leland_toft": LELAND_TOFT}, errors=errors)
    draws, model = run_with_draws(values, tmp_path / "x.zarr")[1].squeeze(), mc.LelandToft(**LELAND_TOFT)
    assert float(draws.true_spread.max()) == pytest.approx(model.par_coupon(100, 45, 0.05) / 45 - 0.05)
    distance = (np.log(100 / model.default_boundary(45, 0.05, asset=100)) + 0.07 - 0.045) / 0.3
    assert float(draws.true_distance_to_default.max()) == pytest.approx(distance)


def test_rows_of_initial_maturity_leave_the_life_of_leland_and_tofts_bonds(tmp_path):
    values = scenario(models={"leland_toft": LELAND_TOFT}, rows=[{"initial_maturity": 2}], replications=2)
    result = mc.run(values, tmp_path / "x.zarr")
    assert not [text for text in result.attrs["warnings"] if "models.leland_toft.maturity" in text]
    np.testing.assert_array_equal(mc.replay(tmp_path / "x.zarr", 1).equity, mc.replay(values, 1).equity)


def test_each_row_may_give_either_end_of_the_assets():
    values = scenario({"asset": None}, rows=[{"asset": 90}, {"final_asset": 110}], replications=2)
    result = mc.run(values)
    assert mc.replay(result, 0, row=0).true_asset[0] == 90
    assert mc.replay(result, 0, row=1).true_asset[-1] == 110


def test_a_row_cannot_replace_a_list_under_another_name():
    with pytest.raises(mc.InputError, match=r"rows\[1\].final_asset would replace the list firm.asset"):
        mc.run(scenario({"asset": [90, 100]}, rows=[{}, {"final_asset": 100}]))


@pytest.mark.parametrize("is_true", [True, False])
def test_leland_and_tofts_assumed_maturity_is_compared_with_the_bonds(is_true):
    assumed = {"mle_leland_toft": {"maturity": LELAND_TOFT["maturity"] if is_true else 1}}
    values = scenario(models={"leland_toft": LELAND_TOFT}, estimators=list(assumed), assumptions=assumed)
    warnings = mc.run(values | {"replications": 2}).attrs["warnings"]
    assert any("maturity does nothing" in text for text in warnings) == is_true


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"volatility_of_variance": 0.02}, "all but never reaches"),
        ({"reversion": 0}, "long_run_volatility has no effect"),
        ({}, None),
    ],
)
def test_hestons_idle_parameters_and_unlikely_ends_are_warned_of(changes, message):
    law = {"long_run_volatility": 0.2, "reversion": 1, "volatility_of_variance": 0.3, "correlation": -0.5}
    result = mc.run(scenario(ENDING, models={"heston": GBM | law | changes}, replications=2))
    found = [text for text in result.attrs["warnings"] if text.startswith("models.heston")]
    assert [message in text for text in found] == [True] * bool(message)


def test_the_debts_interval_covers_when_the_spreads_does(tmp_path):
    estimators = [{"kind": "mle", "correction": "bootstrap", "resamples": 19, "level": 0.5}]
    values = scenario(estimators=estimators, errors=["spread", "debt_value"], replications=30)
    _, draws = run_with_draws(values, tmp_path / "x.zarr")
    assert set(np.unique(draws.spread_covered)) == {0, 1}
    np.testing.assert_array_equal(draws.debt_value_covered, draws.spread_covered)
