"""Every key: changing it changes the result, or is refused, or is warned of. The macro link walks its own."""

import pandas as pd
import pytest

from mcengine.studies.projection.scenario import Scenario
from tests.studies.key_walk import schema_keys, walk_keys
from tests.studies.portfolio.test_keys import ASSETS, BOOK, MATRIX
from tests.studies.portfolio.test_keys import CHANGES as PORTFOLIO_CHANGES

COMMON = {"study": "projection", "paths": 300, "periods": 2, "levels": [0.9], "asset_correlation": 0.3}
STRESS = {"stresses": {"s": {"lgd_scale": 1.1}}}
MIXED = ASSETS.assign(pd=[0.3, None, None, None], asset=[None, None, 100, 100], drift=0.02)
BASES = {
    "mixed": {"holdings": MIXED, "transitions": MATRIX, "amortisation": "annuity"},
    "given PDs": {"holdings": BOOK.assign(pd=0.3).drop(columns=["maturity", "coupon"])},
    "ratings": {"holdings": BOOK, "rating_pds": {"A": 0.05, "B": 0.2}, "sector": "sector"},
    "assets": {"holdings": ASSETS.assign(eir=0.03, amortisation="bullet"), "rate": 0.02},
}
CHANGES = PORTFOLIO_CHANGES | {
    "periods": 3,
    "periods_per_year": 2,
    "persistence": 0.8,
    "quantiles": [0.3],
    "amortisation": "linear",
    "schedule": pd.DataFrame({"firm": ["D"], "period": [1], "balance": [2]}),
    "discount_rate": 0.2,
    "coupons_per_year": 1,
    "stop_at_maturity": False,
    "mode": "migration",
    "copula": "t",
    "default": "maturity",
    "exact_distribution": True,
    "calibration.store": "nowhere.zarr",
    "stresses.s.factor_path": {"market": [-2]},
    "stresses.s.weight": 0.5,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "mixed" else pytest.mark.slow) for name in BASES]
)
def test_no_key_is_ignored(name):
    of_macro = [key for key in schema_keys(Scenario) if "macro" in key]
    inert = ("block_scale", "keep_draws", "capital", *of_macro)
    walk_keys(Scenario, COMMON | STRESS | BASES[name], CHANGES, inert=inert)
