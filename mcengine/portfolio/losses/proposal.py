"""The law that paths are drawn from under importance sampling: a mixture of shifted standard normals."""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import exp
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.streams import path_uniforms


class Proposal(NamedTuple):
    """Its first component has no shift, which bounds every weight by one over that component's share."""

    shares: np.ndarray
    shifts: np.ndarray
    """Over (component, driver)."""

    def tilt(self, seed: np.uint64, paths: np.ndarray, drivers: np.ndarray) -> np.ndarray:
        """Shift standard normals over (driver, path) in place, and return the paths' likelihood ratios."""
        picks = path_uniforms(seed, int(Purpose.PORTFOLIO_COMPONENT), paths)
        _shift(self.shares, self.shifts, picks, drivers)
        return self.weights(drivers)

    def weights(self, drivers: np.ndarray) -> np.ndarray:
        return _likelihood_ratios(self.shares, self.shifts, drivers)


class Unweighed(Proposal):
    """The same law, for paths whose weights are known already."""

    def weights(self, drivers: np.ndarray) -> np.ndarray:
        return np.full(drivers.shape[1], np.nan)


@kernel
def _shift(shares: np.ndarray, shifts: np.ndarray, picks: np.ndarray, drivers: np.ndarray) -> None:
    """Counting the edges below each pick vectorises, which a search does not."""
    chosen, edge = np.empty(len(picks)), 0.0
    for lane in range(len(picks)):
        chosen[lane] = 0.0
    for component in range(len(shares) - 1):
        edge += shares[component]
        for lane in range(len(picks)):
            chosen[lane] += 1.0 if edge < picks[lane] else 0.0
    for row in range(len(drivers)):
        for lane in range(len(picks)):
            drivers[row, lane] += shifts[uint64(int64(chosen[lane])), row]


@kernel
def _likelihood_ratios(shares: np.ndarray, shifts: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    width = drivers.shape[1]
    density, exponent = np.empty(width), np.empty(width)
    for lane in range(width):
        density[lane] = 0.0
    for component in range(len(shares)):
        for lane in range(width):
            exponent[lane] = math.log(shares[component])
        for row in range(len(drivers)):
            shift = shifts[component, row]
            for lane in range(width if shift else 0):
                exponent[lane] += shift * (drivers[row, lane] - 0.5 * shift)
        for lane in range(width):
            density[lane] += exp(exponent[lane])
    for lane in range(width):
        density[lane] = 1.0 / density[lane]
    return density
