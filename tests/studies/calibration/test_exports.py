"""Files as exports and hands leave them, each against its clean twin."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.studies.registry import study_from
from tests.studies.calibration.panel import DAYS, DEBT, EQUITY, RATE, calibrate, daily, long, messages

CAPS, SHEETS = long(equity=EQUITY), long(debt=DEBT)
CSV = CAPS.to_csv(index=False)
SHANGHAI = CAPS.date.dt.tz_localize("Asia/Shanghai").dt.tz_convert("UTC")
LOW_PERCENT = pd.Series(0.05 + 0.01 * (np.arange(len(DAYS)) % 4), DAYS, name="rate")


def read(folder, **tables):
    for key, content in tables.items():
        if isinstance(content, str):
            tables[key] = folder / f"{key}.csv"
            tables[key].write_text(content, encoding="utf-8")
    return study_from({"study": "calibration", "equity": CAPS, "debt": SHEETS, "rate": RATE} | tables, ())


def assert_as_clean(study):
    market = study.market
    assert market.firms == EQUITY.columns.tolist()
    np.testing.assert_array_equal(market.day, CAPS.date.to_numpy("datetime64[D]"))
    np.testing.assert_allclose(market.inputs["equity"], CAPS.equity, rtol=1e-14)
    np.testing.assert_array_equal(market.inputs["debt"], daily(DEBT).T.stack())


def debts_as(form, **how):
    return SHEETS.assign(debt=SHEETS.debt.map(form.format)).to_csv(index=False, **how)


TWINS = {
    "year after the time": {"equity": CAPS.to_csv(index=False, date_format="%a %b %d 00:00:00 EST %Y")},
    "zone without a time": {"equity": CAPS.to_csv(index=False, date_format="%Y-%m-%d UTC")},
    "midnights in UTC": {"equity": CAPS.assign(date=SHANGHAI).to_csv(index=False)},
    "typed midnights in UTC": {"equity": CAPS.assign(date=SHANGHAI)},
    "closes in UTC": {"equity": CAPS.assign(date=CAPS.date.dt.tz_localize("UTC") + pd.Timedelta(hours=21))},
    "year and quarter": {
        "debt": SHEETS.assign(Year=SHEETS.date.dt.year, Quarter=SHEETS.date.dt.quarter).iloc[:, [0, 2, 3, 4]]
    },
    "year, month and day": {"equity": "firm,year,month,day,equity\n" + CSV.partition("\n")[2].replace("-", ",")},
    "page numbers": {"equity": CSV.replace("\nNA", "\nPage 2\nNA", 1) + "END\n"},
    "dated footer": {"equity": CSV + "\nDownloaded on,2020-07-01,\n"},
    "statistics": {"equity": EQUITY.to_csv() + "Min,1,2,3\nMax,4,5,6\nStd. Dev.,1,1,1\n"},
    "codes above dates": {"equity": EQUITY.rename_axis("Code").to_csv()},
    "lines in one cell": {"equity": "".join(f'"{line}"\n' for line in CSV.splitlines())},
    "padded with semicolons": {"equity": CSV.replace("\n", ";;\n")},
    "units of a thousand": {"debt": debts_as("{}").replace("\n", "\n,,($000)\n", 1)},
    "numbers kept as text": {"debt": debts_as("'{}")},
    "numbers as formulas": {"debt": debts_as('="{}"')},
    "marks of direction": {"debt": debts_as("\u202a{}\u202c")},
    "crowns": {"debt": debts_as("{:.0f},00 kr", sep=";")},
    "book equity beside prices": {"equity": long(Price=EQUITY / 4, Shares=EQUITY * 0 + 4, Equity=daily(DEBT))},
}


@pytest.mark.parametrize("case", TWINS)
def test_twins(tmp_path, case):
    assert_as_clean(read(tmp_path, **TWINS[case]))


def test_merged_cells(tmp_path):
    sheets = SHEETS.replace("=1+1", "two").set_index(["firm", "date"])
    sheets.to_excel(tmp_path / "debt.xlsx", merge_cells=True)
    study = read(tmp_path, equity=CAPS.replace("=1+1", "two"), debt=tmp_path / "debt.xlsx")
    np.testing.assert_array_equal(study.market.inputs["debt"], daily(DEBT).iloc[:, [0, 2, 1]].T.stack())


def test_total_liabilities_at_the_foot_of_a_balance_sheet_is_no_footer(tmp_path):
    sheet = ",2019-12-31,2020-03-31\nPayables,10,20\nLoans,30,50\nTotal liabilities,40,70\n"
    study = read(tmp_path, equity=EQUITY["NA"].rename("equity"), debt=sheet)
    assert study.market.inputs["debt"][[0, -1]].tolist() == [40, 70]


def test_rates_in_percent_with_three_decimals_after_a_comma(tmp_path):
    study = read(tmp_path, rate="Datum;Zins in %\n01.12.2019;1,250\n16.03.2020;2,125\n")
    assert study.market.inputs["rate"][[0, -1]].tolist() == [0.0125, 0.02125]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"debt": "firm,date,debt,\nNA,2019-12-31,900,\nNA,2020-03-31,1,050\n"}, "row 3.*cut the number in two"),
        ({"debt": "firm\tdate\tdebt\nNA\t31.12.2019\t9.500\n"}, "ambiguous.*debt.decimal"),
        ({"debt": SHEETS.assign(maturity=2027)}, "maturity is typically 2027"),
        ({"debt": long(dlc=DEBT, dltt=DEBT * np.nan)}, "no values under dltt"),
        ({"rate": 2 * LOW_PERCENT}, "rate.percent"),
        ({"rate": RATE * 0 - 0.2}, "rate.percent"),
        ({"rate": pd.DataFrame({"Mkt-RF": 0.5, "RF": RATE})}, "one period"),
    ],
)
def test_refusals(tmp_path, tables, message):
    with pytest.raises(mc.InputError, match=message):
        read(tmp_path, **tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rate": LOW_PERCENT}, "whole points within days"),
        ({"rate": RATE + 0.12}, "reach 14% a year"),
        ({"rate": 0.5}, "If you mean 0.5 percent"),
        ({"equity": EQUITY.asfreq("D").ffill(), "periods_per_year": 252}, "weekend rows repeat"),
        ({"debt": "firm,year,Stichtag,debt\nNA,2019,2020-01-31,9000\n"}, "columns.date = 'Stichtag'"),
    ],
)
def test_doubts(tmp_path, tables, message):
    assert message in "\n".join(read(tmp_path, **tables).warnings)


def test_a_stated_unit_ends_the_doubt_about_rates(tmp_path):
    for percent in (True, False):
        study = read(tmp_path, rate={"file": 2 * LOW_PERCENT, "percent": percent})
        assert not study.warnings and study.market.inputs["rate"][0] == (0.001 if percent else 0.1)


@pytest.mark.parametrize(
    ("moves", "is_split"),
    [([0.5], True), ([0.37], True), ([0.7, 0.5], True), ([0.037, 27], True), ([0.7, 0.37, 1.3], False)],
)
def test_a_crash_is_not_a_split(tmp_path, moves, is_split):
    factors = np.ones(len(DAYS))
    factors[50 : 50 + len(moves)] = moves
    equity = pd.Series(4000 * np.cumprod(factors * (1 + 0.001 * (-1) ** np.arange(len(DAYS)))), DAYS, name="equity")
    assert any("split" in one for one in read(tmp_path, equity=equity, debt=3000).warnings) == is_split


def test_a_date_beside_a_flag_of_zero_is_no_default():
    defaults = pd.DataFrame({"firm": ["NA", "000651"], "defaulted": [1, 0], "default_date": ["2020-05-15"] * 2})
    result = calibrate(window=20, horizon=0.25, defaults=defaults, resamples=0, matched_samples=0)
    assert (result.outcome == 1).any("date").values.tolist() == [False, False, True]


def test_survivals_that_rest_on_a_late_default_are_told():
    keys = {"window": 20, "defaults": {"NA": "2020-05-15", "000651": "2099-12-31"}, "resamples": 0}
    assert "12 rows count as survivors" in messages(calibrate(**keys))
    assert "count as survivors" not in messages(calibrate(**keys, observed_until="2099-12-31"))
