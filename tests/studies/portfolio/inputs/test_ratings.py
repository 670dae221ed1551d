"""Ratings, matrices and curves as people write them."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.studies.portfolio.inputs.grades import nearest
from tests.studies.portfolio.books import loans, run

QUICK = {"asset_correlation": 0.2, "paths": 200, "levels": 0.9, "contributions": []}
LETTERS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC/C", "D"]
NOTCHED = ["A+", "A", "A-", "BBB+", "BBB", "BBB-", "CCC+", "CCC", "CCC-"]
MOODYS = ["Aaa", "A1", "A2", "A3", "Baa1", "Baa2", "Baa3", "Caa3", "Ca-C", "Default"]


@pytest.mark.parametrize(
    ("labels", "label", "ratings"),
    [
        (LETTERS, "BBB", ["BBB+", "bbb−", "BBB- *-", "BBB /*+", "Baa3", "(P)Baa1", "Baa2u", "BBB (low)", "BBB-(sf)"]),
        (LETTERS, "A", ["A-/Stable/A-2", "A+ (Watch Neg)", "A1", "Api", "A3 *"]),
        (LETTERS, "CCC/C", ["CCC", "CCC-", "CC", "C", "Caa1", "Ca"]),
        (LETTERS, "D", ["SD", "RD", "Default"]),
        (NOTCHED, "A-", ["A3", "A- *-", "A- neg", "A-u", "A -", "A-/Negative"]),
        (NOTCHED, "CCC-", ["Caa3", "CC"]),
        (MOODYS, "Baa2", ["BBB", "BAA2"]),
        (MOODYS, "Ca-C", ["CC", "C", "Ca"]),
        (LETTERS, None, ["NR", "BBBB", "A4", "AB", "Bad", "3"]),
        (NOTCHED, None, ["BB+", "AAA"]),
    ],
)
def test_the_label_that_covers_a_rating(labels, label, ratings):
    assert {rating: [*labels, None][nearest(rating, labels)] for rating in ratings} == dict.fromkeys(ratings, label)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("A,B,D\n90,8,2\n10,80,10", {}),
        ("0,1,2\n.9,.08,.02\n.1,.8,.1", {"ratings": list("ABD")}),
        (",V1,V2,V3\n1,.9,.08,.02\n2,.1,.8,.1", {"ratings": list("ABD")}),
        ("Rating,A,B,D\n,90,8,2\n,10,80,10\n,0,0,100", {}),
        ("1,90,8,2\n2,10,80,10", {"ratings": list("ABD")}),
        ("90%,8%,2%\n10%,80%,10%\n0%,0%,100%", {"ratings": list("ABD")}),
        ("A;90;8;2\nB;10;80;10\nD;-;-;100", {"ratings": list("ABD")}),
        (",D,B,A\nB,10,80,10\nA,2,8,90", {"ratings": list("abd")}),
        (",A,B,D\nA,.9,.1,0\nB,.08,.8,0\nD,.02,.1,1", {}),
        ("From,To,Probability\nA,A,.9\nA,B,.08\nA,D,.02\nB,D,.1\nB,A,.1\nB,B,.8", {}),
        (",From/to,A,B,D,NR\n1,A,45,4,1,50\n2,,(3),(1),0,(2)\n3,B,10,80,10,0\n4,,(2),(5),(3),0", {}),
        ("Rating,Issuer count,Aaa,A,B,Def,Total\nA,512,0,90,8,2,100\nB,77,0,10,80,10,100\nDefault,0,0,0,0,100,100", {}),
    ],
)
def test_forms_of_a_matrix(tmp_path, text, keys):
    (tmp_path / "matrix.csv").write_text(text)
    result = run(loans(rating=["A", "B"]), transitions=tmp_path / "matrix.csv", **QUICK | keys)
    assert result.pd.values[0] == pytest.approx([0.02, 0.1])


def test_a_workbook_without_labels(tmp_path):
    pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]]).to_excel(tmp_path / "m.xlsx", header=False, index=False)
    result = run(loans(rating=["A", "B"]), transitions=tmp_path / "m.xlsx", ratings=list("ABD"), **QUICK)
    assert result.pd.values[0] == pytest.approx([0.02, 0.1])


def test_percent_by_column_in_a_matrix():
    mixed = pd.DataFrame([[90, 8, 0.02], [10, 80, 0.1]], list("AB"), list("ABD"))
    result = run(loans(rating=["A", "B"]), transitions={"file": mixed, "percent": {"D": False}}, **QUICK)
    assert result.pd.values[0] == pytest.approx([0.02, 0.1])


@pytest.mark.parametrize(
    ("row", "message"), [([95, 8, 2], "sums to 105"), ([None, 8, 2], "sums to 10"), ([0, 0, 0], "sums to 0")]
)
def test_spreading_hides_no_other_fault(row, message):
    matrix = pd.DataFrame([[10, 70, 10], row], list("BA"), list("ABD"))
    with pytest.raises(mc.InputError, match=message):
        run(loans(rating=["B"]), transitions=matrix, spread_not_rated=True, **QUICK)


@pytest.mark.parametrize(
    ("columns", "percent"),
    [
        ({"A": [0.8, 0.9], "B": [5, 6]}, None),
        ({"A": [0.008, 0.009], "B": [5, 6]}, None),
        ({"A": [0.008, 0.009], "B": [5, 6]}, True),
        ({"A": [0.8, 0.9], "B": [0.05, 0.06]}, {"A": True}),
        ({"A": ["0.8%", "0.9%"], "B": [5, 6]}, None),
        ({"A2": [0.8, 0.9], "B2": [5, 6]}, None),
    ],
)
def test_units_and_labels_of_curves(columns, percent):
    matrix = pd.DataFrame([[0.9, 0.1, 0], [0, 1, 0]], ["A+", "B"], ["A+", "B", "D"])
    curves = {"file": pd.DataFrame({"term": [1, 2]} | columns), "percent": percent}
    result = run(loans(1, rating="A+", coupon=0.0, maturity=3), transitions=matrix, curves=curves, **QUICK)
    assert result.expected_value_exact.item() == pytest.approx(0.9 / 1.009**2 + 0.1 / 1.06**2)


def test_values_under_notched_ratings():
    labels = ["A+", "A", "A-", "D"]
    book = loans(1, rating="A", **{"value_A+": 3.0, "value_A": 2.0, "value_A-": 1.0})
    matrix = pd.DataFrame(np.array([[0.1, 0.6, 0.3, 0]]), ["A"], labels)
    assert run(book, transitions=matrix, mode="migration", **QUICK).expected_value_exact == pytest.approx(1.8)
