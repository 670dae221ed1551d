"""Named series, in the layouts that central banks and statistical offices publish."""

import numpy as np
import pandas as pd
import pytest

from mcengine.errors import InputError
from mcengine.tables.series.periods import Calendar, months_apart
from mcengine.tables.series.reading import SeriesFiles

JOBLESS = "Unemployment rate"
QUARTERS = {
    "quarter ends": "Scenario Name,Date,Unemployment rate\nA,2024-03-31,5.6\nA,2024-06-30,6.8\nA,2024-09-30,8.1",
    "the Fed's own": "Scenario Name,Date,Unemployment rate\nA,2024 Q1,5.6\nA,2024 Q2,6.8\nA,2024 Q3,8.1",
    "first days, newest first": "observation_date,unemployment_rate\n2024-07-01,8.1\n2024-04-01,6.8\n2024-01-01,5.6",
    "saved by an American spreadsheet": "DATE,Unemployment rate\n1/1/2024,5.6\n4/1/2024,6.8\n7/1/2024,8.1",
    "saved by a British one": "DATE,Unemployment rate\n01/01/2024,5.6\n01/04/2024,6.8\n01/07/2024,8.1",
    "percent signs": "Date;Unemployment rate (%)\n2024Q1;5,6%\n2024Q2;6,8%\n2024Q3;8,1%",
    "year and quarter": "Year,Quarter,Unemployment rate\n2024,1,5.6\n2024,2,6.8\n2024,3,8.1",
    "captions": "Stress scenario,,\n,GDP,Unemployment rate\nHistorical data,,\nQ1 2024,1,5.6\nProjections,,\n"
    "Q2 2024,2,6.8\nQ3 2024,3,8.1\nSource: the Bank.,,",
    "a late start": "Date,GDP,Unemployment rate\n2023 Q4,1,.\n2024 Q1,1,5.6\n2024 Q2,,6.8\n2024 Q3,1,8.1",
    "quarters across": "Variable,Unit,2024 Q1,2024 Q2,2024 Q3\nGDP,%,1,x,3\nUnemployment rate,%,5.6,6.8,8.1",
    "names in rows": "TIME_PERIOD,indicator,OBS_VALUE\n2024-Q1,GDP,1\n2024-Q1,Unemployment rate,5.6\n"
    "2024-Q2,Unemployment rate,6.8\n2024-Q3,Unemployment rate,8.1",
}
YEARS = {
    "down": ("Year,Unemployment rate\n2025,5.6\n2026,6.8\n2027,8.1", {}),
    "under no heading": (",Unemployment rate\n2025,5.6\n2026,6.8\n2027,8.1", {}),
    "across": ("Variable,2025,2026,2027\nGDP,-1.2,-3.4,0.5\nUnemployment rate,5.6,6.8,8.1", {}),
    "across, one row": ("Variable,2025,2026,2027\nUnemployment rate,5.6,6.8,8.1", {}),
    "across, under a title": ("Adverse,,,\n,,,\n,2025,2026,2027\nGDP,-1.2,-3.4,0.5\nUnemployment rate,5.6,6.8,8.1", {}),
    "countries and scenarios in rows": (
        "Country,Scenario,Variable,2025,2026,2027\nDE,Baseline,Unemployment rate,3,3,3\n"
        "DE,Adverse,Unemployment rate,5.6,6.8,8.1\n,,GDP,1,2,3\nFR,Adverse,Unemployment rate,9,9,9",
        {"country": "DE", "Scenario": "adverse"},
    ),
    "scenarios in the headings": (
        "Variable,Baseline 2025,Baseline 2026,Adverse 2025,Adverse 2026,Adverse 2027\nGDP,1,1,1,1,1\n"
        "Unemployment rate,3,3,5.6,6.8,8.1",
        {"scenario": "Adverse"},
    ),
    "scenarios above the years": (
        ",Baseline,,,Adverse,,\nVariable,2025,2026,2027,2025,2026,2027\nGDP,1.5,1,1,1,1,1\n"
        "Unemployment rate,3,3,3,5.6,6.8,8.1",
        {"scenario": "Adverse"},
    ),
    "scenarios above each year": (
        "Country,Variable,Baseline,Baseline,Baseline,Adverse,Adverse,Adverse\n,,2025,2026,2027,2025,2026,2027\n"
        "DE,GDP,1.5,1,1,1,1,1\nDE,Unemployment rate,3,3,3,5.6,6.8,8.1",
        {"scenario": "Adverse"},
    ),
}


def read(folder, text, name=JOBLESS, **settings):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return SeriesFiles({"file": "table.csv", **settings}, "history", folder, {name: ()}).series(name)


def labelled(series, per_year):
    calendar = Calendar(per_year)
    return dict(zip(map(calendar.label, calendar.period(series.days)), series.values.tolist(), strict=True))


@pytest.mark.parametrize("layout", QUARTERS)
def test_quarters(layout, tmp_path):
    assert labelled(read(tmp_path, QUARTERS[layout]), 4) == {"2024 Q1": 5.6, "2024 Q2": 6.8, "2024 Q3": 8.1}


