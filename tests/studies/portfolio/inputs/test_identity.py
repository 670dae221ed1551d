"""Which loans go to one firm, and labels that differ only in case or spacing."""

import numpy as np
import pandas as pd
import pytest

from tests.studies.portfolio.books import loans, run

QUICK = {"asset_correlation": 0.2, "paths": 200, "levels": 0.9, "contributions": []}
CODES, ISSUERS = ["XS01", "XS02", "XS03", "XS04"], ["Ash", "Ash", "Elm", "Elm"]


def book(**columns):
    return pd.DataFrame({"exposure": [1.0, 3, 5, 7], "lgd": 1.0, "pd": 0.1} | columns)


@pytest.mark.parametrize("code", ["ISIN", "Ticker", "ID"])
@pytest.mark.parametrize(
    "issuer", ["Issuer", "Issuer Name", "Counterparty Name", "Customer", "Name", "Company", "client_no", "Emittent"]
)
def test_the_issuer_outranks_a_code(code, issuer):
    result = run(book(**{code: CODES, issuer: ISSUERS}), **QUICK)
    assert result.exposure.to_series().to_dict() == {"Ash": 4, "Elm": 12}
    assert result.warnings == []


@pytest.mark.parametrize(
    ("columns", "firms"),
    [
        ({"Ticker": ISSUERS, "Name": ["Ash 4% 2030", "Ash 5% 2040", "Elm 3% 2031", "Elm 2% 2029"]}, ["Ash", "Elm"]),
        ({"Ticker": CODES, "Company": list("abcd")}, CODES),
        ({"Ticker": "-", "Name": ISSUERS}, ["Ash", "Elm"]),
        ({"ISIN": CODES, "Issuer": ["Ash", "", "", ""]}, ["Ash", *CODES[1:]]),
        ({"Bank": "Ours", "Company": "0001", "Customer Name": ISSUERS}, ["Ash", "Elm"]),
        ({"ISIN": CODES, "Issuer": ["Ash Co", "ASH  CO", "Elm", "elm"]}, ["Ash Co", "Elm"]),
        ({"ISIN": CODES, "Issuer": ["Ash", "Ash", "", "n/a"]}, ["Ash", "XS03", "XS04"]),
    ],
)
def test_among_several_columns(columns, firms):
    assert run(book(**columns), **QUICK).firm.values.tolist() == firms


def test_an_issuers_bonds_may_differ():
    result = run(book(ISIN=CODES, Issuer=ISSUERS, pd=[0.1, 0.2, 0.3, 0.3]), **QUICK)
    assert result.pd.values[0] == pytest.approx([0.175, 0.3])
    assert "mean by exposure" in result.warnings[0]
    rated = book(ISIN=CODES, Issuer=ISSUERS, rating=["A", "B", "A-", "A+"]).drop(columns="pd")
    assert run(rated, rating_pds={"A": 0.01, "B": 0.1}, **QUICK).pd.values[0] == pytest.approx([0.1, 0.01])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"Who": ISSUERS}, 'columns.firm = "Who"'),
        ({"ISIN": CODES, "Who": ISSUERS}, 'columns.firm = "Who"'),
        ({"CUSIP": ["999AAAAB1", "999AAAAC9", "998BBBAA5", "997CCCAA2"]}, "4 of these codes belong to 3 issuers"),
        ({"Name": ["ASH CO", "ASH CO MTN", "ELM", "OAK"]}, "'ASH CO MTN'"),
        ({"Name": ["Öko, Inc.", "Oko Inc", "1.2", "12 A"]}, "'Oko Inc' beside 'Öko, Inc.'. "),
        ({"ISIN": CODES, "Issuer": ""}, "'Issuer' is not used"),
        ({"firm": ISSUERS, "Loan ID": ["L1", "L1", "L2", "L3"]}, "'Loan ID' repeats in 1 row"),
        ({"firm": ISSUERS, "Currency": ["USD", "JPY", "USD", "USD"]}, "has JPY, USD"),
    ],
)
def test_doubts_are_told(columns, words):
    (warning,) = run(book(**columns), **QUICK).warnings
    assert words in warning


def test_a_category_that_repeats_is_no_firm():
    result = run(book(Country=ISSUERS, sector=ISSUERS), **QUICK)
    assert result.warnings == []
    assert "each row is one" in result.reading[0]


def test_the_column_that_matches_a_calibration(calibration):
    keys = {"calibration": calibration, "paths": 200, "contributions": []}
    truth = run(loans(firm=list("BDA")), **keys)
    result = run(loans(firm=["Beech", "Date", "Ash"], Listing=["b", "D US Equity", "A"]), **keys)
    assert result.pd.equals(truth.pd)
    assert "4 firms by kmv" in result.reading[1]


def test_the_column_that_matches_a_matrix():
    matrix = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0.1], [0, 0.1, 1]], ["Z z", "x", "y"], ["Z z", "x", "y"])
    keys = QUICK | {"asset_correlation": None, "paths": 5000}
    truth = run(loans(3, pd=0.1, exposure=[1, 2, 4]), **keys, correlation=matrix.values[[1, 2, 0]][:, [1, 2, 0]])
    holdings = loans(pd=0.1, exposure=[1, 2, 4], Short=["X", "y", "zz"])
    for given in (matrix, matrix.set_axis(range(3), axis=1), matrix * 100):
        assert run(holdings, **keys, correlation=given).loss_deviation == truth.loss_deviation


def test_a_scenarios_labels_match_in_any_case():
    def result(oil, shops):
        keys = {"sector": "sector", "asset_correlation": {oil: 0.4, shops: 0.1}, "lgd_deviation": 0.1}
        keys |= {"lgd_factor": oil, "lgd_loading": 0.3, "stresses": {"s": {"factors": {oil: -2}}}}
        return run(loans(pd=0.1, lgd=0.5, sector=["Oil & Gas", "Shops"]), **QUICK | keys)

    loose = result("OIL&GAS", "shops")
    assert loose.warnings == []
    np.testing.assert_array_equal(loose.expected_loss, result("Oil & Gas", "Shops").expected_loss)
