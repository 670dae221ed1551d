"""A parent's default spreads: against every outcome of a few firms, and products of survival probabilities."""

import numpy as np
import pytest

import mcengine as mc
from tests.studies.portfolio.books import agrees, loans, outcomes, run, tail_of
from tests.studies.portfolio.test_shocks import MATRIX, same, told

# f3 owns f0, which owns f2.
PDS, LOADINGS, SIZES = [0.03, 0.05, 0.02, 0.01], [0.5, 0.3, -0.2, 0.6], np.array([3, 5, 7.5, 0])
BOOK = loans(exposure=SIZES, pd=PDS, market=LOADINGS, parent=["F3", "-", "f0", "f3"])
KEYS = {"parent": True, "factors": ["market"], "paths": 50_000, "levels": [0.98]}
ALONE = KEYS | {"factors": [], "paths": 30_000}


@pytest.mark.parametrize("keys", [{}, {"sampling": "importance"}, {"copula": "t", "degrees_of_freedom": 4}])
def test_a_chain_has_the_figures_of_every_outcome(keys):
    patterns, chances = outcomes(PDS, LOADINGS, keys.get("degrees_of_freedom"))
    patterns[:, 0] |= patterns[:, 3]
    patterns[:, 2] |= patterns[:, 0]
    value, shortfall, parts = tail_of(patterns * SIZES, chances, 0.98)
    result = run(BOOK, **KEYS | keys).squeeze()
    agrees(result, "expected_loss", chances @ patterns @ SIZES)
    agrees(result, "expected_defaults", (chances @ patterns).sum())
    agrees(result, "value_at_risk", value)
    agrees(result, "expected_shortfall", shortfall)
    agrees(result, "shortfall_contribution", parts)
    assert result.shortfall_contribution.sum() == pytest.approx(float(result.expected_shortfall))
    assert result.value_at_risk_contribution.sum() == pytest.approx(float(result.value_at_risk))
    assert not {"value_at_risk_exact", "value_at_risk_vasicek", "default_count_probability_exact"} & set(result)
    known = np.array([False, True, False, True]) | ("copula" not in keys)
    assert result.pd.values == pytest.approx(np.where(known, chances @ patterns, np.nan), rel=1e-8, nan_ok=True)
    assert told(result, "left blank") == ("copula" in keys) and not told(result, "contradicts")


def test_exact_values_hold_under_several_and_fixed_factors_or_are_left_out():
    book = BOOK.assign(energy=[0.4, 0, 0.5, -0.3], lgd=0.5)
    keys = KEYS | {"factors": ["market", "energy"], "contributions": ["expected_loss"]}
    result = run(book, stresses={"s": {"factors": {"market": -2}}}, **keys)
    assert np.isnan(result.pd.values).tolist() == [[False, False, True, False], [False] * 4]
    known = result.isel(firm=[0, 1])
    agrees(known, "expected_loss_contribution", known.expected_loss_contribution_exact)
    agrees(result.isel(stress=1), "expected_loss", result.expected_loss_exact[1])
    tied = run(book, lgd_deviation=0.2, lgd_factor="market", lgd_loading=0.5, **keys)
    assert np.isnan(tied.expected_loss_contribution_exact.values[0, :3]).tolist() == [True, False, True]


def test_a_loan_is_lost_if_the_parent_defaults_before_that_loan_matures():
    book = loans(firm=list("PSS"), exposure=[1, 2, 4], pd=[0.2, 0.1, 0.1], maturity=[0.5, 0.25, 2], parent="P")
    result = run(book, stop_at_maturity=True, **ALONE)
    expected = 1 - 0.8**0.5 + 2 * (1 - 0.72**0.25) + 4 * 0.28
    assert result.expected_loss_exact.values == pytest.approx(expected)
    agrees(result, "expected_loss", expected)


def test_under_migration_only_default_spreads():
    values = {"value_good": 105, "value_fair": 100, "value_poor": 90}
    book = loans(rating=["good", "poor"], exposure=100, lgd=0.6, parent=["f1", None], **values)
    result, worth = run(book, transitions=MATRIX, mode="migration", **ALONE), MATRIX.values @ [105, 100, 90, 40]
    assert result.expected_value_exact.values == pytest.approx(0.8 * worth[0] + 0.2 * 40 + worth[2])
    agrees(result, "expected_value", result.expected_value_exact)


def test_on_asset_paths():
    book = loans(asset=100.0, debt=[70, 80], volatility=0.25, drift=0.02, exposure=[1, 0], parent=["f1", None])
    own = mc.GBM(drift=0.02, volatility=0.25).default_probability(100, np.array([70, 80]), 1, default="first_passage")
    agrees(run(book, mode="structural", **ALONE), "expected_loss", 1 - np.prod(1 - own))


def test_in_a_projection_from_that_period_on():
    book = loans(pd=[0.1, None, None], rating=[None, "fair", "good"], exposure=[0, 2, 3], parent=[None, "f0", "f1"])
    keys = ALONE | {"study": "projection", "periods": 3, "periods_per_year": 1}
    result, years = run(book, transitions=MATRIX, **keys).squeeze(), np.arange(1, 4)
    whole = np.vstack([MATRIX.values, [0, 0, 0, 1]])
    good, fair = np.array([np.linalg.matrix_power(whole, year)[:2, :3] for year in years]).swapaxes(0, 1)
    fair = fair * 0.9 ** years[:, None]
    good = good * fair.sum(1, keepdims=True)
    pds = 1 - np.column_stack([0.9**years, fair.sum(1), good.sum(1)])
    agrees(result, "pd", pds)
    agrees(result, "expected_loss", pds @ [0, 2, 3])
    agrees(result, "rating_share", np.column_stack([good + fair, pds[:, 1:].sum(1)]) / 2)
    assert result.rating_share.values[:, -1] == pytest.approx(result.pd.values[:, 1:].mean(1))
    assert np.isnan(result.pd_exact.values[0]).tolist() == [False, True, True]
    assert np.isnan(result.rating_share_exact).all() and np.isnan(result.expected_loss_exact).all()


