"""Firms whose assets walk on to first passage."""

import numpy as np
import pytest
from scipy import stats

import mcengine as mc
from mcengine.studies.projection import study
from mcengine.studies.projection.outlook import AssetOutlook, Outlook
from tests.studies.key_walk import run_quietly
from tests.studies.projection.books import assert_all_near, assert_near, book, project, rated

DEBTS = np.array([60.0, 75, 90])
FIRMS = book(3, asset=100, debt=DEBTS, volatility=0.25, drift=0.05)
TIMES = np.arange(1, 5)[:, None] / 4


def by_midpoints(debt, means, variances, random, floor=0.0):
    """Cumulative PDs, from a fine grid of log assets over the debt."""
    step = 0.002
    grid = np.arange(step / 2, 2.5, step)
    before, mass, pds = np.log([100 / debt]), np.ones(1), []
    for mean, variance, share in zip(means, variances, random, strict=True):
        density = stats.norm.pdf(grid, before[:, None] + mean, np.sqrt(variance * share))
        mass = step * mass @ (density * -np.expm1(-2 * before[:, None] * grid / variance)) * (grid > floor)
        before = grid
        pds.append(1 - mass.sum())
    return pds


def test_unstressed_pds_are_those_of_first_passage_whatever_the_persistence():
    found = project(FIRMS.assign(maturity=10, coupon=0.04), persistence=0.9).isel(stress=0)
    model = mc.GBM(drift=0.05, volatility=0.25)
    pds = model.default_probability(100, DEBTS, np.arange(1, 41)[:, None] / 4, "first_passage")
    np.testing.assert_allclose(found.pd, pds[:4], rtol=1e-9)
    discounted = 50 * np.diff(pds, axis=0, prepend=0) / 1.01 ** np.arange(1, 41)[:, None]
    np.testing.assert_allclose(found.credit_loss_lifetime, discounted.sum(0), rtol=1e-9)
    assert_all_near(found)
    assert any("persistence is not used" in warning for warning in found.attrs["warnings"])


def test_a_fixed_path_moves_the_assets_of_a_mixed_book():
    loans = FIRMS.reindex(range(5)).assign(firm=list("abcde"), exposure=100, lgd=0.5, kind=list("abcde"))
    loans = loans.assign(pd=[None] * 3 + [0.05, None], rating=[""] * 4 + ["C"])
    stresses = {"fall": {"factor_path": {"market": [-2, 1]}}}
    found = project(loans, **rated(), stresses=stresses, group_by="kind", asset_correlation=0.5, paths=50_000)
    means = (0.05 - 0.25**2 / 2) / 4 + 0.125 * 0.5**0.5 * np.array([-2, 1, 0, 0])
    expected = by_midpoints(75, means, [0.125**2] * 4, [0.5, 0.5, 1, 1])
    np.testing.assert_allclose(found.pd.sel(stress="fall", firm="b"), expected, rtol=2e-4)
    assert_all_near(found)


def test_a_firm_below_its_debt_defaults_at_the_end_of_a_period():
    found = project(FIRMS[1:2].assign(barrier=75 * np.exp(-0.1))).isel(stress=0)
    expected = by_midpoints(75 * np.exp(-0.1), [(0.05 - 0.25**2 / 2) / 4] * 4, [0.125**2] * 4, [1] * 4, floor=0.1)
    np.testing.assert_allclose(found.pd[:, 0], expected, rtol=2e-3)
    assert_all_near(found)


def test_drivers_set_the_returns_and_leave_the_rest_random(monkeypatch):
    drivers, scale = np.array([[-1.0, -2, 0.5]]), np.array([1.5, 2, 0.8])
    assets = AssetOutlook(np.full(3, 0.01), np.full((3, 1), 0.04), drivers, np.array([0.9, 0.4, 0.7]), scale)
    monkeypatch.setattr(study, "outlook_of", lambda *_: Outlook(assets=assets))
    found = project(FIRMS.assign(kind=list("abc")), group_by="kind", asset_correlation=0.3).isel(stress=0)
    means, variances = [*(0.01 + 0.04 * drivers[0]), (0.05 - 0.25**2 / 2) / 4], (0.125 * np.append(scale, 1)) ** 2
    np.testing.assert_allclose(found.pd[:, 1], by_midpoints(75, means, variances, [0.4, 0.4, 0.4, 1]), rtol=2e-4)
    assert_all_near(found)


