import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from mcengine.kernels.draws import AntitheticDraws, Draws
from mcengine.kernels.sobol import SCRAMBLES, SobolDraws, direction_numbers


def tile(kind, start, stop, seed=1):
    draws = kind(seed)
    draws.move(start, stop)
    return draws


@pytest.mark.parametrize("shape", [0.02, 0.5, 0.99, 1.0, 1.01, 3.7, 1e8])
def test_gammas_have_the_gamma_law(shape):
    values = tile(Draws, 0, 50_000).gammas(shape, 4)
    assert stats.kstest(values.ravel(), stats.gamma(shape).cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(values[0], values[1]).statistic) < 0.02


@pytest.mark.parametrize("kind", [Draws, AntitheticDraws, SobolDraws])
def test_a_draw_does_not_depend_on_its_tile(kind):
    whole, part = tile(kind, 0, 1024), tile(kind, 96, 160)
    steps = np.linspace(0.1, 0.5, 11)
    for ask in (lambda d: d.gammas(0.7, 9), lambda d: d.brownian(1, steps), lambda d: d.exponentials(2, 6)):
        np.testing.assert_array_equal(ask(part), ask(whole)[:, 96:160])


def test_antithetic_paths_mirror_the_plain_ones():
    plain, paired = tile(Draws, 5, 25), tile(AntitheticDraws, 10, 50)
    normals, uniforms = paired.normals(1, 3), paired.uniforms(2, 3)
    np.testing.assert_array_equal(normals[:, ::2], plain.normals(1, 3))
    np.testing.assert_array_equal(normals[:, 1::2], -normals[:, ::2])
    np.testing.assert_array_equal(uniforms[:, 1::2] + uniforms[:, ::2], 1)


def test_direction_numbers_give_scipys_sobol_points():
    directions = direction_numbers()
    count = 4096
    digits = np.zeros((count, len(directions)), np.uint64)
    gray = np.arange(count) ^ np.arange(count) >> 1  # SciPy's order
    for bit in range(12):
        digits[gray >> bit & 1 == 1] ^= directions[:, bit]
    points = sum((digits >> np.uint64(place) & np.uint64(1)) * 0.5 ** (place + 1) for place in range(12))
    np.testing.assert_array_equal(points, qmc.Sobol(len(directions), scramble=False).random(count))


def test_every_scramble_is_a_net_and_they_differ():
    x, y = tile(SobolDraws, 0, 256 * SCRAMBLES).uniforms(1, 2).reshape(2, 256, SCRAMBLES)
    for columns in (1, 4, 16, 256):
        boxes = (x * columns).astype(int) * (256 // columns) + (y * (256 // columns)).astype(int)
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()
    assert len(np.unique(x)) == x.size


def test_one_sobol_point_is_uniform_over_seeds():
    points = np.hstack([tile(SobolDraws, 160, 192, seed).uniforms(1, 3) for seed in range(200)])
    assert min(stats.kstest(row, "uniform").pvalue for row in points) > 1e-3
    assert np.abs(np.corrcoef(points) - np.eye(3)).max() < 0.05


def test_sobol_increments_stay_independent_and_stratify_the_end():
    steps = np.array([0.1] * 17 + [0.03, 0.5])
    normals = tile(SobolDraws, 0, 2048 * SCRAMBLES).brownian(1, steps)
    assert np.abs(np.cov(normals) - np.eye(19)).max() < 0.02
    ends = stats.norm.cdf(np.sqrt(steps / steps.sum()) @ normals[:, ::SCRAMBLES])
    np.testing.assert_array_equal(np.sort((ends * 2048).astype(int)), np.arange(2048))
