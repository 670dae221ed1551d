"""The kernel of asset paths, against closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

import mcengine as mc
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.structural.passage import BrownianFirms, driver_normals, factor_dips
from mcengine.portfolio.losses.structural.paths import CommonJumps
from mcengine.portfolio.losses.structural.preparation import asset_paths
from mcengine.portfolio.losses.structural.stepwise import StepwiseFirms, _fill_normals
from mcengine.portfolio.losses.structural.strides import Strides

SEED = np.uint64(7)
GBM = mc.GBM(drift=0.05, volatility=0.25)
KOU = mc.Kou(drift=0.05, volatility=0.2, jump_rate=8, up_probability=0.4, up_decay=12, down_decay=10)
MERTON = mc.MertonJump(drift=0.05, volatility=0.2, jump_rate=2, jump_mean=-0.1, jump_volatility=0.15)
Q = mc.QGaussian(q=1.8, beta=40)
CEV = mc.CEV(drift=0.05, volatility=0.3, elasticity=0.3, reference_asset=100)


def group(model, index, rule="first_passage", debt=70.0, barrier=None, barrier_growth=0.0):
    index = np.asarray(index)
    firm = {"asset": 100.0, "debt": debt, "barrier": debt if barrier is None else barrier}
    firm, numbers = (
        {name: np.full(len(index), value, float) for name, value in values.items()}
        for values in (firm | {"barrier_growth": barrier_growth}, model._numbers())
    )
    return FirmGroup(index, model._with(**numbers), firm, rule, *np.zeros((3, len(index))))


def loading_on(loadings):
    return Dependence.of_factors([str(k) for k in range(loadings.shape[1])], sparse.csr_array(loadings), None)


def simulator(groups, loadings, ends=(1.0,), steps=52, jumps=None, jump_loading=0.0):
    firms = len(loadings)
    times = np.array(ends[-1:]), np.tile(ends, (firms, 1)), steps
    return asset_paths(loading_on(loadings), groups, np.full(firms, jump_loading), jumps, *times)


def rungs(simulator, paths):
    """Over (path, firm), and 99 for a survivor."""
    paths = np.arange(paths, dtype=np.uint64) if np.isscalar(paths) else paths
    found = np.full((len(paths), len(simulator.dependence.noise)), 99, np.int8)
    for tile in simulator.tiles(SEED, paths, None):
        for moves in tile.moves:
            found[tile.place][moves.lane, moves.firm] = moves.state
    return found


def assert_rate(defaulted, truth):
    """The paths are independent, and the firms on one need not be."""
    rates = defaulted.mean(axis=1)
    assert abs(rates.mean() - truth) < 4 * rates.std() / len(rates) ** 0.5


def both_default(distances, correlation):
    """Iyengar's series for two driftless Brownian motions in a wedge, over one year."""
    first, second = distances
    angle, start = (
        np.arccos(-correlation),
        np.arctan2(second * (1 - correlation**2) ** 0.5, first - correlation * second),
    )
    radius, odd = second / np.sin(start), np.arange(1, 200, 2)
    bessel = sum(special.ive((odd * np.pi / angle + side) / 2, radius**2 / 4) for side in (-1, 1))
    neither = radius * (2 / np.pi) ** 0.5 * (np.sin(odd * np.pi * start / angle) / odd) @ bessel
    return neither - 1 + 2 * special.ndtr(-first) + 2 * special.ndtr(-second)


def test_the_single_precision_normals_are_normal():
    values = np.empty((64, 50_000))
    _fill_normals(SEED, 1, np.arange(50_000, dtype=np.uint64), 64, values)
    edges = special.ndtri([0, 1e-5, 1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999, 0.99999, 1])
    counts = np.bincount(np.searchsorted(edges, values.ravel()) - 1)
    assert stats.chisquare(counts, np.diff(special.ndtr(edges)) * values.size).pvalue > 1e-3
    assert abs(np.corrcoef(np.vstack([values[:8], values[:8] ** 2])) - np.eye(16)).max() < 0.025


