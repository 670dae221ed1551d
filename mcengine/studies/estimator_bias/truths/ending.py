"""Asset paths that end at a given value, drawn backwards from it.

Each has the law of the process given its last value, when the first value is left free. No bridge ties the two ends,
which would pin the mean return, and so the estimate of the drift.
"""

from collections.abc import Callable
from typing import Any

from numpy import ndarray


def ending_at(model: Any, asset: float, forward: Callable[[Any], ndarray]) -> ndarray:
    """`forward(model)` gives a model's paths from `asset`, over (replication, day)."""
    if model._kind == "cev":
        # Backwards in time, one over a CEV process is a CEV process with the same growth and the mirrored elasticity.
        mirror = model._with(elasticity=2 - model.elasticity, reference_asset=asset * (asset / model.reference_asset))
        return asset * (asset / forward(mirror)[:, ::-1])
    paths = forward(model)  # the returns do not depend on the level, so they stay as they are
    return asset * (paths / paths[:, -1:])
