"""Subtotals, several dates, and units that only a heading or some cells state."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mcengine as mc
from mcengine.studies.shared.loading import apply_settings
from tests.studies.portfolio.books import run

QUICK = {"asset_correlation": 0.2, "paths": 500, "levels": 0.9, "contributions": []}


@pytest.fixture
def tape(tmp_path):
    def tape(rows, *settings, **keys):
        (tmp_path / "tape.csv").write_text(rows.replace(" / ", "\n"))
        scenario = {"holdings": str(tmp_path / "tape.csv")} | QUICK | keys
        apply_settings(scenario, settings)
        return run(**scenario)

    return tape


def said(result):
    return " ".join(warning for warning in result.warnings if ".csv" in warning)


@pytest.mark.parametrize(
    "rows",
    [
        "A,10,.1 / B,20,.1 / Subtotal Energy,30,.1 / C,5,.1 / D,7,.1 / Retail Total,12,.1 / Grand Total,42,.1",
        "A,10,.1 / B,20,.1 / C,5,.1 / Total Energy,35, / D,7,.1 / Total Retail,7, / Total,42,",
        "Total Energy,30,.1 / A,10,.1 / B,20,.1 / Total Retail,12,.1 / C,5,.1 / D,7,.1",
    ],
)
def test_subtotals_are_no_loans(tape, rows):
    result = tape(f"Obligor,EAD,PD / {rows}", lgd=1)
    assert result.exposure.to_series().to_dict() == {"A": 10, "B": 20, "C": 5, "D": 7}
    assert "as totals" in result.reading[0]


@pytest.mark.parametrize(
    "rows", ["A,10 / Total,10 / B,25", "A,10 / B,10 / Total SA,20 / C,5", "A,9 / B,9 / Total,7 / C,20"]
)
def test_total_is_a_firm_too(tape, rows):
    result = tape("firm,exposure,pd / " + rows.replace(" /", ",.1 /") + ",.1", lgd=1)
    assert (result.exposure.sum(), said(result)) == (45, "")


def test_a_book_on_two_dates(tape):
    rows = (
        "firm,As of Date,exposure,pd / A,2025-12-31,10,.1 / B,2025-12-31,20,.1 / A,2026-03-31,9,.1 / B,2026-03-31,8,.1"
    )
    assert 'set holdings.where."As of Date" = "2026-03-31"' in said(tape(rows, lgd=1))
    for setting in ('holdings.where."As of Date"="2026-03-31"', "holdings.where.As of Date=2026-03-31"):
        result = tape(rows, setting, lgd=1)
        assert (result.exposure.sum(), said(result)) == (17, "")


def test_numbered_customers(tape):
    rows = "Loan ID,{},exposure,pd / 1,11,1,.1 / 2,11,2,.1 / 3,12,4,.1"
    assert tape(rows.format("Cust No"), lgd=1).exposure.values.tolist() == [3, 4]
    assert 'holdings.columns.firm = "CIF"' in said(tape(rows.format("CIF"), lgd=1))
    assert tape(rows.format("CIF"), "holdings.columns.firm=CIF", lgd=1).exposure.values.tolist() == [3, 4]


def test_a_counterparty_beside_a_reference_entity(tape):
    rows = "Reference Entity,Counterparty,Notional,pd / Ash,X,1,.1 / Elm,X,2,.1 / Ash,Y,4,.1"
    assert 'holdings.columns.firm = "Reference Entity"' in said(tape(rows, lgd=1))
    result = tape(rows, "holdings.columns.firm=Reference Entity", lgd=1)
    assert (result.exposure.values.tolist(), said(result)) == ([5, 2], "")


def test_a_missing_percent_sign(tape):
    rows = "firm,exposure,PD / A,100,0.5% / B,100,0.8 / C,100,1.2%"
    assert "0.8 in row 3 is 80%. If they are in percent too, set holdings.percent.pd = true" in said(tape(rows, lgd=1))
    result = tape(rows, "holdings.percent.pd=true", lgd=1)
    assert (result.expected_loss_exact.item(), said(result)) == (pytest.approx(2.5), "")


def test_fractions_under_percent_headings(tape):
    rows = "firm,exposure,LGD %,PD % / A,100,0.45,0.1 / B,200,0.40,0.02"
    advised = ["holdings.percent.lgd = false", "holdings.percent.pd = false"]
    warned = said(tape(rows))
    assert all(setting in warned for setting in advised)
    result = tape(rows, *advised)
    assert (result.expected_loss_exact.item(), said(result)) == (pytest.approx(6.1), "")
    assert said(tape(rows.replace("0.45", "45").replace("0.40", "40"))) == ""


def test_one_firm_in_distress_is_not_refused(tape):
    rows = "firm,exposure,asset,debt,volatility / A,1,100,90,5.5 / B,1,100,50,{0} / C,1,100,50,{0}"
    result = tape(rows.format(0.3), lgd=1, rate=0)
    assert result.pd.values[0, 0] == pytest.approx(norm.cdf(np.log(0.9) / 5.5 + 5.5 / 2))
    assert "holdings.percent.volatility = true" in said(result)
    with pytest.raises(mc.InputError, match="may be in percent"):
        tape(rows.format(4), lgd=1, rate=0)


def test_a_debts_maturity_in_months(tape):
    rows = "firm,exposure,asset,debt,volatility,{} / A,1,100,80,0.25,{}"
    keys = {"lgd": 1, "rate": 0.03, "stresses": {"crash": {"equity_scale": 0.5}}}
    months, years = (
        tape(rows.format(*one), **keys) for one in (("Debt Maturity (months)", 18), ("debt_maturity", 1.5))
    )
    assert months.pd.values == pytest.approx(years.pd.values)


def test_a_short_term_rating_is_not_shortened_in_silence(tape):
    assert "'A-2' as 'A'" in said(tape("firm,exposure,rating / A,1,A-2", lgd=1, rating_pds={"A": 0.1}))


def test_the_units_of_curves(tape):
    def on(heading, terms, unit=1):
        curves = pd.DataFrame({heading: terms, "A": np.array([3, 4]) * unit, "B": np.array([6, 9]) * unit})
        matrix = pd.DataFrame({"from": ["A", "B"], "A": [0.9, 0.1], "B": [0.09, 0.8], "D": [0.01, 0.1]})
        return tape("firm,exposure,rating,coupon,maturity / X,100,A,0.04,5", lgd=0.5, curves=curves, transitions=matrix)

    right = on("term", [1, 10]).expected_loss_exact.item()
    assert on("Term (months)", [12, 120]).expected_loss_exact.item() == pytest.approx(right)
    assert on("Days", [365, 3650]).expected_loss_exact.item() == pytest.approx(right)
    assert "read as years, and reach 120" in " ".join(on("term", [12, 120]).warnings)
    assert "basis points" in " ".join(on("term", [1, 10], 100).warnings)


def test_only_paths_take_a_tables_settings():
    scenario = {"holdings": ["a.csv", "b.csv"], "transitions": [[1, 0], [0, 1]], "mode": "default"}
    apply_settings(scenario, ["holdings.scale=10"])
    assert scenario["holdings"] == {"file": ["a.csv", "b.csv"], "scale": 10}
    for setting in ("transitions.percent=true", "mode.x=1"):
        with pytest.raises(mc.InputError, match="not a table"):
            apply_settings(scenario, [setting])
