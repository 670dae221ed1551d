"""Following the setting that a message advises gives the right result."""

import re

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from tests.studies.calibration.deliveries import CAPS, DEBTS, book, caps_of, last, read, said, saved
from tests.studies.calibration.panel import DAYS, daily, long

ONE = caps_of("F")
LAST = ONE["Market Cap"].iloc[-1]
SNAPSHOT = "firm,date,Market cap,Debt,"
RATES = pd.Series(0.05 + 0.01 * (np.arange(len(DAYS)) % 4), DAYS, name="rate")
RENAMED = ONE.assign(Ticker="F", ISIN=np.where(np.arange(len(DAYS)) < 60, "XS1", "XS2"))
STALLED = ONE.assign(**{"Market Cap": ONE["Market Cap"].mask(DAYS.month == 3).ffill()})


def rows(study):
    return len(study.market.day)


def ending(name):
    return lambda study: last(study, name)[0]


EQUITY, DEBT, RATE = map(ending, ("equity", "debt", "rate"))

# The inputs; the advice as the message words it; the setting, where the message leaves its value open; what is right.
CASES = {
    "decimal": ({"debt": 'date,debt\n2019-12-31,"7,000"\n'}, 'debt.decimal = "."', None, DEBT, 7000),
    "other decimal": ({"debt": "date;debt\n2019-12-31;7.000\n"}, "debt.decimal", 'debt.decimal=","', DEBT, 7000),
    "date order": ({"debt": "date,debt\n01/02/2020,5\n01/07/2020,9\n"}, 'debt.date_order = "dmy"', None, DEBT, 5),
    "half converted": (
        {"debt": "date,debt\n2020-03-04,5\n13/07/2020,9\n"},
        "debt.date_order",
        "debt.date_order=dmy",
        DEBT,
        5,
    ),
    "missing": (
        {"debt": "date,debt\n2019-12-31,5\n2020-01-31,6\n2020-03-31,tbd\n"},
        "debt.missing",
        "debt.missing=[tbd]",
        DEBT,
        6,
    ),
    "zero": ({"debt": "date,debt\n2019-12-31,5000\n2020-03-31,0\n"}, "debt.missing = [0]", None, DEBT, 5000),
    "duplicates": ({"debt": "date,debt\n2019-12-31,5\n2019-12-31,6\n"}, 'debt.duplicates = "first"', None, DEBT, 5),
    "where": ({"debt": "Accper,Typrep,lt\n2019-12-31,B,5\n2019-12-31,A,6\n"}, 'debt.where.Typrep = "A"', None, DEBT, 6),
    "where, of several": (
        {
            "debt": "datadate,costat,data fmt,lt\n2018-12-31,A,STD,4\n2019-12-31,I,SUMM_STD,5\n2019-12-31,A,STD,6\n"
            "2020-03-31,I,STD,7\n"
        },
        'debt.where."data fmt" = "STD"',
        None,
        DEBT,
        7,
    ),
    "twin columns": ({"debt": "date,debt,debt\n2019-12-31,5,6\n"}, "debt.columns.debt = 'debt #1'", None, DEBT, 5),
    "no such column": (
        {"equity": ONE.set_axis(["Close", "Worth"], axis=1)},
        "equity.columns.equity",
        "equity.columns.equity=Worth",
        EQUITY,
        LAST,
    ),
    "no shares": (
        {"equity": ONE.set_axis(["x", "Close"], axis=1) / 4},
        "give shares as a number",
        "shares=4",
        EQUITY,
        LAST,
    ),
    "no firms": (
        {"equity": long(equity=CAPS), "debt": long(debt=DEBTS).rename(columns={"firm": "Wer"})},
        "debt.columns.firm",
        "debt.columns.firm=Wer",
        DEBT,
        3100,
    ),
    "no firm in common": (
        {"equity": long(equity=CAPS), "debt": "Code,Nr,debt\nx,Alder,5\ny,Alder,5\nz,F,7\n"},
        "debt.columns",
        "debt.columns.firm=Nr",
        DEBT,
        5,
    ),
    "unknown items": (
        {"debt": "Posten,2019-12-31,2020-03-31\nKasse,1,2\nSchulden,5,6\n"},
        "debt.columns.debt",
        "debt.columns.debt=Schulden",
        DEBT,
        6,
    ),
    "several dates": (
        {"debt": "Stichtag,Gemeldet,debt\n2020-03-31,2020-07-15,5\n"},
        "such as 'Stichtag'",
        "debt.columns.date=Stichtag",
        DEBT,
        5,
    ),
    "not dates": (
        {"debt": "date,Stichtag,debt\nsoon,2020-03-31,5\n"},
        "debt.columns.date",
        "debt.columns.date=Stichtag",
        DEBT,
        5,
    ),
    "year": ({"debt": "year,Stichtag,debt\n2020,2020-03-31,5\n"}, "debt.columns.date = 'Stichtag'", None, DEBT, 5),
    "encoding": (
        {"debt": {"file": "date,Schülden\n2019-12-31,5\n", "encoding": "ascii"}},
        "debt.encoding",
        "debt.encoding=utf-8",
        DEBT,
        5,
    ),
    "rate in percent": ({"rate": "date,rate\n2019-12-31,2.5\n"}, "rate.percent = true", None, RATE, 0.025),
    "rate by scale": ({"rate": "date,rate\n2019-12-31,2.5\n"}, "rate.scale = 0.01", None, RATE, 0.025),
    "converted series": ({"rate": "date,DGS1\n2019-12-31,0.025\n"}, "rate.percent = false", None, RATE, 0.025),
    "small rates": ({"rate": RATES}, "rate.percent = true", None, RATE, RATES.iloc[-1] / 100),
    "rates by firm": ({"equity": CAPS, "rate": "Alder,Birch\n2.5,3\n"}, "rate.percent = true", None, RATE, 0.025),
    "factor returns": ({"rate": "date,Mkt-RF,RF\n2019-12-31,0.5,0.01\n"}, "rate.scale.rate = 2.52", None, RATE, 0.0252),
    "rate as a number": ({"rate": 0.5}, "write 0.005", "rate=0.005", RATE, 0.005),
    "no rate": (
        {"equity": ONE.assign(Zins=0.02), "rate": None},
        "equity.columns.rate",
        "equity.columns.rate=Zins",
        RATE,
        0.02,
    ),
    "volatility, and not the rate": (
        {"equity": SNAPSHOT + "Volatility,Rate\nA,2024-01-31,30,100,45,0.03\n", "debt": None, "rate": None},
        "equity.percent.equity_volatility = true",
        None,
        lambda study: (RATE(study), *last(study, "equity_volatility")),
        (0.03, 0.45),
    ),
    "the rate, and not volatility": (
        {"equity": SNAPSHOT + "Volatility,Rate\nA,2024-01-31,30,100,0.45,3\n", "debt": None, "rate": None},
        "equity.percent.rate = true",
        None,
        lambda study: (RATE(study), *last(study, "equity_volatility")),
        (0.03, 0.45),
    ),
    "percent for all": (
        {
            "equity": {"file": SNAPSHOT + "Volatility,Rate\nA,2024-01-31,30,100,45,0.03\n", "percent": True},
            "debt": None,
            "rate": None,
        },
        "equity.percent = {equity_volatility = true, rate = false}",
        None,
        lambda study: (RATE(study), *last(study, "equity_volatility")),
        (0.03, 0.45),
    ),
    "date of maturity": (
        {"equity": SNAPSHOT + "Volatility,Maturity\nA,2024-01-31,30,100,0.45,2028-01-31\n", "debt": None},
        "equity.columns.maturity = 'Maturity'",
        None,
        ending("maturity"),
        4,
    ),
    "units of money": ({"debt": "date,debt\n2019-12-31,7\n"}, "debt.scale", "debt.scale=1000", DEBT, 7000),
    "units in one table": (
        {"equity": ONE.assign(Debt=7), "debt": None},
        "equity.scale.debt",
        "equity.scale.debt=1000",
        DEBT,
        7000,
    ),
    "zero in one table": (
        {"equity": ONE.assign(Debt=7000 * (DAYS.month < 6)), "debt": None},
        "equity.missing = [0]",
        None,
        DEBT,
        7000,
    ),
    "equity that seems stale": (
        {"equity": ONE.set_axis(["Shares", "Price"], axis=1).assign(Equity=daily(DEBTS).F)},
        "equity.columns.equity = 'Equity'",
        None,
        EQUITY,
        9900,
    ),
    "a new ISIN": (
        {"equity": RENAMED},
        "equity.columns.firm = 'Ticker'",
        None,
        lambda study: len(study.market.firms),
        1,
    ),
    "suspension": ({"equity": STALLED}, "suspended_after = 10", None, rows, 130 - 22),
    "padded weekends": (
        {"equity": ONE.asfreq("D").ffill(), "periods_per_year": 252},
        "set it to 365",
        "periods_per_year=365",
        ending("step"),
        1 / 365,
    ),
    "weekends": ({"equity": ONE.asfreq("D").interpolate()}, "periods_per_year", "periods_per_year=365", rows, 182),
}


