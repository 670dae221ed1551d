"""What the data say of each parameter: covariance, intervals, flags, and the likelihood-ratio test against GBM."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.special import chdtrc, expit, logit

from mcengine.estimators.base import Estimates
from mcengine.estimators.likelihoods.family import GBM, Parameter, PerWindow
from mcengine.estimators.likelihoods.surface import Peaks
from mcengine.estimators.status import Status
from mcengine.numerics.confidence import Z_95

# A curvature below this, in the search's coordinates, cannot be told from none.
_FLAT = 1e-2
# A likelihood-ratio test cannot tell the peak from a rival, a point less than this far below it.
RIVAL = Z_95**2 / 2
# In half-widths of the 95% interval.
BAD_MISS = 1.5
# Each scale's map, its inverse and its derivative.
_SCALES: dict[str, tuple[Callable[[ndarray], ndarray], ...]] = {
    "linear": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "logit": (logit, expit, lambda share: 1 / (share * (1 - share))),
}


def shifted(parameter: Parameter, value: ndarray, change: ndarray) -> ndarray:
    """The value after a change that is linear on the scale of the parameter's interval."""
    forward, back, slope = _SCALES[parameter.interval]
    return np.where(change == 0, value, back(forward(value) + change * slope(value)))


def ratio_test(gain: ndarray, freedom: PerWindow, nests: ndarray) -> Estimates:
    """`gain` is the log-likelihood over GBM's. There is no p-value unless the bounds admit GBM."""
    ratio = 2 * np.where(nests, np.maximum(gain, 0), gain)
    tail = np.where(ratio > 0, chdtrc(freedom, ratio), 1.0)
    return {"likelihood_ratio": ratio, "likelihood_ratio_p": np.where(nests, tail, np.nan)}


def inverse_information(peaks: Peaks) -> tuple[ndarray, ndarray]:
    """The inverse over the used coordinates, and which those are: flat ones are dropped, the last first."""
    used, identity = peaks.free & ~peaks.on_wall, np.eye(peaks.free.shape[1])
    while True:
        pairs = used[:, :, None] & used[:, None, :]
        matrix = np.where(pairs, peaks.information, identity)
        flat = np.flatnonzero(np.linalg.eigvalsh(matrix)[:, 0] < _FLAT)
        if not flat.size:
            return np.where(pairs, np.linalg.inv(matrix), 0.0), used
        direction = np.abs(np.linalg.eigh(matrix[flat])[1][:, :, 0])
        used[flat, direction.argmax(axis=1)] = False


def _widened(covariance: ndarray, peaks: Peaks, used: ndarray) -> tuple[ndarray, ndarray]:
    """The covariance, stretched to the furthest rival that it misses badly; and the coordinates that it missed."""
    rivals = peaks.ends[:, :, -1] > peaks.height[:, None] - RIVAL
    gaps = np.where(rivals[:, :, None] & used[:, None, :], peaks.ends[:, :, :-1] - peaks.point[:, None, :], 0.0)
    misses = np.nan_to_num(gaps**2 / np.diagonal(covariance, axis1=1, axis2=2)[:, None, :]) / Z_95**2
    furthest = np.arange(len(gaps)), misses.max(axis=2).argmax(axis=1)
    gap, worst = gaps[furthest], misses[furthest].max(axis=1)
    share = np.where(worst > BAD_MISS**2, 1 - 1 / worst, 0.0) / Z_95**2
    return covariance + share[:, None, None] * gap[:, :, None] * gap[:, None, :], misses.max(axis=1) > BAD_MISS**2


def uncertainty(parameters: list[Parameter], peaks: Peaks, meaningless: ndarray) -> Estimates:
    """The status, and the errors. A parameter that is flagged has none of its own, but still widens the others'."""
    inverse, used = inverse_information(peaks)
    inverse, missed = _widened(inverse, peaks, used)
    covariance = peaks.per_coordinate[:, :, None] * inverse * peaks.per_coordinate[:, None, :]
    known = used | ~peaks.free
    covariance = np.where(known[:, :, None] & known[:, None, :], np.nan_to_num(covariance), np.nan)
    found, unidentified = {"covariance": covariance}, missed.any(axis=1)
    for k, one in enumerate(parameters):
        value, error, free = peaks.values[:, k], np.sqrt(covariance[:, k, k]), peaks.free[:, k]
        width = error * _SCALES[one.interval][2](value)
        doubted = meaningless[:, k] | (missed[:, k] & (one.name not in GBM))
        vague = free & ~peaks.on_wall[:, k] & (doubted | ~(width <= one.vague))
        unidentified |= vague
        found[f"{one.name}_se"] = np.where(vague, np.nan, error)
        for end, sign in (("low", -1), ("high", 1)):
            found[f"{one.name}_{end}"] = np.where(vague, np.nan, shifted(one, value, sign * Z_95 * error))
    flags = [unidentified, peaks.on_wall.any(axis=1)]
    return found | {"status": np.select(flags, [Status.NOT_IDENTIFIED, Status.AT_BOUND], Status.OK).astype(np.int8)}
