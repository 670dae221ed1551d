import numpy as np
import pytest

import mcengine as mc
from mcengine.studies.estimator_bias.cells import read_grid
from mcengine.studies.estimator_bias.firms import simulate_assets, simulate_firms
from mcengine.studies.estimator_bias.scenario import read_scenario
from mcengine.studies.shared.context import Context
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, MERTON_JUMP, refit, run_with_draws, scenario

BORROWS = {"debt_changes": "financing", "debt_volatility": 0.2}
BANK = BORROWS | {"debt": 50, "other_liabilities": 60, "other_liabilities_share": 0.6}
QUARTERLY = {"debt_reports_per_year": 4}
REPORTS = [13, 26, 39, 52]


def test_the_bundled_scenario_shows_what_taking_borrowing_for_returns_costs():
    result = mc.run("borrowers", threads=1).sel(model="gbm")
    assert (result.debt.min(), result.debt.max()) == (10, 97)
    ratio = result.volatility_hat.sel(statistic="mean") / result.volatility
    assert abs(ratio.sel(estimator="mle_adjusted") - 1).max() < 0.02
    adjusted = result.sel(estimator="mle_adjusted", statistic="coverage")
    for coverage in (adjusted.volatility_hat, adjusted.pd_error.sel(debt=slice(50, None), volatility=0.2)):
        assert 0.93 <= coverage.min() <= coverage.max() <= 0.97
    assert ratio.sel(estimator=["kmv", "mle"], debt=90, volatility=0.04).min() > 1.5
    assert (result.failure_rate == 0).all()


@pytest.mark.parametrize(
    ("model", "firm"),
    [
        (mc.GBM(**GBM), {}),
        (mc.GBM(**GBM, payout=0.03), {"initial_maturity": 2, "debt_growth": -0.5}),
        (mc.GBM(**GBM), {"barrier": 30}),
        (mc.GBM(**GBM), BANK),
        (mc.CEV(**CEV, reference_asset=100), {}),
        (mc.Kou(**KOU), {}),
        (mc.MertonJump(**MERTON_JUMP), {}),
    ],
)
def test_the_proceeds_leave_the_equity_as_it_was(model, firm):
    values = scenario(BORROWS | firm, QUARTERLY | {"trading_noise": 0.01}, models={"truth": model})
    data = mc.replay(values, 3)
    asset, proceeds, maturity = data.true_asset.values, data.proceeds.values, data.maturity.values
    debt = data.get("true_default_point", data.true_debt).values
    assert list(np.flatnonzero(proceeds)) == list(np.flatnonzero(np.diff(debt)) + 1) == REPORTS
    np.testing.assert_array_equal(data.debt, data.true_debt)
    claim = {"barrier": 30} if "barrier" in firm else {}
    after = model.equity(asset[:-1] + proceeds[1:], debt[1:], maturity[:-1], 0.05, **claim)
    np.testing.assert_allclose(after, data.true_equity[:-1], rtol=1e-8)
    if not isinstance(model, mc.CEV):
        plain = mc.replay(scenario(models={"truth": model}), 3).true_asset.values
        np.testing.assert_allclose(asset[1:] / (asset[:-1] + proceeds[1:]), plain[1:] / plain[:-1], rtol=1e-12)


def test_safe_debt_brings_its_discounted_face_value():
    data = mc.replay(scenario(BORROWS | {"debt": 5}), 0)
    np.testing.assert_allclose(data.proceeds[1:], np.diff(data.debt) * np.exp(-0.05), atol=1e-9)


def test_a_cev_firm_has_the_volatility_of_the_assets_that_it_borrowed_up_to():
    firm = {"debt_changes": "financing", "debt": 100, "debt_growth": 1.0, "asset": 150}
    model = mc.CEV(drift=0.0, volatility=0.1, elasticity=0.0, reference_asset=150)
    data = mc.replay(scenario(firm, QUARTERLY | {"years": 2, "steps_per_year": 1000}, models={"cev": model}), 0)
    moves = np.diff(data.true_asset) - data.proceeds.values[1:]
    assert data.true_asset[-1] > 500
    # With no elasticity the moves have one size in money, whatever the level.
    assert moves[1000:].std() * 1000**0.5 == pytest.approx(15, rel=0.07)


