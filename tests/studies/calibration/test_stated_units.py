"""Units of time and percent that a heading states."""

import pandas as pd
import pytest

from tests.studies.calibration.deliveries import NAMES, last, read, said, saved


def sheets(heading, values):
    return pd.DataFrame({"firm": NAMES, "debt": 700, heading: values})


@pytest.mark.parametrize(
    ("heading", "per_year"),
    [("maturity", 1), ("Maturity (months)", 12), ("maturity_days", 365), ("Days to Maturity", 365)],
)
def test_a_maturity_takes_its_headings_unit(heading, per_year):
    study = read(debt=sheets(heading, [per_year * years for years in (1, 2, 40)]))
    assert last(study, "maturity") == pytest.approx([1, 2, 40])
    assert "maturity" not in said(study)


def test_a_scale_comes_before_the_heading():
    study = read("debt.scale.maturity=0.25", debt=sheets("Maturity (months)", [4, 8, 12]))
    assert last(study, "maturity") == [1, 2, 3]


@pytest.mark.parametrize("values", [[90, 60, 30], [2, 3, 2030]])
def test_unlikely_years_are_named(values):
    assert f"read as years left, and reaches {max(values)}" in said(read(debt=sheets("maturity", values)))


def test_fractions_of_volatility_under_a_percent_heading(tmp_path):
    firms = sheets("Equity Vol (%)", [0.3, 0.4, 0.5]).assign(equity=500)
    keys = {"equity": saved(tmp_path / "firms.csv", firms), "debt": None}
    assert "equity.percent.equity_volatility = false" in said(read(**keys))
    assert last(read("equity.percent.equity_volatility=false", **keys), "equity_volatility") == [0.3, 0.4, 0.5]
