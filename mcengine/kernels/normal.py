"""The standard normal law for compiled loops: branch-free, with full relative accuracy in the far tail."""

import math

from mcengine.kernels.compile import inline
from mcengine.kernels.elementary import exp, fma, log, log1p, polynomial

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)

# A rational fit over the whole half line, in relative error. Every term is positive, so nothing cancels.
_MILLS_NUMERATOR = (
    256361.3870786934,
    411376.69355763274,
    325338.2446356584,
    163403.07568595232,
    56955.04373807198,
    14242.567216534693,
    2557.318880834297,
    319.3942897061621,
    25.41629822950636,
    1.0,
)
_MILLS_DENOMINATOR = (
    204546.79273609666,
    491435.84034963243,
    549418.0357059456,
    377432.61517678376,
    177016.86274715638,
    59461.52977002353,
    14559.961511230133,
    2582.735179005054,
    320.39428970650897,
    25.416298229505657,
    1.0,
)


@inline
def mills_ratio_unchecked(x: float) -> float:
    """P(Z > x) over the density at x, for 0 ≤ x ≤ 1e30."""
    return polynomial(x, _MILLS_NUMERATOR) / polynomial(x, _MILLS_DENOMINATOR)


@inline
def _upper_mills_ratio(x: float) -> float:
    far = x > 1e30
    return (1.0 if far else polynomial(x, _MILLS_NUMERATOR)) / (x if far else polynomial(x, _MILLS_DENOMINATOR))


@inline
def normal_density(x: float) -> float:
    """The density at x."""
    x = 40.0 if abs(x) > 40.0 else x
    square = x * x
    # The rounding error of the square would otherwise cost three digits in the far tail.
    return exp(-0.5 * square) * (PEAK_DENSITY - 0.5 * PEAK_DENSITY * fma(x, x, -square))


@inline
def normal_tail(x: float) -> float:
    """P(Z > x)."""
    beyond = normal_density(x) * _upper_mills_ratio(abs(x))
    return 1.0 - beyond if x < 0.0 else beyond


@inline
def normal_cdf(x: float) -> float:
    """P(Z ≤ x)."""
    return normal_tail(-x)


@inline
def log_normal_tail(x: float) -> float:
    """ln P(Z > x), which stays finite long after the tail itself underflows."""
    ratio = _upper_mills_ratio(abs(x))
    below = log1p(-normal_density(x) * ratio)
    above = log(ratio) - (0.5 * x * x + LOG_ROOT_TWO_PI)
    return below if x < 0.0 else above
