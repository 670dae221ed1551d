"""A file or a sheet for each firm or period."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from tests.studies.calibration.deliveries import (
    CAPS,
    DEBTS,
    NAMES,
    assert_as_clean,
    book,
    caps_of,
    folder,
    last,
    read,
    said,
    saved,
)
from tests.studies.calibration.panel import DAYS, long


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("given", ["caps", "caps/", "caps/*.csv", "**/[ABF]*.csv", ["caps/F.csv", "caps/[AB]*"]])
def test_a_folder_a_pattern_or_a_list(tmp_path, given):
    folder(tmp_path, caps_of)
    for other in (".DS_Store", "README.txt", "~$Alder.xlsx", "plot.png"):
        saved(f"caps/{other}", "not a table")
    study = read(equity=given)
    assert_as_clean(study)
    assert not study.warnings and study.scenario["equity"]["file"] == given
    assert "3 files, 390 rows, 3 firms, 2020-01-01 to 2020-06-30" in study.reading[0]


FILES = {
    "newest first": (lambda firm: caps_of(firm)[::-1], {}),
    "day first": (caps_of, {"date_format": "%d/%m/%Y"}),
    "run together": (caps_of, {"date_format": "%d%m%Y"}),
    "semicolons": (caps_of, {"sep": ";", "decimal": ","}),
    "under its own name": (lambda firm: CAPS[[firm]], {}),
    "under any name": (lambda firm: CAPS[firm].rename("Wert"), {}),
    "no header": (lambda firm: CAPS[firm], {"header": False}),
    "titles": (lambda firm: f"{firm} plc\n\n{caps_of(firm).to_csv()}", {}),
    "a footer in one": (lambda firm: caps_of(firm).to_csv() + "Source: a vendor,,\n" * (firm == "F"), {}),
    "a header twice in one": (
        lambda firm: caps_of(firm)[:9].to_csv() + caps_of(firm)[9:].to_csv(header=firm == "F"),
        {},
    ),
    "firms in some": (lambda firm: caps_of(firm).assign(**{"Ticker": firm} if firm == "Birch" else {}), {}),
    "each in its own way": (
        lambda firm: caps_of(firm).to_csv(
            **{"Alder": {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y"}, "F": {"date_format": "%m/%d/%Y"}}.get(
                firm, {}
            )
        ),
        {},
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_a_file_for_each_firm(tmp_path, form):
    table_of, how = FILES[form]
    assert_as_clean(read(equity=folder(tmp_path, table_of, **how)))


def test_names_of_files(tmp_path):
    assert_as_clean(read(equity=folder(tmp_path, caps_of, "{}/prices.csv") + "/*/prices.csv"))
    sheets = folder(tmp_path, lambda firm: DEBTS[firm].rename("Total Liabilities").to_frame().T, "bs_{}.csv", "sheets")
    assert_as_clean(read(debt=sheets))
    both = read(equity=folder(tmp_path, caps_of, "{}_daily.csv", "daily"), debt=sheets)
    assert_as_clean(both, [f"{firm}_daily" for firm in NAMES])
    one = read(equity="daily/Birch_daily.csv")
    assert one.market.firms == ["Birch"] and last(one, "debt") == [2100]
    np.testing.assert_array_equal(last(read(debt="sheets/bs_Birch.csv"), "debt"), [np.nan, 2100, np.nan])


@pytest.mark.parametrize("table", [CAPS, long(equity=CAPS).set_index("date")])
def test_a_file_for_each_period(table):
    for month, rows in table.groupby(table.index.month):
        saved(f"caps{month}.csv", rows)
        saved(f"rates{month}.csv", pd.DataFrame({"1 Mo": 9.0, "1 Yr": float(month)}, rows.index.unique()))
    study = read(equity="caps*.csv", rate="rates*.csv")
    assert_as_clean(study)
    np.testing.assert_array_equal(study.market.inputs["rate"], np.tile(DAYS.month / 100, 3))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace(",7,", ",7,five", 1), "Birch.csv, row 2, column 'Market Cap'"),
        (lambda text: text.replace("2020-01-06", "2020-13-45"), "Birch.csv, row 5, column 'date'"),
        (lambda text: text.replace("2020-01-06,", "2020-01-06,1,"), "Birch.csv, row 5 has 4 fields"),
        (lambda text: text.replace("2020-01-06,", '2020-01-06,"'), "Birch.csv, row 5: a quotation mark"),
        (lambda text: text.replace("Market Cap", "Other"), "Birch.csv has no column for equity"),
        (lambda text: text.partition("\n")[0], "Birch.csv has no rows"),
        (lambda text: "", "Birch.csv is empty"),
    ],
)
def test_an_unreadable_file_stops_the_run_unless_it_is_skipped(tmp_path, spoil, message):
    folder(tmp_path, caps_of)
    saved("caps/Birch.csv", spoil(caps_of("Birch").to_csv()))
    with pytest.raises(mc.InputError, match=f"{message}.*equity.skip_unreadable = true"):
        read(equity="caps")
    study = read(equity={"file": "caps", "skip_unreadable": True})
    assert study.market.firms == ["Alder", "F"] and message in said(study)
    assert last(study, "equity") == CAPS.iloc[-1, [0, 2]].tolist()


def test_files_of_rates_that_are_named_after_firms_are_not_one_series(tmp_path):
    rates = folder(tmp_path, lambda firm: f"date,rate\n2019-01-0{NAMES.index(firm) + 1},0.0{NAMES.index(firm) + 1}\n")
    assert last(read(rate=rates), "rate") == [0.01, 0.02, 0.03]


def test_a_doubt_is_asked_and_not_skipped(tmp_path):
    folder(tmp_path, lambda firm: caps_of(firm)[:7], date_format="%d/%m/%Y")
    with pytest.raises(mc.InputError, match=r"Alder.csv, row 3.*ambiguous.*equity.date_order"):
        read(equity={"file": "caps", "skip_unreadable": True})


def test_files_that_head_a_quantity_differently_are_told(tmp_path):
    folder(tmp_path, lambda firm: CAPS[firm].rename("Market cap (bn)" if firm == "F" else "Market cap (m)"))
    assert "'Market cap (bn)' in caps/F.csv are read as one column" in said(read(equity="caps"))


def test_a_folder_resumes_until_a_file_changes(tmp_path, capsys):
    scenario = {"study": "calibration", "equity": folder(tmp_path, caps_of), "debt": long(debt=DEBTS), "rate": 0.03}
    first = mc.run(scenario, "fits.zarr", threads=2, progress=True)
    assert "reading equity: 3 of 3 files" in capsys.readouterr().err
    assert mc.run(scenario, "fits.zarr", threads=1).pd.equals(first.pd)
    (tmp_path / "caps/F.csv").rename(tmp_path / "caps/f.csv")
    with warnings.catch_warnings(action="ignore"), pytest.raises(mc.InputError, match="equity"):
        mc.run(scenario, "fits.zarr", threads=1)


def test_a_sheet_for_each_firm():
    sheets = {firm: caps_of(firm) for firm in NAMES}
    assert_as_clean(read(equity=book("a.xlsx", About=pd.DataFrame({"Notes": ["From a vendor"]}), **sheets)))
    book("b.xlsx", **sheets, Rates=pd.DataFrame({"rate": 0.01}, DAYS))
    with pytest.raises(mc.InputError, match=r'equity.sheet = "\*", or list them'):
        read(equity="b.xlsx")
    assert_as_clean(read(equity={"file": "b.xlsx", "sheet": NAMES}))


@pytest.mark.parametrize("titles", [("2019", "2020"), ("Sheet1", "Sheet2"), ("Daily", "Weekly")])
def test_sheets_that_are_no_firms_are_asked_about(titles):
    with pytest.raises(mc.InputError, match=r"equity\.sheet"):
        read(equity=book("a.xlsx", **dict.fromkeys(titles, caps_of("F"))))
