"""The estimators find the parameters of simulated firms. With `-m slow -s`, this prints the tables of the docs."""

import numpy as np
import pytest
from scipy import stats

from mcengine.estimators.status import Status, failed
from tests.estimators.likelihoods.firms import NAMES, TRUTHS, barrier, fit

# Survivors of a bank's barrier drift far above it, where it no longer shows in their equity.
IDENTIFIED = [label for label in TRUTHS if label != "barrier of a bank"]


def coverage(found, name, truth):
    given = np.isfinite(found[f"{name}_se"])
    return np.mean(((found[f"{name}_low"] <= truth) & (truth <= found[f"{name}_high"]))[given]), given.mean()


def ends_at_an_optimum(truth, count):
    sample = truth.sample(count, 252, seed=1)
    found, at_truth = (fit(truth.estimator, sample, fixed=truth.given | more) for more in ({}, truth.parameters))
    assert not failed(found["status"]).any()
    assert (found["log_likelihood"] > at_truth["log_likelihood"]).all()
    assert (found["log_likelihood"] > fit("mle", sample)["log_likelihood"] - 1e-8).all()
    return found, 2 * (found["log_likelihood"] - at_truth["log_likelihood"])


@pytest.mark.parametrize("label", TRUTHS)
def test_a_year_is_fitted_above_the_truth_and_above_gbm_but_not_far_above(label):
    _, ratio = ends_at_an_optimum(TRUTHS[label], 12)
    assert ratio.mean() < 2 * len(TRUTHS[label].parameters)


@pytest.mark.parametrize(
    ("label", "count", "years"),
    [
        ("barrier above the debt", 60, 5),
        ("elasticity -2", 30, 10),
        ("kou, a bank", 12, 5),
        ("merton, frequent small jumps", 20, 5),
    ],
)
def test_errors_are_as_large_as_the_standard_errors_say(label, count, years):
    truth = TRUTHS[label]
    found = fit(truth.estimator, truth.sample(count, 252 * years, seed=2), fixed=truth.given)
    assert np.mean(found["status"] == Status.OK) > 0.9
    for name, value in truth.parameters.items():
        scores = ((found[name] - value) / found[f"{name}_se"])[found["status"] == Status.OK]
        assert 0.001 < stats.chi2.cdf(np.sum(scores**2), len(scores)) < 0.999, name


@pytest.mark.slow
@pytest.mark.parametrize("label", TRUTHS)
def test_two_hundred_single_years(label):
    found, _ = ends_at_an_optimum(TRUTHS[label], 200)
    print(f"\n{label}: ok, at a bound, not identified {np.bincount(found['status'], minlength=3)}")


@pytest.mark.slow
@pytest.mark.parametrize("label", IDENTIFIED)
def test_two_hundred_decades(label):
    truth = TRUTHS[label]
    sample, assets = truth.firms(200, 2520, seed=3)
    short, long = (fit(truth.estimator, one, fixed=truth.given) for one in (truth.sample(200, 630, seed=4), sample))
    assert not failed(long["status"]).any()
    rows = {}
    for name, value in truth.parameters.items():
        errors = [np.median(np.abs(found[name] - value)) for found in (short, long)]
        rows[name] = (value, np.median(long[name]), errors[0] / errors[1], *coverage(long, name, value))
    print(f"\n{label}: truth, median, fall of the error from 2.5 to 10 years, coverage, share with an interval")
    print("\n".join(f"  {name:16}" + "".join(f"{one:9.3f}" for one in row) for name, row in rows.items()))
    print(f"  coverage of the assets {coverage(long, 'asset', assets[:, -1])[0]:.3f}")
    assert all(row[2] > 1.4 and 0.9 <= row[3] <= 0.99 for row in rows.values())


def rejections(name, count, returns=252, step=1 / 252, **firm):
    found = fit(name, barrier(0, 0.3, **firm).sample(count, returns, seed=5, step=step))
    assert failed(found["status"]).mean() < 0.01
    return int(np.sum(found["likelihood_ratio_p"] < 0.05))


@pytest.mark.parametrize(("name", "count"), list(zip(NAMES, (400, 200, 60, 60), strict=True)))
def test_gbm_is_seldom_rejected_when_it_holds(name, count):
    assert rejections(name, count, 126) <= stats.binom.ppf(0.999, count, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_size_of_the_test(name):
    designs = [{"debt": 30}, {"debt": 70}, {"debt": 100}, {"debt": 70, "returns": 60}]
    designs += [{"debt": 70, "returns": 120, "step": 1 / 12}]
    sizes = [rejections(name, 500, **design) / 500 for design in designs]
    print(f"\n{name}: rejected at 5% {sizes}")
    assert max(sizes) < (0.11 if name == "mle_cev" else 0.07)  # CEV's chi-square is only asymptotic