@pytest.mark.parametrize("layout", YEARS)
def test_years(layout, tmp_path):
    text, where = YEARS[layout]
    assert labelled(read(tmp_path, text, where=where), 1) == {"2025": 5.6, "2026": 6.8, "2027": 8.1}


def test_a_workbook_with_a_sheet_for_each_series_and_a_row_for_each_country(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for sheet, size in (("GDP", -1), (JOBLESS, 1)):
            rows = [
                [sheet, *[""] * 4],
                [""] * 5,
                ["", "Baseline (%)", "", "Adverse (%)", ""],
                ["Country", 2025, 2026, 2025, 2026],
            ]
            rows += [
                [name, *(size * (first + step) for step in range(4))] for name, first in (("DE", 3.5), ("FR", 7.5))
            ]
            pd.DataFrame(rows).to_excel(book, sheet_name=sheet, header=False, index=False)
    source = {"file": "book.xlsx", "where": {"Country": "FR", "scenario": "Adverse (%)"}}
    files = SeriesFiles(source, "macro", tmp_path, {"GDP": (), JOBLESS: ()})
    assert labelled(files.series(JOBLESS), 1) == {"2025": 9.5, "2026": 10.5}
    assert labelled(files.series("GDP"), 1) == {"2025": -9.5, "2026": -10.5}


def test_a_file_for_each_series_and_a_frame(tmp_path):
    (tmp_path / "UNRATE.csv").write_text("DATE,UNRATE\n2024-01-01,3.7\n2024-02-01,3.9")
    (tmp_path / "shares.csv").write_text("DATE,SP500\n2024-01-02,4742.83\n2024-01-03,.")
    frame = pd.DataFrame({"GDP": [1.0, 2.0]}, pd.period_range("2024Q1", periods=2, freq="Q"))
    sources = [{"file": "UNRATE.csv", "columns": {JOBLESS: "UNRATE"}, "scale": 10}, "shares.csv", frame]
    files = SeriesFiles(sources, "history", tmp_path, {JOBLESS: (), "Shares": (), "GDP": ()})
    assert labelled(files.series(JOBLESS), 12) == {"2024-01": 37, "2024-02": 39}
    assert files.series("Shares").values.tolist() == [4742.83]
    assert labelled(files.series("GDP"), 4) == {"2024 Q1": 1, "2024 Q2": 2}
    assert [source["file"] for source in files.resolved] == ["UNRATE.csv", "shares.csv", "<DataFrame>"]


@pytest.mark.parametrize("text", [QUARTERS["quarter ends"], YEARS["across"][0], QUARTERS["names in rows"]])
def test_a_series_that_is_lacking_gets_the_nearest_name(text, tmp_path):
    with pytest.raises(InputError, match=r"no series 'Unemployment'. Did you mean 'Unemployment rate'"):
        read(tmp_path, text, "Unemployment")


def test_several_scenarios_in_one_file_need_where(tmp_path):
    text = "Scenario Name,Date,Unemployment rate\nBase,2024 Q1,4\nBase,2024 Q2,4\nBad,2024 Q1,5.6\nBad,2024 Q2,6.8"
    with pytest.raises(InputError, match=r'two values for 2024-03-31.* set history.where."Scenario Name" = "Base"'):
        read(tmp_path, text)
    with pytest.raises(InputError, match=r"keeps no row of table.csv. Choose from: Base, Bad"):
        read(tmp_path, text, where={"Scenario Name": "Worse"})
    assert read(tmp_path, text, where={"Scenario Name": "Bad"}).values.tolist() == [5.6, 6.8]
    assert read(tmp_path, text, duplicates="first").values.tolist() == [4, 4]
    with pytest.raises(InputError, match=r"set history\.where\.scenario = "):
        read(tmp_path, YEARS["scenarios above the years"][0])


def test_a_bad_cell_is_found_in_its_row(tmp_path):
    with pytest.raises(InputError, match=r"row 3, column 'Unemployment rate': 'x' is not a number"):
        read(tmp_path, "Variable,2025,2026,2027\nGDP,1.5,2,3\nUnemployment rate,5.6,x,8.1")
    with pytest.raises(InputError, match=r"row 3, column 'Date' has no date"):
        read(tmp_path, "Date,Unemployment rate\n2024 Q1,4\n,5\n2024 Q3,6")


def test_periods():
    quarters = Calendar(4)
    assert quarters.period(["2006-10-01", "2006-12-31", "2007-01-01"]).tolist() == [147, 147, 148]
    assert [quarters.last_whole(day) for day in ("2006-12-28", "2006-12-29", "2006-12-31")] == [146, 147, 147]
    assert (quarters.label(-1), str(quarters.last_day(-1))) == ("1969 Q4", "1969-12-31")
    with_gap = np.array(["2020-03-31", "2020-06-30", "2021-03-31", "2021-06-30"], "datetime64[D]")
    assert (months_apart(with_gap), months_apart(with_gap[0] + np.arange(0, 70, 7))) == (3, 0)
