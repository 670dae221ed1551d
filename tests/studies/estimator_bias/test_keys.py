import dataclasses

import pytest

import mcengine as mc
from mcengine.models.registry import model_class
from mcengine.studies.estimator_bias import Scenario
from mcengine.studies.shared.estimator_choices import EstimatorTable
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, LELAND_TOFT, MERTON_JUMP, scenario
from tests.studies.key_walk import run_quietly, walk_keys

CHANGES = {
    "seed": 8,
    "replications": 9,
    "estimators": ["mle"],
    "estimators_for.truth": ["kmv"],
    "default": "first_passage",
    "firm.asset": 110,
    "firm.debt": 70,
    "firm.rate": 0.01,
    "firm.initial_maturity": 4,
    "firm.maturity": 3,
    "firm.horizon": 2,
    "firm.barrier": 45,
    "firm.debt_growth": 0.3,
    "firm.debt_volatility": 0.3,
    "firm.debt_changes": "financing",
    "firm.other_liabilities": 10,
    "firm.other_liabilities_share": 0.2,
    "sample.years": 1.5,
    "sample.steps_per_year": 24,
    "sample.trading_noise": 0.02,
    "sample.debt_reports_per_year": 2,
    "sample.survivors_only": True,
    "sample.payout_known": True,
    "models.truth.volatility": 0.2,
    "block_scale": 2,
    "firm.final_asset": 100,
    "errors": ["spread"],
    "population.leverage": [0.2, 0.4],
    "population.volatility": [0.1, 0.2],
    "assumptions.kmv.maturity": 6,
    "assumptions.kmv.debt_scale": 0.5,
    "rows": [{"debt": 75}],
}
PARAMETERS = {"drift": 0.02, "volatility": 0.2, "payout": 0.03, "elasticity": 0.2, "reference_asset": 80}
PARAMETERS |= {"jump_rate": 5, "up_probability": 0.6, "up_decay": 9, "down_decay": 6}
PARAMETERS |= {"jump_mean": -0.2, "jump_volatility": 0.2}
PARAMETERS |= {"coupon": 3, "maturity": 2, "tax_rate": 0.1, "bankruptcy_cost": 0.2}
BORROWS = {"debt_changes": "financing", "debt_volatility": 0.1}


def small(firm=(), sample=(), kind="gbm", parameters=GBM, **top):
    top = {"replications": 8, "estimators": ["kmv", "mle_adjusted"]} | top
    return scenario(firm, {"steps_per_year": 12, **dict(sample)}, models={"truth": {"kind": kind, **parameters}}, **top)


MODES = {
    "plain": small(),
    "safe": small({"debt": 20}),
    "running down": small({"initial_maturity": 2}),
    "barrier": small({"barrier": 70}),
    "moving debt": small({"debt_volatility": 0.1}, {"debt_reports_per_year": 4}),
    "borrower": small(BORROWS, {"debt_reports_per_year": 4}),
    "bank": small(BORROWS | {"other_liabilities": 30, "other_liabilities_share": 0.5}, {"debt_reports_per_year": 4}),
}


@pytest.mark.parametrize("mode", MODES)
def test_no_key_is_ignored(mode):
    base = MODES[mode]
    changes = CHANGES | ({"firm.debt_changes": None} if "debt_changes" in base["firm"] else {})
    outcomes = walk_keys(Scenario, base, changes)
    refused = {key for key, outcome in outcomes.items() if outcome == "refused"}
    balance_sheet = set() if mode == "bank" else {"firm.other_liabilities", "firm.other_liabilities_share"}
    replacing = {"firm.final_asset", "population.leverage"}
    replacing |= {"population.volatility"} if "debt_changes" in base["firm"] else set()
    assert refused == balance_sheet | replacing | ({"firm.maturity"} if mode == "running down" else set())


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        ("gbm", GBM),
        ("cev", CEV),
        ("kou", KOU),
        ("merton_jump", MERTON_JUMP),
        ("leland_toft", LELAND_TOFT | {"payout": 0.01}),
    ],
)
def test_no_parameter_of_a_truth_is_ignored(kind, parameters):
    names = [field.name for field in dataclasses.fields(model_class(kind)) if field.init]
    outcomes = walk_keys(
        None, small((), (), kind, parameters), {f"models.truth.{one}": PARAMETERS[one] for one in names}
    )
    assert set(outcomes.values()) == {"changed"}


@pytest.mark.parametrize("firm", [{}, BORROWS])
@pytest.mark.parametrize(
    "kind", ["kmv", "mle", "mle_frozen", "jmr_rv", "ehh", "naive", "miyake_inoue", "qgaussian_proxy"]
)
def test_no_option_of_an_estimator_is_ignored(kind, firm):
    changes = {"fixed": {"drift": 0.3}, "bounds": {"volatility": [0.5, 0.6]}, "debt_changes": "financing"}
    changes |= {"correction": "bootstrap", "resamples": 3, "level": 0.01, "covariance": True}
    assert {*changes, "kind", "label"} == set(EstimatorTable.model_fields)
    base = small(firm, {"debt_reports_per_year": 4}, estimators={"one": {"kind": kind}})
    walk_keys(None, base, {f"estimators.one.{key}": value for key, value in changes.items()})


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (small({"debt": 0, "debt_growth": 0.1}), "firm.debt is 0"),
        (small({"other_liabilities": 0, "other_liabilities_share": 0.5}), "other_liabilities_share does nothing"),
        (small(BORROWS, {"debt_reports_per_year": 12}), "every observed day has a report"),
        (small(BORROWS, {"debt_reports_per_year": 1, "years": 0.5}), "No report date falls"),
        (small(estimators_for={"truth": ["kmv"]}), "estimators.mle_adjusted fits nothing"),
        (small((), (), "kou", KOU | {"jump_rate": 0}), "down_decay do nothing"),
        (small((), (), "kou", KOU | {"up_probability": 0}), "up_decay does nothing"),
        (small(assumptions={"kmv": {"maturity": 1}}), "assumptions.kmv.maturity does nothing"),
        (small(assumptions={"kmv": {}}), "assumptions.kmv is empty"),
        (small(rows=[{"debt": 30}, {"debt": 40}]), "firm.debt does nothing, because every row"),
        (small(population={"volatility": [0.1, 0.2]}), "models.truth.volatility does nothing"),
    ],
)
def test_a_key_that_another_makes_idle_is_warned_of(values, text):
    with pytest.warns(mc.ResultWarning, match=text):
        mc.run(values, threads=1)


def test_a_scenario_whose_keys_all_act_has_no_warning():
    assert not run_quietly(MODES["bank"]).attrs["warnings"]
