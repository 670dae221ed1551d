"""Kou and Wang's Laplace transforms in time, compiled for LANES rates at once.

Time is in units of the horizon, and the process is the fall of log assets towards the barrier. The work space is one
flat array with rows at fixed places, from which the compiler can tell that its loops are safe to vectorise.
"""

from typing import NamedTuple

from numpy import ndarray

from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import log
from mcengine.numerics.complex_lanes import (
    complex_exp,
    complex_exp_and_expm1,
    inverse,
    scaled,
    square_root,
    squared_size,
)

LANES = 16
# Where each row starts. A complex one has its imaginary parts after its real ones.
RATE, _ROOT_A, _ROOT_B, _ROOT_C, _ROOT_D, LOG_BOUND, TERM, WORK_SIZE = range(0, 16 * LANES, 2 * LANES)
_UNSETTLED = TERM
# The square of a last step, over that of the way to the next root. The error left is about the step's cube.
_SETTLED = 1e-11
_MOST_STEPS = 100


class Fall(NamedTuple):
    speed: float
    variance: float
    down_jumps: float
    down_decay: float
    up_jumps: float
    up_decay: float
    distance: float
    gap: float


@inline
def _read(work: ndarray, place: int) -> complex:
    return complex(work[place], work[place + LANES])


@inline
def _write(work: ndarray, place: int, value: complex) -> None:
    work[place], work[place + LANES] = value.real, value.imag


@inline
def _aberth_step(fall: Fall, rate: complex, z: complex, repulsion: complex) -> tuple[complex, float]:
    """A better root of the cumulant function less the rate, cleared of its poles; and above 0 if it is still moving."""
    below, above, pull = fall.down_decay - z, fall.up_decay + z, scaled(z, 0.5 * fall.variance)
    calm, poles = z * (pull + fall.speed) - rate, below * above
    jumps = scaled(above, fall.down_jumps) - scaled(below, fall.up_jumps)
    value = calm * poles + z * jumps
    slope = (pull + pull + fall.speed) * poles + calm * (below - above) + jumps
    step = value * inverse(slope + scaled(z, fall.down_jumps + fall.up_jumps) - value * repulsion)
    share = squared_size(step * inverse(z))
    moving = (share > _SETTLED) | ((squared_size(step * repulsion) > _SETTLED) & (share > 1e-30))
    return z - step, 1.0 if moving else 0.0


@routine
def find_roots(fall: Fall, work: ndarray) -> None:
    """The four points where the cumulant function equals each rate, by Aberth's method."""
    for lane in range(LANES):
        # With few jumps, two are the diffusion's and two lie at the poles. The turns keep these apart, and complex.
        total = _read(work, RATE + lane) + (fall.down_jumps + fall.up_jumps)
        wide = square_root(scaled(total, 2.0 * fall.variance) + fall.speed * fall.speed) + abs(fall.speed)
        side = 1.0 if fall.speed > 0.0 else -1.0
        _write(work, _ROOT_A + lane, scaled(wide, -side / fall.variance) * complex(1.0, 1e-3))
        _write(work, _ROOT_B + lane, scaled(total * inverse(wide), 2.0 * side) * complex(1.0, 2e-3))
        _write(work, _ROOT_C + lane, scaled(complex(1.0, -3e-3), fall.down_decay))
        _write(work, _ROOT_D + lane, scaled(complex(1.0, -4e-3), -fall.up_decay))
    for _ in range(_MOST_STEPS):
        for lane in range(LANES):
            a, b = _read(work, _ROOT_A + lane), _read(work, _ROOT_B + lane)
            c, d = _read(work, _ROOT_C + lane), _read(work, _ROOT_D + lane)
            ab, ac, ad = inverse(a - b), inverse(a - c), inverse(a - d)
            bc, bd, cd = inverse(b - c), inverse(b - d), inverse(c - d)
            rate = _read(work, RATE + lane)
            a, moving_a = _aberth_step(fall, rate, a, ab + ac + ad)
            b, moving_b = _aberth_step(fall, rate, b, bc + bd - ab)
            c, moving_c = _aberth_step(fall, rate, c, cd - ac - bc)
            d, moving_d = _aberth_step(fall, rate, d, -ad - bd - cd)
            _write(work, _ROOT_A + lane, a)
            _write(work, _ROOT_B + lane, b)
            _write(work, _ROOT_C + lane, c)
            _write(work, _ROOT_D + lane, d)
            work[_UNSETTLED + lane] = moving_a + moving_b + moving_c + moving_d
        unsettled = 0.0
        for lane in range(LANES):
            unsettled += work[_UNSETTLED + lane]
        if not unsettled:
            return


@inline
def _ordered(a: complex, b: complex) -> tuple[complex, complex]:
    keep = a.real < b.real
    low = complex(a.real if keep else b.real, a.imag if keep else b.imag)
    return low, complex(b.real if keep else a.real, b.imag if keep else a.imag)


@inline
def _sorted_roots(work: ndarray, lane: int) -> tuple[complex, complex, complex, complex]:
    """By rising real part: two on each side of zero."""
    a, b = _ordered(_read(work, _ROOT_A + lane), _read(work, _ROOT_B + lane))
    c, d = _ordered(_read(work, _ROOT_C + lane), _read(work, _ROOT_D + lane))
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    b, c = _ordered(b, c)
    return a, b, c, d


@routine
def transform(fall: Fall, work: ndarray) -> None:
    """After `find_roots`. LOG_BOUND is the log of |E exp(rate (1 - passage time))|, for a real rate.

    TERM is the real part of the transform of touching and recovering, times exp(the rate's real part).
    """
    down, up = fall.down_decay, fall.up_decay
    for lane in range(LANES):
        third, fourth, first, second = _sorted_roots(work, lane)
        per_third, per_fourth = inverse(down - third), inverse(down - fourth)
        # A root next to the pole has lost the digits of its distance; the quartic's value at the pole restores them.
        product = scaled(per_third * per_fourth, -2.0 * fall.down_jumps * down * (down + up) / fall.variance)
        inner, outer = down - first, down - second
        is_near = squared_size(inner) < squared_size(outer)
        restored = product * inverse(outer if is_near else inner)
        inner, outer = restored if is_near else inner, outer if is_near else restored
        decay, change = complex_exp_and_expm1(scaled(first - second, fall.distance))
        per_width = inverse(second - first)
        creeps, overshoots = (inner - outer * decay) * per_width, product * change * per_width
        touch = creeps + scaled(overshoots, 1.0 / down)
        log_size = work[RATE + lane] - scaled(first, fall.distance)
        work[LOG_BOUND + lane] = log_size.real + log(abs(touch.real))
        both = _recovery(fall, third, first, second, creeps, overshoots)
        both -= _recovery(fall, fourth, first, second, creeps, overshoots)
        work[TERM + lane] = (complex_exp(log_size) * (both * inverse(third - fourth))).real


@inline
def _recovery(fall: Fall, root: complex, first: complex, second: complex, creeps: complex, leaps: complex) -> complex:
    """The residue at a root on the left, times its distance from the other one there."""
    weight = (creeps * (fall.down_decay - root) + leaps) * (fall.up_decay + root)
    residue = weight * inverse(scaled(root - first, -0.5 * fall.variance) * (root - second)) * inverse(root)
    return residue * complex_exp(scaled(root, fall.gap))
