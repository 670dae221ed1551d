"""Quantities that are named in rows or within headings, and values that are given once for each firm."""

import pandas as pd
import pytest

import mcengine as mc
from tests.studies.calibration.deliveries import (
    CAPS,
    DEBTS,
    LAST_DEBTS,
    NAMES,
    assert_as_clean,
    caps_of,
    last,
    read,
    said,
    saved,
)
from tests.studies.calibration.panel import daily, long


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def items(**quantities):
    return long(**quantities).melt(["firm", "date"], var_name="item")


SHEET_ITEMS = items(**{"Cash": DEBTS * 0 + 1, "Current Liabilities": DEBTS - 500, "Long Term Debt": DEBTS * 0 + 1000})
ITEM_TABLES = {
    "long": SHEET_ITEMS,
    "shuffled": SHEET_ITEMS.sample(frac=1, random_state=0).assign(currency="USD"),
    "under any heading": SHEET_ITEMS.rename(columns={"item": "Posten", "value": "Betrag"}),
    "dates across": SHEET_ITEMS.pivot(index=["firm", "item"], columns="date", values="value").reset_index(),
    "firms across": SHEET_ITEMS.pivot(index=["date", "item"], columns="firm", values="value").reset_index(),
    "a vendor's codes": items(atq=DEBTS + 70, ceqq=DEBTS * 0 + 70),
}


@pytest.mark.parametrize("form", ITEM_TABLES)
def test_items_in_rows(form):
    assert_as_clean(read(debt=saved("debt.csv", ITEM_TABLES[form])))


def test_a_bad_item_is_named_with_its_own_row():
    content = SHEET_ITEMS[:-1].to_csv(index=False) + "F,2020-06-30,Long Term Debt,some\n"
    with pytest.raises(mc.InputError, match="row 28, column 'Long Term Debt'"):
        read(debt=saved("debt.csv", content))


@pytest.mark.parametrize(
    "content",
    [
        "Item,Value\nPayables,40\nLoans,60\nTotal liabilities,100\n",
        "Total liabilities,100\nCash,3\nTotal assets,300\n",
        "Item,Value\nDate,2019-12-31\nTicker,F\nTotal liabilities,100\nCash,3\n",
        "Alder,5\nF,100\n",
    ],
)
def test_pairs_of_a_name_and_a_value(content):
    study = read(equity=saved("F.csv", caps_of("F")), debt=saved("debt.csv", content))
    assert last(study, "debt") == [100] and ("2019-12-31" in study.reading[1]) == ("Date" in content)


def test_rates_for_one_of_several_firms_are_told():
    assert "only for Alder" in said(read(rate={"Alder": 0.01}))


def test_a_snapshot_of_items():
    one = read(
        equity=saved("a.csv", "Item,Value\nMarket cap,30\nBeta,1.2\nTotal debt,100\nVolatility,80%\n"), debt=None
    )
    assert [last(one, name) for name in ("equity", "debt", "equity_volatility")] == [[30], [100], [0.8]]
    two = read(equity=saved("b.csv", ",Elm,Oak\nMarket cap,30,50\nTotal debt,100,120\nVolatility,0.8,0.6\n"), debt=None)
    assert two.market.firms == ["Elm", "Oak"] and last(two, "debt") == [100, 120]


def test_tickers_that_spell_items_stay_firms():
    names = {"Alder": "CAP", "Birch": "E", "F": "LT"}
    caps = long(value=CAPS.rename(columns=names)).rename(columns={"firm": "Ticker"})
    assert_as_clean(read(equity=caps, debt=DEBTS.rename(columns=names)), list(names.values()))


