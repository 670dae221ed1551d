import mpmath
import numba
import numpy as np
import pytest
from scipy import special

from mcengine.kernels import elementary, normal

RANDOM = np.random.default_rng(1)
EDGES = np.array([0.0, np.inf, -np.inf, np.nan, -1.0, -2.0, 5e-324, 1e-310, 1e308, -1e308, 709.7, 710, -745, -800])


def spread(low, high):
    return RANDOM.uniform(low, high, 200)


def tail(x):
    return mpmath.ncdf(-x)


def log_tail(x):
    return mpmath.log(tail(x)) if x > 0 else mpmath.log1p(-tail(-x))


def mills(x):
    return tail(x) / mpmath.npdf(x)


SMALL = np.r_[spread(-1, 1), spread(-1, 1) * 10 ** spread(-30, 0)]
POSITIVE = np.r_[spread(0.5, 2), 10 ** spread(-307, 308), 1 + spread(-1e-6, 1e-6)]
SCORES = np.r_[spread(-37, 37), spread(-4, 4)]
CASES = [
    (elementary.exp, mpmath.exp, np.r_[SMALL, spread(-708, 709.7)], 2, np.exp),
    (elementary.exp_unchecked, mpmath.exp, np.r_[SMALL, spread(-708, 708)], 2, None),
    (elementary.expm1, mpmath.expm1, np.r_[SMALL, spread(-50, 709.7)], 3, np.expm1),
    (elementary.log, mpmath.log, np.r_[POSITIVE, 1e-320], 2, np.log),
    (elementary.log_unchecked, mpmath.log, POSITIVE, 2, None),
    (elementary.log1p, mpmath.log1p, np.r_[SMALL, POSITIVE], 2, np.log1p),
    (normal.normal_density, mpmath.npdf, SCORES, 3, lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi)),
    (normal.normal_tail, tail, SCORES, 5, lambda x: special.ndtr(-x)),
    (normal.normal_cdf, mpmath.ncdf, SCORES, 5, special.ndtr),
    (normal.log_normal_tail, log_tail, np.r_[SCORES, 10 ** spread(1, 8)], 6, lambda x: special.log_ndtr(-x)),
    (normal.mills_ratio_unchecked, mills, np.r_[spread(0, 9), 10 ** spread(0, 8)], 5, None),
]


@pytest.mark.parametrize(("function", "exact", "points", "ulps", "library"), CASES, ids=[c[0].__name__ for c in CASES])
def test_is_accurate_and_vectorises(function, exact, points, ulps, library):
    @numba.njit(error_model="numpy")
    def fill(values):
        for i in range(values.size):
            values[i] = function(values[i])
        return values

    with mpmath.workdps(50):
        errors = [abs(found / exact(mpmath.mpf(x)) - 1) for x, found in zip(points, fill(points.copy()), strict=True)]
    assert max(errors) < ulps * 2.0**-52
    assert " x double>" in fill.inspect_llvm(fill.signatures[0])
    if library:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(fill(EDGES.copy()), library(EDGES), rtol=1e-14)
