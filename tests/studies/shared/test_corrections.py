import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.studies.registry import study_from
from tests.estimators.inference.test_corrections import PLAIN, equities

BOOTSTRAP = {"kind": "kmv", "correction": "bootstrap", "resamples": 999}
BIAS = {
    "study": "estimator_bias",
    "replications": 20,
    "firm": {"asset": 100, **PLAIN},
    "models": {"gbm": {"drift": 0.1, "volatility": 0.3}},
}
EQUITY = pd.DataFrame(equities(3, 130).T, pd.bdate_range("2024-01-01", periods=130), list("ABC")).rename_axis("date")
CALIBRATION = {"study": "calibration", "equity": EQUITY, "window": 40, **PLAIN}


def drawing(equity, random):
    return {"volatility": random.uniform(0.2, 0.4)}


def run(base, **keys):
    return mc.run(base | keys, threads=1)


def stage(base, **keys):
    return next(study_from(base | keys).stages({}))


def test_replications_repeat_in_any_blocks():
    one, other = (run(BIAS, estimators=[BOOTSTRAP, drawing], block_scale=scale) for scale in (1, 4))
    xr.testing.assert_allclose(one.volatility_hat, other.volatility_hat, rtol=1e-12)
    assert (one.volatility_hat.sel(statistic="std") > 0.005).all()


def test_blocks_shrink_with_the_resamples():
    few, many = (stage(BIAS, estimators=[BOOTSTRAP | {"resamples": count}]) for count in (40, 640))
    assert few.split["replication"] == 16 * many.split["replication"]
    assert stage(CALIBRATION, estimators=[BOOTSTRAP | {"resamples": 100_000}]).split["fit"] == 1


def test_a_calibration_draws_by_firm_and_date():
    keys = {"estimators": [BOOTSTRAP, drawing], "seed": 4}
    whole = run(CALIBRATION, **keys)
    part = run(CALIBRATION, **keys, equity=EQUITY[["C"]].iloc[30:])
    xr.testing.assert_equal(part.volatility, whole.volatility.sel(firm=["C"], date=part.date))
    assert len(np.unique(whole.volatility)) == whole.volatility.size
    assert (run(CALIBRATION, **keys | {"seed": 5}).volatility != whole.volatility).all()
    assert not whole.attrs["warnings"]


def test_a_calibration_agrees_with_fit():
    table = {"correction": "jackknife", "level": 0.9, "covariance": True}
    stored = run(CALIBRATION, estimators=[{"kind": "mle", **table}]).isel(estimator=0, date=-1)
    found = mc.fit(EQUITY.iloc[-41:], **PLAIN, estimator="mle", **table)
    np.testing.assert_allclose(stored.pd_high, found.pd_high)
    np.testing.assert_allclose(stored.drift_and_volatility_covariance, found.covariance[:, 0, 1])
    assert "90%" in stored.pd_high.long_name


@pytest.mark.parametrize(
    ("base", "text"),
    [
        (BIAS | {"sample": {"years": 4 / 252}}, "sample.years = .* gives 4"),
        (CALIBRATION | {"window": 4}, "window is 4"),
    ],
)
def test_too_short_a_series_is_refused(base, text):
    with pytest.raises(mc.InputError, match=f'estimators.kmv.correction = "bootstrap" needs 5 returns.*{text}'):
        run(base, estimators=[BOOTSTRAP])


@pytest.mark.parametrize("base", [BIAS | {"sample": {"years": 0.1}}, CALIBRATION])
def test_failed_resamples_are_shown(base):
    def fussy(equity, random):
        return {"volatility": 0.3 if random.uniform() < 0.9 else np.nan}

    with pytest.warns(mc.ResultWarning) as said:
        result = run(base, estimators=[{"kind": fussy, "correction": "bootstrap", "resamples": 40}])
    assert any("resamples of the bootstrap failed" in str(one.message) for one in said)
    assert result.failed_resamples.mean() == pytest.approx(4, abs=1.5)


def test_only_a_function_that_can_return_a_likelihood_has_room_for_it():
    """So the stores of other functions keep their layout."""

    def plain(equity):
        return {"volatility": 0.3}

    def scored(equity):
        return {"volatility": 0.3, "log_likelihood": 1.0}

    assert "log_likelihood" not in stage(CALIBRATION, estimators=[plain]).variables
    assert (run(CALIBRATION, estimators=[scored]).log_likelihood == 1).all()


def test_a_users_estimator_is_judged_on_noise_and_on_its_interval():
    def own(equity):
        return {"volatility": 0.3, "trading_noise": 0.015, "volatility_low": 0.2, "volatility_high": 0.5}

    own.parameters = ["trading_noise"]
    result = run(BIAS, estimators=[own], sample={"trading_noise": 0.01})
    assert result.trading_noise_hat.sel(statistic="bias").item() == pytest.approx(0.005)
    assert result.volatility_hat.sel(statistic="coverage").item() == 1


@pytest.mark.parametrize("base", [BIAS, CALIBRATION])
@pytest.mark.parametrize(("kind", "is_revised"), [("mle_kou", True), ("mle_cev", True), ("mle", False)])
def test_first_passage_fits_of_kou_and_cev_have_their_own_revision(base, kind, is_revised):
    keys = {stage(base, estimators=[kind], default=rule).key for rule in ("maturity", "first_passage")}
    assert len(keys) == 1 + is_revised
