"""CEV's steps are exact, but the bridge between them is not. Quadrature gives its bias with no sampling error."""

import numpy as np
import pytest
from scipy import stats

from mcengine.models.process import asset_process
from mcengine.simulation.sampler import Case
from mcengine.simulation.time_grid import dates_for
from tests.studies.default_probability.studies import model, run


def bridged_pd(law, debt, times, top, points=200):
    """What first passage by Brownian bridges converges to, from assets of 100 that stay far from zero."""
    law = law._for_firm(100)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    span = np.log(top / debt)
    assets = debt * np.exp(span * (nodes + 1) / 2)
    weights = weights * assets * span / 2
    starts = np.append(assets, 100)[:, None]

    def height(value):
        """Above the debt, in units of the volatility."""
        power = 1 - law.elasticity
        return ((value / 100) ** power - (debt / 100) ** power) / power / law.volatility

    pd = np.zeros(points + 1)
    for step in np.diff(times)[::-1]:
        dips = np.exp(-2 * height(starts) * height(assets) / step)
        moves = law.density(starts, assets, step) * weights
        pd = (
            law.default_probability(starts[:, 0], debt, step)
            + (moves * dips).sum(axis=1)
            + (moves - moves * dips) @ pd[:-1]
        )
    return pd[-1]


@pytest.mark.parametrize(
    ("elasticity", "volatility", "debt", "top", "one_step"),
    [
        (0.5, 0.25, 70, 400, 1e-3),
        (1.5, 0.25, 70, 600, 1e-3),
        (-1, 0.1, 80, 170, 1e-2),
        pytest.param(-2, 0.02, 98, 115, 0.1, marks=pytest.mark.slow),
    ],
)
def test_the_refined_grid_holds_the_bias_that_one_step_would_have(elasticity, volatility, debt, top, one_step):
    law = model("cev", elasticity=elasticity, volatility=volatility)
    exact = law.default_probability(100, debt, 1, "first_passage")
    dates = asset_process(law, 100).refine([Case("first_passage", 1, {})], dates_for([1], 1), tilt=False)
    assert abs(bridged_pd(law, debt, [0, 1], top) / exact - 1) > one_step
    assert abs(bridged_pd(law, debt, dates.times, top, 120) / exact - 1) < 2e-4


@pytest.mark.parametrize(("elasticity", "volatility", "debt"), [(-2, 0.02, 99.5), (3, 0.02, 99.5), (-1, 0.5, 30)])
def test_one_step_a_year_gives_the_right_pd(elasticity, volatility, debt):
    law = model("cev", elasticity=elasticity, volatility=volatility)
    found = run({"cev": law}, {"debt": debt}, default="first_passage", steps_per_year=1, paths=2**17, sampling="sobol")
    assert abs(found.z_score) < 3.3


@pytest.mark.parametrize(("elasticity", "volatility", "debt"), [(-3, 0.25, 30), (0.5, 0.8, 20)])
def test_near_zero_the_bridge_is_exact_over_a_whole_year(monkeypatch, elasticity, volatility, debt):
    """With no drift, only the Bessel bridge is left. Its approximate law alone is 0.3% to 0.5% off."""
    monkeypatch.setattr("mcengine.models.assets.cev.sampler.SquaredBessel.refine", lambda _, cases, dates, tilt: dates)
    law = model("cev", elasticity=elasticity, volatility=volatility, drift=0)
    found = run({"cev": law}, {"debt": debt}, default="first_passage", steps_per_year=1, paths=2**21, sampling="sobol")
    assert abs(found.pd - found.pd_exact) < 3 * found.pd_se < 2e-3 * found.pd


def test_a_barrier_near_zero_does_not_count_absorption_twice():
    """At elasticity 0 and no drift, assets are a Brownian motion, and even one step is exact."""
    law = model("cev", elasticity=0, drift=0, volatility=0.6)
    found = run({"cev": law}, {"debt": [1e-6, 1, 20]}, default="first_passage", steps_per_year=1, paths=300_000)
    assert (abs(found.pd - 2 * stats.norm.cdf((found.debt.values - 100) / 60)) < 3 * found.pd_se).all()
