import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from mcengine import CEV, GBM, Kou, QGaussian, ResultWarning
from tests.models.assets.cases import everyday, one_by_one, wild
from tests.models.assets.oracles import cev_first_passage, kou_first_passage

# Debt, barrier and its growth: Black and Cox's cases of a barrier below, at and above the debt.
BARRIERS = [(70, 70, 0), (90, 60, 0.03), (50, 70, -0.04), (70, 65, 0.1), (130, 80, 0)]


def passage(model, debt, horizon, barrier=None, growth=0):
    return model.default_probability(100, debt, horizon, "first_passage", barrier=barrier, barrier_growth=growth)


def by_hitting_time(mean, volatility, debt, horizon, barrier, growth):
    """Ending too low, and the inverse Gaussian time of touching times the chance of recovering from there."""
    level, distance = max(debt, barrier * np.exp(growth * horizon)), np.log(100 / barrier)

    def recovers(time):
        touch = mp.npdf(distance + (mean - growth) * time, 0, volatility * mp.sqrt(time)) * distance / time
        left = horizon - time
        return touch * mp.ncdf((np.log(barrier / level) + growth * time + mean * left) / (volatility * mp.sqrt(left)))

    ends_low = stats.norm.cdf(np.log(level / 100), mean * horizon, volatility * np.sqrt(horizon))
    return ends_low + integrate.quad(recovers, 0, horizon, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize(("debt", "barrier", "growth"), [*BARRIERS, (3, 2, 0.05)])
def test_black_cox(debt, barrier, growth):
    expected = by_hitting_time(0.08 - 0.02 - 0.25**2 / 2, 0.25, debt, 2, barrier, growth)
    assert passage(everyday("gbm", payout=0.02), debt, 2, barrier, growth) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("q", [1.02, 1.4, 2.8])
@pytest.mark.parametrize(("debt", "barrier", "growth"), [*BARRIERS, (5, 5, 0.5), (70, 70, -1)])
def test_katz_is_black_cox_averaged_over_the_precision(q, debt, barrier, growth):
    log_precision = np.arange(-700, 9, 0.05)
    weights = np.exp(stats.loggamma.logpdf(log_precision - np.log((q - 1) * 40), (3 - q) / (2 * (q - 1)))) * 0.05
    # Below this precision the firm is as good as certain to touch the barrier.
    volatility = np.exp(-np.maximum(log_precision, -70) / 2)
    mean = -growth
    distance, level = np.log(100 / barrier), np.log(max(debt * np.exp(-2 * growth), barrier) / 100)
    deviation = volatility * np.sqrt(2)
    mirrored = stats.norm.logcdf((2 * mean - 2 * distance - level) / deviation) - 2 * mean * distance / volatility**2
    expected = weights @ (stats.norm.cdf((level - 2 * mean) / deviation) + np.exp(mirrored))
    assert passage(QGaussian(q=q, beta=40), debt, 2, barrier, growth) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("debt", "barrier", "growth"), [*BARRIERS, (1, 1, 1.5)])
def test_katz_at_one_is_black_cox(debt, barrier, growth):
    expected = passage(GBM(drift=0.25**2 / 2, volatility=0.25), debt, 2, barrier, growth)
    assert passage(QGaussian(q=1, beta=16), debt, 2, barrier, growth) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("changes", "barrier", "horizon", "growth"),
    [
        ({}, 0.07, 1, 0),
        ({}, 0.01, 1, 0),
        ({}, 70, 1 / 253, 0),
        ({}, 99.999, 100, 0),
        ({"payout": 0.03}, 60, 5, 0.04),
        ({"jump_rate": 200, "up_decay": 80, "down_decay": 60}, 1, 1, 0),
        ({"up_probability": 0, "volatility": 2}, 1e-6, 0.5, 0),
        ({"up_probability": 1 - 1e-9}, 10, 1, 0),
        ({"drift": -0.09, "volatility": 0.0358, "jump_rate": 1.45e-22, "down_decay": 7.58}, 42.7, 2.49, 0),
        ({"drift": -0.27, "volatility": 0.02, "jump_rate": 0.02, "down_decay": 32}, 92, 0.126, 0),
    ],
)
def test_kou_wang(changes, barrier, horizon, growth):
    model = everyday("kou", **changes)
    expected = float(kou_first_passage(model, 100, barrier, horizon, growth))
    assert passage(model, 0, horizon, barrier, growth) == pytest.approx(expected, rel=1e-8, abs=0)


