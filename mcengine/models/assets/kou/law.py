"""Kou's law at a horizon, by contour integration of its moment generating function.

The usual series in Hh functions needs a term for each jump, and its recurrence is unstable. Here the outcome with no
jump is lognormal, and the rest is one integral whatever the number of jumps.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expit

from mcengine.models.laws import JumpLaw, Lognormal
from mcengine.numerics.contour import LEAN, integrate

Quantity = Literal["tail", "put", "counted_put", "density", "slope"]

# The poles of each payoff's Laplace transform.
_POLES = {"tail": (0,), "put": (0, -1), "counted_put": (0, -1), "density": (), "slope": ()}
# Jumps towards the tail that are this much rarer than the others would drown in their rounding.
_RARE = 1e-3
# Beyond this many jumps, exp stands for expm1.
_MANY = 200


@dataclass(frozen=True)
class KouLaw(JumpLaw):
    up_jumps: ndarray
    up_decay: ndarray
    down_jumps: ndarray
    down_decay: ndarray

    def dual(self) -> "KouLaw":
        up = self.down_jumps * self.down_decay / (self.down_decay + 1)
        down = self.up_jumps * self.up_decay / (self.up_decay - 1)
        mean_jump = -self.mean_jump / (1 + self.mean_jump)
        return KouLaw(self.variance, up + down, mean_jump, up, self.down_decay + 1, down, self.up_decay - 1)

    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        calm = Lognormal(self.variance).log_tail(level + self.compensator, upper)
        return np.logaddexp(calm - self.jumps, self._log_jumped("tail", level, upper))

    def log_put(self, level: ndarray) -> ndarray:
        calm = Lognormal(self.variance).log_put(level + self.compensator)
        return np.logaddexp(calm - self.jumps, self._log_jumped("put", level, upper=False))

    def log_counted_put(self, level: ndarray) -> ndarray:
        return self._log_jumped("counted_put", level, upper=False)

    def log_density(self, level: ndarray) -> ndarray:
        calm = Lognormal(self.variance).log_density(level + self.compensator)
        return np.logaddexp(calm - self.jumps, self._log_jumped("density", level, self._mean < level))

    def score(self, level: ndarray) -> ndarray:
        calm, shifted, upper = Lognormal(self.variance), level + self.compensator, self._mean < level
        log_density = self.log_density(level)
        log_size, factor = self._jumped("slope", level, upper)
        jumped = np.where(upper, -1, 1) * (factor * np.exp(log_size - log_density)).sum(axis=0)
        return jumped + calm.score(shifted) * np.exp(calm.log_density(shifted) - self.jumps - log_density)

    @property
    def _centre(self) -> ndarray:
        return -self.variance / 2 - self.compensator

    @property
    def _mean(self) -> ndarray:
        return self._centre + self.up_jumps / self.up_decay - self.down_jumps / self.down_decay

    def _log_jumped(self, quantity: Quantity, level: ndarray, upper: ndarray | bool) -> ndarray:
        log_size, factor = self._jumped(quantity, level, upper)
        return np.logaddexp(*(log_size + np.log(factor)))

    def _jumped(self, quantity: Quantity, level: ndarray, upper: ndarray | bool) -> tuple[ndarray, ndarray]:
        """The quantity over outcomes with a jump, in two parts: each a log size and a factor."""
        ups, downs = (self.up_jumps, self.up_decay), (self.down_jumps, self.down_decay)
        (toward, toward_decay), (away, away_decay) = np.where(upper, ups, downs), np.where(upper, downs, ups)
        centre = np.where(upper, 1, -1) * (self._centre - level)
        rare, none = (toward > 0) & (toward < _RARE * away), np.zeros_like(level)
        parts = [
            _Sum(centre, self.variance, toward, toward_decay, away * ~rare, away_decay, away * rare),
            _Sum(centre, self.variance, none, toward_decay, away * rare, away_decay, none),
        ]
        log_size, factor = np.full((2, level.size), -np.inf), np.ones((2, level.size))
        for index, part in enumerate(parts):
            rows = np.flatnonzero(part.toward + part.away > 0)
            if rows.size:
                log_size[index, rows], factor[index, rows] = _invert(_Sum(*(item[rows] for item in part)), quantity)
        return log_size - self.jumps, factor


class _Sum(NamedTuple):
    """A normal variable, plus jumps toward the tail above zero, less jumps away from it.

    At least one of the jumps ``toward`` and ``away`` happens; ``also_away`` may add more. The generating function is
    exp(centre z + variance z² / 2 + also_away v) expm1(toward u + away v), where u and v are those of one jump.
    """

    centre: ndarray
    variance: ndarray
    toward: ndarray
    toward_decay: ndarray
    away: ndarray
    away_decay: ndarray
    also_away: ndarray


class _Tilt(NamedTuple):
    """A point on the real axis, its distances from the jumps' poles, and the counts of jumps that it implies."""

    z: ndarray
    right: ndarray
    left: ndarray
    toward: ndarray
    away: ndarray
    also_away: ndarray

    def pulls(self, poles: tuple[int, ...]) -> tuple[list[tuple[ndarray, ndarray]], list[tuple[ndarray, ndarray]]]:
        """The strength and distance of each singularity, on the right and on the left."""
        given_one = -1 / np.expm1(-self.toward - self.away)
        payoff = [(np.ones_like(self.z), self.z - pole) for pole in poles]
        return [(self.toward * given_one, self.right)], [(self.away * given_one + self.also_away, self.left), *payoff]


