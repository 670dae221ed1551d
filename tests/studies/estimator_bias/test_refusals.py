import pytest

import mcengine as mc
from tests.studies.estimator_bias.scenarios import GBM, KOU, LELAND_TOFT, MERTON_JUMP, scenario

CERTAIN_VARIANCE = GBM | {"long_run_volatility": 0.2, "reversion": 1, "volatility_of_variance": 0, "correlation": 0}
MANY = list(range(1, 301))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (scenario(replicatons=3), "Did you mean 'replications'"),
        (scenario(replications=0), "replications = 0"),
        (scenario(replications=10**10), "replications = 10000000000"),
        (scenario(estimators=[]), "estimators has 0 entries"),
        (scenario(estimators=["kmv", "mel"]), r"estimators\[1\] = 'mel'.*Did you mean 'mle'"),
        (scenario(estimators=[["kmv"]]), r"estimators\[0\] = \['kmv'\] is not an estimator"),
        (scenario(estimators=["kmv", "kmv"]), "listed twice"),
        (scenario(estimators={"mle": {"fixd": {}}}), "estimators.mle.fixd. Did you mean 'fixed'"),
        (scenario(estimators={"kmv": {"fixed": {"volatility": 0.3}}}), "estimators.kmv.fixed.volatility does not"),
        (scenario(estimators={"mle": {"fixed": {"volatility": -1}}}), "estimators.mle.fixed.volatility = -1"),
        (scenario({"debt": [60, -1]}), r"firm.debt\[1\] = -1"),
        (scenario(estimators_for={"gmb": ["kmv"]}), "estimators_for.gmb.*Did you mean 'gbm'"),
        (scenario(estimators_for={"gbm": ["mle"]}), "lists 'mle', which estimators lacks"),
        (scenario({"rate": 6}), "firm.rate = 6"),
        (scenario({"rate": float("nan")}), "firm.rate = nan"),
        (scenario({"maturity": 1, "initial_maturity": 2}), "both given"),
        (scenario({"initial_maturity": 2}, {"years": [1, 2]}), "initial_maturity = 2 must exceed sample.years = 2"),
        (scenario({"barrier": 100}), "must be below firm.asset"),
        (scenario({"barrier": 50}, models={"kou": KOU}), "firm.barrier needs a gbm model"),
        (scenario({}, {"years": 0.001}), "makes 0 steps"),
        (scenario({}, {"years": 1000, "steps_per_year": 10**6}), "1,000,000,000 steps"),
        (scenario({}, {"steps_per_year": [52, 1]}), "estimators.kmv needs 2 returns"),
        (scenario({"asset": MANY, "debt": MANY}), "limit here is 50,000"),
        (scenario(models={"kou": KOU | {"jump_rate": 1e9}}), "Lower its jump_rate"),
        (scenario(models={"qgaussian": {"q": 1.3, "beta": 20}}), "no price of equity"),
        (scenario(models={"merton_jump": MERTON_JUMP}, default="first_passage"), "no true PD"),
        (scenario(models={"gbm": GBM | {"volatility": -0.3}}), "models.gbm.volatility = -0.3"),
        (scenario({"debt": None}), "firm.debt is missing"),
        (scenario({"asset": None}), "firm.asset is missing"),
        (scenario({"final_asset": 90}), "firm.final_asset are both given"),
        (scenario({"asset": None, "final_asset": 90, "debt_changes": "financing"}), "cannot be combined"),
        (scenario({"asset": None, "final_asset": 90}, models={"heston": CERTAIN_VARIANCE}), "cannot end at another"),
        (scenario(errors=["sprad"]), r"errors\[0\] = 'sprad'"),
        (scenario(assumptions={"kvm": {"maturity": 2}}), "assumptions.kvm.*Did you mean 'kmv'"),
        (scenario(population={}), "population draws nothing"),
        (scenario(population={"volatility": [0.4, 0.2]}), r"population.volatility = \[0.4, 0.2\]: it must be a range"),
        (scenario(population={"leverage": [0.2, 0.4]}), "population.leverage are both given"),
        (scenario({"barrier": 30}, models={"leland_toft": LELAND_TOFT}), "shareholders choose the barrier"),
        (
            scenario({"debt": 400}, models={"leland_toft": LELAND_TOFT}),
            "models.leland_toft.*debt = 400 is out of range",
        ),
        (scenario({"debt": 200}, models={"leland_toft": LELAND_TOFT | {"coupon": 9}}), "defaults at assets of"),
        (scenario(rows=[]), "it must list tables"),
        (scenario(rows=[{"debt": 1}, {"dept": 2}]), r"rows\[1\].dept.*Did you mean 'debt'"),
        (scenario(rows=[{"debt": [1, 2]}]), "it must be one number"),
        (scenario(rows=[{"debt": -1}]), r"rows\[0\]: firm.debt = -1"),
        (scenario(rows=[{"label": "a"}, {"label": "a"}]), "no other row has"),
        (scenario(rows=[{"label": "a"}, {}]), "Label all rows"),
        (scenario(rows=[{"label": "a"}, {"label": "b", "barrier": 120}]), r"rows\[1\] \('b'\): firm.barrier = 120"),
        (scenario(rows=[{}, {"initial_maturity": 2, "years": 3}]), r"rows\[1\]: firm.initial_maturity = 2 must"),
        (scenario(rows=[{}, {"volatility": -1}]), r"rows\[1\]: models.gbm.volatility = -1"),
        (scenario(rows=[{}, {"steps_per_year": 1}]), "gives 1 in row 1"),
        (scenario({"debt": [1, 2]}, rows=[{"debt": 3}]), "also swept by the list firm.debt"),
        (scenario(rows=[{"volatility": 0.2}], population={"volatility": [0.1, 0.2]}), "also drawn"),
    ],
)
def test_bad_input_is_refused_before_a_store_is_made(values, message, tmp_path):
    with pytest.raises(mc.InputError, match=message):
        mc.run(values, tmp_path / "x.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("replication", "labels", "message"),
    [
        (-1, {"debt": 50}, "replication = -1"),
        (1.5, {"debt": 50}, "replication = 1.5"),
        (0, {}, "2 values of debt. Choose one"),
        (0, {"dept": 50}, "Did you mean 'debt'"),
        (0, {"debt": 55}, "debt = 55 is not in the study"),
    ],
)
def test_replay_needs_one_replication_of_one_cell(replication, labels, message):
    with pytest.raises(mc.InputError, match=message):
        mc.replay(scenario({"debt": [50, 60]}), replication, **labels)


def test_replay_refuses_other_studies_and_absent_stores(tmp_path):
    with pytest.raises(mc.InputError, match="no replications to replay"):
        mc.replay("default-probability", 0)
    with pytest.raises(mc.InputError, match="no store"):
        mc.replay(tmp_path / "absent.zarr", 0)
