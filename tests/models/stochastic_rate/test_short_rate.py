"""Fortet's equation against its one-factor limits, a partial differential equation, and joint simulation."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import roots_hermitenorm

import mcengine as mc
from mcengine.models.stochastic_rate.collin_dufresne_goldstein.model import CollinDufresneGoldstein
from mcengine.models.stochastic_rate.collin_dufresne_goldstein.sampler import LeverageProcess
from mcengine.models.stochastic_rate.longstaff_schwartz import LongstaffSchwartz
from mcengine.models.stochastic_rate.sampler import ShortRateProcess
from tests.models.studies import assert_agrees, close, simulated
from tests.studies.default_probability.studies import RULES, SAMPLINGS, run

FIRM = {"volatility": 0.2, "payout": 0.03, "risk_premium": 0.02, "recovery": 0.4}
VASICEK = {"rate": 0.03, "mean_rate": 0.06, "reversion": 0.3, "rate_volatility": 0.04, "correlation": -0.5}
TARGET = {"leverage_reversion": 0.18, "target_leverage": 0.55, "rate_sensitivity": 2.8}
EDGES = {
    "no reversion": {"reversion": 0},
    "one shock": {"correlation": 1},
    "opposed": {"correlation": -1},
    "negative rates": {"rate": -0.02, "mean_rate": -0.01, "payout": 0},
    "fast rate": {"reversion": 20, "rate_volatility": 0.3},
    "rate dominates": {"volatility": 0.04, "correlation": 0.3},
    "known rate": {"rate_volatility": 0},
}


def constant(rate):
    return {"rate": rate, "mean_rate": rate, "reversion": 0.3, "rate_volatility": 0}


@pytest.mark.parametrize("rate", [-0.02, 0, 0.06])
@pytest.mark.parametrize("volatility", [0.02, 0.25, 1.5])
def test_a_constant_rate_is_black_cox(rate, volatility):
    model = LongstaffSchwartz(**FIRM | {"volatility": volatility}, **constant(rate))
    gbm = mc.GBM(drift=rate + 0.02, volatility=volatility, payout=0.03)
    firm = 100, np.array([[0], [30], [99], [120]]), [0.25, 30]
    for rule, level in [
        ("maturity", {}),
        ("first_passage", {}),
        ("first_passage", {"barrier": 25, "barrier_growth": 0.03}),
    ]:
        expected = gbm.default_probability(*firm, rule, **level)
        assert model.default_probability(*firm, rule, **level) == pytest.approx(expected, rel=1e-6, abs=1e-280)
    lost = 0.6 * mc.GBM(drift=rate, volatility=volatility, payout=0.03).default_probability(100, 70, 5, "first_passage")
    assert model.bond_price(100, 70, 5) == close(math.exp(-5 * rate) * (1 - lost), 1e-6)


def test_a_nearly_constant_rate_takes_the_two_factor_route_to_black_cox():
    model = LongstaffSchwartz(**FIRM, **constant(0.05) | {"rate_volatility": 1e-9}, correlation=0.5)
    expected = mc.GBM(drift=0.04, volatility=0.2).default_probability(100, 70, [0.02, 5], "first_passage")
    assert model.default_probability(100, 70, [0.02, 5]) == close(expected, 1e-6)


def test_debt_that_does_not_revert_is_constant():
    expected = LongstaffSchwartz(**FIRM, **VASICEK).spread(100, 70, 5)
    assert (
        CollinDufresneGoldstein(**FIRM, **VASICEK, **TARGET | {"leverage_reversion": 0}).spread(100, 70, 5) == expected
    )


@pytest.mark.parametrize(("pull", "target", "horizon"), [(0.18, 0.55, 10), (3, 0.7, 20), (1, 1.3, 1), (0.5, 0.3, 2)])
def test_reverting_leverage_against_the_laplace_transform(pull, target, horizon):
    """Under a constant rate, log leverage is Ornstein-Uhlenbeck, and its passage time has a known transform."""
    model = CollinDufresneGoldstein(**FIRM, **constant(0.05), leverage_reversion=pull, target_leverage=target)
    centre, unit = (0.05 + 0.02 - 0.03 - 0.02) / pull - math.log(target), 0.2 / math.sqrt(2 * pull)

    def eigenfunction(s, x):
        return mp.exp(((x - centre) / unit) ** 2 / 4) * mp.pcfd(-s / pull, (x - centre) / unit)

    expected = mp.invertlaplace(lambda s: eigenfunction(s, math.log(2)) / eigenfunction(s, 0) / s, horizon, degree=44)
    assert model.default_probability(100, 50, horizon) == close(float(expected), 1e-6)


def backward_equation(model, horizon, priced):
    """E[discount; survival] for debt at 70% of assets, by polynomial collocation and a matrix exponential."""

    def axis(points):
        gaps = points[:, None] - points + np.eye(len(points))
        signs = 1 / gaps.prod(axis=1)
        slope = signs / signs[:, None] / gaps
        return points, slope - np.diag(slope.sum(axis=1)), signs

    def at(point, points, signs):
        return signs / (point - points) / np.sum(signs / (point - points))

    x, dx, x_signs = axis(1.5 * (1 - np.cos(np.linspace(0, np.pi, 36))))
    r, dr, r_signs = axis(0.05 + 0.04 * roots_hermitenorm(19)[0])
    by_x, by_r = np.kron(dx, np.eye(len(r))), np.kron(np.eye(len(x)), dr)
    distance, rate = np.repeat(x, len(r))[:, None], np.tile(r, len(x))[:, None]
    drift = rate + (0 if priced else model.risk_premium) - model.payout - model.volatility**2 / 2
    if isinstance(model, CollinDufresneGoldstein):
        aim = math.log(model.target_leverage) + distance - model.rate_sensitivity * (rate - model.mean_rate)
        drift = drift - model.leverage_reversion * aim
    generator = drift * by_x + model.volatility**2 / 2 * by_x @ by_x + model.reversion * (model.mean_rate - rate) * by_r
    mixed = model.correlation * model.volatility * by_x + model.rate_volatility / 2 * by_r
    generator += model.rate_volatility * mixed @ by_r - priced * np.diag(rate[:, 0])
    alive = np.flatnonzero((distance > 0) & (distance < x[-1]))
    survival = np.zeros(len(generator))
    survival[alive] = expm(horizon * generator[np.ix_(alive, alive)]).sum(axis=1)
    return np.kron(at(-math.log(0.7), x, x_signs), at(model.rate, r, r_signs)) @ survival


@pytest.mark.parametrize(
    "model",
    [
        LongstaffSchwartz(**FIRM, **VASICEK),
        LongstaffSchwartz(**FIRM, **VASICEK | {"correlation": 0.8}),
        CollinDufresneGoldstein(**FIRM, **VASICEK, **TARGET),
    ],
)
def test_two_factors_against_the_backward_equation(model):
    assert model.default_probability(100, 70, 4) == close(1 - backward_equation(model, 4, False), 2e-6)
    expected = 0.4 * model.riskless_bond(4) + 0.6 * backward_equation(model, 4, True)
    assert model.bond_price(100, 70, 4) == close(expected, 2e-6)


@pytest.mark.parametrize("reversion", [0, 1e-9, 0.3, 500])
def test_the_riskless_bond_is_vasiceks(reversion):
    def duration(time):
        return -math.expm1(-reversion * time) / reversion if reversion else time

    variance = quad(lambda time: (0.04 * duration(time)) ** 2, 0, 12, points=[0.01, 0.1], epsabs=0, epsrel=1e-13)[0]
    model = LongstaffSchwartz(**FIRM, **VASICEK | {"reversion": reversion})
    assert model.riskless_bond(12) == close(math.exp(variance / 2 - 0.72 + 0.03 * duration(12)), 1e-11)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_simulation_agrees(sampling):
    models = {"ls": LongstaffSchwartz(**FIRM, **VASICEK), "cdg": CollinDufresneGoldstein(**FIRM, **VASICEK, **TARGET)}
    firm = {"horizon": [1.3, 8], "rate": 0.03, "barrier": 55, "barrier_growth": 0.02}
    result = run(models, firm, default=RULES, sampling=sampling, steps_per_year=1, paths=65_536)
    assert_agrees(result.drop_sel(default="monitored"), "pd", "risk_neutral_pd", "spread", "lgd")
    assert (result["pd"].sel(default=RULES, horizon=8).diff("default") > 0).all()


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("kind", ["longstaff_schwartz", "collin_dufresne_goldstein"])
def test_simulation_at_the_edges(edge, kind):
    model = FIRM | VASICEK | EDGES[edge] | (TARGET if kind.startswith("collin") else {})
    result = simulated(kind, model, {"horizon": 5, "rate": 0}, steps_per_year=1, sampling="importance", paths=32_768)
    assert_agrees(result, "pd", "spread")


@pytest.mark.parametrize(
    ("changes", "firm"),
    [
        ({}, {"debt": 20, "horizon": 1}),
        ({}, {"debt": 85, "horizon": 0.01}),
        ({"leverage_reversion": 3, "target_leverage": 0.4}, {"debt": 50, "horizon": 5}),
        ({"leverage_reversion": 3, "target_leverage": 0.1, "volatility": 0.1}, {"debt": 97, "horizon": 0.3}),
    ],
)
def test_simulation_in_the_far_tail(changes, firm):
    model, keys = FIRM | VASICEK | TARGET | changes, {"steps_per_year": 1, "paths": 16_384}
    result = simulated("collin_dufresne_goldstein", model, firm, sampling="importance", **keys)
    assert result["pd_exact"].item() < 1e-6
    assert_agrees(result)


def test_paths_are_those_of_the_assets():
    """Whatever the debt does. Discounted by a known rate, they grow by the premium less the payout."""
    assets = mc.simulate(LongstaffSchwartz(**FIRM, **VASICEK), 100, 5, 1, 2**16).values
    levered = mc.simulate(CollinDufresneGoldstein(**FIRM, **VASICEK, **TARGET), 100, 5, 1, 2**16).values
    assert np.array_equal(assets, levered)
    pd = LongstaffSchwartz(**FIRM, **VASICEK).default_probability(100, 90, 5, "maturity")
    assert np.mean(assets[:, -1] <= 90) == pytest.approx(pd, abs=4 * math.sqrt(pd / 2**16))


def test_an_unsettled_solution_warns():
    tied = {
        "correlation": -1,
        "reversion": 0,
        "rate_volatility": 0.03,
        "leverage_reversion": 4,
        "target_leverage": 0.45,
    }
    with pytest.warns(mc.ResultWarning, match="may be off by"):
        CollinDufresneGoldstein(**FIRM | VASICEK | TARGET | tied).default_probability(100, 60, 5)


def test_bad_input():
    with pytest.raises(mc.InputError, match=r"correlation = -1\.2 is out of range: .* at least -1 and at most 1"):
        LongstaffSchwartz(**FIRM, **VASICEK | {"correlation": -1.2})
    with pytest.raises(mc.InputError, match=r"reversion = -0\.1 is out of range"):
        LongstaffSchwartz(**FIRM, **VASICEK | {"reversion": -0.1})
    with pytest.raises(mc.InputError, match="no closed form"):
        LongstaffSchwartz(**FIRM, **VASICEK).default_probability(100, 70, 1, "monitored")
    with pytest.raises(mc.InputError, match="steps a path"):
        simulated("collin_dufresne_goldstein", FIRM | VASICEK | TARGET | {"leverage_reversion": 5000}, {"horizon": 30})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "debt"),
    [
        ({}, 70),
        ({"leverage_reversion": 3, "target_leverage": 0.7}, 70),
        ({"leverage_reversion": 0, "volatility": 0.04}, 90),
        ({"leverage_reversion": 0, "reversion": 20, "rate_volatility": 0.5, "correlation": -0.9}, 80),
    ],
)
def test_the_grid_bias_is_as_stated(changes, debt, monkeypatch):
    """It is too small to see on the least grid. It goes as the step squared, so steps 8 times as long show it."""
    model = CollinDufresneGoldstein(**FIRM | VASICEK | TARGET | changes)
    least = LeverageProcess(model, {"asset": 100, "debt": debt})._least_steps_per_year
    monkeypatch.setattr(ShortRateProcess, "_least_steps_per_year", 1)
    keys = {"steps_per_year": round(least / 8), "paths": 2**24, "sampling": "sobol"}
    result = run({"m": model}, {"debt": debt, "horizon": 2}, **keys).squeeze()
    assert abs(result["pd"] - result["pd_exact"]) + 2 * result["pd_se"] < 8**2 * 2e-4 * result["pd_exact"]
