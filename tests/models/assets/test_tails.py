"""Wide sweeps against high-precision routes, at relative accuracy down to 1e-35."""

import mpmath as mp
import numpy as np
import pytest

from mcengine import CEV, GBM, Kou, MertonJump, QGaussian
from tests.models.assets.cases import PRICING, everyday, one_by_one, wild
from tests.models.assets.oracles import truth


def assert_true(model, debt, horizon):
    exact, firm = truth(model, 100, debt, horizon), (100, debt, horizon)
    pairs = {
        "pd": (model.default_probability(*firm), exact.below),
        "equity": (model.equity(*firm, model.drift) / 100, exact.call),
        "density": (model.density(*firm) * debt, exact.density),
    }
    if exact.put < 0.999 and exact.below > 1e-35:
        pairs["spread"] = model.spread(*firm, model.drift) * horizon, -mp.log1p(-exact.put)
        pairs["loss"] = model.loss_given_default(*firm), exact.put / exact.below
    for name, (value, expected) in pairs.items():
        assert value == pytest.approx(float(expected), rel=1e-9, abs=1e-44), (name, model, debt, horizon)


def sweep(kind, seed, size, most_jumps):
    rows = one_by_one(*wild(kind, seed, size, most_jumps))
    kept = [(model, debt, horizon) for model, debt, horizon in rows if model.density(100, debt, horizon) * debt > 1e-50]
    assert len(kept) > size / 2
    for row in kept:
        assert_true(*row)


@pytest.mark.parametrize(("kind", "size"), [("gbm", 200), ("cev", 30), ("kou", 12), ("merton_jump", 25)])
def test_wild_parameters(kind, size):
    sweep(kind, 1, size, most_jumps=10)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size", "most_jumps"), [("cev", 600, 0), ("kou", 80, 40), ("merton_jump", 150, 300)])
def test_many_wild_parameters(kind, size, most_jumps):
    sweep(kind, 2, size, most_jumps)


@pytest.mark.parametrize(
    ("model", "debt", "horizon"),
    [
        (everyday("cev", elasticity=1 - 1e-12), 6, 1),
        (everyday("cev", elasticity=1 + 1e-12, volatility=0.01), 99.35, 1 / 253),
        (CEV(drift=-0.005, volatility=0.0326, elasticity=1.000000013), 99.215, 0.0004),
        (everyday("cev", elasticity=0.9994), 85, 1 / 253),
        (everyday("cev", elasticity=-1, volatility=0.02), 0.1, 30),
        (everyday("cev", elasticity=-4, drift=0), 1e-30, 1),
        (everyday("cev", elasticity=1.2), 70, 30),
        (everyday("cev", elasticity=3, reference_asset=60), 30, 2),
        (everyday("kou"), 0.01, 1),
        (everyday("kou", volatility=0.01), 70, 1 / 253),
        (everyday("kou", up_probability=1), 6, 1),
        (everyday("kou", up_probability=1 - 1e-12), 10, 1),
        (everyday("kou", jump_rate=1e-14), 10, 1),
        (everyday("kou", jump_rate=0.01, up_decay=1.01), 30, 1),
        (everyday("merton_jump", jump_volatility=0), 1, 1),
    ],
)
def test_known_traps(model, debt, horizon):
    assert_true(model, debt, horizon)


@pytest.mark.parametrize("up_probability", [0, 0.4, 1 - 1e-9, 1])
@pytest.mark.parametrize(("horizon", "deviations"), [(1, -11), (1, 2), (30, -10), (30, 0.1)])
def test_kou_with_many_jumps_against_fourier_inversion(up_probability, horizon, deviations):
    model = everyday("kou", jump_rate=200, up_probability=up_probability, up_decay=60, down_decay=40)
    mean, variance = (moment * horizon for moment in model._log_moments(100))
    x, jumps = mean + deviations * np.sqrt(variance), mp.mpf(200 * horizon)

    def log_mgf(z):
        one_jump = up_probability * 60 / (60 - z) + (1 - mp.mpf(up_probability)) * 40 / (40 + z) - 1
        return 0.25**2 / 2 * horizon * z**2 + jumps * one_jump

    with mp.workdps(40):
        # The trapezoid rule on a vertical line; its period is 60 standard deviations.
        step, a = 0.1 / mp.sqrt(variance), np.clip(deviations, -7, -2) / np.sqrt(variance)
        shift = mp.mpf(0.08) * horizon - log_mgf(mp.mpf(1)) - x
        values = [(mp.exp(log_mgf(z) + z * shift) / -z).real for z in (mp.mpc(a, n * step) for n in range(200))]
        exact = (mp.fsum(values) - values[0] / 2) * step / mp.pi
    assert model.default_probability(100, 100 * np.exp(x), horizon) == pytest.approx(float(exact), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "nested",
    [
        everyday("cev", elasticity=1),
        everyday("cev", elasticity=1 + 1e-15),
        everyday("kou", jump_rate=0),
        everyday("merton_jump", jump_rate=0),
        everyday("merton_jump", jump_mean=0, jump_volatility=0),
    ],
)
def test_models_that_are_gbm(nested):
    debt, plain = np.array([6, 30, 100, 400]), everyday("gbm")
    for name in ("default_probability", "log_density", "loss_given_default", "distance_to_default", "pd_sensitivity"):
        np.testing.assert_allclose(getattr(nested, name)(100, debt, 1), getattr(plain, name)(100, debt, 1), rtol=1e-10)
    for name in ("equity", "debt_value", "spread", "delta", "gamma", "theta", "rho", "vega"):
        value, expected = (getattr(model, name)(100, debt, 1, 0.05) for model in (nested, plain))
        np.testing.assert_allclose(value, expected, rtol=1e-10, err_msg=name)


