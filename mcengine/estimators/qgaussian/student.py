"""Maximum likelihood for Student's t centred on zero, on many samples at once.

The search is Newton's in b = -ln(degrees of freedom) and a = -ln(scale²). Samples lie end to end in one array.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy.special import digamma, poch, polygamma

from mcengine.numerics.confidence import Z_95

# Beyond this many degrees of freedom the derivatives drown in rounding, and the law is as good as normal.
MOST_FREEDOM = 1e4
_MAX_STEPS = 80
# Many equal values let the scale collapse onto them and the likelihood grow without end.
_COLLAPSE = 25.0


class StudentFit(NamedTuple):
    freedom: ndarray
    """Infinite where the normal law fits best."""
    precision: ndarray
    """1 / scale², or NaN where there is no maximum."""
    log_likelihood: ndarray
    at_bound: ndarray
    covariance: ndarray
    """Of b and a. At a bound, b counts as known."""


class ProfilePoint(NamedTuple):
    """A point on the ridge of the likelihood."""

    tail: ndarray
    """1 / degrees of freedom."""
    log_precision: ndarray
    depth: ndarray
    """The root of twice the fall in log-likelihood from the peak."""


def _sums(values: ndarray, counts: ndarray) -> ndarray:
    return np.add.reduceat(values, np.cumsum(counts) - counts)


def _surface(squares: ndarray, counts: ndarray, b: ndarray, a: ndarray) -> tuple[ndarray, ...]:
    """The log-likelihood, and its derivatives in b, a, bb, ba and aa."""
    scaled = squares * np.repeat(np.exp(a + b), counts)
    share = scaled / (1 + scaled)
    logs, first, second = (_sums(terms, counts) for terms in (np.log1p(scaled), share, share - share * share))
    half = np.exp(-b) / 2
    power = half + 0.5
    gap, gap_slope = half * (digamma(power) - digamma(half)), half**2 * (polygamma(1, power) - polygamma(1, half))
    return (
        counts * (np.log(poch(half, 0.5)) + (a + b - np.log(np.pi)) / 2) - power * logs,
        counts * (0.5 - gap) + half * logs - power * first,
        counts / 2 - power * first,
        counts * (gap + gap_slope) - half * logs + 2 * half * first - power * second,
        half * first - power * second,
        -power * second,
    )


def _climb(squares: ndarray, counts: ndarray, least: ndarray, most: ndarray) -> tuple[ndarray, ndarray]:
    """b within these limits and a at the maximum; a is NaN if none was reached."""
    start = -2 * np.log(_sums(np.sqrt(squares), counts) / counts)
    a, b = start.copy(), np.clip(np.log(0.25), least, most)
    active = np.arange(len(counts))
    for step in range(_MAX_STEPS):
        _, by_b, by_a, by_bb, by_ba, by_aa = _surface(squares, counts[active], b[active], a[active])
        reach = min(1.0, 0.9 ** (step - 20))  # shrinking it ends any cycle
        along_profile = (by_b - by_ba * by_a / by_aa) / np.abs(by_bb - by_ba**2 / by_aa)
        moved = np.clip(b[active] + np.clip(along_profile, -reach, reach), least[active], most[active])
        step_b = moved - b[active]
        step_a = -(by_a + by_ba * step_b) / by_aa
        a[active], b[active] = a[active] + np.clip(step_a, -reach, reach), moved
        going = ~(np.maximum(np.abs(step_a), np.abs(step_b) * np.minimum(1, 100 * np.exp(moved))) < 1e-6)
        if not going.all():
            squares, active = squares[np.repeat(going, counts[active])], active[going]
        if not active.size:
            break
    a[active] = np.nan
    return b, np.where(a - start < _COLLAPSE, a, np.nan)


def fit_student(values: ndarray, counts: ndarray, fewest: ArrayLike, most: ArrayLike) -> StudentFit:
    """Fit each run of `counts` values, with degrees of freedom between `fewest` and `most`, which may be infinite."""
    squares = values * values
    limits = [np.full(len(counts), -np.log(np.minimum(end, MOST_FREEDOM))) for end in (most, fewest)]
    with np.errstate(all="ignore"):
        b, a = _climb(squares, counts, *limits)
        height, _, _, by_bb, by_ba, by_aa = _surface(squares, counts, b, a)
        normal_precision = counts / _sums(squares, counts)
        normal_height = counts / 2 * (np.log(normal_precision / (2 * np.pi)) - 1)
        normal = np.greater(most, MOST_FREEDOM) & ((normal_height >= height) | (b == limits[0]))
        at_bound = normal | (b == limits[0]) | (b == limits[1])
        free = np.array([[-by_aa, by_ba], [by_ba, -by_bb]]) / (by_aa * by_bb - by_ba**2)
        held = np.array([[0.0, 0.0], [0.0, 1.0]])[..., None] * np.where(normal, 2 / counts, -1 / by_aa)
    return StudentFit(
        np.where(normal, np.inf, np.exp(-b)),
        np.where(normal, normal_precision, np.exp(a)),
        np.where(normal, normal_height, height),
        at_bound,
        np.where(at_bound, held, free).transpose(2, 0, 1),
    )


def profile_end(values: ndarray, counts: ndarray, law: StudentFit, limit: ndarray) -> ProfilePoint:
    """Where the 95% interval ends on the way from the peak to this tail, by Newton's method on the depth."""
    peak, floor = 1 / law.freedom, 1 / MOST_FREEDOM
    end = ProfilePoint(peak.copy(), np.log(law.precision), np.zeros(len(counts)))
    side, moving = np.sign(limit - peak), np.isfinite(law.precision) & (np.abs(limit - peak) > floor)
    squares, active = (values * values)[np.repeat(moving, counts)], np.flatnonzero(moving)
    # Distances from the peak: the room, a bracket, and a first guess from the expected information.
    room, inner, outer = np.abs(np.maximum(limit, floor) - peak), np.zeros(len(counts)), np.full(len(counts), np.inf)
    away = np.minimum(Z_95 * np.sqrt(2 / (3 * counts)) * (1 + 2 * peak), room)
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        gone, before = away[active], end.tail[active]
        tail = peak[active] + side[active] * gone
        a = end.log_precision[active] + 2 * np.log((1 + tail) / (1 + before))
        height, by_b, by_a, _, by_ba, by_aa = _surface(squares, counts[active], np.log(tail), a)
        step_a = np.clip(-by_a / by_aa, -0.5, 0.5)
        depth = np.sqrt(2 * np.maximum(law.log_likelihood[active] - height - by_a * step_a / 2, 1e-12))
        end.tail[active], end.log_precision[active], end.depth[active] = tail, a + step_a, np.minimum(depth, Z_95)
        settled = np.abs(step_a) < 0.1
        inner[active] = np.where(settled & (depth < Z_95), gone, inner[active])
        outer[active] = np.where(settled & (depth > Z_95), gone, outer[active])
        newton = gone - (Z_95 - depth) * depth * tail * side[active] / (by_b + by_ba * step_a)
        inside = (inner[active] < newton) & (newton < outer[active])
        moved = np.where(inside, newton, np.minimum((inner[active] + outer[active]) / 2, 2 * gone))
        away[active] = np.where(settled, np.minimum(moved, room[active]), gone)
        going = ~settled | ((np.abs(depth - Z_95) > 0.02) & (away[active] != gone))
        squares, active = squares[np.repeat(going, counts[active])], active[going]
    return end._replace(tail=np.where(moving & (away >= room) & (end.depth < Z_95), limit, end.tail))
