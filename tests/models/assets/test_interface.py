import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcengine import CEV, GBM, InputError
from mcengine.models.registry import KINDS, model_class
from tests.models.assets.cases import ALL, everyday

MODEL = everyday("gbm")


def scalar_pd(debt, horizon=1, volatility=0.25):
    return everyday("gbm", volatility=volatility).default_probability(100, debt, horizon)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("gbm", {"volatility": -0.3}, "volatility = -0.3 is out of range: it must be a finite number above 0"),
        ("gbm", {"volatility": [0.2, 0]}, r"volatility\[1\] = 0 is out"),
        ("gbm", {"volatility": float("nan")}, "volatility = nan"),
        ("gbm", {"volatility": "0.25"}, "volatility = '0.25' is not a number"),
        ("gbm", {"volatility": None}, "volatility = None is not a number"),
        ("gbm", {"volatility": True}, "volatility = True is not a number"),
        ("gbm", {"drift": np.inf}, "drift = inf"),
        ("gbm", {"payout": -0.01}, "payout = -0.01 .* at least 0"),
        ("cev", {"reference_asset": 0}, "reference_asset = 0"),
        ("kou", {"up_decay": 1}, "up_decay = 1 .* above 1. Otherwise expected assets are infinite"),
        ("kou", {"up_probability": 30}, "at least 0 and at most 1. Give a fraction"),
        ("kou", {"jump_rate": -1}, "jump_rate = -1"),
        ("merton_jump", {"jump_volatility": -1}, "jump_volatility = -1"),
        ("heston", {"correlation": -1.2}, "correlation = -1.2 .* at least -1 and at most 1"),
        ("heston", {"reversion": -1}, "reversion = -1"),
        ("heston", {"volatility_of_variance": -1}, "volatility_of_variance = -1"),
        ("heston", {"long_run_volatility": -0.2}, "long_run_volatility = -0.2"),
        ("qgaussian", {"q": 3}, "q = 3 .* at least 1 and below 3"),
        ("qgaussian", {"q": 0.9}, "q = 0.9"),
    ],
)
def test_parameters_outside_the_domain_are_refused_with_the_rule(kind, changes, message):
    with pytest.raises(InputError, match=message):
        everyday(kind, **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.default_probability(0, 70), "asset = 0"),
        (lambda: MODEL.default_probability(100, [[1, -2]]), r"debt\[0, 1\] = -2"),
        (lambda: MODEL.default_probability(100, pd.Series(["70"])), "(?s)debt = .* is not a number"),
        (lambda: MODEL.default_probability(100, 70, -1), "horizon = -1"),
        (lambda: MODEL.spread(100, 70, 0, 0.05), "horizon = 0"),
        (lambda: MODEL.default_probability([1, 2], [1, 2, 3]), r"asset \(2,\), debt \(3,\)"),
        (lambda: MODEL.default_probability(100, 70, 1, "first-passage"), "Did you mean 'first_passage'"),
        (lambda: MODEL.default_probability(100, 70, 1, "monitored"), "no closed form under GBM. Simulate it"),
        (lambda: MODEL.default_probability(100, 70, 1, "native"), "no meaning for GBM"),
        (lambda: MODEL.default_probability(100, 70, 1, "first_passage", barrier=-1), "barrier = -1"),
        (lambda: MODEL.equity(100, 70, 1, np.nan), "rate = nan"),
        (lambda: MODEL.pd_sensitivity(100, 70, to="assets"), "Did you mean 'asset'"),
        (lambda: GBM(volatility=0.2).default_probability(100, 70), "drift is missing"),
        (lambda: everyday("merton_jump").default_probability(100, 70, 1, "first_passage"), "no closed form"),
        (lambda: everyday("merton_jump", jump_volatility=9).equity(100, 70, 1, 0), "allow 1e.07 jumps"),
        (lambda: everyday("cev", elasticity=50).default_probability(100, 70, 500), "elasticity = 50"),
        (lambda: everyday("qgaussian").equity(asset=100, debt=70, horizon=1, rate=0), "expected assets are infinite"),
        (lambda: everyday("qgaussian").spread(100, 70, 1, 0), "do not exist"),
        (lambda: model_class("gmb"), "is not a model"),
    ],
)
def test_bad_calls_say_what_is_wrong(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("kind", KINDS)
def test_the_registry_names_each_class(kind):
    assert model_class(kind)._kind == kind


@pytest.mark.parametrize("kind", ALL)
def test_models_are_values(kind):
    model = everyday(kind)
    assert {pickle.loads(pickle.dumps(model)), dataclasses.replace(model)} == {model}
    assert model.has_closed_form("maturity")
    assert model.has_closed_form("first_passage") == (kind not in ("merton_jump", "heston"))
    assert not model.has_closed_form("monitored")


def test_cev_takes_each_firm_as_its_reference_unless_told():
    free, fixed = (CEV(drift=0.08, volatility=0.25, elasticity=0, reference_asset=at) for at in (None, 100))
    same = CEV(drift=0.08, volatility=0.125, elasticity=0)
    assert free._for_firm(100) == fixed
    assert free.default_probability(200, 140) == pytest.approx(fixed.default_probability(100, 70), rel=1e-13)
    assert fixed.default_probability(200, 140) == pytest.approx(same.default_probability(200, 140), rel=1e-13)


@pytest.mark.parametrize("kind", ALL)
def test_a_missing_value_in_an_array_stays_missing(kind):
    model = everyday(kind)
    for rule in model._exact_rules:
        result = model.default_probability([[100], [np.nan]], [np.nan, 70], 1, rule)
        np.testing.assert_array_equal(result, [[np.nan, model.default_probability(100, 70, 1, rule)], [np.nan] * 2])
    assert model.default_probability(100, np.empty((0, 3))).shape == (0, 3)


def test_many_firms_each_with_its_own_parameters():
    volatility = np.linspace(0.1, 0.5, 100_000)
    volatility[5] = np.nan
    result = everyday("gbm", volatility=volatility).default_probability(100, 70)
    assert np.flatnonzero(np.isnan(result)).tolist() == [5]
    assert result[-1] == scalar_pd(70, volatility=0.5)


def test_data_arrays_broadcast_by_name_and_stay_lazy():
    debt = xr.DataArray([50, 70], coords={"firm": ["a", "b"]}, name="debt", attrs={"units": "USD"})
    horizon, volatility = xr.DataArray([1, 5, 9], dims="horizon"), xr.DataArray([0.3, 0.2], coords={"firm": ["b", "a"]})
    result = everyday("gbm", volatility=volatility).default_probability(100, debt, horizon.chunk(2))
    assert result.chunks is not None
    assert (result.name, result.attrs) == (None, {})
    assert result.sel(firm="b", horizon=1) == scalar_pd(70, 5, 0.3)


def test_pandas_objects_align_by_label():
    debt, horizon = pd.Series({"a": 50, "b": 70}, dtype="Int64"), pd.Series({"b": 5, "a": 1, "c": 2})
    expected = pd.Series({"a": scalar_pd(50), "b": scalar_pd(70, 5), "c": np.nan})
    pd.testing.assert_series_equal(MODEL.default_probability(100, debt, horizon), expected)
    dates = pd.date_range("2020", periods=3)
    assets = pd.DataFrame(100, dates, ["b", "a"])
    result = MODEL.default_probability(assets, debt, pd.Series([1, 2, 3], dates))
    assert result.shape == (3, 2)
    assert result.loc[dates[2], "b"] == scalar_pd(70, 3)


def test_pandas_missing_values_and_short_floats():
    result = MODEL.default_probability(100, pd.Series([70, None], dtype="Int64"), np.float32(1))
    np.testing.assert_array_equal(result, [scalar_pd(70), np.nan])


def test_a_closed_form_imports_nothing_heavy():
    script = (
        "import sys, mcengine as mc;"
        "mc.CEV(volatility=0.2, elasticity=0).equity(1, 1, 1, 0); mc.Kou, mc.QGaussian, mc.MertonJump;"
        "print([name for name in ('numba', 'scipy.stats', 'pandas', 'dask') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize("kind", ALL)
def test_a_term_structure_may_start_today(kind):
    model, debt = everyday(kind), np.array([[0], [70], [100], [130]])
    for rule in filter(model.has_closed_form, ["maturity", "first_passage"]):
        pd = model.default_probability(100, debt, [0, 1], rule)
        assert pd[:, 0].tolist() == [0, 0, 1, 1]
        assert pd[1, 1] == pytest.approx(model.default_probability(100, 70, 1, rule), rel=1e-12)
    if kind != "qgaussian":
        assert model.equity(100, debt, 0, 0.05).ravel().tolist() == [100, 30, 0, 0]
        assert model.debt_value(100, debt, 0, 0.05).ravel().tolist() == [0, 70, 100, 100]
        assert model.delta(100, debt, 0, 0.05).ravel().tolist() == [1, 1, 0, 0]
    if kind == "gbm":
        assert model.equity(100, 70, 0, 0.05, barrier=[90, 100]).tolist() == [30, 0]