@pytest.mark.parametrize("paths", [150_000, pytest.param(10_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("distances", "correlation", "steps"), [((1, 1), 0.9, 1), ((1.5, 0.7), 0.4, 52), ((0.5, 0.5), -0.6, 4)]
)
def test_two_firms_follow_the_exact_law_of_first_passage(distances, correlation, steps, paths):
    firms = group(mc.GBM(drift=0.02, volatility=0.2), [0, 1], debt=100 * np.exp(-0.2 * np.array(distances)))
    loadings = abs(correlation) ** 0.5 * np.array([[1], [np.sign(correlation)]])
    defaulted = rungs(simulator([firms], loadings, steps=steps), paths) == 0
    assert_rate(defaulted.all(axis=1, keepdims=True), both_default(distances, correlation))


@pytest.mark.parametrize("model", [GBM, KOU, Q, CEV], ids=lambda model: model._kind)
def test_each_rung_has_the_closed_form(model):
    firm, ends, count = (
        {"debt": 70.0, "barrier_growth": 0.0 if model is Q else 0.04},
        (0.3, 1.0, 1.1),
        10 if model is CEV else 100,
    )
    loadings = np.random.default_rng(0).choice([-0.25, 0.25], (count, 5))
    found = rungs(simulator([group(model, range(count), **firm)], loadings, ends), 12_000)
    for rung, years in enumerate(ends):
        assert_rate(found <= rung, model.default_probability(100, horizon=years, default="first_passage", **firm))


@pytest.mark.parametrize("model", [GBM, KOU, MERTON, Q], ids=lambda model: model._kind)
def test_default_at_maturity(model):
    found = rungs(simulator([group(model, range(100), "maturity")], np.zeros((100, 0))), 20_000)
    assert_rate(found == 0, model.default_probability(100, 70, 1))


def test_a_firm_also_defaults_below_its_debt_at_the_end():
    found = rungs(simulator([group(GBM, range(100), debt=75.0, barrier=68.0)], np.zeros((100, 0))), 10_000)
    assert_rate(found == 0, GBM.default_probability(100, 75, 1, default="first_passage", barrier=68))


def test_monitored_dates_with_own_and_common_jumps():
    """Three dates in one stride, and a horizon off the grid, against a plain walk."""
    common, loading, rng, size = CommonJumps(1.5, 0.05, 0.1), -1.5, np.random.default_rng(0), 400_000
    firms = [group(MERTON, range(8), "monitored", debt=80.0)]
    found = rungs(simulator(firms, np.zeros((8, 0)), (0.9,), 4, common, loading), 100_000)
    level, lowest = np.zeros((2, size))
    for years in (0.25, 0.25, 0.25, 0.15):
        level += rng.normal(0.03 * years, 0.2 * years**0.5, size)
        for rate, mean, deviation in ((2, -0.1, 0.15), (1.5, loading * 0.05, 0.15)):
            count = rng.poisson(rate * years, size)
            level += rng.normal(count * mean, count**0.5 * deviation) - rate * years * np.expm1(mean + deviation**2 / 2)
        lowest = np.minimum(lowest, level)
    assert (found == 0).mean() == pytest.approx((lowest < np.log(0.8)).mean(), abs=0.004)


def test_a_path_does_not_depend_on_the_others():
    groups = [group(model, [place, place + 5]) for place, model in enumerate([GBM, KOU, CEV, Q, MERTON])]
    loadings = np.random.default_rng(0).uniform(0, 0.4, (10, 4))
    struck = np.where(np.arange(10) % 5 == 2, 0.0, 1.0)
    walked = simulator(groups, loadings, (0.5, 1.0), 12, CommonJumps(1.0, -0.1, 0.1), struck)
    whole = rungs(walked, 3000)
    for paths in (np.arange(5, 3000, 7), np.array([2999]), np.arange(40, 43)):
        assert (rungs(walked, paths.astype(np.uint64)) == whole[paths]).all()


@pytest.mark.parametrize("model", [GBM, KOU], ids=lambda model: model._kind)
def test_more_debt_walks_the_same_paths(model):
    low, high = (
        rungs(simulator([group(model, range(50), debt=debt)], np.full((50, 1), 0.5), (0.5, 1.0)), 2000)
        for debt in (70.0, 70.2)
    )
    assert (high <= low).all() and (high < low).any()


@pytest.mark.parametrize("rule", ["first_passage", "monitored", "maturity"])
def test_the_cev_kernel_finds_the_defaults_of_the_whole_walks(rule):
    """It skips most draws of most paths. The sampler, which skips none, has the same random numbers."""
    rng, count = np.random.default_rng(0), 60
    choices = {"drift": [-0.2, 0.0, 0.1], "volatility": [0.02, 0.2, 0.4], "elasticity": [-1, 0.3, 0.5, 0.99, 1, 1.5]}
    model = mc.CEV(**{name: rng.choice(values, count) for name, values in choices.items()}, reference_asset=90)
    debt = rng.choice([0, 5, 50, 70, 80, 99.9, 101], count)
    firms = group(model, range(count), rule, debt, debt * rng.choice([1, 1, 0.8], count), rng.choice([0, 0.1], count))
    loadings = rng.choice([0, 0.7, -0.3], (count, 2))
    ends = np.sort(rng.choice([0.3, 0.77], (count, 1)) * [1, 1.2])
    fast = asset_paths(loading_on(loadings), [firms], np.zeros(count), None, np.array([1.0]), ends, 37)
    assert count / 2 < len(fast.cev.table) < count
    whole = dataclasses.replace(
        fast,
        cev=dataclasses.replace(fast.cev, table=fast.cev.table[:0]),
        stepwise=StepwiseFirms([firms], fast.dependence, ends, fast.dates),
    )
    found = rungs(fast, 700)
    assert (found != rungs(whole, 700)).sum() <= 1  # single precision may decide a tie
    assert all((found == rung).sum() > 100 for rung in (0, 1, 99))


def test_drifts_and_volatilities_by_period():
    """Two periods of six steps, against the density of the survivors at the end of the first."""
    count, paths, height = 200, np.arange(8000, dtype=np.uint64), -np.log(0.7)
    drifts, deviations = np.array([0.2, -0.4]) / 2, 0.25 * np.array([0.8, 1.6]) / 2**0.5
    dependence = loading_on(np.tile([[0.4], [-0.4]], (count // 2, 1)))
    strides = Strides.of(np.linspace(0, 1, 13), np.array([6, 12]), volatility_scale=np.array([0.8, 1.6]))
    firms = BrownianFirms.of([group(GBM, range(count))], dependence, np.arange(2)[None])
    firms = firms.with_drift(np.tile([0.2, 2.0], (count, 1)), np.array([[1, 1], [0, -0.3]]))
    steps = driver_normals(SEED, Purpose.PORTFOLIO_FACTOR_STEP, paths, 12, 1)
    found = np.full((len(paths), count), 99)
    for moves in firms.defaults(SEED, paths, strides, steps, factor_dips(SEED, paths, dependence, 12)):
        found[moves.lane, moves.firm] = moves.state

    def touches(start, mean, deviation):
        recovers = np.exp(-2 * mean * start / deviation**2) * special.ndtr((mean - start) / deviation)
        return special.ndtr(-(start + mean) / deviation) + recovers

    def later(end):
        alive = stats.norm.pdf(end, height + drifts[0], deviations[0]) * -np.expm1(
            -2 * height * end / deviations[0] ** 2
        )
        return alive * touches(end, drifts[1], deviations[1])

    assert_rate(found == 0, touches(height, drifts[0], deviations[0]))
    assert_rate(found == 1, integrate.quad(later, 0, 3)[0])
