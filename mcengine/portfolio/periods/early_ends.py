"""The ratings of a firm whose parent's default ends its walk, on some lanes of a tile."""

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.portfolio.losses.tiles import DEFAULT


@kernel
def take_lanes(
    lanes: np.ndarray, paths: np.ndarray, factors: np.ndarray, taken: np.ndarray, exact: np.ndarray, rough: np.ndarray
) -> None:
    """Copy their paths to `taken`, and their factors in both precisions. The last lane fills any that are left."""
    for place in range(len(taken)):
        lane = lanes[min(place, len(lanes) - 1)]
        taken[place] = paths[lane]
        for period in range(factors.shape[0]):
            for row in range(factors.shape[1]):
                exact[period, row, place] = rough[period, row, place] = factors[period, row, lane]


@kernel
def cut_short(lanes: np.ndarray, ends: np.ndarray, start: int, walked: np.ndarray, changes: np.ndarray) -> None:
    """Take the firm's own moves, `walked`, out of `changes` from each lane's period `ends` on; and put it in default.

    Both are over (period, state, lane).
    """
    for place in range(len(lanes)):
        lane, end = lanes[place], ends[place]
        changes[end, start, lane] -= 1
        changes[end, DEFAULT, lane] += 1
        for period in range(walked.shape[0]):
            for state in range(walked.shape[1]):
                changes[max(period, end), state, lane] -= walked[period, state, place]
