"""Asset paths that end at a given value, drawn backwards from it.

Each has the law of the process given its last value, when the first value is left free. No bridge ties the two ends,
which would pin the mean return, and so the estimate of the drift.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcengine.models.process import Histories


def ending_at(model: Any, asset: float, forward: Callable[[Any], Histories]) -> Histories:
    """`forward(model)` gives a model's paths from `asset`, over (replication, day)."""
    if model._kind == "cev":
        # Backwards in time, one over a CEV process is a CEV process with the same growth and the mirrored elasticity.
        mirror = model._with(elasticity=2 - model.elasticity, reference_asset=asset * (asset / model.reference_asset))
        return Histories(asset * (asset / forward(mirror).asset[:, ::-1]))
    paths, variance = forward(model)
    if variance is None:  # the returns do not depend on the level, so they stay as they are
        return Histories(asset * (paths / paths[:, -1:]))
    # Heston's variance is reversible. A step keeps its return, but for the part that follows the variance's change.
    exposure = model.correlation / model.volatility_of_variance if model.volatility_of_variance else 0.0
    earlier = asset * (asset / paths) * np.exp(2 * exposure * (variance - variance[:, :1]))
    return Histories(earlier[:, ::-1].copy(), variance[:, ::-1].copy())
