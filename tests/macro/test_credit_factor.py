import numpy as np
import pytest
from scipy import signal, stats

from mcengine.macro import credit_factor
from mcengine.macro.credit_factor import CreditLink, Standardisation, factor_of_book
from mcengine.macro.least_squares import first_redundant, stray_periods, with_constant

SLOPES, DEVIATION = np.array([-0.2, 0.1]), 0.25


def simulated(random, periods, persistence):
    noise = random.normal(size=(periods + 100, 3))
    drivers = np.column_stack([signal.lfilter([0.8], [1, -0.6], noise[:, 0]), noise[:, 1]])
    factor = signal.lfilter([1], [1, -persistence], 0.05 + drivers @ SLOPES + DEVIATION * noise[:, 2])
    return factor[100:], drivers[100:]


def test_the_fit_is_least_squares_and_recovers_its_coefficients():
    factor, drivers = simulated(np.random.default_rng(1), 2000, 0.8)
    link = CreditLink(factor, drivers, np.arange(1, 2000))
    design = np.column_stack([np.ones(1999), drivers[1:], factor[:-1]])
    coefficients, squares = np.linalg.lstsq(design, factor[1:])[:2]
    np.testing.assert_allclose(link.coefficients, coefficients, rtol=1e-9)
    np.testing.assert_allclose(link.standard_errors**2, np.diag(np.linalg.inv(design.T @ design)) * squares / 1995)
    assert link.r_squared == pytest.approx(np.corrcoef(design @ coefficients, factor[1:])[0, 1] ** 2)
    assert (abs(link.coefficients - [0.05, *SLOPES, 0.8]) < 3 * link.standard_errors).all()
    assert link.deviation == pytest.approx(DEVIATION, rel=0.04)


def test_a_long_history_projects_as_the_true_equation_does():
    factor, drivers = simulated(np.random.default_rng(2), 4000, 0.8)
    path = CreditLink(factor, drivers, np.arange(1, 4000)).project(1.0, np.tile([1.0, -1.0], (6, 1)))
    steps = np.arange(1, 7)
    np.testing.assert_allclose(path.mean, 0.8**steps - 0.25 * (1 - 0.8**steps) / 0.2, atol=0.05)
    np.testing.assert_allclose(path.variance, DEVIATION**2 * (1 - 0.64**steps) / 0.36, rtol=0.06)


@pytest.mark.parametrize(("periods", "persistence"), [(40, 0.6), (80, 0.9)])
def test_the_band_covers_90_percent_and_would_not_without_the_coefficients_errors(periods, persistence, monkeypatch):
    monkeypatch.setattr(credit_factor, "_NODES", 150)
    random, covered, naive = np.random.default_rng(periods), [], []
    for _ in range(400):
        factor, drivers = simulated(random, periods + 10, persistence)
        link, later = CreditLink(factor, drivers, np.arange(1, periods + 1)), factor[periods + 1 :]
        path = link.project(factor[periods], drivers[periods + 1 :])
        covered.append((path.quantile(0.05) < later) & (later < path.quantile(0.95)))
        shocks = link.deviation * np.sqrt(np.cumsum(link.persistence ** (2 * np.arange(9))))
        naive.append(abs(later - path.mean) < 1.645 * shocks)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)
    assert np.mean(naive) < np.mean(covered) - 0.025


def test_the_recursion_has_the_law_of_the_path():
    factor, drivers = simulated(np.random.default_rng(3), 60, 0.8)
    link = CreditLink(factor, drivers, np.arange(1, 60))
    path = link.project(0.7, np.tile([2.0, -1.0], (8, 1)))
    shift, deviation = link.as_recursion(path)
    np.testing.assert_allclose(signal.lfilter([1], [1, -link.persistence], shift), path.mean)
    np.testing.assert_allclose(signal.lfilter([1], [1, -(link.persistence**2)], deviation**2), path.variance)


def test_an_explosive_history_is_held_below_a_persistence_of_1():
    random = np.random.default_rng(4)
    factor = 1.05 ** np.arange(50) + 0.01 * random.normal(size=50)
    link = CreditLink(factor, random.normal(size=(50, 1)), np.arange(1, 50))
    assert link.free_persistence > 1 > link.persistence


def test_vasiceks_rates_give_back_their_factor_and_correlation():
    factor = np.random.default_rng(5).normal(size=200)
    factor = (factor - factor.mean()) / factor.std(ddof=1)
    rates = stats.norm.cdf((stats.norm.ppf(0.02) - 0.15**0.5 * factor) / 0.85**0.5)
    scale = Standardisation.of(rates)
    np.testing.assert_allclose(scale.factor(rates), factor, atol=1e-10)
    assert scale.asset_correlation == pytest.approx(0.15)


def test_the_factor_of_a_book_gives_its_pds():
    one = np.ones(3)
    expected = stats.norm.ppf(0.01) * (1 - 0.8**0.5) / 0.2**0.5
    assert factor_of_book(0.01 * one, 0.2**0.5 * one, one) == pytest.approx(expected)
    assert factor_of_book(0.01 * one, 0 * one, one) == factor_of_book(0 * one, 0.4 * one, one) == 0


@pytest.mark.parametrize(("response", "strays"), [(0.0, [30, 31]), (1.0, []), (3.0, [])])
def test_a_far_driver_is_a_stray_only_where_the_response_falls_short(response, strays):
    random = np.random.default_rng(6)
    driver = random.normal(size=100)
    driver[30:32] = 40, -18
    effect = np.where(abs(driver) > 10, response, 1) * driver
    found = stray_periods(driver[:, None], np.ones((100, 1)), effect + 0.5 * random.normal(size=100))
    assert np.flatnonzero(found).tolist() == strays


def test_a_driver_that_marks_one_period_is_no_stray():
    marker = np.eye(60)[:, 7:8]
    assert not stray_periods(marker, np.ones((60, 1)), np.random.default_rng(7).normal(size=60)).any()


def test_a_driver_that_follows_from_others_is_found():
    drivers = np.random.default_rng(8).normal(size=(30, 2))
    assert first_redundant(with_constant(drivers)) is None
    assert first_redundant(with_constant(np.column_stack([drivers, 3 + drivers @ [1, -2]]))) == 3