def source(key, value):
    if isinstance(value, dict):
        return value | source(key, value["file"])
    return {"file": saved(f"{key}.csv", value)} if isinstance(value, str | pd.DataFrame | pd.Series) else value


def message_of(keys):
    try:
        return said(read(**keys))
    except mc.InputError as error:
        return str(error)


@pytest.mark.parametrize("case", CASES)
def test_advice(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given, advice, setting, figure, right = CASES[case]
    keys = {key: source(key, value) for key, value in ({"equity": ONE, "debt": 7000} | given).items()}
    assert advice in message_of(keys)
    assert figure(read(setting or advice, **keys)) == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("choice", [0, 1])
def test_advice_on_sheets(tmp_path, choice):
    file = book(tmp_path / "a.xlsx", Sheet1=ONE, Sheet2=ONE * 2)
    keys = {"equity": {"file": file}, "debt": 7000}
    sheets, every = re.search(r"one of: (\w+).*set (equity.sheet = \S+),", message_of(keys)).groups()
    study = read((f"equity.sheet={sheets}", every)[choice], **keys)
    assert last(study, "equity") == [LAST, 2 * LAST][: choice + 1]


def test_advice_on_subfolders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "caps/nyse").mkdir(parents=True)
    saved("caps/nyse/F.csv", ONE)
    pattern = re.search(r'give "(.*)"', message_of({"equity": "caps"}))[1]
    assert last(read(equity=pattern), "debt") == [9900]
