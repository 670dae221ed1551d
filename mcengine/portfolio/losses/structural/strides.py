"""The time grid in strides of up to four steps, and what the firms have in common on it."""

from typing import NamedTuple

import numpy as np

from mcengine.kernels.compile import kernel

STEPS = 4
"""In a stride. The points between them take one counter of random numbers, and so do their dips."""

# `closes` is whether a stride is the last of its period, and `step` gives its steps' places in the whole grid.
# `variance` is that of a firm whose volatility is 1. `share` is the part of the stride that has passed by a step's end.
# Over a step, a Brownian bridge from 0 to 0 moves from x to `kept` x + `spread` Z.
_STRIDE = np.dtype(
    [("period", "i8"), ("closes", "i8"), ("time", "f8", STEPS + 1), ("step", "i8", STEPS), ("monitored", "i8", STEPS)]
    + [(name, "f8", STEPS) for name in ("variance", "share")]
    + [(name, "f4", STEPS) for name in ("kept", "spread")]
)


class Strides(NamedTuple):
    """None straddles two periods. A short one is filled with steps of length 0."""

    table: np.ndarray

    @property
    def period(self) -> np.ndarray:
        return self.table["period"]

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        period_ends: np.ndarray,
        monitored: np.ndarray | None = None,
        volatility_scale: np.ndarray | None = None,
    ) -> "Strides":
        """`times` rise from 0, and `period_ends` are the places of some of them, the last one included.

        `monitored` is over steps, and `volatility_scale` over periods.
        """
        times, starts = np.asarray(times, float), np.append(0, period_ends[:-1])
        period = np.repeat(np.arange(len(starts)), -((starts - period_ends) // STEPS))
        first = starts[period] + STEPS * (np.arange(len(period)) - np.searchsorted(period, period))
        edges = np.minimum(first[:, None] + np.arange(STEPS + 1), period_ends[period, None])
        time, step, table = times[edges], edges[:, 1:] - 1, np.zeros(len(period), _STRIDE)
        scale = 1.0 if volatility_scale is None else np.asarray(volatility_scale, float)[period, None]
        variance, left = np.diff(time) * scale**2, time[:, -1:] - time
        kept = np.divide(left[:, 1:], left[:, :-1], out=np.zeros(step.shape), where=left[:, :-1] > 0)
        table["period"], table["closes"] = period, edges[:, -1] == period_ends[period]
        table["time"], table["step"], table["monitored"] = time, step, monitored is None or monitored[step]
        table["variance"], table["share"] = variance, 1 - left[:, 1:] / left[:, :1]
        table["kept"], table["spread"] = kept, np.sqrt(variance * kept)
        return cls(table)


@kernel
def stride_factors(
    strides: np.ndarray, used: np.ndarray, steps: np.ndarray, dips: np.ndarray, moves: np.ndarray, inner: np.ndarray
) -> None:
    """From standardised `steps` and `dips` over (step, factor, lane), fill in the strides of the `used` factors.

    `moves` is over (stride, factor, lane). `inner` is over (stride, lane, factor, 8): how far the factor stands from
    the straight line through the stride after each of the first three steps, a spare place, and the four dips.
    """
    for stride in range(len(strides)):
        place, variance, share = strides[stride]["step"], strides[stride]["variance"], strides[stride]["share"]
        i, j, k, m = np.uint64(place[0]), np.uint64(place[1]), np.uint64(place[2]), np.uint64(place[3])
        a, b, c, d = variance[0] ** 0.5, variance[1] ** 0.5, variance[2] ** 0.5, variance[3] ** 0.5
        for factor in range(len(used)):
            source = np.uint64(used[factor])
            for lane in range(steps.shape[2]):
                first = a * steps[i, source, lane]
                second = first + b * steps[j, source, lane]
                third = second + c * steps[k, source, lane]
                moves[stride, factor, lane] = whole = third + d * steps[m, source, lane]
                inner[stride, lane, factor, 0] = first - share[0] * whole
                inner[stride, lane, factor, 1] = second - share[1] * whole
                inner[stride, lane, factor, 2] = third - share[2] * whole
                for step in range(STEPS):
                    inner[stride, lane, factor, STEPS + step] = dips[np.uint64(place[step]), source, lane]
