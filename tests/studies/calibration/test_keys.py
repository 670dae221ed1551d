"""No key of a calibration is ignored, in any mode."""

import numpy as np
import pandas as pd
import pytest

from mcengine.studies.calibration import Scenario
from mcengine.studies.calibration.fitters import FirmEstimatorTable
from tests.studies.calibration.panel import DAYS, DEBT, EQUITY, calibrate, long, messages
from tests.studies.key_walk import walk_keys

PRICES = EQUITY.copy()
PRICES.iloc[100:104] = PRICES.iloc[100].values
SHEETS = long(short_term_debt=0.4 * DEBT, long_term_debt=0.5 * DEBT, liabilities=DEBT, total_assets=DEBT + 2000)
DEFAULTS = pd.DataFrame({"firm": ["NA"], "date": ["2020-09-15"]})
SERIES = {"study": "calibration", "equity": long(equity=PRICES), "debt": SHEETS, "rate": 0.03, "window": 40}
SNAPSHOT = long(equity=EQUITY[::40], equity_volatility=0 * EQUITY[::40] + 0.9)
UNDATED = SNAPSHOT.drop_duplicates("firm").drop(columns="date")
BASES = {
    "series": SERIES,
    "debt as a number": SERIES | {"debt": 3000},
    "banks": SERIES | {"estimators": "mle_duan_wang", "window": 100},
    "scored": SERIES | {"defaults": DEFAULTS, "observed_until": "2021-12-31", "resamples": 20, "matched_samples": 5},
    "snapshot": {"study": "calibration", "equity": SNAPSHOT, "debt": SHEETS, "rate": 0.03},
    "undated snapshot": {"study": "calibration", "equity": UNDATED, "debt": SHEETS, "rate": 0.03},
}
CHANGES = {
    "estimators": ["naive"],
    "equity": long(equity=2 * EQUITY),
    "debt": 1234,
    "rate": 0.01,
    "shares": 2,
    "book_equity": 0.1 * DEBT,
    "maturity": 2,
    "drift": "rate + 0.04",
    "payout": 0.02,
    "default_point": "short_long",
    "liabilities_share": 0.8,
    "long_term_share": 0.2,
    "reporting_lag": 30,
    "interpolation": "linear",
    "debt_changes": "financing",
    "fixed": {"drift": 0.0},
    "pool": True,
    "window": 30,
    "min_window": 10,
    "every": "quarter",
    "dates": [DAYS[85]],
    "periods_per_year": 200,
    "suspended_after": 2,
    "horizon": 0.25,
    "default": "first_passage",
    "defaults": DEFAULTS.assign(firm="000651"),
    "observed_until": "2020-08-01",
    "covariates": [],
    "resamples": 3,
    "matched_samples": 0,
    "seed": 1,
}


@pytest.mark.parametrize("mode", BASES)
def test_every_key_counts(mode):
    walk_keys(Scenario, BASES[mode], CHANGES | {"snapshot": "snapshot" not in mode})


@pytest.mark.parametrize("mode", ["series", "banks", "snapshot"])
def test_every_key_of_an_estimators_table_counts(mode):
    kind = {"series": "mle", "banks": "mle_duan_wang", "snapshot": "jmr_rv"}[mode]
    changes = {"kind": "naive", "fixed": {"drift": 0.0}, "bounds": {"volatility": [0.5, 0.6]}, "pool": True}
    changes["debt_changes"] = "financing"
    changes |= {"correction": "jackknife", "resamples": 3, "level": 0.5, "covariance": True}
    assert {*changes, "label"} == FirmEstimatorTable.model_fields.keys()
    base = BASES[mode] | {"estimators": {"one": {"kind": kind}}}
    walk_keys(None, base, {f"estimators.one.{key}": value for key, value in changes.items()})


def test_book_equity_is_not_taken_from_short_and_long_debt():
    result = calibrate(debt=SHEETS, default_point="short_long", book_equity=0.1 * DEBT)
    np.testing.assert_allclose(result.debt.squeeze(), 0.65 * DEBT.iloc[-1])
    assert "book_equity is not used" in messages(result)
