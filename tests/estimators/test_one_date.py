import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import mcengine as mc
from benchmarks.baselines import merton_equity
from tests.estimators import oracles

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize(
    ("inputs", "drift", "expected", "tolerance"),
    [
        ((3, 0.8, 10, 0.05), None, (12.395387, 0.212305, 0.126971), 4e-6),  # Hull's textbook, second-hand
        ((2.6406e7, 0.7103, 4e7, 0.05), 0.0306, (6.4210e7, 0.3010, 0.0638), 1.5e-3),  # MATLAB's mertonmodel
        ((2.5280e7, 0.6181, 4e7, 0.05), 0.0305, (6.3231e7, 0.2511, 0.0344), 1.5e-3),
        ((1, 0.9, 1000, 0.03), None, (971.275973, 0.00122214, 0.242188), 4e-6),
        ((3, 0.8, 10, -0.017), None, (13.049063, 0.202433, 0.129350), 4e-6),
    ],
)
def test_published_one_date_cases(inputs, drift, expected, tolerance):
    found = mc.fit_snapshot(*inputs, drift=drift)
    assert [found.asset, found.volatility, found.pd] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", ["jmr_rv", "ehh"])
def test_the_equations_hold_over_a_wide_grid(name):
    axes = np.geomspace(1e-6, 1e7, 27), np.geomspace(0.01, 7, 15), [0.01, 1, 30], [-0.02, 0.1]
    debt, equity_volatility, maturity, rate = np.meshgrid(*axes)
    found = mc.fit_snapshot(1, equity_volatility, debt, rate, maturity, estimator=name)
    assert not found.status.any()
    asset, volatility = found.asset.values, found.volatility.values
    equity, d1 = merton_equity(asset, debt, rate, maturity, volatility)
    np.testing.assert_allclose(volatility * asset * ndtr(d1), equity_volatility, rtol=2e-5)
    np.testing.assert_allclose(equity if name == "jmr_rv" else asset - debt, 1, rtol=1e-7)


def test_miyake_and_inoues_tables():
    table = pd.read_csv(REFERENCE / "miyake_inoue_tables3_5.csv")
    debt = table.implied_leverage
    for name, column in (("ehh", "bsm"), ("miyake_inoue", "proposed")):
        found = mc.fit_snapshot(
            1 - debt, table.equity_volatility_percent / 100, debt, table.implied_rate, estimator=name
        )
        np.testing.assert_allclose(100 * found.volatility, table[f"{column}_volatility_percent"], atol=0.001, rtol=0)
        np.testing.assert_allclose(100 * found.pd, table[f"{column}_pd_percent"], atol=0.001, rtol=0)


def test_miyake_inoue_closed_forms():
    rows = pd.read_csv(REFERENCE / "closed_forms.csv").query("model == 'miyake_inoue'")
    found = [mc.fit_snapshot(**json.loads(text), rate=0.5, estimator="miyake_inoue").pd for text in rows.parameters]
    assert len(found) == 8
    np.testing.assert_allclose(found, rows.value, rtol=1e-8)


def test_naive_by_hand():
    found = mc.fit_snapshot(30, 0.6, 70, 0.02, estimator="naive", drift=-0.1)
    assert found.volatility == pytest.approx(0.3 * 0.6 + 0.7 * 0.2)
    assert found.pd == pytest.approx(ndtr(-(np.log(100 / 70) - 0.1 - 0.32**2 / 2) / 0.32))


@pytest.mark.parametrize("name", ["jmr_rv", "ehh", "naive", "miyake_inoue"])
def test_a_series_is_its_last_day_with_the_sample_volatility(name):
    data, _ = oracles.firm(days=400)
    equity, debt = data["equity"], data["debt"]
    found = mc.fit(**data, periods_per_year=250, estimator=name)
    volatility = np.diff(np.log(equity)).std(ddof=1) * 250**0.5
    drifts = {
        "ehh": np.log((equity + debt)[-1] / (equity + debt)[0]) * 250 / 399,
        "naive": equity[-1] / equity[-251] - 1,
    }
    last = {key: values[-1] for key, values in data.items()}
    expected = mc.fit_snapshot(equity_volatility=volatility, **last, estimator=name, drift=drifts.get(name))
    for key in ("asset", "volatility", "drift", "pd", "equity_volatility"):
        assert float(found[key]) == pytest.approx(float(expected[key]), rel=1e-10), key