def test_a_parent_whose_loans_are_removed_still_defaults():
    book = loans(pd=[0.2, 0.1], parent=[None, "f0"])
    result = run(book, stresses={"sold": {"remove": "f0"}}, **ALONE)
    assert result.expected_loss_exact.values == pytest.approx([0.48, 0.28])
    agrees(result, "expected_loss", [0.48, 0.28])


SHORT = {"factors": [], "paths": 2000, "levels": [0.9]}
YEAR = SHORT | {"study": "projection", "periods": 1, "periods_per_year": 1}


@pytest.mark.parametrize("keys", [SHORT, YEAR, YEAR | {"group_by": "parent"}])
def test_the_column_needs_no_key(keys):
    book = loans(pd=[0.2, 0.1], parent=[None, "f0"])
    result, asked, declined = (run(book, **keys | key) for key in ({}, {"parent": True}, {"parent": False}))
    agrees(result, "expected_loss", 0.48)
    agrees(declined, "expected_loss", 0.3)
    assert told(result, "Set parent = false") and not told(asked, "parent") and not told(declined, "parent")


@pytest.mark.parametrize(
    ("book", "keys", "reason"),
    [
        (loans(pd=0.1, parent=[None, "f0"]), {"group_by": "Parent"}, "groups the loans by it"),
        (loans(pd=0.1, parent=["Holdco", "Holdco"]), {}, "names no firm of the holdings"),
        (loans(pd=0.1, parent=[2, 2]).drop(columns="firm"), {}, "names no firm of the holdings"),
        (loans(pd=0.1, parent=["Holdco", "f0"]), {}, "is Holdco: that parent is no firm"),
        (loans(pd=0.1, parent=["f1", "f0"]), {}, "run in a circle"),
        (loans(firm=list("AABC"), pd=0.1, parent=["B", "C", None, None]), {}, "for the same firm"),
    ],
)
def test_a_portfolio_runs_on_where_the_column_is_a_label(book, keys, reason):
    result = run(book, **SHORT | keys)
    same(result, run(book, parent=False, **SHORT | keys))
    assert told(result, reason) and told(result, 'Set parent = "parent"')


def test_a_projection_refuses_an_unknown_parent_and_so_does_an_added_loan():
    with pytest.raises(mc.InputError, match=r"is Holdco.*set parent = false"):
        run(loans(pd=0.1, parent=["Holdco", "f0"]), **YEAR)
    new = {"firm": "new", "exposure": 1, "lgd": 1, "pd": 0.1, "parent": "Holdco"}
    with pytest.raises(mc.InputError, match="is Holdco"):
        run(loans(pd=0.1, parent=[None, "f0"]), stresses={"lend": {"add": new}}, **SHORT)


def test_a_loan_to_an_outside_parent_leaves_the_base_alone():
    new = {"firm": "Holdco", "exposure": 1, "lgd": 1, "pd": 0.5}
    result = run(loans(pd=0.1, parent=["Holdco", None]), stresses={"lend": {"add": new}}, **SHORT)
    assert result.expected_loss_exact.values == pytest.approx([0.2, 0.7]) and told(result, "spreads no default")


def test_blocks_in_which_no_default_spread_are_not_kept(tmp_path, monkeypatch):
    book = loans(pd=[0.2, 0.1], parent=[None, "f0"])
    with monkeypatch.context() as before:
        before.setattr("mcengine.studies.portfolio.inputs.portfolio.parent_column", lambda *_: None)
        agrees(run(book, tmp_path / "x.zarr", **SHORT | {"paths": 70_000}), "expected_loss", 0.3)
    longer = SHORT | {"paths": 80_000}
    same(run(book, tmp_path / "x.zarr", **longer), run(book, **longer))


@pytest.mark.parametrize(
    ("book", "words"),
    [
        (loans(pd=0.1, parent=["f1", "f2", "f3", "f1"]), "circle, 'f1' -> 'f2' -> 'f3' -> 'f1'"),
        (loans(pd=0.1, parent=[None, "Holdco"]), "is Holdco: that parent is no firm of the holdings"),
        (loans(firm=list("AABC"), pd=0.1, parent=["B", "C", None, None]), "for the same firm, 'A'"),
        (loans(pd=0.1, parent=[None, *(f"f{n}" for n in range(101))]), "over 100 generations"),
        (loans(pd=[0.1]), "needs a column of parents"),
    ],
)
def test_bad_parents_are_refused(book, words):
    with pytest.raises(mc.InputError, match=words):
        run(book, **ALONE)


def test_a_parents_pd_is_not_taken_for_the_work_of_persistence():
    keys = {"study": "projection", "asset_correlation": 0.1, "persistence": 0.05, "periods": 4, "paths": 2000}
    assert not told(run(loans(pd=[0.2, 0.01], parent=[None, "f0"]), **keys), "those that were given")
