import numpy as np
import pytest
from scipy import linalg

from mcengine.portfolio.periods.roots import transition_root

RATES = np.array([[0, 0, 0, 0], [0.2, -0.35, 0.14, 0.01], [0.02, 0.08, -0.15, 0.05], [0.001, 0.009, 0.09, -0.1]])
WITH_ZEROS = np.array([[1, 0, 0, 0], [0.2, 0.7, 0.1, 0], [0.02, 0.08, 0.85, 0.05], [0.002, 0, 0.098, 0.9]])


@pytest.mark.parametrize("power", [1 / 4, 1 / 12, 0.4, 2])
def test_a_matrix_with_a_generator_has_its_exact_root(power):
    np.testing.assert_allclose(
        transition_root(linalg.expm(RATES), power).matrix, linalg.expm(power * RATES), atol=1e-13
    )


@pytest.mark.parametrize(("power", "steps", "terms"), [(1 / 4, 4, 1), (1 / 12, 12, 1), (0.4, 5, 2)])
def test_a_matrix_without_one_keeps_its_pds(power, steps, terms):
    assert linalg.fractional_matrix_power(WITH_ZEROS, power).real.min() < -1e-4
    root = transition_root(WITH_ZEROS, power)
    assert root.matrix.min() >= 0
    np.testing.assert_allclose(root.matrix.sum(1), 1)
    np.testing.assert_allclose(root.whole[:, 0], WITH_ZEROS[:, 0], rtol=1e-6)
    np.testing.assert_allclose(root.whole, WITH_ZEROS, atol=0.005)
    whole = np.linalg.matrix_power(root.whole, terms)
    np.testing.assert_allclose(np.linalg.matrix_power(root.matrix, steps), whole, atol=1e-12)


def test_far_downgrades_give_way_where_they_alone_would_exceed_a_pd():
    matrix = np.array([[1, 0, 0, 0], [0.3, 0.6, 0.1, 0], [0.001, 0.002, 0.947, 0.05], [0.0001, 0.001, 0.08, 0.9189]])
    root = transition_root(matrix, 1 / 4)
    np.testing.assert_allclose(root.whole[:, 0], matrix[:, 0], rtol=0.02)
    np.testing.assert_allclose(root.whole, matrix, atol=0.005)


def test_ratings_that_never_move_have_a_constant_hazard():
    root = transition_root(np.array([[1, 0, 0], [1, 0, 0], [0.19, 0, 0.81]]), 0.5)
    np.testing.assert_allclose(root.matrix, [[1, 0, 0], [1, 0, 0], [0.1, 0, 0.9]])
