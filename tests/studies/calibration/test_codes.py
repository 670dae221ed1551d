"""Which firm is which, where codes differ between tables or change hands."""

import pandas as pd
import pytest

from tests.studies.calibration.deliveries import CAPS, DEBTS, LAST_DEBTS, assert_as_clean, last, read, said, saved


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def crsp(*spells):
    """From (PERMNO, ticker, first row, row after the last)."""
    parts = [
        pd.DataFrame({"PERMNO": code, "TICKER": ticker, "cap": CAPS.Alder[start:stop]})
        for code, ticker, start, stop in spells
    ]
    return pd.concat(parts).reset_index()


def sheets(*rows, columns=("tic", "datadate", "ltq")):
    return pd.DataFrame(rows, columns=columns)


REUSED = crsp((71001, "QQX", 0, 60), (88002, "QQX", 70, 130))
CHANGED = crsp((71001, "OLD", 0, 60), (71001, "NEW", 60, 130))
WITH_GVKEY = ("gvkey", "tic", "datadate", "ltq")


def test_a_reused_ticker_splices_no_firms():
    study = read(
        equity=REUSED, debt=sheets(("QQX", "2019-12-31", 100), ("QQX", "2020-02-29", 200), ("QQX", "2020-05-31", 900))
    )
    assert study.market.firms == ["71001", "88002"] and "QQX (71001, 88002)" in said(study)
    debts = pd.Series(study.market.inputs["debt"]).fillna(0).groupby(study.market.firm).unique()
    assert [one.tolist() for one in debts] == [[100, 200], [0, 900]]
    two = sheets((2, "QQX", "2020-03-20", 900), (1, "QQX", "2019-12-31", 100), columns=WITH_GVKEY)
    assert last(read(equity=REUSED, debt=two), "debt") == [100, 900]


@pytest.mark.parametrize(
    ("debt", "ends"),
    [
        (sheets(("NEW", "2019-12-31", 100), ("NEW", "2020-04-30", 200)), [100, 200]),
        (sheets(("OLD", "2019-12-31", 100), ("NEW", "2020-04-30", 200), ("OLD", "2020-05-31", 5)), [100, 200]),
        (sheets((1, "OLD", "2019-12-31", 100), (1, "NEW", "2020-04-30", 200), columns=WITH_GVKEY), [100, 200]),
        (sheets((1, "NEW", "2019-12-31", 100), (2, "OLD", "2019-12-31", 5), columns=WITH_GVKEY), [100, 100]),
        (sheets(("OLD", 100), ("NEW", 200), columns=("tic", "ltq")), [100, 200]),
    ],
)
def test_a_changed_ticker_splits_no_firm(debt, ends):
    market = read(equity=CHANGED, debt=debt).market
    assert market.firms == ["71001"] and len(market.day) == 130
    assert market.inputs["debt"][[0, -1]].tolist() == ends


def test_a_default_goes_to_the_firm_that_had_the_ticker():
    study = read(equity=REUSED, debt=100, defaults={"QQX": "2020-03-30"})
    assert study.default_days.days.astype(str).tolist() == ["2020-03-30", "NaT"]


def test_blocks_are_redone_only_where_the_first_release_joined_otherwise():
    debt = sheets(("QQX", "2019-12-31", 100))
    keys = [
        next(read(equity=equity, debt=debt).stages({})).key
        for equity in (REUSED, REUSED[:60], REUSED.iloc[:60, [0, 2, 3]])
    ]
    assert keys[0] != keys[1] == keys[2]


def test_other_permanent_codes_outrank_a_ticker():
    study = read(equity=CHANGED.rename(columns={"PERMNO": "CIK"}), debt=100)
    assert study.market.firms == ["71001"] and "equity.columns.firm = 'TICKER'" in said(study)
    classes = crsp((5, "AAA", 0, 130), (5, "AAB", 0, 130)).rename(columns={"PERMNO": "CIK"})
    assert last(read(equity=classes, debt=sheets((5, 100), columns=("cik", "ltq"))), "debt") == [100, 100]


def test_a_permno_is_not_matched_to_a_gvkey_by_chance():
    equity = crsp((10001, "AAA", 0, 130), (10002, "BBB", 0, 130))
    debt = sheets(("010001", "BBB", "2019-12-31", 200), ("010002", "AAA", "2019-12-31", 100), columns=WITH_GVKEY)
    study = read(equity=equity, debt=debt)
    assert study.market.firms == ["AAA", "BBB"] and last(study, "debt") == [100, 200]
    assert "by chance" in said(read(equity=equity, debt=debt.drop(columns="tic")))


@pytest.mark.parametrize("heading", ["", "Symbol", "Our code"])
def test_the_column_that_matches_most_firms(heading):
    debt = f"Ticker,{heading},Total debt\nAlder,Alder,3100\nBRW,Birch,2100\nCDP,F,9900\n"
    assert_as_clean(read(debt=saved("debt.csv", debt)), debts=LAST_DEBTS)


def test_a_class_of_shares_however_it_is_marked():
    caps, debts = CAPS.rename(columns={"F": "F.B"}), DEBTS.rename(columns={"F": "F-B"})
    assert_as_clean(read(equity=caps, debt=debts), ["Alder", "Birch", "F.B"])