def test_kou_and_wangs_published_passage():
    # Theirs is a rise of 0.3 with an uncompensated log drift of 0.1; mirrored, it is a fall.
    jumps = {"jump_rate": 3, "up_probability": 0.5, "up_decay": 100 / 3, "down_decay": 50}
    drift = -0.1 + 0.02 + 3 * (0.5 / (100 / 3 - 1) - 0.5 / 51)
    assert passage(Kou(drift=drift, volatility=0.2, **jumps), 100 * np.exp(-0.3), 1) == pytest.approx(
        0.25584304, abs=5e-9
    )


def test_kou_with_debt_above_the_barrier_against_bridged_paths():
    model, rng, paths = everyday("kou", down_decay=4), np.random.default_rng(1), 400_000
    mean = 0.08 - 0.03 - 0.25**2 / 2 - 3 * (0.3 / 24 - 0.7 / 5)
    x, left, alive = np.full(paths, np.log(100 / 70)), np.full(paths, 2.0), np.ones(paths)
    while left.any():
        step = np.minimum(rng.exponential(1 / 3, paths), left)
        end = x + mean * step + 0.25 * np.sqrt(step) * rng.standard_normal(paths)
        alive *= -np.expm1(-2 * x.clip(0) * end.clip(0) / (0.25**2 * np.maximum(step, 1e-200)))
        left -= step
        x = end + (left > 0) * rng.exponential(size=paths) * np.where(rng.random(paths) < 0.3, 1 / 25, -1 / 4)
    defaulted = 1 - alive * (x + 0.06 > np.log(110 / 70))
    assert abs(passage(model, 110, 2, 70, 0.03) - defaulted.mean()) < 3 * stats.sem(defaulted)


def test_kou_without_jumps_is_black_cox_on_wild_parameters():
    plain, debt, horizon = wild("gbm", 3, 300)
    kou = everyday("kou", drift=plain.drift, volatility=plain.volatility, jump_rate=0)
    barrier, growth = np.minimum(debt, 1e4 / debt) * np.resize([1, 0.99], 300), np.resize([0, 0.05, -0.05], 300)
    value, expected = (passage(model, debt, horizon, barrier, growth) for model in (kou, plain))
    np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-60)


@pytest.mark.parametrize(
    ("elasticity", "drift", "volatility", "barrier", "horizon"),
    [
        (-1, 0.08, 0.25, 70, 5),
        (-3.3, 0.05, 0.3, 1, 2),
        (-4, 0.3, 0.2, 90, 30),
        (0.1, 0.08, 0.1, 20, 1),
        (0.6, 0.03, 0.8, 1e-4, 5),
        (0.7, 0.3, 0.05, 99, 20),
        (0.8, 0, 0.25, 10, 1),
        (1.3, -0.1, 2, 0.1, 10),
        (2, 0.08, 0.25, 70, 1),
        (3, 0.1, 0.6, 50, 30),
    ],
)
def test_cev_against_the_whittaker_transform(elasticity, drift, volatility, barrier, horizon):
    model = CEV(drift=drift, volatility=volatility, elasticity=elasticity)
    expected = float(cev_first_passage(model, barrier / 100, horizon))
    assert passage(model, barrier, horizon) == pytest.approx(expected, rel=1e-6, abs=0)


