from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.views import estimator_bias as view

TABLE = pd.read_csv(Path(__file__).parents[2] / "reference" / "shih_table2.csv")


@pytest.fixture(scope="module")
def result():
    return mc.run("estimator-bias")


def test_table_2_is_reproduced_within_sampling_error(result):
    found = [
        result[row.quantity].sel(debt=row.debt, estimator=row.estimator, statistic=row.statistic).item()
        for row in TABLE.itertuples()
    ]
    # The reference has sampling error of its own, from 20,000 replications.
    z = (found - TABLE.recomputed) / (TABLE.se_at_5000 * np.sqrt(1.25))
    assert z.abs().max() < 3.5
    assert (result.failure_rate == 0).all()


def test_duans_intervals_cover_95_percent(result):
    coverage = result[list(result.quantity.values)].sel(estimator="mle", statistic="coverage").to_dataarray()
    np.testing.assert_allclose(coverage, 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / 5000))


def test_an_estimator_with_no_drift_or_interval_reports_none(result):
    assert result.drift_hat.sel(estimator="jmr_rv").isnull().all()
    assert result.volatility_hat.sel(estimator="kmv", statistic="coverage").isnull().all()


def test_the_tables_fit_80_columns_unsplit(result):
    tables = view.tables(result)
    assert render(tables, 80).count("\n----") == len(tables) == 7
    frozen = result.volatility_hat.sel(debt=7000, estimator="mle_frozen", statistic="mean").item()
    assert f"mle_frozen  {frozen:.4f}" in render(tables[:1], 80)


def test_the_spreadsheet_has_a_row_for_each_cell_and_statistic(result):
    frame = view.tidy(result).set_index(["model", "estimator", "debt", "statistic"])
    assert len(frame) == 5 * 3 * 7
    expected = result.asset_error.sel(estimator="ehh", debt=5000, statistic="median").item()
    assert frame.loc[("gbm", "ehh", 5000, "median"), "asset_error"] == expected
    error = result.performance.sel(quantity="pd_error", estimator="ehh", debt=5000, measure="rmse_se").item()
    assert frame.loc[("gbm", "ehh", 5000, "rmse"), "pd_error_rmse_se"] == error
