"""The Federal Reserve's files as they were saved, and the figures of docs/macro-scenarios.md."""

import numpy as np
import pandas as pd
import pytest

from tests.studies.projection.macro.economies import run, warned

DRIVERS = {"Unemployment rate": "change", "Dow Jones Total Stock Market Index (Level)": "log_change"}


def projection(shared, stresses, **macro):
    folder = shared / "data/macro"
    return {
        "study": "projection",
        "paths": 1000,
        "periods": 9,
        "macro": {"history": folder / "fed_history.csv", "drivers": DRIVERS, **macro},
        "stresses": {name: {"macro": folder / f"fed_{name}.csv"} for name in stresses},
    }


def rated(shared, **macro):
    ratings = np.repeat(["A", "BBB", "BB", "B", "CCC"], [15, 35, 32, 16, 2])
    history = shared / "data/macro/business_loan_delinquency.csv"
    return projection(shared, ["2024_baseline", "2024_severely_adverse"], credit_history=history, **macro) | {
        "holdings": pd.DataFrame({"firm": range(100), "rating": ratings, "exposure": 1.0, "lgd": 0.45}),
        "transitions": shared / "data/ratings/jlt_1997.csv",
        "ratings": ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"],
        "asset_correlation": 0.12,
    }


def test_a_rated_book_loses_about_what_the_fed_expects_of_business_loans(shared):
    result = run(rated(shared))
    base, baseline, severe = result.expected_loss_exact.values[:, -1]
    assert baseline == pytest.approx(base, rel=0.1) and severe == pytest.approx(8, rel=0.2)
    assert warned(result, "leaves out 2020 Q2, 2020 Q3, 2020 Q4") and warned(result, "severely_adverse.macro leaves")


def test_the_backtest_of_delinquency_agrees_with_a_separate_fit(shared):
    """That fit has a persistence of 0.977 and a slope of 0.076 in probits, and peaks at 3.0% in 2009 Q4."""
    result = run(rated(shared, drivers={"Unemployment rate": "change"}, fit_until="2006-12-31"))
    correlation, (_, slope, persistence) = float(result.link_asset_correlation), result.link_coefficient.values
    assert (persistence, -slope * (correlation / (1 - correlation)) ** 0.5) == pytest.approx((0.977, 0.076), abs=1e-3)
    crisis = result.backtest_rate.sel(backtest_date=slice("2007", "2011"))
    assert (str(crisis.idxmax().values)[:10], float(crisis.max())) == ("2009-12-31", pytest.approx(0.03, abs=5e-4))


def test_the_financials_of_2006_fail_in_2008_under_what_the_economy_did(shared, tmp_path):
    folder, store = shared / "data/us_financials", tmp_path / "fits.zarr"
    files = {"equity": folder / "equity.csv", "debt": folder / "liabilities.csv", "rate": folder / "rates.csv"}
    run(
        {"study": "calibration", "estimators": "mle_adjusted", "window": 252, "dates": ["2006-12-29"], **files},
        store=store,
    )
    linked = projection(shared, ["history", "2024_severely_adverse"], fit_until="2006-12-31")
    result = run(linked | {"calibration": str(store), "correlation": "implied"})
    pds = result.pd.sel(stress="history", period=9).to_series()
    assert pds[["FNMA", "FMCC", "LEH", "C"]].min() > 0.3 > 0.05 > pds[["BRK", "USB", "WFC"]].max()
    assert result.default_rate_exact.sel(stress="history").idxmax() in (8, 9)
    crisis = result.sel(backtest_date=slice("2007", "2009"))
    assert (abs(crisis.backtest_asset_return - crisis.backtest_asset_return_observed) < 0.05).all()


def test_a_book_built_on_implausible_fits_says_so(shared, tmp_path):
    folder, store = shared / "data/us_financials", str(tmp_path / "fits.zarr")
    files = {"equity": folder / "equity.csv", "debt": folder / "liabilities.csv", "rate": folder / "rates.csv"}
    fits = {"estimators": "mle_merton_jump", "window": 252, "dates": ["2007-12-31"]}
    run({"study": "calibration", **fits, **files}, store=store)
    loans = pd.DataFrame({"firm": ["BRK", "BAC"], "exposure": 1.0, "lgd": 0.5})
    book = {
        "holdings": loans,
        "calibration": store,
        "asset_correlation": 0.3,
        "paths": 256,
        "levels": [0.9],
        "default": "maturity",
    }
    for study in ({"study": "portfolio"}, {"study": "projection", "periods": 2}):
        assert warned(run(book | study), "fits of BAC by mle_merton_jump on 2007-12-31 are flagged as implausible")
    assert not warned(run(book | {"study": "portfolio", "holdings": loans[:1]}), "implausible")
