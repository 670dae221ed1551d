"""The firms whose assets walk, under one stress."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.structural.passage import BrownianFirms
from mcengine.portfolio.losses.structural.preparation import asset_paths
from mcengine.portfolio.periods.cycle import Cycle, Steering, fixed_steering
from mcengine.portfolio.periods.walkers import Walkers
from mcengine.studies.projection.outlook import AssetOutlook, Outlook
from mcengine.studies.projection.scenario import Scenario


def make_walkers(
    scenario: Scenario,
    groups: list[FirmGroup],
    dependence: Dependence,
    outlook: Outlook,
    model_pds: Callable[[np.ndarray, int], np.ndarray],
) -> Walkers:
    ahead, per_year = outlook.assets, scenario.periods_per_year
    if ahead is None:
        steering, scale = fixed_steering(dependence, 0.0, outlook.fixed), np.zeros(0)
    else:
        # What the drivers explain becomes a factor, which moves within each of their periods but ends where it began.
        dependence = dependence.with_factor_for(np.where(np.isnan(ahead.intercept), 0.0, 1 - ahead.unexplained))
        last = sparse.csr_array(np.eye(1, len(dependence.offset), len(dependence.offset) - 1))
        steering, scale = [Steering(0 * dependence.offset, last, 0.0)] * ahead.drivers.shape[1], ahead.volatility_scale
    horizons, no_jumps = np.array([scenario.periods / per_year]), np.zeros(len(dependence.noise))
    assets = asset_paths(dependence, groups, no_jumps, None, horizons, horizons[None], scenario.steps_per_year).brownian
    if ahead is not None:
        assets = _linked(assets, ahead, per_year)
    has_formula = np.zeros(len(dependence.noise), bool)
    for group in groups:
        has_formula[group.index] = group.model.has_closed_form(group.rule)
    cycle, has_formula = Cycle(dependence, 0.0, steering), has_formula[assets.table["index"]]
    return Walkers(assets, cycle, scale, per_year, scenario.steps_per_year, model_pds, has_formula)


def _linked(assets: BrownianFirms, ahead: AssetOutlook, per_year: int) -> BrownianFirms:
    """With the drivers' returns for as long as they last, and then each firm's own drift."""
    firms, jumps, own = assets.table["index"], assets.jumps, assets.drift[:, 0]
    mean_jump = jumps["mean"] + (1 - jumps["down"]) * jumps["up_mean"] - jumps["down"] * jumps["down_mean"]
    is_linked = ~np.isnan(ahead.intercept[firms])
    intercept = np.where(is_linked, per_year * ahead.intercept[firms] - jumps["rate"] * mean_jump, own)
    drift = np.column_stack([own, intercept, np.where(is_linked[:, None], per_year * ahead.slopes[firms], 0)])
    is_after = np.arange(ahead.drivers.shape[1] + 1) == ahead.drivers.shape[1]
    return assets.with_drift(drift, np.vstack([is_after, ~is_after, np.pad(ahead.drivers, ((0, 0), (0, 1)))]))
