"""Firms whose leverage and volatility are drawn anew for each replication."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.kernels.random_fill import uniforms
from mcengine.kernels.random_purposes import Purpose
from mcengine.studies.shared.grid import Cell

VOLATILITIES = 64
"""Firms of one volatility share their interpolated prices, which are a hundred times as fast as the closed forms."""


def drawn(cell: Cell, seed: int, which: range) -> Cell:
    """The cell with a column, over the replications, in place of its debt and its model's volatility."""
    population, model, values = cell.values["population"], cell.model, cell.values
    if population is None:
        return cell
    for_leverage, for_volatility = uniforms(seed, Purpose.POPULATION, which.start, which.stop, 2)[..., None]
    if population.leverage:
        values = {**values, "debt": values["asset"] * _between(population.leverage, for_leverage)}
    if population.volatility:
        midpoints = (np.floor(for_volatility * VOLATILITIES) + 0.5) / VOLATILITIES
        model = model._with(volatility=_between(population.volatility, midpoints))
    return dataclasses.replace(cell, model=model, values=values)


def has_own_volatilities(model: Any) -> bool:
    return isinstance(getattr(model, "volatility", None), ndarray)


def by_volatility(model: Any) -> Iterator[tuple[Any, ndarray]]:
    """A drawn model as plain ones, each with its replications."""
    for volatility in np.unique(model.volatility).tolist():
        yield model._with(volatility=volatility), np.flatnonzero(model.volatility == volatility)


def _between(ends: list[float], share: ndarray) -> ndarray:
    return ends[0] + (ends[1] - ends[0]) * share
