"""Each likelihood against slow independent versions, and against Duan's."""

import numpy as np
import pytest

from mcengine.estimators.driver import asset_series
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status
from tests.estimators.likelihoods import oracles
from tests.estimators.likelihoods.firms import NAMES, TRUTHS, barrier, cev, fit, kou, merton
from tests.estimators.oracles import firm

NESTED = {
    "mle_barrier": {"barrier": 0.0},
    "mle_cev": {"elasticity": 1.0},
    "mle_kou": {"jump_rate": 0.0},
    "mle_merton_jump": {"jump_rate": 0.0},
}


def compare(name, values, sample, formulas, tolerance):
    found = fit(name, sample, fixed=values)
    assets = asset_series(find_estimator(name), sample, found)[0]
    expected, expected_assets = oracles.log_likelihood(formulas(name, values), values, sample.series(0), assets)
    assert found["status"] == Status.OK
    assert found["log_likelihood"][0] == pytest.approx(expected, abs=tolerance, rel=1e-11)
    np.testing.assert_allclose(assets, expected_assets, rtol=1e-10)


@pytest.mark.parametrize("label", TRUTHS)
def test_dated_terms_and_uneven_gaps_agree_with_the_textbook(label):
    truth, (data, step) = TRUTHS[label], firm(days=70)
    equity = truth.sample(1, 69, step=step).equity
    debt = truth.debt * (1 + 0.002 * (np.arange(70) // 25))
    sample = Sample(equity, debt, truth.rate + (data["rate"] - 0.03) / 10, data["maturity"], step)
    compare(truth.estimator, truth.parameters | truth.given, sample, oracles.textbook, 1e-6)


EDGES = {
    "a barrier just below the assets": barrier(97, debt=20),
    "a barrier and a rate below zero": barrier(60, 0.1, debt=95, rate=-0.02),
    "a barrier far out of the money": barrier(50, 0.1, debt=250, maturity=-0.3),
    "elasticity next to 1": cev(1 - 1e-7, debt=120),
    "elasticity 0.999": cev(0.999),
    "a small Bessel argument": cev(-4, 0.5, debt=90, maturity=5),
    "far out of the money, absorbing": cev(-1, 0.2, debt=200),
    "far out of the money, exploding": cev(2.5, 0.3, debt=400, maturity=0.2),
    "thousands of jumps to maturity": kou(240, 0.5, 60, 50, maturity=20),
    "jumps far smaller than a day's move": kou(200, 0.4, 900, 700, 0.4),
    "only jumps down, far out of the money": kou(5, 0, 10, 8, 0.1, debt=300),
    "only jumps up, far out of the money": kou(0.1, 1, 25, 8, 0.1, debt=300, maturity=-0.05),
    "the largest jumps": kou(1, 0.5, 2, 2, 0.03, debt=95),
    "jumps of one size": merton(30, -0.05, 0, 0.05, debt=95),
    "rare jumps, far out of the money": merton(0.05, 0.1, 0.2, 0.1, debt=900),
    "next to no debt": merton(3, -0.1, 0.1, debt=1e-9),
    "a sliver of equity": merton(60, 0, 1e-4, 1e-3, 0, debt=104.2),
}


@pytest.mark.parametrize("step", [1 / 252, 1 / 12])
@pytest.mark.parametrize("label", EDGES)
def test_edges_agree_with_the_closed_forms(label, step):
    truth = EDGES[label]
    compare(truth.estimator, truth.parameters | truth.given, truth.sample(1, 32, step=step), oracles.closed_forms, 1e-7)


@pytest.mark.parametrize("truth", [kou(3, 0, 25, 10, 0.05, debt=10), merton(3, -0.01, 0.01, 0.05, debt=10)])
@pytest.mark.parametrize("factor", [0.5, 1.3])
def test_a_move_whose_density_underflows_keeps_its_log(truth, factor):
    sample = truth.sample(1, 40)
    sample = sample.replace(equity=sample.equity * np.where(np.arange(41) > 20, factor, 1))
    compare(truth.estimator, truth.parameters, sample, oracles.closed_forms, 1e-7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("debt", [0.0, 80.0, 200.0])
@pytest.mark.parametrize("fixed", [{}, {"drift": 0.1}, {"volatility": 0.25}])
def test_each_reduces_to_duans(name, debt, fixed):
    data, step = firm(debt=max(debt, 1), rows=(2,))
    sample = Sample(**data | {"debt": data["debt"] * (debt > 0)}, step=step)
    found, duan = fit(name, sample, fixed=fixed | NESTED[name]), fit("mle", sample, fixed=fixed)
    np.testing.assert_allclose(found["log_likelihood"], duan["log_likelihood"], rtol=0, atol=1e-8)
    for key in ("volatility", "drift", "asset", "pd", "distance_to_default", "spread"):
        np.testing.assert_allclose(found[key], duan[key], rtol=1e-4, atol=1e-6, err_msg=key)
    for key in ("volatility_se", "drift_se", "asset_se", "asset_low", "pd_se"):
        np.testing.assert_allclose(found[key], duan[key], rtol=2e-3, atol=1e-6, err_msg=key)
    assert (found["likelihood_ratio_p"] > 0.999).all()


@pytest.mark.parametrize(
    "label", ["barrier above the debt", "elasticity -2", "kou, frequent small jumps", "merton, frequent small jumps"]
)
def test_the_peak_and_its_curvature_are_those_of_the_textbook_likelihood(label):
    truth = TRUTHS[label]
    name, sample = truth.estimator, truth.sample(1, 200, seed=8, step=1 / 200)
    found = fit(name, sample)
    assert found["status"] == Status.OK
    names, assets = list(truth.parameters), asset_series(find_estimator(name), sample, found)[0]
    peak, errors = (np.array([found[key + suffix][0] for key in names]) for suffix in ("", "_se"))

    def height(shift):
        values = dict(zip(names, peak + 0.01 * shift * errors, strict=True))
        return fit(name, sample, fixed=values)["log_likelihood"][0]

    values = {key: found[key][0] for key in find_estimator(name).fixable}
    expected = oracles.log_likelihood(oracles.textbook(name, values), values, sample.series(0), assets)[0]
    assert found["log_likelihood"] == pytest.approx(expected, abs=1e-6)
    axes = np.eye(len(names))
    assert max(abs(height(axis) - height(-axis)) / 0.02 for axis in axes) < 2e-3
    bends = [[height(a + b) + height(-a - b) - height(a - b) - height(b - a) for a in axes] for b in axes]
    np.testing.assert_allclose(np.diag(np.linalg.inv(-np.array(bends) / 4e-4)), 1, rtol=0.01)
    assert found["aic"] == pytest.approx(2 * len(names) - 2 * expected)
    assert found["bic"] == pytest.approx(np.log(200) * len(names) - 2 * expected)
    assert found["likelihood_ratio"] == pytest.approx(2 * (expected - fit("mle", sample)["log_likelihood"]), abs=1e-5)
