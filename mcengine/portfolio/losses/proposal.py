"""The law that paths are drawn from under importance sampling: a mixture of shifted standard normals."""

import math
from typing import NamedTuple

import numpy as np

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
        drivers += self.shifts.T[:, np.searchsorted(np.cumsum(self.shares[:-1]), picks)]
        return self.weights(drivers)

    def weights(self, drivers: np.ndarray) -> np.ndarray:
        return _likelihood_ratios(self.shares, self.shifts, drivers)


@kernel
def _likelihood_ratios(shares: np.ndarray, shifts: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    width = drivers.shape[1]
    density, exponent = np.zeros(width), np.empty(width)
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