@pytest.mark.parametrize(
    ("caps", "debts"),
    [
        ("{} - MARKET VALUE", "{} - TOTAL DEBT"),
        ("{}(MV)~U$", "{}(WC03255)"),
        ("{}.MarketCap", "{}.Debt"),
        ("cap_{}", "debt_{}"),
        ("{} MARKET VALUE", "{} TOTAL DEBT"),
    ],
)
def test_firm_and_item_in_each_heading(caps, debts):
    codes = {firm: firm.upper() for firm in NAMES}
    values, sheets = (
        CAPS.rename(columns=codes).rename(columns=caps.format),
        DEBTS.rename(columns=codes).rename(columns=debts.format),
    )
    both = values.join(daily(sheets)).rename_axis("Name")
    both = both.assign(**{"#ERROR": "$$ER: E100,NO DATA"}) if " - " in caps else both
    assert_as_clean(read(equity=saved("both.csv", both), debt=None), list(codes.values()))
    if caps != "{} MARKET VALUE":  # with one item, nothing shows where the name of a firm ends
        assert_as_clean(read(equity=values, debt=sheets), list(codes.values()))


def test_datastream_with_its_dates_last_and_as_numbers():
    table = CAPS.add_suffix(" - MARKET VALUE").assign(Name=(CAPS.index - pd.Timestamp("1899-12-30")).days)
    assert_as_clean(read(equity=saved("caps.csv", table.reset_index(drop=True))))


def test_datastream_names_no_item_above_a_price():
    table = (CAPS / 4).join((CAPS * 0 + 4).add_suffix(" - NUMBER OF SHARES"))
    assert_as_clean(read(equity=table))


@pytest.mark.parametrize(
    "debt", ["Alder,Birch,F\n3100,2100,9900\n", ",F,Birch,Alder\nDebt,9900,2100,3100\n", dict(LAST_DEBTS)]
)
def test_one_debt_for_each_firm(debt):
    assert_as_clean(read(debt=saved("debt.csv", debt) if isinstance(debt, str) else debt), debts=LAST_DEBTS)


@pytest.mark.parametrize(
    "rate",
    [
        "firm,rate\nF,0.03\nAlder,0.01\nBirch,0.02\n",
        "Alder,Birch,F\n1%,2%,3%\n",
        "date,Alder,Birch,F\n2019-01-01,0.05,0.05,0.05\n2020-05-01,0.01,0.02,0.03\n",
        {"Alder": 0.01, "Birch": 0.02, "F": 0.03},
    ],
)
def test_a_rate_for_each_firm(rate):
    assert last(read(rate=saved("rate.csv", rate) if isinstance(rate, str) else rate), "rate") == [0.01, 0.02, 0.03]


@pytest.mark.parametrize(
    "rate",
    [
        "Series,One-year bill\nUnit:,Percent:_Per_Year\nMultiplier:,1\nTime Period,ABCD01_N.B\n2019-12-30,0.05\n",
        "date,ABCD\nUnit,Percent\n2019-12-29,0.06\n2019-12-30,0.05\n",
        "TIME_PERIOD,OBS_VALUE,UNIT\n2019-12-30,0.05,Percent per annum\n",
    ],
)
def test_a_unit_in_a_row_or_column_of_its_own(rate):
    assert last(read(rate=saved("rate.csv", rate)), "rate") == [0.0005] * 3


def test_a_korean_balance_sheet_under_months():
    sheet = "계정명,201912,202003\n자산(*),9000,9500\n부채(*),7000,7200\n유동부채(*),10,20\n"
    assert read(equity=caps_of("F"), debt=saved("debt.csv", sheet)).market.inputs["debt"][[0, -1]].tolist() == [
        7000,
        7200,
    ]


def test_the_reading_counts_what_is_left_out():
    caps = long(equity=CAPS).assign(Kind="A", Volume=1)
    caps = pd.concat([caps, caps[:2], caps[:5].assign(Kind="B"), caps[:1].assign(date=pd.NaT)])
    assert read(equity={"file": caps, "where": {"Kind": "A"}}).reading[0] == (
        "the equity DataFrame: 393 rows, 3 firms, 2020-01-01 to 2020-06-30; date = 'date', firm = 'firm', equity = "
        "'equity' as written; rows left out: 5 by where (Kind), 1 with no date, 2 as duplicates; "
        "columns not used: Volume."
    )
