"""CEV's steps are exact, but the bridge between them is not. Quadrature gives its bias with no sampling error."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ive, kve

from tests.studies.default_probability.studies import model, run


def bridged_pd(law, debt, steps, points=400):
    """What simulated first passage within a year converges to, from assets of 100."""
    law = law._for_firm(100)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    span = np.log((600 if law.elasticity > -1 else 220) / debt)
    assets = debt * np.exp(span * (nodes + 1) / 2)
    weights = weights * assets * span / 2
    starts = np.append(assets, 100)[:, None]

    def height(value):
        """Above zero (or below infinity), in standard deviations of a step."""
        return (value / 100) ** (1 - law.elasticity) / (1 - law.elasticity) / law.volatility * np.sqrt(steps)

    x, y, b = height(starts), height(assets), height(debt)
    dips = np.exp(-2 * (x - b) * (y - b))
    if law.elasticity < 1:
        order, z, w = 0.5 / (1 - law.elasticity), x * y, b * (x + y - b)
        dips *= np.where(z < 30 + 10 * order, ive(order, w) / kve(order, w) * kve(order, z) / ive(order, z), 1)
    moves = law.density(starts, assets, 1 / steps) * weights
    defaults_at_once = law.default_probability(starts[:, 0], debt, 1 / steps) + (moves * dips).sum(axis=1)
    pd = np.zeros(points + 1)
    for _ in range(steps):
        pd = defaults_at_once + (moves * (1 - dips)) @ pd[:-1]
    return pd[-1]


@pytest.mark.parametrize(("elasticity", "debt", "order"), [(0.5, 70, 2), (0.5, 40, 2), (1.5, 70, 1.9), (-1, 70, 1.7)])
def test_the_bias_has_the_documented_order_in_the_step(elasticity, debt, order):
    law = model("cev", elasticity=elasticity)
    exact = law.default_probability(100, debt, 1, "first_passage")
    coarse, fine = (bridged_pd(law, debt, steps, 200) / exact - 1 for steps in (4, 12))
    assert abs(fine) < 2e-4
    assert np.log(coarse / fine) / np.log(3) == pytest.approx(order, abs=0.1)


def test_the_simulation_is_the_scheme_that_the_quadrature_measures():
    law = model("cev", elasticity=-1, volatility=0.5)
    found = run({"cev": law}, {"debt": 30}, default="first_passage", steps_per_year=1, paths=2e6, sampling="sobol")
    assert abs(found.z_score) > 6
    assert abs(found.pd - bridged_pd(law, 30, 1)) < 3 * found.pd_se


def test_a_barrier_near_zero_does_not_count_absorption_twice():
    """At elasticity 0 and no drift, assets are a Brownian motion, and even one step is exact."""
    law = model("cev", elasticity=0, drift=0, volatility=0.6)
    found = run({"cev": law}, {"debt": [1e-6, 1, 20]}, default="first_passage", steps_per_year=1, paths=300_000)
    assert (abs(found.pd - 2 * stats.norm.cdf((found.debt.values - 100) / 60)) < 3 * found.pd_se).all()