@pytest.mark.parametrize("kind", PRICING)
def test_debt_keeps_its_digits_when_almost_nothing_is_paid(kind):
    model = everyday(kind)
    assert model.debt_value(100, 1e14, 1, 0.05) == pytest.approx(100, rel=1e-12)
    assert model.spread(100, 1e14, 1, 0.05) == pytest.approx(np.log(1e12) - 0.05, rel=1e-12)


def test_qgaussian_against_the_incomplete_beta_function():
    for model, debt, horizon in one_by_one(*wild("qgaussian", 1, 80)):
        with mp.workdps(50):
            q, x = mp.mpf(model.q), mp.log(mp.mpf(debt) / 100) * mp.sqrt(mp.mpf(model.beta) / horizon)
            if q < 1 + 1e-5:
                # The density's first correction in q - 1, integrated.
                tail = mp.ncdf(-abs(x)) * mp.exp(
                    (q - 1) * (abs(x) ** 3 + 3 * abs(x)) * mp.npdf(x) / mp.ncdf(-abs(x)) / 8
                )
            else:
                tail = mp.betainc(1 / (q - 1) - 0.5, 0.5, 0, 1 / (1 + (q - 1) * x**2 / 2), regularized=True) / 2
        expected = float(tail if x < 0 else 1 - tail)
        tolerance = 1e-6 if 1 + 1e-9 < q < 1 + 1e-5 else 1e-10
        assert model.default_probability(100, debt, horizon) == pytest.approx(expected, rel=tolerance, abs=1e-50)


@pytest.mark.parametrize("q", [1.001, 1.4, 5 / 3, 2.9])
@pytest.mark.parametrize(("debt", "horizon"), [(70, 1), (10, 1), (130, 0.01), (99, 30)])
def test_qgaussian_density_and_loss_by_quadrature(q, debt, horizon):
    model, level = QGaussian(q=q, beta=40), mp.log(debt / 100)

    def density(x):
        scale = (q - 1) * 40 / (2 * horizon)
        return mp.sqrt(scale) / mp.beta(0.5, 1 / (q - 1) - 0.5) * (1 + scale * x**2) ** (-1 / (q - 1))

    assert model.density(100, debt, horizon) * debt == pytest.approx(float(density(level)), rel=1e-10, abs=0)
    edges = sorted({0, 0.02, 0.1, 1, 5, 40, max(level, 0)})
    recovered = mp.quad(lambda y: mp.exp(-y) * density(level - y) / density(level), edges) * density(level)
    expected = 1 - recovered / model.default_probability(100, debt, horizon)
    assert model.loss_given_default(100, debt, horizon) == pytest.approx(float(expected), rel=1e-8)


@pytest.mark.parametrize("debt", [1e-4, 6, 70, 130])
def test_qgaussian_at_one_is_gbm_without_log_drift(debt):
    fat, plain = QGaussian(q=1, beta=16), GBM(drift=0.25**2 / 2, volatility=0.25)
    for name in ("default_probability", "log_density", "distance_to_default", "pd_sensitivity"):
        assert getattr(fat, name)(100, debt, 1) == pytest.approx(getattr(plain, name)(100, debt, 1), rel=1e-11, abs=0)
    assert fat.loss_given_default(100, debt, 1) == pytest.approx(plain.loss_given_default(100, debt, 1), rel=1e-7)


def test_published_values():
    kou = Kou(volatility=0.16, jump_rate=1, up_probability=0.4, up_decay=10, down_decay=5)
    assert kou.equity(100, 98, 0.5, 0.05) == pytest.approx(9.14732, abs=5e-6)
    assert CEV(drift=0, volatility=0.2, elasticity=0.5).default_probability(1, 0, 99) == pytest.approx(
        0.603475, abs=5e-7
    )
    nine_away = GBM(drift=0.5, volatility=1).default_probability(1, np.exp(-9))
    assert nine_away == pytest.approx(1.128588e-19, rel=1e-6, abs=0)
    hull = GBM(drift=0.05, volatility=0.212305)
    assert hull.equity(12.395387, 10, 1, 0.05) == pytest.approx(3, abs=2e-6)
    assert hull.default_probability(12.395387, 10) == pytest.approx(0.126971, abs=1e-6)


@pytest.mark.parametrize("kind", ["gbm", "kou", "merton_jump"])
def test_distance_to_default_uses_the_mean_and_deviation_of_log_assets(kind):
    model, x = everyday(kind, payout=0.02), np.linspace(-8, 6, 1401)
    weights = model.density(100, 100 * np.exp(x), 2) * np.exp(x)
    mean, variance = weights @ x, weights @ x**2 - (weights @ x) ** 2
    assert weights.sum() == pytest.approx(1, rel=1e-12)
    assert model.distance_to_default(100, 70, 2) == pytest.approx((mean - np.log(0.7)) / np.sqrt(variance), rel=1e-10)


def test_merton_log_density_goes_on_where_the_density_underflows():
    model = MertonJump(drift=0, volatility=0.01, jump_rate=1, jump_mean=-0.01, jump_volatility=0)
    centre = -(0.01**2) / 2 - mp.expm1(-0.01)
    exact = mp.fsum(mp.npdf(-5, centre - 0.01 * n, 0.01) / mp.factorial(n) for n in range(600)) / mp.e
    assert model.log_density(1, np.exp(-5)) == pytest.approx(float(mp.log(exact) + 5), rel=1e-11)
