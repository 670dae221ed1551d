"""Assets that move by the proceeds when a firm borrows or repays.

Debt is raised and retired at its market value, so the proceeds are whatever leaves the equity as it was.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.models.assets.custom.model import ProcessRaised
from mcengine.models.process import Histories, asset_paths
from mcengine.studies.shared.grid import Cell

_TINY = np.finfo(float).tiny

Price = Callable[[ndarray, ndarray, ndarray, ndarray | None], ndarray]
"""Equity, from the assets and the debt over (replication, day), the maturity over days, and any state."""


class Financed(NamedTuple):
    """Over (replication, day)."""

    asset: ndarray
    opening: ndarray
    """The assets with which the step after each day starts, proceeds included. It lacks the last day."""


def further_seed(seed: int, number: int) -> int:
    """For one more independent set of the streams."""
    return int(np.random.SeedSequence(seed, spawn_key=(number,)).generate_state(1, np.uint64)[0])


def financed(
    cell: Cell, price: Price, paths: Histories, debt: ndarray, maturity: ndarray, days: ndarray, seed: int, which: range
) -> Financed:
    """The paths are those without financing, and the debt steps on `days`. Each deal closes the evening before."""
    asset, state = paths
    moved, debt = asset.copy(), np.broadcast_to(debt, asset.shape)
    deals = np.empty((len(asset), len(days)))
    for place, (day, stop) in enumerate(zip(days.tolist(), [*days[1:].tolist(), asset.shape[1]], strict=False)):
        eve = Histories(moved[:, day - 1], None if state is None else state[:, day - 1 : day])
        start = _with_proceeds(cell, price, eve, debt[:, day - 1], debt[:, day], maturity[day - 1 : day])
        deals[:, place], live = start, (start > 0) & (start < np.inf)
        moved[~live, day:stop] = start[~live, None]
        if cell.model._kind == "cev":  # its returns depend on the level, so each path starts anew
            times, own_seed = np.arange(stop - day + 1) / cell.values["steps_per_year"], further_seed(seed, day)
            for row in np.flatnonzero(live).tolist():
                path = asset_paths(cell.model, start[row], times, own_seed, which[row], which[row] + 1)
                moved[row, day:stop] = path[0, 1:]
        else:
            moved[live, day:stop] = asset[live, day:stop] * (start[live] / asset[live, day - 1])[:, None]
    opening = moved[:, :-1].copy()
    opening[:, days - 1] = deals
    return Financed(moved, opening)


def _with_proceeds(cell: Cell, price: Price, eve: Histories, old: ndarray, new: ndarray, maturity: ndarray) -> ndarray:
    """The assets at which equity is worth as much under the new debt. A firm with no equity left gets nothing."""
    from scipy.optimize.elementwise import find_root

    def log_equity(assets: ndarray, debt: ndarray, rows: ndarray) -> ndarray:
        state = None if eve.state is None else eve.state[rows.astype(int)]
        return np.log(np.maximum(price(assets[:, None], debt[:, None], maturity, state)[:, 0], _TINY))

    target, after = log_equity(eve.asset, old, np.arange(len(old))), eve.asset.copy()
    rows = np.flatnonzero((target > np.log(_TINY)) & (target < np.inf) & (new != old))
    if not rows.size:
        return after
    target, new = target[rows], new[rows]
    # Equity lies between the assets and the assets less all that ranks before it.
    senior = (new + (cell.values["barrier"] or 0.0)) * max(1.0, np.exp(-cell.values["rate"] * maturity[0]))
    root = find_root(
        lambda level, debt, wanted, rows: log_equity(np.exp(level), debt, rows) - wanted,
        (target - 1, np.log(np.exp(target) + senior) + 1),
        args=(new, target, rows),
        tolerances={"xatol": 1e-13},
    )
    if not root.success.all():
        raise ProcessRaised("No assets give the same equity after borrowing. equity must rise with the assets.")
    after[rows] = np.exp(root.x)
    return after
