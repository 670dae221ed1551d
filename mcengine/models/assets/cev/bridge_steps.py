"""How short CEV's steps must be for a bridge between them to find first passages.

In units of its volatility the firm stands at R = 2 / (|p| local volatility), a Bessel process with the further drift
k R, where k = p (growth - barrier growth) / 2. A bridge takes the drift as steady. If the drift changes at a rate a,
a step of length h in effect moves the barrier by a h² / 12. At time t, the log of a PD above 1e-9 changes by at most
√(40 / t) for each unit that the barrier moves. The pace holds the product of the two to the bias that is allowed.

It is the same for every barrier, so that all barriers can share their paths.
"""

import numpy as np
from scipy.special import exprel

_BIAS = 2e-4
_SQUARED_SCORE = 40
_UNDERFLOW = 1500
"""The squared score at which a probability rounds to 0."""
_DEEPEST = 100
"""Above elasticity 1 a lower barrier needs shorter steps. The pace serves down to the assets over this."""
_MOST_PER_YEAR = 5000


def steps_per_year(
    power: float, volatility: float, growth: float, barrier_growth: float, time: np.ndarray, tilt: bool
) -> np.ndarray:
    """At each time, for p = `power`. A tilt also needs the time of a touch, which a growing barrier distorts."""
    with np.errstate(all="ignore"):
        start = 2 / (abs(power) * volatility)
        firm, highest_barrier = (start * np.exp(power * rate * time / 2) for rate in (growth, barrier_growth))
        deviation = np.sqrt(time * exprel(power * growth * time))
        reach = firm + np.sqrt(_SQUARED_SCORE) * deviation
        if power > 0:  # near zero, the bridge allows for the Bessel drift itself
            farthest, nearest = np.minimum(highest_barrier, reach), np.maximum(highest_barrier, 1)
        else:
            farthest = np.clip(reach, highest_barrier, highest_barrier * np.power(_DEEPEST, -power / 2))
            nearest = highest_barrier
        bend = power**2 / 4 * abs(growth**2 - barrier_growth**2) * farthest + abs(power**-2 - 0.25) / nearest**3
        slope = np.sqrt(_SQUARED_SCORE / time)
        timing = slope * abs(power * barrier_growth) if tilt else 0.0
        pace = np.sqrt((bend + timing) * slope / (12 * _BIAS))
        escaped = np.sign(power) * (firm - highest_barrier) > np.sqrt(_UNDERFLOW) * deviation
    return np.where(escaped, 0.0, np.fmin(pace, _MOST_PER_YEAR / np.minimum(time, 1) ** 0.5))
