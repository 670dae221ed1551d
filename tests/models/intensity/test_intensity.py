"""Reduced-form models against differential equations, quadrature and simulation."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad, solve_ivp

import mcengine as mc
from mcengine.models.intensity.cir.model import CIRIntensity
from mcengine.models.intensity.cir.sampler import SquareRootClock
from mcengine.models.intensity.constant import ConstantIntensity
from mcengine.models.intensity.piecewise.model import PiecewiseIntensity
from tests.models.studies import assert_agrees, simulated
from tests.studies.default_probability.studies import SAMPLINGS, run

BASES = ["treasury", "market", "face"]
CURVE = {1: 0.01, 3: 0.05, 4: 0.0, 6: 0.2}
CIR = {"intensity": 0.03, "mean_intensity": 0.06, "reversion": 0.5, "volatility": 0.2}
CIR_EDGES = {
    "usual": {},
    "feller broken": {"volatility": 0.9},
    "no reversion": {"reversion": 0},
    "no volatility": {"volatility": 0},
    "neither": {"reversion": 0, "volatility": 0},
    "nearly neither": {"reversion": 1e-9, "volatility": 1e-8, "intensity": 0},
    "from zero": {"intensity": 0},
    "to zero": {"mean_intensity": 0},
    "fast": {"reversion": 20, "volatility": 1},
}
MODELS = [ConstantIntensity(intensity=0.04), PiecewiseIntensity(intensity=CURVE), CIRIntensity(**CIR)]


def riccati(model, horizon, share=1.0):
    def slopes(_, state):
        loading = state[1]
        change = share - model.reversion * loading - model.volatility**2 * loading**2 / 2
        return [model.reversion * model.mean_intensity * loading, change]

    level, loading = solve_ivp(slopes, (0, horizon), [0, 0], "DOP853", rtol=1e-12, atol=1e-40).y[:, -1]
    return level + loading * model.intensity


@pytest.mark.parametrize("edge", CIR_EDGES)
@pytest.mark.parametrize("horizon", [1e-7, 0.5, 30])
def test_cir_solves_its_riccati_equation(edge, horizon):
    model = CIRIntensity(**CIR | CIR_EDGES[edge], recovery=0.4, recovery_of="market")
    assert model.default_probability(horizon) == pytest.approx(-math.expm1(-riccati(model, horizon)), rel=1e-10, abs=0)
    assert model.spread(horizon, 0.03) == pytest.approx(riccati(model, horizon, 0.6) / horizon, rel=1e-10, abs=0)


def test_known_intensities():
    assert ConstantIntensity(intensity=1e-30).default_probability(2) == pytest.approx(2e-30, rel=1e-15, abs=0)
    assert ConstantIntensity(intensity=10).survival_probability(20) == pytest.approx(math.exp(-200), rel=1e-15, abs=0)
    curve = PiecewiseIntensity(intensity=CURVE)
    assert curve.survival_probability([0.5, 2, 3.5, 10]) == pytest.approx(np.exp([-0.005, -0.06, -0.11, -1.31]))
    assert curve.hazard_rate([1, 1.001, 99]).tolist() == [0.01, 0.05, 0.2]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model._kind)
@pytest.mark.parametrize("rate", [-0.04, 0, 0.07])
def test_bond_prices_are_their_expected_payments(model, rate):
    def integral(function):
        return quad(function, 0, 8, points=list(CURVE), epsabs=0, epsrel=1e-12)[0]

    def price(basis):
        return dataclasses.replace(model, recovery=0.4, recovery_of=basis).bond_price(8, rate)

    assert -math.log(model.survival_probability(8)) == pytest.approx(integral(model.hazard_rate), rel=1e-11)
    repaid = math.exp(-8 * rate) * model.survival_probability(8)
    at_default = integral(lambda t: math.exp(-rate * t) * model.hazard_rate(t) * model.survival_probability(t))
    assert price("face") == pytest.approx(repaid + 0.4 * at_default, rel=1e-11)
    assert price("treasury") == pytest.approx(0.4 * math.exp(-8 * rate) + 0.6 * repaid, rel=1e-13)


def test_spreads_at_the_extremes():
    for basis in BASES:
        assert ConstantIntensity(intensity=50, recovery_of=basis).spread(30, 0.03) == pytest.approx(50)
        short = ConstantIntensity(intensity=1e-20, recovery=0.4, recovery_of=basis).spread(1e-9, 0.03)
        assert short == pytest.approx(0.6e-20, rel=1e-9, abs=0)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("rate", [-0.01, 0, 0.06])
@pytest.mark.parametrize("recovery", [0, 0.4])
def test_bootstrap_recovers_the_intensities(basis, rate, recovery):
    truth = PiecewiseIntensity(intensity=CURVE, recovery=recovery, recovery_of=basis)
    quotes = {time: truth.spread(time, rate) for time in CURVE}
    found = PiecewiseIntensity.from_spreads(quotes, rate, recovery, basis)
    assert dict(found.intensity) == pytest.approx(CURVE, abs=1e-12)
    assert (found.recovery, found.recovery_of) == (recovery, basis)


@pytest.mark.parametrize("basis", BASES)
def test_impossible_spreads_are_refused(basis):
    with pytest.raises(mc.InputError, match=r"spread\[3\] = 0.005 implies a negative hazard.* from year 1 to 3"):
        PiecewiseIntensity.from_spreads({1: 0.03, 3: 0.005}, 0.03, 0.4, basis)
    with pytest.raises(mc.InputError, match=r"spread\[1\] = -0.001 implies a negative hazard"):
        PiecewiseIntensity.from_spreads({1: -0.001}, 0.03, 0.4, basis)
    if basis != "market":
        with pytest.raises(mc.InputError, match=r"spread\[5\] = 120 prices the bond below"):
            PiecewiseIntensity.from_spreads({5: 120}, 0.03, 0.4, basis)


def test_a_structural_model_implies_intensities():
    gbm, horizons = mc.GBM(drift=0.1, volatility=0.2), [0.05, 1, 5, 30]
    curve = PiecewiseIntensity.from_model(gbm, horizons, asset=100, debt=60, default="first_passage")
    expected = gbm.default_probability(100, 60, horizons, "first_passage")
    assert curve.default_probability(horizons) == pytest.approx(expected, rel=1e-13, abs=0)
    with pytest.raises(mc.InputError, match=r"pd\[30\] = .* negative hazard.*first_passage"):
        PiecewiseIntensity.from_model(gbm, horizons, asset=100, debt=60)


@pytest.mark.parametrize(
    "table",
    [
        {"3": 0.02, "0.5": 0.01},
        {"time": [0.5, 3], "value": [0.01, 0.02]},
        pd.Series([0.01, 0.02], [0.5, 3]),
        pd.DataFrame({"hazard": [0.01, 0.02], "maturity": [0.5, 3]}),
    ],
)
def test_forms_of_a_schedule(table):
    assert PiecewiseIntensity(intensity=table) == PiecewiseIntensity(intensity={0.5: 0.01, 3: 0.02})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([0.01, 0.02], "is not a table"),
        ({}, "0 dates"),
        ({1: -0.01}, r"intensity\[1\] = -0.01 is out of range"),
        ({1: math.nan}, r"intensity\[1\] = nan"),
        ({1: "2%"}, "is not a number"),
        ({1: [0.1, 0.2]}, "one number"),
        ({0: 0.01}, "time = 0 is out of range"),
        ({"1y": 0.01}, "'1y'"),
        ({1: 0.01, "1.0": 0.02}, "time 1 twice"),
        ({"0": {"5": 0.01}}, "quote a time"),
        ({"time": [1, 2], "value": [0.01]}, "two columns of one length"),
    ],
)
def test_bad_schedules(table, message):
    with pytest.raises(mc.InputError, match=message):
        PiecewiseIntensity(intensity=table)


def test_bad_parameters():
    with pytest.raises(mc.InputError, match="recovery = 40 is out of range"):
        ConstantIntensity(intensity=0.02, recovery=40)
    with pytest.raises(mc.InputError, match="Did you mean 'market'"):
        ConstantIntensity(intensity=0.02, recovery_of="market_value")
    with pytest.raises(mc.InputError, match="Use 'native'"):
        MODELS[0].default_probability(1, default="maturity")
    with pytest.raises(mc.InputError, match="rate is missing"):
        PiecewiseIntensity.from_spreads({1: 0.01}, recovery=0.4, recovery_of="face")
    with pytest.raises(mc.InputError, match=r"reversion = 1e\+06 over horizon = 1 needs"):
        run({"cir_intensity": CIR | {"reversion": 1e6}})


def test_labelled_arguments_broadcast():
    level = xr.DataArray([0.01, np.nan], coords={"firm": ["a", "b"]})
    horizon = xr.DataArray([1, 2, 3], dims="horizon")
    found = CIRIntensity(**CIR | {"intensity": level}, recovery=0.3, recovery_of="face").bond_price(horizon, 0.03)
    one = CIRIntensity(**CIR | {"intensity": 0.01}, recovery=0.3, recovery_of="face").bond_price(3, 0.03)
    assert found.sel(firm="a")[2] == pytest.approx(one)
    assert found.sel(firm="b").isnull().all()


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("basis", BASES)
def test_simulation_agrees(sampling, basis):
    models = {model._kind: dataclasses.replace(model, recovery=0.4, recovery_of=basis) for model in MODELS}
    result = run(models, {"horizon": [0.7, 5], "rate": 0.1}, sampling=sampling, steps_per_year=1, paths=65_536)
    assert_agrees(result, "pd", "lgd", "spread")


@pytest.mark.parametrize("edge", sorted(set(CIR_EDGES) - {"nearly neither"}))
def test_cir_simulation_at_the_edges(edge):
    keys = {"sampling": "importance", "steps_per_year": 1}
    assert_agrees(simulated("cir_intensity", CIR | CIR_EDGES[edge], {"horizon": 3}, **keys))


@pytest.mark.parametrize(("intensity", "mean"), [(0, 1e-7), (1e-20, 0), (1e-9, 1e-9)])
def test_a_tiny_cir_intensity_defaults_in_rare_bursts(intensity, mean):
    model = {"intensity": intensity, "mean_intensity": mean, "reversion": 0.2, "volatility": 0.3}
    result = simulated("cir_intensity", model, {"horizon": 1}, sampling="importance", steps_per_year=1)
    assert_agrees(result)
    assert result["pd_se"].item() < 0.1 * result["pd_exact"].item()


def test_rare_and_impossible_defaults():
    assert_agrees(simulated("constant_intensity", {"intensity": 1e-200}, {}, sampling="importance"))
    nearly_sure = simulated(
        "cir_intensity", CIR | {"mean_intensity": 5}, {"horizon": 6}, sampling="importance", paths=512
    )
    assert abs(nearly_sure["z_score"].item()) < 4
    for sampling in ("plain", "importance"):
        assert simulated("constant_intensity", {"intensity": 0}, {}, sampling=sampling)["pd_high"].item() == 0


@pytest.mark.parametrize("edge", ["usual", "feller broken", "no reversion", "fast"])
def test_the_grid_bias_of_cir_is_as_stated(edge):
    """The scheme is affine too, so its own PD follows from the transform of the noncentral chi-square."""
    model = CIRIntensity(**CIR | CIR_EDGES[edge])
    times = SquareRootClock(model, {})._times(np.array([0.0, 5.0]))
    step, speed, variance = times[1], model.reversion or 1e-12, model.volatility**2
    end_weight, scale = math.tanh(speed * step / 2) / speed, -variance * math.expm1(-speed * step) / (2 * speed)
    level = loading = 0.0
    for _ in times[1:]:
        loading += end_weight
        level += model.mean_intensity * (step - 2 * end_weight + 2 * speed / variance * math.log1p(scale * loading))
        loading = end_weight + loading * math.exp(-speed * step) / (1 + scale * loading)
    assert -math.expm1(-level - loading * model.intensity) == pytest.approx(model.default_probability(5), rel=1.1e-5)


def test_a_schedule_survives_the_store(tmp_path):
    models = {"curve": PiecewiseIntensity(intensity={0.5: 0.1, 2: 0.3, 10: 0.2})}
    run(models, store=tmp_path / "x.zarr")
    extended = run(models, store=tmp_path / "x.zarr", paths=40_000)
    written = {"kind": "piecewise_intensity", "intensity": {"time": [0.5, 2, 10], "value": [0.1, 0.3, 0.2]}}
    assert extended["pd"].equals(run({"curve": written}, paths=40_000)["pd"])
