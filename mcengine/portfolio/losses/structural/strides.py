"""The time grid in strides of up to four steps, and what the firms have in common on it."""

from typing import NamedTuple

import numpy as np

from mcengine.kernels.compile import kernel

STEPS = 4
"""In a stride. The points between them take one counter of random numbers."""


class Strides(NamedTuple):
    """Each array is over strides, and none straddles two periods. A short one is filled with steps of length 0."""

    period: np.ndarray
    closes: np.ndarray
    """Whether it is the last of its period."""
    time: np.ndarray
    """Over (stride, edge of a step)."""
    step: np.ndarray
    """Over (stride, step), like all that follow: its place in the whole grid."""
    monitored: np.ndarray
    variance: np.ndarray
    """Of a firm whose volatility is 1."""
    share: np.ndarray
    """Of the stride's length, at the end of the step."""
    kept: np.ndarray
    spread: np.ndarray
    """Over a step, a Brownian bridge from 0 to 0 moves from x to `kept` x + `spread` Z."""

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
        time, step = times[edges], edges[:, 1:] - 1
        scale = 1.0 if volatility_scale is None else np.asarray(volatility_scale, float)[period, None]
        variance, left = np.diff(time) * scale**2, time[:, -1:] - time
        kept = np.divide(left[:, 1:], left[:, :-1], out=np.zeros(step.shape), where=left[:, :-1] > 0)
        watched = np.ones(step.shape, bool) if monitored is None else monitored[step]
        share, closes = 1 - left[:, 1:] / left[:, :1], edges[:, -1] == period_ends[period]
        return cls(period, closes, time, step, watched, variance, share, kept, np.sqrt(variance * kept))


@kernel
def stride_factors(strides: Strides, steps: np.ndarray, moves: np.ndarray, bends: np.ndarray) -> None:
    """From standardised `steps` over (factor, step, lane), fill in the factors' moves and bends.

    `moves` is over (factor, stride, lane). `bends` is over (stride, lane, factor, step), and is how far the factor then
    stands from the straight line through its stride.
    """
    place, variance, share = strides.step, strides.variance, strides.share
    for stride in range(len(place)):
        i, j, k, m = place[stride, 0], place[stride, 1], place[stride, 2], place[stride, 3]
        a, b = variance[stride, 0] ** 0.5, variance[stride, 1] ** 0.5
        c, d = variance[stride, 2] ** 0.5, variance[stride, 3] ** 0.5
        for factor in range(len(steps)):
            for lane in range(steps.shape[2]):
                first = a * steps[factor, i, lane]
                second = first + b * steps[factor, j, lane]
                third = second + c * steps[factor, k, lane]
                moves[factor, stride, lane] = whole = third + d * steps[factor, m, lane]
                bends[stride, lane, factor, 0] = first - share[stride, 0] * whole
                bends[stride, lane, factor, 1] = second - share[stride, 1] * whole
                bends[stride, lane, factor, 2] = third - share[stride, 2] * whole
