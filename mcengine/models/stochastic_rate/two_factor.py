"""Exact joint steps of a log distance, a Vasicek rate and the rate's integral, from two normals a step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics
from mcengine.simulation.date_mixture import DateMixture

# What a step keeps of the state (x, r), and how its normals (1, 2) enter that and the rate's integral (i).
_STEP = np.dtype([(name, "f8") for name in ("mean", "xx", "xr", "rr", "ir", "x1", "r1", "r2", "i1", "i2")])


@dataclass(frozen=True)
class TwoFactorSteps:
    """For one set of times. Each array is over the times after 0."""

    times: np.ndarray
    table: np.ndarray
    variance: np.ndarray
    integral_variance: np.ndarray
    """Of the part of the rate's integral that the normals explain. The rest is independent of the path."""

    @classmethod
    def of(cls, dynamics: RateDynamics, times: np.ndarray) -> Self:
        spans = np.diff(times)
        step, whole = dynamics.covariance(spans), dynamics.covariance(times[1:])
        table = np.zeros(len(spans), _STEP)
        table["mean"], table["ir"] = dynamics.mean(times[1:])[0], dynamics.duration(spans)
        table["xx"], table["xr"], table["rr"] = dynamics.response(spans)
        table["x1"] = np.sqrt(step.xx)
        table["r1"], table["i1"] = step.xr / table["x1"], step.xi / table["x1"]
        own = step.rr - table["r1"] ** 2
        np.sqrt(own, out=table["r2"], where=own > 1e-12 * step.rr)
        np.divide(step.ri - table["i1"] * table["r1"], table["r2"], out=table["i2"], where=table["r2"] > 0)
        return cls(times, table, whole.xx, whole.ii - np.cumsum(step.ii - table["i1"] ** 2 - table["i2"] ** 2))

    def move(self, draws: Draws, mixture: DateMixture | None) -> tuple[np.ndarray, np.ndarray]:
        """The walk, and the rate's integral less its mean; both over (time after 0, path)."""
        first = draws.brownian(Purpose.DIFFUSION, np.diff(self.times))
        second = draws.normals(Purpose.SHORT_RATE, len(self.table))
        if mixture:
            _shift(self.table, *mixture.pick(draws), first, second)
        _advance(self.table, first, second)
        return first, second


@kernel
def _advance(table: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Turn the first normals into the walk, and the second into the integral."""
    width = first.shape[1]
    distances, rates, integrals = np.zeros(width), np.zeros(width), np.zeros(width)
    for row in range(len(table)):
        step, one, two = table[row], first[row], second[row]
        mean, xx, xr, rr, ir = step["mean"], step["xx"], step["xr"], step["rr"], step["ir"]
        x1, r1, r2, i1, i2 = step["x1"], step["r1"], step["r2"], step["i1"], step["i2"]
        for lane in range(width):
            z1, z2, rate = one[lane], two[lane], rates[lane]
            distances[lane] = distance = xx * distances[lane] + xr * rate + x1 * z1
            integrals[lane] = integral = integrals[lane] + ir * rate + i1 * z1 + i2 * z2
            rates[lane] = rr * rate + r1 * z1 + r2 * z2
            one[lane], two[lane] = mean + distance, integral


@kernel
def _shift(table: np.ndarray, dates: np.ndarray, strengths: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Move each normal against its effect on the walk at the path's date, which is traced backwards from there."""
    by_distance, by_rate = np.zeros(len(dates)), np.zeros(len(dates))
    for row in range(len(table) - 1, -1, -1):
        step, one, two = table[row], first[row], second[row]
        xx, xr, rr, x1, r1, r2 = step["xx"], step["xr"], step["rr"], step["x1"], step["r1"], step["r2"]
        for lane in range(len(dates)):
            distance, rate = strengths[lane] if dates[lane] == row else by_distance[lane], by_rate[lane]
            one[lane] -= x1 * distance + r1 * rate
            two[lane] -= r2 * rate
            by_distance[lane], by_rate[lane] = xx * distance, xr * distance + rr * rate
