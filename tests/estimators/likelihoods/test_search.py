"""The search's short cuts: the sketch of a window, and the jump to a law's machine code."""

import dataclasses

import numpy as np
import pytest

from mcengine.estimators.base import Options
from mcengine.estimators.driver import estimate
from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.barrier.estimator import BARRIER
from mcengine.estimators.likelihoods.barrier.law import barrier_law
from mcengine.estimators.likelihoods.cev.estimator import FAMILY as CEV
from mcengine.estimators.likelihoods.fitting import estimator_for
from mcengine.estimators.likelihoods.jumps.estimator import KOU, MERTON_JUMP
from mcengine.estimators.likelihoods.search import calling, sketch
from mcengine.estimators.likelihoods.surface import law_inputs
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status
from tests.estimators.likelihoods.firms import TRUTHS, fit, kou, merton

DAYS = np.arange(250)
MATURITIES = {
    "one": np.ones(250),
    "running down": 2 - DAYS / 250,
    "two": np.where(DAYS < 100, 1.0, 3.0),
    "rolled over": 1.25 - DAYS % 63 / 250,
}


def sketch_of(log_price, maturity):
    inputs = np.zeros((w.INPUTS, len(log_price)))
    inputs[w.LOG_PRICE], inputs[w.MATURITY] = log_price, maturity
    size, days, weights = (
        part[0] for part in sketch.sketches_of(inputs, np.array([0, len(log_price)]), np.array([True]))
    )
    return size, days, weights[:, : len(log_price)]


@pytest.mark.parametrize("maturity", MATURITIES.values(), ids=MATURITIES)
def test_a_sketch_recovers_a_smooth_function_of_price_and_maturity(maturity):
    log_price = np.random.default_rng(0).normal(0, 0.04, 250).cumsum()
    size, days, weights = sketch_of(log_price, maturity)
    smooth = np.log1p(np.exp(log_price)) / np.sqrt(maturity)
    np.testing.assert_allclose(smooth[days] @ weights, smooth, rtol=0, atol=1e-7)
    assert days[size - 1] == 249
    assert np.abs(weights).sum(axis=0).max() < 50


def test_a_sketch_takes_each_stale_price_once():
    log_price = np.tile([0.0, 0.1, -0.3], 20)
    size, days, weights = sketch_of(log_price, 1.0)
    assert size == 3
    np.testing.assert_allclose(np.exp(log_price[days]) @ weights, np.exp(log_price), rtol=1e-14)


def test_terms_are_steady_only_with_one_debt_and_one_rate():
    equity, later = np.tile(40 + np.sin(DAYS), (4, 1)), DAYS > 200
    debt, rate = np.full((4, 250), 60.0), np.full((4, 250), 0.04)
    debt[1, later], rate[2, later] = 60.01, 0.0401
    inputs = law_inputs(Sample(equity, debt, rate, MATURITIES["running down"], 1 / 250))[0]
    assert sketch.has_steady_terms(inputs, 250 * np.arange(5)).tolist() == [True, False, False, True]


FIRMS = {
    "a bank": TRUTHS["kou, a bank"],
    "a maturity that runs down": TRUTHS["merton, frequent small jumps"],
    # No polynomial follows these prices, so the search has to notice and price every day.
    "at the money until the eve of maturity": merton(50, -0.005, 0.03, 0.15, debt=100, maturity=-0.004),
    "a slight diffusion near maturity": kou(20, 0.4, 30, 20, 0.03, debt=95, maturity=-0.02),
    "a barrier": TRUTHS["barrier above the debt"],
    "an elasticity": TRUTHS["elasticity -2"],
}
FAMILIES = {"mle_kou": KOU, "mle_merton_jump": MERTON_JUMP, "mle_barrier": BARRIER, "mle_cev": CEV}


@pytest.mark.parametrize("truth", FIRMS.values(), ids=FIRMS)
def test_the_sketch_changes_neither_the_peak_nor_its_errors(truth):
    names, sample = find_estimator(truth.estimator).parameters, truth.sample(4, 252, seed=2)
    family = dataclasses.replace(FAMILIES[truth.estimator], sketched="never")
    given, model = tuple(truth.given), find_estimator(truth.estimator).model
    plain = estimator_for(family, truth.estimator, names[2:], given, model=model)
    found, expected = fit(truth.estimator, sample), estimate(plain, sample, Options())
    np.testing.assert_allclose(found["log_likelihood"], expected["log_likelihood"], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(found["status"], expected["status"])
    sound = expected["status"] == Status.OK
    assert sound.any()
    for name in names:
        errors = expected[f"{name}_se"][sound]
        assert (np.abs(found[name] - expected[name])[sound] < 1e-4 * errors).all()
        np.testing.assert_allclose(found[f"{name}_se"][sound], errors, rtol=2e-3)


@pytest.fixture
def changed_numba(monkeypatch):
    """Give it the name of the function that meets numba's changed internals."""

    def fail(*arguments):
        raise AttributeError("numba has changed")

    def change(name):
        monkeypatch.setattr(calling, name, fail)
        calling.handle_of.cache_clear()

    yield change
    calling.handle_of.cache_clear()


def test_a_law_is_reached_by_its_address():
    assert isinstance(calling.handle_of(barrier_law), int)


@pytest.mark.parametrize("name", ["_address_of", "_try_jump"])
def test_fits_go_on_where_numbas_internals_have_changed(changed_numba, name):
    sample = TRUTHS["barrier above the debt"].sample(2, 252)
    expected = fit("mle_barrier", sample)
    changed_numba(name)
    found = fit("mle_barrier", sample)
    assert not isinstance(calling.handle_of(barrier_law), int)
    for key in ("log_likelihood", "barrier", "volatility", "asset"):
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-7)