def test_a_year_has_the_tail_of_the_structural_mode():
    loans = book(30, asset=100, debt=np.linspace(55, 75, 30), volatility=0.25, drift=0.05)
    usual = {"study": "portfolio", "mode": "structural", "paths": 20_000, "levels": [0.99], "contributions": []}
    theirs = run_quietly(usual | {"holdings": loans, "asset_correlation": 0.4})
    ours = project(loans, asset_correlation=0.4).sel(period=4)
    for name in ("expected_loss", "loss_deviation", "expected_shortfall"):
        assert abs(ours[name] - theirs[name]).item() < 4 * np.hypot(ours[f"{name}_se"], theirs[f"{name}_se"]).item()


@pytest.mark.slow
def test_a_firm_with_jumps_is_exact_only_until_a_stress_steers_it():
    jumps = {"jump_rate": 1.0, "up_probability": 0.3, "up_decay": 10.0, "down_decay": 5.0}
    stresses = {"level": {"factor_path": {"market": [0]}}}
    found = project(FIRMS.assign(maturity=2), models={"kou": jumps}, stresses=stresses, asset_correlation=1e-8)
    pds = mc.Kou(drift=0.05, volatility=0.25, **jumps).default_probability(100, DEBTS, TIMES, "first_passage")
    np.testing.assert_allclose(found.pd_exact[0], pds, rtol=1e-9)
    assert found.pd_exact[1].isnull().all()
    assert_near(found, "pd", pds)
    assert_near(found, "credit_loss_lifetime", found.credit_loss_lifetime_exact[0])


def test_other_models_follow_their_curves():
    found = project(FIRMS, models={"cev": {"elasticity": 0.5}}, paths=2000)
    pds = mc.CEV(drift=0.05, volatility=0.25, elasticity=0.5, reference_asset=100).default_probability
    np.testing.assert_allclose(found.pd[0], pds(100, DEBTS, TIMES, "first_passage"), rtol=1e-8)
    assert any("are not simulated" in warning for warning in found.attrs["warnings"])


def test_pd_scale_is_refused_where_it_could_strike_nothing():
    with pytest.raises(mc.InputError, match=r"stresses\.x: pd_scale has no meaning.*asset_scale"):
        project(FIRMS, stresses={"x": {"pd_scale": 2}})


@pytest.mark.slow
def test_a_mixed_book_has_the_same_bits_on_threads_and_workers():
    kind = np.arange(30) % 3
    loans = book(30, pd=np.where(kind == 0, 0.05, np.nan), rating="B", asset=np.where(kind == 1, 100, np.nan))
    loans = loans.assign(debt=70, volatility=0.25, drift=0.05, maturity=np.linspace(0.3, 4, 30), sector=kind)
    keys = {"study": "projection", "holdings": loans, "periods": 5, "paths": 300_000, "asset_correlation": 0.2}
    keys |= {"persistence": 0.6, "lgd_deviation": 0.1, "stresses": {"s": {"factor_path": {"market": [-2]}}}} | rated()
    found = [mc.run(keys, **place) for place in ({"threads": 1}, {"threads": 3}, {"workers": 2})]
    assert found[0].equals(found[1]) and found[0].equals(found[2])
    assert_all_near(found[0])


def test_a_firm_whose_assets_start_below_its_debt_is_named():
    firms = book(2, asset=100, debt=[60, 110], volatility=0.25, drift=0.05)
    result = project(firms, default="maturity", paths=200)
    first = stats.norm.cdf((np.log(1.1) - (0.05 - 0.25**2 / 2) / 4) / 0.125)
    words = f"The assets of F1 start at or below the default point, so the PD of F1 is {first:.0%} in the first period"
    assert sum(words in warning for warning in result.attrs["warnings"]) == 1
    assert not any("start at or below" in warning for warning in project(book(1, pd=1.0), paths=200).attrs["warnings"])
