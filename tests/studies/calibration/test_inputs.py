"""The same firms in the arrangements that vendors and people use."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from tests.studies.calibration.panel import (
    DAYS,
    DEBT,
    EQUITY,
    RATE,
    assert_fits_equal,
    calibrate,
    daily,
    long,
    messages,
)

SHARES = pd.DataFrame(100.0, DAYS, EQUITY.columns).mul(np.where(np.arange(len(DAYS)) < 60, 1, 2), axis=0)
SIGNS = np.where(np.arange(len(DAYS)) % 7, 1, -1)[:, None]
QUARTER_NAMES = ["Q4 2019", "Q1 2020", "Q2 2020"]


@pytest.fixture(scope="module")
def clean():
    return calibrate()


def side_by_side():
    blocks = {
        firm: pd.DataFrame({"Dates": DAYS, "PX_LAST": 1.5, "CUR_MKT_CAP": EQUITY[firm].values}) for firm in EQUITY
    }
    table = pd.concat(blocks.values(), axis=1).to_csv(index=False)
    return ",,,".join(blocks) + ",,\n" + table


ARRANGEMENTS = {
    "wide": {"equity": EQUITY, "debt": DEBT},
    "shuffled": {"equity": long(equity=EQUITY).sample(frac=1, random_state=1), "debt": long(debt=DEBT)[::-1]},
    "dates along the header": {"equity": EQUITY.T, "debt": DEBT.set_axis(QUARTER_NAMES).T},
    "side by side": {"equity": side_by_side()},
    "no header": {"equity": long(equity=EQUITY).to_csv(index=False, header=False), "rate": RATE.to_csv(header=False)},
    "one table": {
        "equity": long(
            mktcap=EQUITY, equity=EQUITY * 0 + 7, liabilities=daily(DEBT), rf=(EQUITY * 0).add(daily(RATE), axis=0)
        ),
        "debt": None,
        "rate": None,
    },
    "crsp and compustat": {
        "equity": long(PRC=SIGNS * EQUITY / SHARES, SHROUT=SHARES)
        .rename(columns={"firm": "TICKER"})
        .assign(PERMNO=lambda table: table.groupby("TICKER").ngroup() + 10001),
        "debt": {"file": long(ltq=DEBT / 1000).set_axis(["tic", "datadate", "ltq"], axis=1), "scale": 1000},
    },
    "prices and shares": {"equity": EQUITY / SHARES, "shares": SHARES.iloc[[0, 60]]},
    "short and long": {"debt": long(dlcq=DEBT - 500, dlttq=DEBT * 0 + 1000)},
    "own share": {"debt": long(lt=DEBT * 9, dlc=DEBT - 250, dltt=DEBT * 0 + 1000), "long_term_share": 0.25},
    "share of liabilities": {"debt": DEBT * 2, "liabilities_share": 0.5},
    "assets less equity": {"debt": long(**{"Total Assets": DEBT + 70, "Total Equity": DEBT * 0 + 70})},
    "two sheets": {"debt": DEBT + 70, "book_equity": DEBT * 0 + 70},
    "own names": {
        "equity": {
            "file": long(Wert=EQUITY / 1000).set_axis(["Wer", "Wann", "Wert"], axis=1),
            "columns": {"firm": "Wer", "date": "Wann", "equity": "Wert"},
            "scale": {"equity": 1000},
        }
    },
    "lost zeros": {"debt": long(debt=DEBT.rename(columns={"000651": "651"}))},
    "duplicates": {"debt": pd.concat([long(debt=DEBT)] * 2)},
    "restated": {"debt": {"file": pd.concat([long(debt=DEBT * 2), long(debt=DEBT)]), "duplicates": "last"}},
    "percent by scale": {"rate": {"file": RATE * 100, "scale": 0.01}},
    "fred": {"rate": "observation_date,DGS1\n2019-12-01,2.00\n2020-01-01,.\n2020-03-16,0.50\n"},
    "fred with a scale": {"rate": {"file": (RATE * 100).rename("DTB3"), "scale": 0.01}},
}


def saved(folder, key, value):
    if isinstance(value, dict):
        return value | {"file": saved(folder, key, value["file"])}
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_csv(index=value.index.dtype.kind != "i")
    if not isinstance(value, str):
        return value
    (folder / f"{key}.csv").write_text(value)
    return folder / f"{key}.csv"


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_every_arrangement_gives_the_same_fits(name, clean, tmp_path):
    keys = ARRANGEMENTS[name]
    result = calibrate(**{key: saved(tmp_path, key, value) for key, value in keys.items()})
    assert result.firm.equals(clean.firm)
    assert_fits_equal(result, clean, rtol=1e-8)
    *of_reading, of_fits = result.attrs["warnings"]
    assert of_fits.startswith("Steps in debt")
    assert bool(of_reading) == (name in ("lost zeros", "duplicates", "restated"))
    if not any(isinstance(value, str) for value in keys.values()):
        assert_fits_equal(calibrate(**keys), clean, rtol=1e-8)


def test_one_firm_as_pasted_from_a_web_page(clean, tmp_path):
    prices = pd.DataFrame({"Close": EQUITY["NA"] / 4, "Adj Close": 1.0, "Volume": 1000})
    sheet = (
        "Breakdown,TTM,6/30/2020,3/31/2020,12/31/2019\n"
        'Total Liabilities Net Minority Interest,--,"9,900.0","9,500","9,000"\n'
        "Total Debt,1,1,1,1\nShare Issued,4,4,4,4\n"
    )
    assert_fits_equal(calibrate(equity=prices, debt=saved(tmp_path, "debt", sheet)), clean.sel(firm="NA"))


def test_tickers_that_are_also_column_names(clean):
    names = {"000651": "E", "=1+1": "ID", "NA": "XOM"}
    result = calibrate(equity=EQUITY.rename(columns=names), debt=DEBT.rename(columns=names))
    assert_fits_equal(result, clean)


def test_the_result_says_what_was_read():
    debt = {"file": long(SD=DEBT / 10, LD=DEBT * 0), "scale": 10}
    reading = calibrate(debt=debt, rate={"file": RATE * 100, "percent": True}).attrs["reading"]
    assert "equity = 'equity' as written" in reading[0] and "rate = 'rate' in percent" in reading[2]
    assert "short_term_debt = 'SD' x 10" in reading[1] and "plus 0.5 of long-term debt" in reading[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"debt": DEBT * 1000}, "mismatched units"),
        ({"debt": DEBT / 1000}, "mismatched units"),
        ({"debt": DEBT * [1, 1, 1000]}, "extreme for NA"),
        ({"debt": DEBT.mul([1, 1, 1000], axis=0)}, "Debt jumps"),
        (
            {"equity": long(**{"Market cap (USD m)": EQUITY}), "debt": long(**{"Debt ($000)": DEBT})},
            "units of 1,000,000",
        ),
        ({"equity": EQUITY / SHARES * 100}, "share split: .* on 2020-03-25"),
        ({"equity": EQUITY.mask(EQUITY > 4200, 0)}, "equity values of 0 count as missing"),
        (
            {"equity": pd.concat([EQUITY, EQUITY[:1].set_axis([pd.Timestamp("2020-01-04")])])},
            "3 values fall on a weekend",
        ),
        ({"equity": long(equity=EQUITY).replace({"date": {DAYS[3]: pd.NaT}})}, "3 values have no date"),
        ({"debt": DEBT[1:]}, "192 of 390 equity values have no debt"),
        ({"debt": DEBT[:1].set_axis([pd.Timestamp("2015-12-31")])}, "over 18 months old"),
        ({"debt": DEBT.iloc[:, :2]}, "lacks 1 firm .*: NA"),
        ({"debt": long(dlc=DEBT, dltt=DEBT[:2])}, "3 rows have only one of 'dlc' and 'dltt'"),
        ({"debt": DEBT * [0, 1, 1]}, "Debt is 0"),
    ],
)
def test_warnings(keys, message):
    assert pd.Series([messages(calibrate(**keys))]).str.contains(message).item()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"debt": pd.concat([long(debt=DEBT), long(debt=DEBT + 1)])}, "row 1, .* row 10 has 3001.*debt.duplicates"),
        ({"debt": long(debt=DEBT).rename(columns={"firm": "Wer"})}, "debt.columns.firm"),
        ({"debt": DEBT["NA"].rename("debt")}, "no column for firm"),
        ({"debt": DEBT.add_prefix("X")}, "no firm in common"),
        ({"debt": long(debt=DEBT * np.nan)}, "has no values"),
        ({"debt": long(volume=DEBT)}, "debt.columns.debt"),
        ({"equity": long(close=EQUITY)}, "no column for shares"),
        ({"equity": long(equity=EQUITY).assign(firm=lambda t: t.firm.mask(t.firm.duplicated()))}, "no firm"),
        ({"rate": RATE * 100}, r"row 1, column 'rate': 2 may be in percent.*rate.scale = 0.01"),
        ({"rate": RATE.rename("DTB3")}, "may be in percent"),
        ({"rate": pd.DataFrame({"one": RATE, "two": RATE})}, "rate.columns.rate"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(mc.InputError, match=message):
        calibrate(**keys)
