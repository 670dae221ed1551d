"""Projections of firms with PDs and ratings, against products of matrices, quadrature and the one-period study."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr, ndtri

import mcengine as mc
from tests.engine.test_commands import command
from tests.studies.key_walk import run_quietly
from tests.studies.projection.books import (
    QUARTERLY,
    YEARLY,
    assert_all_near,
    assert_near,
    book,
    conditional,
    of_pd,
    products,
    project,
    rated,
)

PATH = [-2, -1.5, 0.5, -1]
MIXED = book(40, rating=["A", "B", "C", ""] * 10, pd=[None, None, None, 0.04] * 10, kind=list("abcp") * 10)


def test_a_fixed_path_gives_the_product_of_the_conditional_matrices():
    stresses = {"path": {"factor_path": {"Market": PATH}}}
    found = project(MIXED, **rated(), stresses=stresses, group_by="kind", persistence=0.6).sel(stress="path")
    moves = products([conditional(QUARTERLY, factor) for factor in PATH])[:, :3]
    by_pd = products([conditional(of_pd(1 - 0.96**0.25), factor) for factor in PATH])[:, 0, 1]
    pds = np.column_stack([moves[:, :, -1], by_pd])
    np.testing.assert_allclose(found.pd[:, :4], pds, rtol=1e-9)
    np.testing.assert_allclose(found.expected_loss_by_kind_exact, 500 * pds, rtol=1e-9)
    np.testing.assert_allclose(found.expected_loss_exact, 500 * pds.sum(1), rtol=1e-9)
    np.testing.assert_allclose(found.rating_share_exact, moves.mean(1), rtol=1e-9)
    alive = 4 - np.append(0, pds.sum(1)[:-1])
    np.testing.assert_allclose(found.default_rate_exact, np.diff(pds.sum(1), prepend=0) / alive, rtol=1e-9)
    assert_all_near(found)
    # Given the path, the firms are independent.
    np.testing.assert_allclose(found.loss_deviation, 50 * np.sqrt(10 * (pds * (1 - pds)).sum(1)), rtol=0.03)


def test_four_unstressed_quarters_give_the_yearly_pds():
    found = project(MIXED, **rated()).sel(stress="base", period=4)
    np.testing.assert_allclose(found.pd[:4], [*YEARLY[:3, -1], 0.04], rtol=1e-9)
    assert_all_near(found)


def test_a_published_matrix_keeps_its_pds_over_four_quarters(shared):
    file = shared / "data/ratings/jlt_1997.csv"
    given = pd.read_csv(file).to_numpy()
    found = project(book(5, rating=["A", "BBB", "BB", "B", "CCC"]), transitions=str(file), paths=2000)
    np.testing.assert_allclose(found.pd[0, -1], (given[:, -1] / given.sum(1))[2:7], rtol=1e-6)


@pytest.mark.parametrize("keys", [{}, {"copula": "t", "degrees_of_freedom": 4, "lgd_deviation": 0.2}])
def test_one_yearly_period_is_the_portfolio_study(keys):
    loans = book(50, pd=np.linspace(0.001, 0.1, 50), exposure=np.arange(1.0, 51))
    keys = keys | {"stresses": {"bad": {"factors": {"market": -2}, "pd_scale": 1.5, "lgd_scale": 1.2}}}
    ours = project(loans, periods=1, periods_per_year=1, **keys).isel(period=0)
    usual = {"study": "portfolio", "seed": 1, "paths": 20_000, "levels": [0.99], "asset_correlation": 0.2}
    theirs = run_quietly(usual | {"holdings": loans, "contributions": []} | keys)
    for name in ("expected_loss", "expected_loss_exact", "value_at_risk", "expected_shortfall", "pd"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-6)
    np.testing.assert_allclose(ours.expected_loss_difference_se, theirs.expected_loss_difference_se, rtol=1e-6)


@pytest.mark.parametrize(("persistence", "correlation"), [(0.7, 0.2), (0.98, 0.5), (-0.5, 0.85)])
def test_persistence_gives_the_chance_that_correlated_normals_all_survive(persistence, correlation):
    stresses = {"after": {"factor_path": {"market": [-2]}}}
    keys = {"persistence": persistence, "asset_correlation": correlation, "periods": 3, "periods_per_year": 1}
    found = project(book(30, pd=0.03), stresses=stresses, **keys)
    nodes = np.linspace(-9, 9, 1201)
    alive, step = ndtr((correlation**0.5 * nodes - ndtri(0.03)) / (1 - correlation) ** 0.5), nodes[1] - nodes[0]
    kernel = step * stats.norm.pdf(nodes, persistence * nodes[:, None], (1 - persistence**2) ** 0.5)
    base = (step * stats.norm.pdf(nodes) * alive) @ kernel * alive @ kernel @ alive
    second = step * stats.norm.pdf(nodes, -2 * persistence, (1 - persistence**2) ** 0.5) * alive
    after = conditional(of_pd(0.03), -2, correlation)[0, 0] * second @ kernel @ alive
    np.testing.assert_allclose(found.pd[:, -1, 0], [1 - base, 1 - after], rtol=1e-6)
    assert_all_near(found)


@pytest.mark.parametrize("copula", [{}, {"copula": "t", "degrees_of_freedom": 5}])
def test_several_factors_and_all_stresses_agree_with_their_exact_values(copula):
    loans = MIXED.assign(oil=[0.5, 0, -0.2, 0.3] * 10, market=[0.2, 0.6, 0.5, 0.4] * 10)
    stresses = {
        "oil": {"factor_path": {"oil": [-2, -2, -1], "market": [-1]}, "correlation_blend": 0.2},
        "some": {"pd_scale": 2, "lgd_scale": 1.5, "correlation_scale": 1.3, "where": {"kind": ["b", "p"]}},
    } | ({"wild": {"common_scale": 1.5}} if copula else {})
    keys = {"factors": ["oil", "market"], "factor_correlation": 0.4, "persistence": 0.8, "lgd_deviation": 0.2}
    found = project(loans, **rated(), **keys, **copula, stresses=stresses, group_by="kind", periods=10)
    assert_all_near(found)
    np.testing.assert_allclose(found.pd.sel(stress="base", period=1)[:3], QUARTERLY[:3, -1], rtol=1e-6)
    np.testing.assert_allclose(found.pd.sel(stress="some", period=1)[:3], QUARTERLY[:3, -1] * [1, 2, 1], rtol=1e-6)
    assert not any("contradicts" in warning for warning in found.attrs["warnings"])


def test_a_correlated_factor_follows_the_fixed_one():
    loans = book(1, pd=0.02, oil=0.0, market=0.5)
    keys = {"factors": ["oil", "market"], "factor_correlation": 0.6, "periods": 1, "periods_per_year": 1}
    found = project(loans, stresses={"oil": {"factor_path": {"oil": [-1]}, "severity": [1, 2]}}, **keys)
    expected = ndtr((ndtri(0.02) + 0.3 * np.array([1, 2])) / (1 - 0.09) ** 0.5)
    np.testing.assert_allclose(found.pd.sel(stress="oil").squeeze(), expected)


def test_a_pd_curve_and_a_hazard_model_keep_their_terms():
    loans = book(2, pd_6m=[0.01, None], pd_2y=[0.08, None], model=["", "flat"])
    found = project(loans, periods=8, models={"flat": {"kind": "constant_intensity", "intensity": 0.05}})
    np.testing.assert_allclose(found.pd[0, [1, 7]], [[0.01, 1 - np.exp(-0.025)], [0.08, 1 - np.exp(-0.1)]])
    assert_all_near(found)


def test_quantiles_are_those_of_the_stored_paths(tmp_path):
    scenario = {"study": "projection", "holdings": book(200, pd=0.1, exposure=np.arange(200.0)), "paths": 5000}
    scenario |= {"periods": 22, "asset_correlation": 0.3, "levels": [0.9]}
    found = mc.run(scenario, tmp_path / "x.zarr", threads=1).isel(stress=0)
    paths = xr.open_zarr(tmp_path / "x.zarr", group="losses").isel(case=0).load()
    rate = paths.defaults / (200 - paths.defaults.cumsum("period") + paths.defaults)
    for name, values in {"loss_quantile": paths.loss, "default_rate_quantile": rate}.items():
        np.testing.assert_allclose(found[name], np.sort(values)[:, [249, 1249, 2499, 3749, 4749]])
    np.testing.assert_allclose(found.expected_shortfall[:, 0], np.sort(paths.loss)[:, 4500:].mean(1))


def test_firms_in_default_are_lost_at_once_and_stay_out_of_the_default_rate():
    loans = book(4, pd=[1, None, 0.04, 0.04], rating=["", "D", "", ""], coupon=0.1, maturity=3, stage=[3, 3, 1, 1])
    found = project(loans, **rated(), stresses={"mild": {"pd_scale": 0.5}}, amortisation="linear")
    np.testing.assert_allclose(found.credit_loss[:, :2], 50)
    np.testing.assert_allclose(found.default_rate_exact[0], 1 - 0.96**0.25)
    assert (found.rating_share.sel(rating="D") == 1).all()
    assert_all_near(found)


def test_what_has_no_exact_value_is_simulated_to_maturity():
    """With a correlation near 1 and a factor that hardly moves, a firm defaults in the first period or never."""
    keys = {"asset_correlation": 0.9999, "persistence": 0.999999, "periods_per_year": 1, "periods": 2}
    found = project(book(2, pd=[0.1, 0.2], maturity=6), **keys).isel(stress=0)
    assert found.pd_exact.isnull().all() and found.expected_loss_exact.isnull().all()
    assert_near(found, "pd", np.array([0.1, 0.2]), errors=5)
    assert_near(found, "credit_loss_lifetime", 50 * np.array([0.1, 0.2]), errors=5)
    np.testing.assert_allclose(found.pd_se[0], np.sqrt(np.array([0.09, 0.16]) / 20_000), rtol=0.1)


def test_an_lgd_tied_to_the_factor_costs_what_it_does_in_a_portfolio():
    loans, keys = book(3, pd=0.1), {"lgd_deviation": 0.25, "lgd_factor": "market", "lgd_loading": 0.7}
    usual = {"study": "portfolio", "asset_correlation": 0.2, "paths": 1000, "contributions": []}
    yearly = run_quietly(usual | {"holdings": loans} | keys).expected_loss_exact.item() / 3
    found = project(loans.assign(maturity=2.5, coupon=0.1), periods=1, periods_per_year=1, paths=100_000, **keys)
    assert yearly > 5.5 and found.credit_loss_lifetime_exact.isnull().all()
    assert_near(found, "credit_loss_12_month", yearly / 1.1)
    assert_near(found, "credit_loss_lifetime", yearly * (1 / 1.1 + 0.9 / 1.1**2 + 0.5 * 0.81 / 1.1**2.5))
    assert (found.credit_loss_lifetime_se < 0.1).all()


def test_a_longer_run_or_projection_begins_with_the_same_paths(tmp_path):
    scenario = {"study": "projection", "holdings": MIXED, "asset_correlation": 0.2, "levels": [0.9]} | rated()
    for name, keys in {"short": {"paths": 300, "periods": 3}, "long": {"paths": 3000, "periods": 11}}.items():
        mc.run(scenario | {"persistence": 0.5} | keys, tmp_path / name, threads=1)
    short, long = (xr.open_zarr(tmp_path / name, group="losses").loss.values for name in ("short", "long"))
    assert short.any()
    np.testing.assert_allclose(short, long[:, :3, :300], rtol=1e-14)


def test_thin_tails_and_unseen_losses_are_warned_of():
    found = project(book(2, pd=1e-7), paths=500, levels=[0.9, 0.999], thresholds=[10])
    for words in ("levels: fewer than 10 of the 500 paths lie beyond 0.999", "pass threshold 10", "have any loss"):
        assert sum(words in warning for warning in found.attrs["warnings"]) == 1
    assert not found.expected_loss.any() and (found.expected_loss_se > 0.9 * found.expected_loss_exact).all()


def test_the_terminal_shows_each_table(tmp_path):
    scenario = {"study": "projection", "holdings": MIXED, "asset_correlation": 0.2, "periods": 2, "paths": 1000}
    stresses = {"base": {"weight": 0.5}, "bad": {"pd_scale": 2, "weight": 0.5}}
    found = mc.run(scenario | rated() | {"stresses": stresses, "group_by": "kind"}, tmp_path / "x.zarr", threads=1)
    shown = command("show", tmp_path / "x.zarr")
    for title in ("The tail of the loss up to period 2", "Shares of the rated firms", "by kind"):
        assert title in shown
    weighted = re.search(r"\(weighted\) +1.000 +([\d.]+)", shown)[1]
    assert float(weighted) == pytest.approx(found.credit_loss_12_month.sum("firm").mean().item(), rel=1e-3)
