"""Asset paths that end at a given value, drawn backwards from it.

Each has the law of the process given its last value, when the first value is left free. No bridge ties the two ends,
which would pin the mean return, and so the estimate of the drift.
"""

from collections.abc import Callable
from typing import Any

from mcengine.models.process import Histories


def ending_at(model: Any, asset: float, forward: Callable[[Any], Histories]) -> Histories:
    """`forward(model)` gives a model's paths from `asset`, over (replication, day)."""
    if model._kind == "cev":
        # Backwards in time, one over a CEV process is a CEV process with the same growth and the mirrored elasticity.
        mirror = model._with(elasticity=2 - model.elasticity, reference_asset=asset * (asset / model.reference_asset))
        return Histories(asset * (asset / forward(mirror).asset[:, ::-1]))
    paths, state = forward(model)  # the returns do not depend on the level, so they stay as they are
    return Histories(asset * (paths / paths[:, -1:]), state)