def test_cev_with_a_barrier_that_grows_with_the_assets_is_driftless_on_another_clock():
    clock = -np.expm1(-2 * 0.7 * 0.1 * 5) / (2 * 0.7 * 0.1)
    expected = float(cev_first_passage(CEV(drift=0, volatility=0.25, elasticity=0.3), 0.6, clock))
    model = CEV(drift=0.13, payout=0.03, volatility=0.25, elasticity=0.3)
    assert passage(model, 0, 5, 60, 0.1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("debt", "barrier", "growth"), [*BARRIERS, (2, 2, 0)])
def test_cev_at_elasticity_one_is_black_cox(debt, barrier, growth):
    expected = passage(everyday("gbm"), debt, 2, barrier, growth)
    assert passage(everyday("cev", elasticity=1), debt, 2, barrier, growth) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("drift", "volatility", "debt", "horizon", "barrier", "growth"),
    [
        (-0.29, 0.0134, 37.2, 2.55, 33.7, 0.05),
        (-0.296, 0.00508, 0.4064, 17.9, 0.4064, 0),
        (-0.396, 0.0116, 0.001236, 28.5, 0.001235, 0),
        (-0.388, 0.113, 0, 26.9, 5.727e-6, 0),
    ],
)
def test_cev_under_a_strong_drift_towards_the_barrier_is_black_cox(drift, volatility, debt, horizon, barrier, growth):
    firm, given = (debt, horizon, barrier, growth), {"drift": drift, "volatility": volatility}
    assert passage(CEV(**given, elasticity=1), *firm) == pytest.approx(passage(GBM(**given), *firm), rel=2e-6, abs=0)


def test_cev_under_a_strong_drift_towards_the_barrier_against_the_whittaker_transform():
    model = CEV(drift=-0.324, volatility=0.481, elasticity=2.8)
    expected = float(cev_first_passage(model, 0.077, 4.69, degree=80))
    assert passage(model, 7.7, 4.69) == pytest.approx(expected, rel=1e-6, abs=0)


def test_cev_gives_nan_and_says_so_when_its_grid_is_too_coarse(monkeypatch):
    monkeypatch.setattr("mcengine.models.assets.cev.first_passage._GRIDS", (8, 16))
    with pytest.warns(ResultWarning, match="no four good digits"):
        assert np.isnan(passage(everyday("cev"), 70, 1))


@pytest.mark.slow
def test_cev_on_wild_parameters_lies_between_the_maturity_pd_and_one():
    for model, debt, horizon in one_by_one(*wild("cev", 4, 150)):
        assert model.default_probability(100, debt, horizon) <= passage(model, debt, horizon) <= 1


@pytest.mark.parametrize(("debt", "barrier"), [(70, 60), (70, 90), (0, 50), (300, 99)])
@pytest.mark.parametrize(("rate", "payout"), [(0.05, 0), (-0.01, 0.04)])
def test_down_and_out_call_by_quadrature(debt, barrier, rate, payout):
    model, floor = GBM(volatility=0.25, payout=payout), np.log(barrier / 100)

    def alive(payoff, low, time):
        def integrand(x):
            free = mp.fp.npdf(x, (rate - payout - 0.25**2 / 2) * time, 0.25 * np.sqrt(time))
            return payoff(100 * np.exp(x)) * free * -np.expm1(2 * floor * (x - floor) / (0.25**2 * time))

        reach = 3 * np.sqrt(time)
        return np.exp(-rate * time) * integrate.quad(integrand, max(low, -reach), reach, epsabs=1e-12)[0]

    expected = alive(lambda value: value - debt, np.log(max(debt, barrier) / 100), 2)
    if payout:
        expected += integrate.quad(lambda root: 2 * root * alive(lambda v: payout * v, floor, root**2), 0, np.sqrt(2))[
            0
        ]
    assert model.equity(100, debt, 2, rate, barrier=barrier) == pytest.approx(expected, rel=1e-8)
    up, down = model.equity([100.001, 99.999], debt, 2, rate, barrier=barrier)
    assert model.delta(100, debt, 2, rate, barrier=barrier) == pytest.approx((up - down) / 0.002, rel=1e-7)


