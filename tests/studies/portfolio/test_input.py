import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from tests.studies.portfolio.books import agrees, loans, run

GOOD = """firm,exposure,lgd,pd,market,energy,sector
a,10,0.5,0.01,0.4,0.3,oil
b,20,0.4,0.02,0.5,0,shops
c,5,0.6,0.03,0.3,0,shops
"""
IMPOSSIBLE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


def run_file(tmp_path, text=GOOD, **keys):
    (tmp_path / "loans.csv").write_text(text)
    return run(**{"holdings": tmp_path / "loans.csv", "factors": ["market", "energy"], "paths": 10_000} | keys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.02", "2", r"row 3, column 'pd' is 2: a PD must lie from 0 to 1.*holdings.percent.pd = true"),
        ("0.02", "-0.02", r"row 3, column 'pd' is -0.02: a PD must lie from 0 to 1"),
        ("0.02", "", r"row 3, column 'pd' is blank: every firm needs a PD"),
        ("0.02", "two", r"row 3, column 'pd': 'two' is not a number"),
        ("20,0.4", "-20,0.4", r"row 3, column 'exposure' is -20"),
        ("20,0.4", ",0.4", r"row 3, column 'exposure' is blank"),
        ("20,0.4", "20,40", r"row 3, column 'lgd' is 40"),
        ("20,0.4", "20,", r"row 3, column 'lgd' is blank"),
        ("0.4,0.3", "0.8,0.7", r"row 2: the loadings of 'a' explain 1.13 times.*by 0.940\d or less"),
        ("c,5", "a,5", r"row 4, column 'pd' is 0.03, but row 2 gives 0.01 for the same firm, 'a'"),
        ("c,5", ",5", r"row 4, column 'firm' is blank"),
        ("energy", "enrgy", r"factors: 'energy' is not a column.*Did you mean 'enrgy'"),
        (",pd,", ",chance,", r"no column for pd"),
        (",lgd,", ",severity,", r"no column for lgd.*lgd = 0.45"),
    ],
)
def test_a_bad_table_is_refused_with_its_row_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(mc.InputError, match=message):
        run_file(tmp_path, GOOD.replace(old, new))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"stresses": {"s": {"factors": {"markt": -2}}}},
            r"stresses.s.factors: 'markt' is not a factor. Did you mean 'market'",
        ),
        (
            {"stresses": {"s": {"pd_scale": 2, "where": {"sector": "shop"}}}},
            r"no loan has that value. Did you mean 'shops'",
        ),
        ({"stresses": {"s": {"asset_scale": 0.5}}}, r"asset_scale needs firms under a model"),
        ({"stresses": {"base": {}}}, r"'base' is that of the unstressed"),
        ({"stresses": {"a": {"pd_scale": [1, 2]}, "b": {"pd_scale": [3, 4]}}}, r"stresses.b.pd_scale = .* differs"),
        (
            {"stresses": {"s": {"factors": {"market": -1, "energy": 1}}}, "factor_correlation": 1},
            r"perfectly correlated",
        ),
        ({"stresses": {"s": {"pd_scale": list(range(100)), "lgd_scale": list(range(100))}}}, r"too many"),
        ({"factor_correlation": [[1, 0.2], [0.3, 1]]}, r"row 'market', column 'energy' is 0.2.*symmetric"),
        ({"factor_correlation": [[1, 20], [20, 1]]}, r"from -1 to 1"),
        ({"factor_correlation": [[0.5, 0], [0, 1]]}, r"diagonal must be 1"),
        ({"factor_correlation": IMPOSSIBLE}, r"3 rows without labels, and 2 are needed"),
        (
            {"factors": None, "correlation": IMPOSSIBLE},
            r"not positive semi-definite.*row 3, 'c'.*nearest_correlation = true",
        ),
        ({"factors": None, "sector": "sector"}, r"asset_correlation is missing"),
        ({"factors": None, "asset_correlation": {"oil": 0.2}}, r"row 3: asset_correlation has no sector 'shops'"),
        ({"factors": None, "asset_correlation": 20}, r"Give 0.2 for 20%"),
        ({"factors": None, "correlation": "implied"}, r"needs calibrated firms"),
        ({"copula": "t"}, r"needs degrees_of_freedom"),
        ({"levels": [99.9]}, r"levels\[0\] = 99.9"),
        ({"tranches": {"a": [0.3, 0.1]}}, r"tranches.a"),
        ({"lgd_deviation": 0.6}, r"row 2: an LGD of mean 0.5 needs a deviation below 0.5"),
        ({"group_by": "country"}, r"group_by: 'country' is not a column"),
        ({"holdings": None}, r"holdings is missing"),
    ],
)
def test_a_bad_scenario_is_refused(tmp_path, keys, message):
    with pytest.raises(mc.InputError, match=message):
        run_file(tmp_path, **keys)


