"""Look at the likelihood away from its peak, where the quadratic picture behind a standard error can fail."""

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates
from mcengine.estimators.likelihoods.family import Parameter, Start
from mcengine.estimators.likelihoods.inference import BAD_MISS, RIVAL, inverse_information, shifted
from mcengine.estimators.likelihoods.surface import Peaks, Surface
from mcengine.numerics.confidence import Z_95

_DOUBLINGS = 3
_ROUNDING = 1e-12
# In the search's coordinates.
_SAME_POINT = 0.05
# Once the log-likelihood has fallen this far beyond its peak, it does not climb back to rival it.
_HOPELESS = 10.0


def with_probes(surface: Surface, parameters: list[Parameter], peaks: Peaks, name: str) -> Peaks:
    """Add to the ends of the climbs the best points with this parameter held ever further outside its interval."""
    index = [one.name for one in parameters].index(name)
    probed, ends = parameters[index], [peaks.ends]
    inverse, used = inverse_information(peaks)
    error = np.sqrt(inverse[:, index, index]) * peaks.per_coordinate[:, index]
    for side in (-1, 1):
        values, going = peaks.values, used[:, index]
        for doubling in range(_DOUBLINGS):
            if not going.any():
                break
            place = peaks.values[:, index] + side * 1.05 * BAD_MISS * 2**doubling * Z_95 * error
            held = probed.held(np.clip(place, probed.low, probed.high))
            start = {
                one.name: np.where(going, column, np.nan) for one, column in zip(parameters, values.T, strict=True)
            }
            found = surface.search([held if one is probed else one for one in parameters], [[start]], polish=False)
            ends.append(found.ends)
            values, going = found.values, found.height > peaks.height - RIVAL
    return peaks._replace(ends=np.concatenate(ends, axis=1))


def asset_interval(surface: Surface, parameters: list[Parameter], found: Estimates) -> Estimates:
    """The assets are far from linear in the parameters, so they are implied anew at both ends of the interval."""
    asset, gradient = found["asset"], found["asset_gradient"]
    pull = (np.nan_to_num(found["covariance"]) * gradient[:, None, :]).sum(axis=2)
    error = np.sqrt(np.maximum((pull * gradient).sum(axis=1), 0))
    ends: list[ndarray] = [asset * (1 - _ROUNDING), asset * (1 + _ROUNDING)]
    for reach in (-Z_95, Z_95):
        changes = np.where(error > 0, reach * pull.T / error, 0.0)
        values = (shifted(one, found[one.name], change) for one, change in zip(parameters, changes, strict=True))
        implied = surface.last_assets(parameters, values, np.isfinite(asset))
        ends.append(np.where(np.isnan(implied), asset * np.exp(reach * error / asset), implied))
    return {"asset_low": np.min(ends, axis=0), "asset_high": np.max(ends, axis=0)}


def rival_assets(
    surface: Surface, parameters: list[Parameter], peaks: Peaks, name: str, probes: list[Start]
) -> list[ndarray]:
    """The assets at each point that rivals the peak, or NaN: where climbs ended, and with this parameter probed.

    Points that fit the equity equally well can imply very different assets.
    """
    least, assets, index = peaks.height - RIVAL, [], [one.name for one in parameters].index(name)
    going = np.isfinite(least)
    for end in peaks.ends.swapaxes(0, 1):
        elsewhere = np.abs(end[:, :-1] - peaks.point).max(axis=1) > _SAME_POINT
        values = surface.values_at(parameters, end[:, :-1]).T
        assets.append(surface.last_assets(parameters, values, elsewhere & (end[:, -1] > least)))
    for start in probes:
        place = np.clip(start[name], parameters[index].low, parameters[index].high)
        held = [one.held(place) if one.name == name else one for one in parameters]
        found = surface.search(held, [[{**start, name: np.where(going, place, np.nan)}]], polish=False)
        assets.append(np.where(found.height > least, found.asset, np.nan))
        hopeless = np.isfinite(found.height) & (found.height < peaks.height - _HOPELESS)
        going &= ~(hopeless & (place > peaks.values[:, index]))
    return assets
