"""A cell's simulated firms: the truth, and what an estimator sees of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import SHARE
from mcengine.estimators.sample import Sample
from mcengine.kernels.random_fill import normals, uniforms
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.models.process import Histories, asset_histories
from mcengine.studies.estimator_bias.pricing import price_equity
from mcengine.studies.estimator_bias.scenario import borrowing_days, last_reports, steps_of
from mcengine.studies.estimator_bias.truths import leland_toft
from mcengine.studies.estimator_bias.truths.borrowing import financed, further_seed
from mcengine.studies.estimator_bias.truths.ending import ending_at
from mcengine.studies.estimator_bias.truths.population import by_volatility, drawn, has_own_volatilities
from mcengine.studies.shared.grid import Cell


@dataclass(frozen=True)
class Firms:
    """Arrays over (replication, day). Debt that is the same in every replication has one row."""

    cell: Cell
    """In a population, its debt and volatility are columns over the replications."""
    true_asset: ndarray
    true_debt: ndarray
    true_equity: ndarray
    equity: ndarray
    debt: ndarray
    maturity: ndarray
    """Over days."""
    survived: ndarray
    """Over replications."""
    true_default_point: ndarray
    opening: ndarray
    """The assets with which the step after each day starts. They differ from the day's own by any proceeds."""
    balance_sheet: Mapping[str, ndarray]
    """`other_liabilities` and `total_assets` as last reported, if the firm has the former."""
    true_state: ndarray | None = None
    """What else the truth's prices depend on, such as Heston's variance."""

    def sample(self) -> Sample:
        values = self.cell.values
        optional: dict[str, Any] = {**self.balance_sheet}
        if values["payout_known"]:
            optional["payout"] = true_payout(self.cell)
        return Sample(self.equity, self.debt, values["rate"], self.maturity, 1 / values["steps_per_year"], **optional)

    @property
    def last_model(self) -> Any:
        """The law from the last day on. What differs between the replications is a flat array."""
        model = self.cell.model
        if self.true_state is not None:
            model = model._at_state(self.true_state[:, -1])
        if isinstance(model, CustomProcess):
            return model
        return model._with(**{name: _flat(value) for name, value in model._numbers().items()})

    def true_pd(self, default: str) -> ndarray:
        """From the last day. NaN where the model has no closed form."""
        model, values, asset = self.last_model, self.cell.values, self.true_asset[:, -1]
        debt, barrier = np.ascontiguousarray(self.true_default_point[:, -1]), _flat(values["barrier"])
        if model._kind == leland_toft.KIND:
            model, debt, default = leland_toft.diffusion(model), barrier, "first_passage"
        if not model.has_closed_form(default):
            return np.full(len(asset), np.nan)
        ended = (asset == 0) | (~self.survived & (values["barrier"] is not None))
        usable = np.where(ended | np.isinf(asset), values["asset"], asset)
        pd = model.default_probability(usable, debt, values["horizon"], default, barrier=barrier)
        return np.select([ended, np.isinf(asset)], [1.0, 0.0], pd)


def _flat(value: Any) -> Any:
    return value.ravel() if isinstance(value, ndarray) else value


def true_parameter(cell: Cell, name: str) -> Any:
    """NaN if the truth has no parameter of this name. One that is drawn is an array over the replications."""
    if name in ("barrier", SHARE, "trading_noise"):
        value = cell.values[name]
    elif isinstance(cell.model, CustomProcess):
        value = cell.model.parameter(name)
    else:
        value = cell.model._numbers().get(name)
    return np.nan if value is None else _flat(value)


def true_payout(cell: Cell) -> float:
    return float(np.nan_to_num(true_parameter(cell, "payout")))


def times_of(values: Mapping[str, Any]) -> ndarray:
    return np.arange(steps_of(values) + 1) / values["steps_per_year"]


def path_key(cell: Cell) -> tuple[Any, ...]:
    """Cells with the same key have the same asset paths."""
    values = cell.values
    return id(cell.model), values["asset"], values["final_asset"], values["steps_per_year"], steps_of(values)


def simulate_assets(cell: Cell, seed: int, which: range) -> Histories:
    model, asset, times = drawn(cell, seed, which).model, cell.values["asset"], times_of(cell.values)
    if model._kind == leland_toft.KIND:
        model = leland_toft.diffusion(model)

    def forward(law: Any) -> Histories:
        if not has_own_volatilities(law):
            return asset_histories(law, asset, times, seed, which.start, which.stop)
        laws = (law._with(volatility=volatility) for volatility in law.volatility.ravel().tolist())
        each = [asset_histories(one, asset, times, seed, k, k + 1) for k, one in zip(which, laws, strict=True)]
        assets, states = zip(*each, strict=True)
        return Histories(np.vstack(assets), None if states[0] is None else np.vstack(states))

    return ending_at(model, asset, forward) if cell.values["final_asset"] else forward(model)