def _slope(pulls: list[tuple[ndarray, ndarray]]) -> ndarray:
    return np.sum([strength / distance for strength, distance in pulls], axis=0)


def _saddle(law: _Sum, poles: tuple[int, ...]) -> _Tilt:
    """Bisect on a logistic scale, which keeps the digits of the distance from either end."""
    spare = np.sqrt((law.toward + law.away + law.also_away + 3) / law.variance)
    right_pole = np.where(law.toward > 0, law.toward_decay, np.inf)
    left_pole = np.where(law.away + law.also_away > 0, -law.away_decay, -np.inf)
    high = np.minimum(right_pole, np.maximum(-law.centre, 0) / law.variance + spare)
    low = np.maximum(left_pole, 0 if poles else np.minimum(-law.centre, 0) / law.variance - spare)
    position, step = np.zeros_like(low), np.full(low.size, 24.0)
    while True:
        above, below = (high - low) * expit(position), (high - low) * expit(-position)
        right, left = right_pole - high + below, low - left_pole + above
        per_away = law.away_decay / left
        counts = law.toward * law.toward_decay / right, law.away * per_away, law.also_away * per_away
        tilt = _Tilt(np.where(position < 0, low + above, high - below), right, left, *counts)
        from_right, from_left = tilt.pulls(poles)
        slope = law.centre + law.variance * tilt.z + _slope(from_right) - _slope(from_left)
        # By convexity this bounds the height above the saddle. Rows stop alone, so neighbours change nothing.
        step *= (np.abs(slope) * (high - low) * _bracket(position, -2 * np.sign(slope) * step) > 0.5) & (step > 1e-14)
        if not step.any():
            return tilt
        position -= np.sign(slope) * step
        step /= 2


def _bracket(position: ndarray, move: ndarray) -> ndarray:
    """The share of the range that a move on the logistic scale covers."""
    inwards = np.where(position > 0, -1, 1)
    return np.abs(expit(inwards * (position + move)) - expit(inwards * position))


def _contour(law: _Sum, tilt: _Tilt, poles: tuple[int, ...]) -> tuple[ndarray, ndarray]:
    """The scale and the lean. Leaning towards the stronger pull lets the weaker one grow, so it is limited."""
    from_right, from_left = tilt.pulls(poles)
    nearest = np.min([distance for _, distance in from_right + from_left], axis=0)
    rightwards = law.centre + law.variance * tilt.z < 0
    ratio = _slope(from_right) / _slope(from_left)
    strength = np.where(rightwards, from_right[0][0], sum(strength for strength, _ in from_left))
    lean = np.fmin(LEAN, 2 * np.maximum(ratio, 1 / ratio) / np.sqrt(strength))
    curvature = law.variance + sum(strength / distance**2 for strength, distance in from_right + from_left)
    return np.minimum(1.3 / np.sqrt(curvature), nearest), np.where(rightwards, lean, -lean)


def _invert(law: _Sum, quantity: Quantity) -> tuple[ndarray, ndarray]:
    poles = _POLES[quantity]
    tilt = _saddle(law, poles)
    scale, lean = _contour(law, tilt, poles)
    count, slope = tilt.toward + tilt.away, law.centre + law.variance * tilt.z
    surplus = np.maximum(count - _MANY, 0)
    per_peak, per_right, per_left = 1 / np.expm1(count - surplus), 1 / tilt.right, 1 / tilt.left
    size = {"counted_put": 1 + count + tilt.also_away, "slope": np.abs(tilt.z) + scale}.get(quantity, 1)

    def integrand(offset: ndarray, rows: ndarray) -> ndarray:
        away = 1 / (1 + offset * per_left[rows])
        jumps = tilt.toward[rows] / (1 - offset * per_right[rows]) + tilt.away[rows] * away
        exponent = offset * (slope[rows] + law.variance[rows] / 2 * offset)
        also = tilt.also_away[rows]
        if also.any():
            exponent += also * (away - 1)
        value = _exp_times_expm1(exponent, jumps, count[rows], surplus[rows], per_peak[rows])
        if quantity == "counted_put":
            value *= (also * away - jumps / np.expm1(-jumps)) / size[rows]
        elif quantity == "slope":
            value *= (tilt.z[rows] + offset) / size[rows]
        for pole in poles:
            value /= 1 + offset * (1 / (tilt.z[rows] - pole))
        return value

    log_peak = tilt.z * (law.centre + law.variance * tilt.z / 2) + tilt.also_away + surplus - np.log(per_peak)
    return log_peak - sum(np.log(tilt.z - pole) for pole in poles), size * integrate(integrand, scale, lean)


def _exp_times_expm1(exponent: ndarray, jumps: ndarray, count: ndarray, surplus: ndarray, per_peak: ndarray) -> ndarray:
    """exp(exponent) expm1(jumps) / expm1(count), where either factor alone may overflow."""
    if not surplus.any():
        return np.exp(exponent) * np.expm1(jumps) * per_peak
    return np.where(surplus > 0, np.exp(exponent + jumps - count), np.exp(exponent) * np.expm1(jumps) * per_peak)
