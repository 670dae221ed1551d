"""Every key, in every mode: changing it changes the result, or is refused, or is warned of."""

import pandas as pd
import pytest

from mcengine.studies.portfolio.scenario import Scenario
from tests.studies.key_walk import walk_keys
from tests.studies.portfolio.books import loans, run

COLUMNS = {"exposure": [1, 2, 3, 5], "lgd": 0.5, "sector": list("xxyy"), "a": [0.3, 0.4, 0.5, -0.6], "maturity": 3}
BOOK = loans(firm=list("ABCD"), rating=list("ABAB"), coupon=0.05, desk=list("pqpq"), owner=list("BBBA"), **COLUMNS)
ASSETS = BOOK.assign(asset=100.0, debt=[70, 80, 75, 85], volatility=0.25)
MATRIX = pd.DataFrame([[0.85, 0.1, 0.05], [0.1, 0.7, 0.2], [0, 0, 1]], list("ABD"), list("ABD"))
CURVES = pd.DataFrame({"1": [0.03, 0.06], "5": [0.04, 0.08]}, ["A", "B"])
COMMON = {"study": "portfolio", "paths": 300, "levels": [0.9], "asset_correlation": 0.3, "contributions": ["shortfall"]}
STRESS = {"stresses": {"s": {"lgd_scale": 1.1}}}
JUMPS = {"jump_rate": 1.0, "jump_mean": -0.1}
BASES = {
    "given PDs": {"holdings": BOOK.assign(pd=0.1)},
    "PD curve": {"holdings": BOOK.assign(pd_6m=0.04, pd_2y=0.3), "contributions": []},
    "ratings": {"holdings": BOOK, "rating_pds": {"A": 0.05, "B": 0.2}, "sector": "sector"},
    "models": {"holdings": ASSETS.assign(drift=0.02)},
    "t copula": {"holdings": BOOK.assign(pd=0.1), "copula": "t", "degrees_of_freedom": 5, "lgd_deviation": 0.1}
    | {"lgd_factor": "market", "lgd_loading": 0.2},
    "calibration": {"asset_correlation": None},
    "migration": {"holdings": BOOK, "transitions": MATRIX, "curves": CURVES},
    "migration by values": {"holdings": BOOK.assign(value_A=5, value_B=4), "transitions": MATRIX, "mode": "migration"},
    "structural": {"holdings": ASSETS, "mode": "structural", "rate": 0.02, "common_jumps": JUMPS},
    "structural at maturity": {"holdings": ASSETS.assign(rate=0.02), "mode": "structural", "default": "maturity"},
}
CHANGES = {
    "seed": 7,
    "block_scale": 2,
    "paths": 400,
    "capital": 12,
    "sampling": "importance",
    "horizon": 2,
    "holdings": ASSETS.assign(exposure=9.0, pd=0.3, rate=0.01),
    "calibration.date": "2024-01-05",
    "calibration.estimator": "jmr_rv",
    "lgd": 0.9,
    "lgd_deviation": 0.2,
    "lgd_factor": "x",
    "lgd_loading": 0.5,
    "stop_at_maturity": True,
    "valuation_date": "2025-12-31",
    "maturity_unit": "months",
    "spread_not_rated": True,
    "period": 0.5,
    "model": "cev",
    "models.gbm.drift": -0.2,
    "models.gbm.volatility": 0.5,
    "models.gbm.debt": 95,
    "models.gbm.payout": 0.05,
    "models.cev.elasticity": 0.5,
    "rate": 0.1,
    "rating_pds": {"A": 0.1, "B": 0.3},
    "transitions": MATRIX @ MATRIX,
    "ratings": ["B", "A", "D"],
    "curves": CURVES * 2,
    "curves_start": "today",
    "coupons_per_year": 4,
    "steps_per_year": 3,
    "common_jumps.jump_rate": 3.0,
    "common_jumps.jump_mean": -0.3,
    "common_jumps.jump_volatility": 0.3,
    "factors": ["a"],
    "sector": "desk",
    "asset_correlation": 0.6,
    "factor_correlation": 0.8,
    "correlation": [[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    "nearest_correlation": True,
    "degrees_of_freedom": 2,
    "levels": [0.8],
    "thresholds": [1.0],
    "tranches": {"junior": [0, 0.1]},
    "contributions": ["deviation"],
    "group_by": ["desk"],
    "severity": 2,
    "stresses.s.factors": {"market": -2},
    "stresses.s.common_scale": 2,
    "stresses.s.pd_scale": 2,
    "stresses.s.lgd_scale": 1.5,
    "stresses.s.correlation_scale": 2,
    "stresses.s.correlation_blend": 0.5,
    "stresses.s.asset_scale": 0.9,
    "stresses.s.equity_scale": 0.5,
    "stresses.s.volatility_scale": 1.5,
    "stresses.s.debt_scale": 1.1,
    "stresses.s.rate_shift": -0.02,
    "stresses.s.where": {"sector": "x"},
    "stresses.s.severity": 3,
    "stresses.s.downgrade": 1,
    "stresses.s.notch_size": "agency",
    "stresses.s.replay.start": "2024-01-05",
    "stresses.s.replay.end": "2024-03-01",
    "stresses.s.replay.store": "nowhere.zarr",
    "stresses.s.replay.estimator": "jmr_rv",
    "stresses.s.add": {"firm": "A", "exposure": 4, "lgd": 0.5, "maturity": 3, "coupon": 0.05},
    "stresses.s.remove": "D",
    "parent": "owner",
    "loadings.indices": "nowhere.csv",
    "loadings.transform": "change",
    "loadings.fit_from": "2023-06-30",
}


IN_CI = ("given PDs", "calibration", "migration", "structural")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in IN_CI else pytest.mark.slow) for name in BASES]
)
def test_no_key_is_ignored(name, calibration):
    base = COMMON | STRESS | BASES[name] | ({"calibration": {"store": calibration}} if name == "calibration" else {})
    structural = base.get("mode") == "structural"
    others = {
        "mode": "default" if structural else "structural",
        "copula": "gaussian" if "copula" in base else "t",
        "default": "monitored" if structural else "first_passage",
        "calibration.store": calibration + "x" * (name == "calibration"),
        # False asks for nothing where there is no exact law, and true for nothing more where there is a cheap one.
        "exact_distribution": structural or name in ("t copula", "ratings", "calibration"),
    }
    walk_keys(Scenario, base, CHANGES | others, inert=("block_scale", "keep_draws", "capital"))


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"recovery": 0.3}, {}, "column 'recovery' is not used"),
        ({"rho": 0.1}, {}, "column 'rho' is not used"),
        ({"jump_loading": 2}, {}, "column 'jump_loading' is not used"),
        ({}, {"sector": "sector", "asset_correlation": {"x": 0.1, "y": 0.2, "z": 0.3}}, "asset_correlation.z is not"),
        ({}, {"factors": []}, "asset_correlation is not used"),
        ({}, {"severity": 2, "stresses": {"s": {"pd_scale": 2, "severity": 1}}}, "severity is not used"),
        ({}, {"stresses": {"s": {"severity": 2}}}, "stresses.s.severity is not used"),
    ],
)
def test_what_has_no_effect_is_named(columns, keys, words):
    (warning,) = run(**COMMON | {"holdings": BOOK.assign(pd=0.1, **columns)} | keys).attrs["warnings"]
    assert words in warning


@pytest.mark.parametrize("name", ["given PDs", "ratings", "models", "migration", "structural"])
def test_a_scenario_whose_keys_all_count_has_no_warning(name):
    assert run(**COMMON | STRESS | BASES[name]).attrs["warnings"] == []
