"""Importance sampling for a Gaussian walk that can default at many dates.

Each path picks a date, and its mean is shifted along its covariance with that date, just enough to put it on the level
there. The likelihood ratio of the whole mixture then depends only on the walk, and is bounded on a default.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import exp
from mcengine.kernels.random_purposes import Purpose


@dataclass(frozen=True)
class DateMixture:
    levels: np.ndarray
    strengths: np.ndarray
    """The shift towards each date is minus this times the covariance. NaN for a date that is never picked."""
    cumulative: np.ndarray
    log_scale: float

    @classmethod
    def towards(cls, levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> "DateMixture | None":
        """None if default is common or impossible. A level of minus infinity is never reached."""
        scores = (mean - levels) / np.sqrt(variance)
        if not 1 < scores.min() < 1e3:
            return None
        log_shares = -(scores**2) / 2
        log_scale = float(logsumexp(log_shares))
        shares = np.exp(log_shares - log_scale)
        cumulative = np.cumsum(shares)
        strengths = np.where(shares > 0, scores / np.sqrt(variance), np.nan)
        return cls(levels, strengths, cumulative / cumulative[-1], log_scale)

    def pick(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Each path's date, and the strength of its shift."""
        dates = np.searchsorted(self.cumulative, draws.uniforms(Purpose.TILT_DATE, 1)[0])
        return dates, self.strengths[dates]

    def log_weight(self, walk: np.ndarray) -> np.ndarray:
        return self.log_scale - np.log(_ratio(self.levels, self.strengths, walk))


@kernel
def _ratio(levels: np.ndarray, strengths: np.ndarray, walk: np.ndarray) -> np.ndarray:
    total = np.full(walk.shape[1], 1e-300)
    for row in range(len(walk)):
        level, strength, here = levels[row], strengths[row], walk[row]
        for lane in range(len(here) if strength > 0.0 else 0):
            total[lane] += exp(strength * (level - here[lane]))
    return total
