"""The q-Gaussian's intervals: the range of each quantity over the region that the likelihood cannot reject.

A standard error will not do, for q often ends on 1 and the PD is far from linear in it. So the region follows the
profile likelihood of q. At each q it spans the normal errors of the log precision a and of the log assets. Those two
move together, because the assets are implied at an estimated volatility, and the returns come from the assets.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.estimators.base import Estimates
from mcengine.estimators.qgaussian.student import ProfilePoint
from mcengine.estimators.risk import Outlook
from mcengine.numerics.confidence import Z_95

# Of the way from the peak to each end of the profile.
_SHARES = (0.55, 0.85, 1.0)


class AssetNoise(NamedTuple):
    """The error of the returns' log volatility, were the assets known; and what a unit of it does as they are not."""

    error: ndarray
    to_precision: ndarray
    to_assets: ndarray

    def precision_variance(self, own: ndarray) -> ndarray:
        """Of a. Its own error goes with minus half as much in the log volatility."""
        return own - self.to_precision * own + (self.to_precision * self.error) ** 2


def region_intervals(
    outlook: Outlook, found: Estimates, peak: ProfilePoint, ends: list[ProfilePoint], counts: ndarray, noise: AssetNoise
) -> Estimates:
    tail, log_precision, depth = (
        np.array([middle, *(middle + share * (end - middle) for end in sides for share in _SHARES)])
        for middle, *sides in zip(peak, *ends, strict=True)
    )
    reach = np.sqrt(np.maximum(Z_95**2 - depth**2, 0)) * np.array([-1, 1])[:, None, None]
    own = 2 * (1 + 3 * tail) / counts
    noise = noise._replace(error=np.maximum(noise.error, np.sqrt(own) / 2))
    variance, asset_variance = noise.precision_variance(own), (noise.to_assets * noise.error) ** 2
    # Where the two errors cancel in the PD, what is left is the bend of the assets in the volatility.
    asset_variance *= 1 + (Z_95 * noise.error * (1 - noise.to_precision / 2)) ** 2
    covariance = noise.to_assets * (noise.to_precision * noise.error**2 - own / 2)
    q, beta = 1 + 2 * tail / (1 + tail), np.exp(log_precision) * (1 + tail)
    # The distance is ln(assets / debt) e^(a/2): move both the way that changes it most.
    lever = np.clip(np.log(found["asset"] / outlook.debt), -1e3, 1e3) / 2
    pull, asset_pull = lever * variance + covariance, lever * covariance + asset_variance
    steps = np.nan_to_num(reach / np.sqrt(lever * pull + asset_pull), posinf=0.0, neginf=0.0)
    moved = {"q": q, "beta": beta * np.exp(steps * pull), "asset": found["asset"] * np.exp(steps * asset_pull)}
    distance = outlook.distance(moved)
    probit = outlook.probit(moved, distance)
    ranges = {"q": q[None], "beta": beta * np.exp(reach * np.sqrt(variance)), "distance_to_default": distance}
    result: Estimates = {}
    for name, values in (ranges | {"pd": ndtr(probit)}).items():
        result |= {f"{name}_low": values.min(axis=(0, 1)), f"{name}_high": values.max(axis=(0, 1))}
    # Each standard error is the one that would give an interval of this width.
    distance_error, probit_error = (
        np.nan_to_num(np.ptp(values, axis=(0, 1)) / (2 * Z_95), posinf=0.0) for values in (distance, probit)
    )
    density = np.exp(-0.5 * outlook.probit(found, outlook.distance(found)) ** 2) / np.sqrt(2 * np.pi)
    return result | {"distance_to_default_se": distance_error, "pd_se": probit_error * density}
