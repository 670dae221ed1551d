"""The rating transitions of one period of a projection."""

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.periods.roots import transition_root
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.marginals import Marginals
from mcengine.studies.projection.scenario import Scenario
from mcengine.tables.wording import listed

_WIDEST_GAP = 0.03
"""Between a probability of the matrix and that of its nearest root's power. Published matrices stay far within it."""
_NOTABLE_GAP = 0.005
_NOTABLE_PD_SHARE = 0.02


def period_matrix(scenario: Scenario, marginals: Marginals, inputs: Inputs) -> np.ndarray | None:
    """None if no firm goes by its rating."""
    if not marginals.rated.any():
        return None
    assert marginals.transitions is not None
    ratings, matrix = marginals.transitions.ratings, marginals.transitions.matrix
    name = inputs.tables["transitions"].name if "transitions" in inputs.tables else "transitions"
    if (absent := np.isnan(matrix[:, DEFAULT])).any():
        raise InputError(f"{name} has no row {ratings[absent.argmax()]!r}, which a projection needs. Add it.")
    root = transition_root(matrix, 1 / (scenario.periods_per_year * scenario.period))
    gaps = abs(root.whole - matrix)
    if not gaps.any():
        return root.matrix
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    lack = f"no valid root for periods_per_year = {scenario.periods_per_year}"
    widest = (
        f"moves {ratings[row]!r} to {ratings[column]!r} with a probability of {root.whole[row, column]:.4g} in place "
        f"of {matrix[row, column]:.4g}"
    )
    if not gaps.max() <= _WIDEST_GAP:
        whole = f"set periods_per_year = {1 / scenario.period:g}, or " if (1 / scenario.period) % 1 == 0 else ""
        raise InputError(
            f"{name} has {lack}: the nearest one {widest}. Correct the matrix, or {whole}give transitions over one "
            f"period of the projection, with period = {1 / scenario.periods_per_year:.12g}."
        )
    inputs.other_reading.append(f"{name}: it has no exact root, and the nearest is off by at most {gaps.max():.2g}.")
    if gaps.max() > _NOTABLE_GAP:
        inputs.notices.append(f"{name} has {lack}. The nearest one is used, which {widest}.")
    held = np.unique(marginals.states[marginals.rated])[::-1]
    if len(apart := held[gaps[held, DEFAULT] > _NOTABLE_PD_SHARE * matrix[held, DEFAULT] + 1e-12]):
        pds = [f"{ratings[at]} {root.whole[at, DEFAULT]:.2g} for {matrix[at, DEFAULT]:.2g}" for at in apart]
        inputs.notices.append(
            f"{name}: a firm that is downgraded can default in a later period, so some PDs over the matrix's own term "
            f"differ from those that it gives: {listed(pds)}. To avoid that, give transitions for one period."
        )
    return root.matrix