def test_repaying_brings_the_barrier_nearer():
    """One step, before which the assets fall to a known level: the touch has its closed form from there."""
    firm, truth = {"debt_changes": "financing", "debt_growth": -0.5, "barrier": 60}, mc.GBM(**GBM)
    values = scenario(firm, {"steps_per_year": 1})
    cell, which = read_grid(read_scenario(values), Context(None, False))[1].cells[0], range(20_000)
    firms = simulate_firms(cell, 1, which, simulate_assets(cell, 1, which))
    touch = truth.default_probability(firms.opening[0, 0], 60, 1, "first_passage")
    assert touch > 2 * truth.default_probability(100, 60, 1, "first_passage")
    assert 1 - firms.survived.mean() == pytest.approx(touch, abs=0.01)


def test_duan_and_wang_recover_the_share():
    firm = BANK | {"other_liabilities_share": [0.3, 0.7]}
    truth = {"gbm": {"drift": 0.05, "volatility": 0.04}}
    sample = QUARTERLY | {"steps_per_year": 252}
    result = mc.run(scenario(firm, sample, estimators=["mle_duan_wang"], models=truth, replications=400), threads=1)
    share = result.other_liabilities_share_hat
    assert abs(share.sel(statistic="bias")).max() < 0.01
    assert share.sel(statistic="rmse").max() < 0.06
    for coverage in (share.sel(statistic="coverage"), result.volatility_hat.sel(statistic="coverage")):
        assert 0.92 < coverage.min() <= coverage.max() < 0.98
    assert (result.failure_rate == 0).all()


@pytest.mark.parametrize("model", [{"gbm": GBM | {"payout": 0.02}}, {"cev": CEV | {"payout": 0.02}}])
def test_a_replay_is_what_the_estimators_saw(model, tmp_path):
    sample = QUARTERLY | {"payout_known": True, "trading_noise": 0.002, "survivors_only": True}
    values = scenario(BANK, sample, estimators=["mle_duan_wang"], models=model, replications=12)
    draws = run_with_draws(values, tmp_path / "bank.zarr", threads=1)[1].squeeze()
    replication = int(np.flatnonzero(draws.status >= 0)[-1])
    data, drawn = mc.replay(tmp_path / "bank.zarr", replication), draws.isel(replication=replication)
    fit = refit(data, "mle_duan_wang", **{name: data[name] for name in ("total_assets", "other_liabilities", "payout")})
    assert float(fit.volatility) == pytest.approx(float(drawn.volatility_hat), rel=1e-9)
    assert (data.true_asset[-1], data.true_pd) == (drawn.true_asset, drawn.true_pd)


def test_estimators_that_know_the_payout_find_the_assets():
    def asset_bias(**sample):
        estimators = [{"kind": "mle", "fixed": {"volatility": 0.3}}]
        values = scenario({"debt": 90}, sample, estimators=estimators, models={"gbm": GBM | {"payout": 0.05}})
        return mc.run(values, threads=1).asset_error.sel(statistic="bias").item()

    assert abs(asset_bias(payout_known=True)) < 1e-6
    assert asset_bias() > 1


def test_keys_that_are_not_set_stay_out_of_the_stored_scenario():
    stored = mc.run(scenario(), threads=1).attrs["scenario"]
    assert not {*BANK, "payout_known"} - {"debt", "debt_volatility"} & {*stored["firm"], *stored["sample"]}


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (scenario(estimators=["mle_duan_wang"]), "Give firm.other_liabilities and"),
        (scenario({"other_liabilities": 5}), "go together"),
        (scenario(BANK | {"other_liabilities_share": 60}), "firm.other_liabilities_share = 60"),
    ],
)
def test_a_balance_sheet_that_is_incomplete_or_wrong_is_refused(values, text):
    with pytest.raises(mc.InputError, match=text):
        mc.run(values)