def test_down_and_out_limits():
    model = GBM(volatility=0.25, payout=0.02)
    for claim in (model.equity, model.delta):
        plain = claim(100, 70, 1, 0.05)
        np.testing.assert_allclose(
            claim(100, 70, 1, 0.05, barrier=[0, 1e-3, 100, 120]), [plain, plain, 0, 0], rtol=1e-12
        )


@pytest.mark.parametrize(
    ("volatility", "debt", "barrier", "horizon"), [(0.02, 95, 50, 1), (0.04, 92, 50, 0.25), (0.2, 80, 5, 0.25)]
)
@pytest.mark.parametrize("elasticity", [1, 0.8, 1.5])
def test_cev_with_a_barrier_too_far_off_to_matter_is_the_pd_at_maturity(elasticity, volatility, debt, barrier, horizon):
    model = CEV(drift=0.02, volatility=volatility, elasticity=elasticity)
    expected = model.default_probability(100, debt, horizon)
    assert passage(model, debt, horizon, barrier) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("drift", "volatility", "leverage", "debt"),
    [(0.136, 0.0622, 0.076, 99.9), (0.19, 0.0234, 1.65, 99.994), (0.14, 0.004, 0.06, 99.9998), (0.08, 0.01, 0.5, 99)],
)
def test_cev_over_thirty_years_is_the_chance_of_ever_touching(drift, volatility, leverage, debt):
    def scale(asset):
        return np.exp(-drift / (volatility**2 * leverage) * ((asset / 100) ** (2 * leverage) - 1))

    above = integrate.quad(scale, 100, 100 + 3000 * volatility**2 / drift, epsrel=1e-11)[0]
    ever = above / (above + integrate.quad(scale, debt, 100, epsrel=1e-11)[0])
    model = CEV(drift=drift, volatility=volatility, elasticity=1 - leverage)
    assert passage(model, debt, 30) == pytest.approx(ever, rel=3e-6, abs=0)


@pytest.mark.parametrize("kind", ["kou", "cev"])
def test_a_firm_has_the_same_bits_in_any_book(kind):
    rng = np.random.default_rng(2)
    volatility, drift, debt, horizon = rng.uniform([0.1, -0.1, 30, 0.5], [0.6, 0.1, 98, 6], (19, 4)).T
    own = {"elasticity": rng.uniform(-1, 1.5, 19)} if kind == "cev" else {"jump_rate": rng.uniform(0, 5, 19)}
    book = everyday(kind, volatility=volatility, drift=drift, **own)
    firms = debt, horizon, debt * np.resize([1, 0.8], 19), np.resize([0, 0, 0.03], 19)
    np.testing.assert_array_equal([passage(*firm) for firm in one_by_one(book, *firms)], passage(book, *firms))


def test_a_cev_book_at_elasticity_one_is_black_cox():
    rng = np.random.default_rng(3)
    volatility, drift, debt, horizon = rng.uniform([0.1, -0.1, 40, 0.5], [0.6, 0.15, 99.9, 10], (300, 4)).T
    firms = debt, horizon, debt * rng.choice([1, 0.99, 0.9, 0.6], 300), rng.choice([0, 0.03, -0.03], 300)
    value = passage(CEV(drift=drift, volatility=volatility, elasticity=1), *firms)
    np.testing.assert_allclose(value, passage(GBM(drift=drift, volatility=volatility), *firms), rtol=5e-6)


def test_cev_needs_no_series_for_the_chance_of_recovery(monkeypatch):
    model, barrier = everyday("cev", elasticity=[-1, 0.5, 2], volatility=0.4), [[70], [50]]
    by_series = passage(model, 70, 3, barrier, 0.02)
    monkeypatch.setattr("mcengine.models.assets.cev.recovery._SETTLED", 0)
    np.testing.assert_allclose(by_series, passage(model, 70, 3, barrier, 0.02), rtol=1e-8)