def test_the_nearest_matrix_is_used_on_request(tmp_path):
    repaired = run_file(tmp_path, factors=None, correlation=IMPOSSIBLE, nearest_correlation=True)
    given = run_file(tmp_path, factors=None, correlation=mc.nearest_correlation(IMPOSSIBLE))
    assert "nearest valid matrix is used" in repaired.attrs["warnings"][0]
    assert repaired.loss_deviation == pytest.approx(given.loss_deviation)


def test_a_spreadsheets_way_of_writing_gives_the_same_result(tmp_path):
    text = "Book\n\nObligor;EAD;Recovery;PD (%);Market;Energy;Industry\n"
    text += "a;10;50%;1;0,4;0,3;oil\nb;20;60%;2;0,5;;shops\nc;5;40%;3;0,3;;shops\n"
    messy, clean = run_file(tmp_path, text), run_file(tmp_path)
    assert messy.shortfall_contribution_by_sector.values == pytest.approx(clean.shortfall_contribution_by_sector.values)


def test_a_factor_may_have_the_name_of_another_column():
    result = run(loans(pd=0.1, sector=[0.1, 0.2], rate=0.3), factors=["sector", "rate"], paths=1000)
    assert result.attrs["groupings"] == []


def test_identical_rows_are_separate_loans(tmp_path):
    assert run_file(tmp_path, GOOD + GOOD.splitlines()[-1]).exposure.values.tolist() == [10, 20, 10]


def test_unused_degrees_of_freedom_are_pointed_out(tmp_path):
    result = run_file(tmp_path, degrees_of_freedom=3)
    assert "not used" in result.attrs["warnings"][0]
    assert result.loss_deviation == run_file(tmp_path).loss_deviation


def test_firms_with_no_dependence_are_pointed_out():
    assert "No dependence is given" in run(loans(3, pd=0.1)).attrs["warnings"][0]


def test_awkward_names_fit_in_a_store(tmp_path):
    book = loans(pd=0.1, firm=["007", "NA", "=1+1"], **{"level": ["a/b", "", "é"], "oil/gas": 0.3})
    stresses = {"a/b": {"factors": {"oil/gas": [-1, -2]}}}
    result = run(book, tmp_path / "x.zarr", factors=["oil/gas"], group_by="level", stresses=stresses, paths=1000)
    assert result.firm.values.tolist() == ["007", "NA", "=1+1"]
    assert result.shortfall_contribution_by_level_group.dims == ("stress", "oil_gas", "level", "level_group")


def test_no_grouping_column_clashes_with_a_name_of_the_store(tmp_path):
    names = ["losses", "manifest", "pd", "stress", "point", "tail_paths", "x", "x_se", "X!", "?", "market", "severity"]
    book = loans(2, **dict.fromkeys(names, 0.1))
    keys = {"factors": ["market"], "stresses": {"s": {"factors": {"market": [-1, -2]}}}, "severity": [1, 2]}
    result = run(book, tmp_path / "x.zarr", group_by=names, paths=1000, **keys)
    assert len(set(result.attrs["groupings"])) == len(names)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "x.zarr").load(), result)


def test_the_gcpm_portfolio_loads_as_it_is(shared):
    file = shared / "data/portfolios/gcpm_3000_loans.csv"
    table = pd.read_csv(file, sep=";", decimal=",")
    by_weights = run(file, factors=["A", "B", "C"], asset_correlation=0.2, group_by="Country", paths=10_000)
    assert by_weights.expected_loss_exact == pytest.approx((table.EAD * table.LGD * table.PD).sum())
    agrees(by_weights, "expected_loss", by_weights.expected_loss_exact)
    by_sector = run(file, sector="Business", asset_correlation=0.2, paths=10_000)
    assert np.allclose(by_sector.loss_deviation, by_weights.loss_deviation, rtol=0.05)
    assert "sector weights" in run(file, factors=["A", "B", "C"], paths=10_000).attrs["warnings"][0]
