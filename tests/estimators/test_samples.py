import numpy as np
import pytest

from mcengine.estimators.base import Estimator, Options
from mcengine.estimators.driver import asset_series, estimate
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample, weekday_steps
from mcengine.estimators.status import Status, failed
from tests.estimators import oracles

# Only mle_duan_wang looks at these.
BOOKS = {"total_assets": 1e3, "other_liabilities": 20}


def run(name, *inputs, **keywords):
    return estimate(find_estimator(name), Sample(*inputs, **keywords, **BOOKS), Options())


@pytest.mark.parametrize("name", NAMES)
def test_a_window_has_the_same_bits_alone_as_in_any_batch(name):
    data, step = oracles.firm(rows=(3,))
    data["equity"][1, [0, 30, 31, 119]] = np.nan
    data["equity"][2, 60] = -1
    windows = [(0, 0, 120), (1, 0, 120), (2, 0, 120), (0, 7, 40), (2, 7, 40), (1, 31, 97), (0, 50, 52), (0, 3, 120)]
    estimator, sample = find_estimator(name), Sample(**data, step=step, windows=windows, **BOOKS)
    together = estimate(estimator, sample, Options())
    assert tuple(together) == estimator.outputs
    assert failed(together["status"]).tolist() == [False, False, True, False, False, False, True, False]
    series = asset_series(estimator, sample, together)
    for index, (row, start, stop) in enumerate(windows):
        alone = run(name, *(values[start:stop] for values in (data["equity"][row], *list(data.values())[1:], step)))
        for key, values in alone.items():
            np.testing.assert_array_equal(together[key][index], values[0], key)
        if not failed(alone["status"]):
            seen = ~np.isnan(data["equity"][row, start:stop])
            np.testing.assert_array_equal(~np.isnan(series[index, : stop - start]), seen)
            assert series[index, : stop - start][seen][-1] == pytest.approx(alone["asset"][0], rel=1e-9)


@pytest.mark.parametrize("gaps_lengthen", [True, False])
def test_missing_days_are_closed_up(gaps_lengthen):
    equity = oracles.firm()[0]["equity"]
    kept = np.delete(np.arange(120), [0, 10, 11, 50, 119])
    holed = np.where(np.isin(np.arange(120), kept), equity, np.nan)
    step = np.diff(kept, prepend=0) / 252 if gaps_lengthen else 1 / 252
    found, expected = (
        run("mle", holed, 80, 0.03, 1, 1 / 252, None, gaps_lengthen),
        run("mle", equity[kept], 80, 0.03, 1, step),
    )
    assert found["observations"] == 115
    assert found["volatility"] == pytest.approx(expected["volatility"], rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_each_fault_has_its_status_and_spoils_only_its_row(name):
    faults = [
        ("equity", 5, 0.0, Status.BAD_EQUITY),
        ("equity", 5, np.inf, Status.BAD_EQUITY),
        ("equity", slice(None), np.nan, Status.MISSING_EQUITY),
        ("equity", slice(2, None), np.nan, Status.TOO_FEW_OBSERVATIONS),
        ("equity", slice(None), 7.0, Status.CONSTANT_EQUITY),
        ("debt", 5, -1.0, Status.BAD_DEBT),
        ("debt", -1, np.nan, Status.MISSING_DEBT),
        ("rate", 5, -np.inf, Status.BAD_RATE),
        ("rate", slice(None), np.nan, Status.MISSING_RATE),
        ("maturity", -1, 0.0, Status.BAD_MATURITY),
    ]
    data, step = oracles.firm()
    data = {key: np.tile(values, (len(faults) + 1, 1)) for key, values in data.items()}
    for row, (key, days, value, _) in enumerate(faults):
        data[key][row, days] = value
    found = run(name, **data, step=step)
    assert found["status"][:-1].tolist() == [fault[-1] for fault in faults]
    assert not failed(found["status"][-1])
    assert all(np.isnan(values[:-1]).all() for key, values in found.items() if key not in ("status", "observations"))


@pytest.mark.parametrize("name", ["kmv", "mle", "mle_frozen", "jmr_rv"])
def test_equity_with_no_noise_fails_rather_than_give_a_start_value(name):
    found = run(name, 2.0 ** np.arange(20), 0.0, 0.0, 1.0, 0.25)
    assert found["status"] == Status.NOT_CONVERGED
    assert np.isnan(found["volatility"])


@pytest.mark.parametrize("name", ["kmv", "mle", "mle_frozen", "jmr_rv"])
def test_leverage_beyond_double_precision_fails(name):
    found = run(name, oracles.firm(rows=(3,))[0]["equity"], [[1e9], [1e14], [1e30]], 0.03, 1.0, 1 / 252)
    assert found["status"].tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_CONVERGED]


def test_values_that_the_model_cannot_take_become_failures():
    def careless(sample, options):
        return {"asset": np.array([9.0, 9.0, np.nan]), "volatility": np.array([0.2, -1, 0.2])}

    sample = Sample(**oracles.firm(rows=(3,))[0], step=1 / 252)
    found = estimate(Estimator("careless", careless, parameters=("volatility",)), sample, Options(drift=0.1))
    assert found["status"].tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_CONVERGED]
    np.testing.assert_array_equal(found["drift"], [0.1, np.nan, np.nan])


def test_steps_count_weekdays():
    dates = np.array(["2024-03-01", "2024-03-04", "2024-03-07", "2024-03-09", "2024-03-10", "2024-03-11"], "M8[D]")
    np.testing.assert_allclose(weekday_steps(dates)[1:] * 261, [1, 3, 1, 0, 1])