def simulate_firms(cell: Cell, seed: int, which: range, histories: Histories) -> Firms:
    """The replications `which`, given their `simulate_assets`."""
    cell, (asset, state) = drawn(cell, seed, which), histories
    if cell.model._kind == leland_toft.KIND and cell.values["population"]:
        cell = leland_toft.settled(cell)
    values, times = cell.values, times_of(cell.values)
    rolling = values["initial_maturity"] is None
    maturity = np.full(len(times), values["maturity"]) if rolling else values["initial_maturity"] - times
    debt = point = _liability(values, "debt", seed, which)
    other = None
    if values["other_liabilities"] is not None:
        other = _liability(values, "other_liabilities", further_seed(seed, 0), which)
        point = debt + values[SHARE] * other
    opening = asset[:, :-1]
    if (days := borrowing_days(values)).size:
        asset, opening = financed(cell, partial(_equity, cell), histories, point, maturity, days, seed, which)
    if values["barrier"] is None:
        equity = _equity(cell, asset, point, maturity, state)
        survived = np.asarray((asset > point).all(axis=1))
    else:
        alive = _untouched(cell, opening, asset[:, 1:], seed, which)
        equity = np.where(alive, _equity(cell, np.where(alive, asset, np.nan), point, maturity), 0)
        survived = alive[:, -1]
    seen_equity, seen_debt = _traded(values, equity, seed, which), _reported(values, debt)
    sheet = {} if other is None else _balance_sheet(values, seen_debt, _reported(values, other), asset, opening)
    return Firms(cell, asset, debt, equity, seen_equity, seen_debt, maturity, survived, point, opening, sheet, state)


def _equity(cell: Cell, asset: ndarray, debt: ndarray, maturity: ndarray, state: ndarray | None = None) -> ndarray:
    rate, barrier = cell.values["rate"], cell.values["barrier"]
    if state is not None:
        return price_equity(cell.model._at_state(state), asset, debt, maturity, rate)
    if barrier is None and has_own_volatilities(cell.model):
        equity, debt = np.empty(asset.shape), np.broadcast_to(debt, asset.shape)
        for model, rows in by_volatility(cell.model):
            equity[rows] = price_equity(model, asset[rows], debt[rows], maturity, rate)
        return equity
    if barrier is None:
        return price_equity(cell.model, asset, debt, maturity, rate)
    usable = np.where((asset > 0) & (asset < np.inf), asset, np.nan)
    if cell.model._kind == leland_toft.KIND:
        return leland_toft.equity(cell, usable)
    return cell.model.equity(usable, debt, maturity, rate, barrier=barrier)


def _liability(values: Mapping[str, Any], name: str, seed: int, which: range) -> ndarray:
    volatility, times = values["debt_volatility"], times_of(values)
    log_change = (values["debt_growth"] - volatility**2 / 2) * times[None, :]
    if volatility:
        shocks = normals(seed, Purpose.DEBT, which.start, which.stop, len(times) - 1).T
        walk = np.pad(np.cumsum(shocks, axis=1), ((0, 0), (1, 0)))
        log_change = np.add(log_change, volatility * np.sqrt(times[1]) * walk, order="C")
    owed = values[name] * np.exp(log_change)
    return _reported(values, owed) if values["debt_changes"] else owed


def _balance_sheet(
    values: Mapping[str, Any], debt: ndarray, other: ndarray, asset: ndarray, opening: ndarray
) -> dict[str, ndarray]:
    """Financing moves the book value in proportion to the assets, so that their ratio moves by the returns alone.

    That is Duan and Wang's model. Their fit ignores the book value's level, which is set to cover the liabilities.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.nan_to_num(opening / asset[:, :-1], nan=1.0)
    growth = np.pad(np.cumprod(factors, axis=1), ((0, 0), (1, 0)), constant_values=1.0)
    first = values["asset"] + (1 - values[SHARE]) * values["other_liabilities"]
    level = np.maximum(first, ((debt + other) / growth).max(axis=1, keepdims=True))
    return {"other_liabilities": other, "total_assets": level * growth}


def _untouched(cell: Cell, opening: ndarray, closing: ndarray, seed: int, which: range) -> ndarray:
    """Whether the assets have stayed above the barrier until each day, between the days too (Brownian bridge)."""
    variance = cell.model.volatility**2 / cell.values["steps_per_year"]
    chance = uniforms(seed, Purpose.BRIDGE, which.start, which.stop, closing.shape[1]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = (np.maximum(np.log(ends / cell.values["barrier"]), 0) for ends in (opening, closing))
        cleared = chance > np.exp(-2 * before * after / variance)
    return np.pad(np.logical_and.accumulate(cleared, axis=1), ((0, 0), (1, 0)), constant_values=True)


def _traded(values: Mapping[str, Any], equity: ndarray, seed: int, which: range) -> ndarray:
    """Duan and Fulop (2009): each day's log price is off by an independent normal."""
    if not values["trading_noise"]:
        return equity
    shocks = normals(seed, Purpose.TRADING_NOISE, which.start, which.stop, equity.shape[1])
    return equity * np.exp(values["trading_noise"] * shocks).T


def _reported(values: Mapping[str, Any], debt: ndarray) -> ndarray:
    """Debt is seen on the first day of each reporting period, and that figure stands until the next."""
    return debt if values["debt_reports_per_year"] is None else debt[:, last_reports(values)]
