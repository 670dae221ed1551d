"""A cell's simulated firms: the truth, and what an estimator sees of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.sample import Sample
from mcengine.kernels.random_fill import normals, uniforms
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.models.process import asset_paths
from mcengine.studies.estimator_bias.pricing import price_equity
from mcengine.studies.estimator_bias.scenario import steps_of
from mcengine.studies.shared.grid import Cell


@dataclass(frozen=True)
class Firms:
    """Arrays over (replication, day). Debt that is the same in every replication has one row."""

    cell: Cell
    true_asset: ndarray
    true_debt: ndarray
    true_equity: ndarray
    equity: ndarray
    debt: ndarray
    maturity: ndarray
    """Over days."""
    survived: ndarray
    """Over replications."""

    def sample(self) -> Sample:
        values = self.cell.values
        return Sample(self.equity, self.debt, values["rate"], self.maturity, 1 / values["steps_per_year"])

    def true_pd(self, default: str) -> ndarray:
        """From the last day. NaN where the model has no closed form."""
        model, values, asset = self.cell.model, self.cell.values, self.true_asset[:, -1]
        if not model.has_closed_form(default):
            return np.full(len(asset), np.nan)
        ended = (asset == 0) | (~self.survived & (values["barrier"] is not None))
        usable = np.where(ended | np.isinf(asset), values["asset"], asset)
        debt = np.ascontiguousarray(self.true_debt[:, -1])
        pd = model.default_probability(usable, debt, values["horizon"], default, barrier=values["barrier"])
        return np.select([ended, np.isinf(asset)], [1.0, 0.0], pd)


def true_parameter(cell: Cell, name: str) -> float:
    """NaN if the truth has no parameter of this name."""
    if name == "barrier":
        value = cell.values["barrier"]
    elif isinstance(cell.model, CustomProcess):
        value = cell.model.parameter(name)
    else:
        value = cell.model._numbers().get(name)
    return np.nan if value is None else value


def times_of(values: Mapping[str, Any]) -> ndarray:
    return np.arange(steps_of(values) + 1) / values["steps_per_year"]


def path_key(cell: Cell) -> tuple[Any, ...]:
    """Cells with the same key have the same asset paths."""
    return id(cell.model), cell.values["asset"], cell.values["steps_per_year"], steps_of(cell.values)


def simulate_assets(cell: Cell, seed: int, which: range) -> ndarray:
    return asset_paths(cell.model, cell.values["asset"], times_of(cell.values), seed, which.start, which.stop)


def simulate_firms(cell: Cell, seed: int, which: range, asset: ndarray) -> Firms:
    """The replications `which`, given their `simulate_assets`."""
    values, times = cell.values, times_of(cell.values)
    rolling = values["initial_maturity"] is None
    maturity = np.full(len(times), values["maturity"]) if rolling else values["initial_maturity"] - times
    debt = _debt(values, times, seed, which)
    if values["barrier"] is None:
        equity = price_equity(cell.model, asset, debt, maturity, values["rate"])
        survived = np.asarray((asset > debt).all(axis=1))
    else:
        alive = _untouched(cell, asset, seed, which)
        live_asset = np.where(alive & np.isfinite(asset), asset, np.nan)
        equity = np.where(
            alive, cell.model.equity(live_asset, debt, maturity, values["rate"], barrier=values["barrier"]), 0
        )
        survived = alive[:, -1]
    return Firms(
        cell, asset, debt, equity, _traded(values, equity, seed, which), _reported(values, debt), maturity, survived
    )


def _debt(values: Mapping[str, Any], times: ndarray, seed: int, which: range) -> ndarray:
    volatility = values["debt_volatility"]
    log_change = (values["debt_growth"] - volatility**2 / 2) * times[None, :]
    if volatility:
        shocks = normals(seed, Purpose.DEBT, which.start, which.stop, len(times) - 1).T
        walk = np.pad(np.cumsum(shocks, axis=1), ((0, 0), (1, 0)))
        log_change = np.add(log_change, volatility * np.sqrt(times[1]) * walk, order="C")
    return values["debt"] * np.exp(log_change)


def _untouched(cell: Cell, asset: ndarray, seed: int, which: range) -> ndarray:
    """Whether the assets have stayed above the barrier until each day, between the days too (Brownian bridge)."""
    variance = cell.model.volatility**2 / cell.values["steps_per_year"]
    chance = uniforms(seed, Purpose.BRIDGE, which.start, which.stop, asset.shape[1] - 1).T
    with np.errstate(divide="ignore", invalid="ignore"):
        above = np.maximum(np.log(asset / cell.values["barrier"]), 0)
        cleared = chance > np.exp(-2 * above[:, :-1] * above[:, 1:] / variance)
    return np.pad(np.logical_and.accumulate(cleared, axis=1), ((0, 0), (1, 0)), constant_values=True)


def _traded(values: Mapping[str, Any], equity: ndarray, seed: int, which: range) -> ndarray:
    """Duan and Fulop (2009): each day's log price is off by an independent normal."""
    if not values["trading_noise"]:
        return equity
    shocks = normals(seed, Purpose.TRADING_NOISE, which.start, which.stop, equity.shape[1])
    return equity * np.exp(values["trading_noise"] * shocks).T


def _reported(values: Mapping[str, Any], debt: ndarray) -> ndarray:
    """Debt is seen on the first day of each reporting period, and that figure stands until the next."""
    if values["debt_reports_per_year"] is None:
        return debt
    period = np.arange(debt.shape[1]) * values["debt_reports_per_year"] // values["steps_per_year"]
    return debt[:, np.searchsorted(period, period)]
