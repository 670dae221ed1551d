"""Asset paths that end at a given value, drawn backwards from it.

Each has the law of the process given its last value, when the first value is left free. No bridge ties the two ends,
which would pin the mean return, and so the estimate of the drift.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mcengine.models.process import Histories
from mcengine.studies.shared.grid import Cell

_MOST_DEVIATIONS = 5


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


def unlikely_endings(cells: Iterable[Cell]) -> Iterator[str]:
    """Heston's variance gets to a far end only by a run of one-sided shocks, and the correlated assets share them."""
    for label, cell in {cell.label: cell for cell in cells if _ends_far_off(cell)}.items():
        yield (
            f"models.{label} all but never reaches the volatility at which firm.final_asset ends its samples, so their "
            f"returns are extreme. Raise volatility_of_variance = {cell.model.volatility_of_variance:g}, or bring the "
            "volatility nearer to long_run_volatility."
        )


def _ends_far_off(cell: Cell) -> bool:
    model, population = cell.model, cell.values["population"]
    if model._kind != "heston" or not (cell.values["final_asset"] and model.correlation):
        return False
    ends = np.array((population and population.volatility) or model.volatility)
    # The root of the variance has a nearly constant diffusion, so its stationary deviation is about ξ / √(8κ).
    distance = np.abs(ends - model.long_run_volatility).max() * np.sqrt(8 * model.reversion)
    return bool(distance > _MOST_DEVIATIONS * model.volatility_of_variance)
