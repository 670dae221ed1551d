"""Test a parameter's standard error against its profile likelihood, which can be far flatter than the peak suggests."""

import numpy as np

from mcengine.estimators.likelihoods.family import Parameter
from mcengine.estimators.likelihoods.inference import BAD_MISS, RIVAL, inverse_information
from mcengine.estimators.likelihoods.surface import Peaks, Surface
from mcengine.estimators.risk import Z_95

_DOUBLINGS = 3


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
