"""The checked grid of firms to simulate."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.models.pricing import PricingModel
from mcengine.models.process import asset_process
from mcengine.settings.schema import resolved
from mcengine.studies.estimator_bias.rows import joined, row_labels, row_name, with_numbers
from mcengine.studies.estimator_bias.scenario import (
    MAX_SERIES,
    MAX_STEPS,
    SECTIONS,
    Scenario,
    debt_moves,
    read_scenario,
    steps_of,
)
from mcengine.studies.estimator_bias.truths import leland_toft
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.grid import Cell, Grid, ModelEntry, build_grid, read_models
from mcengine.studies.shared.user_code import custom_model


def read_grid(scenario: Scenario, context: Context, estimators: int = 1) -> tuple[dict[str, ModelEntry], Grid]:
    most = MAX_SERIES // estimators
    if scenario.rows is None:
        models = _models(scenario, context)
        return models, _grid(scenario, models, most)
    values = dict(scenario) | {key: resolved(getattr(scenario, key)) for key in SECTIONS} | {"rows": None}
    grids = []
    for place, row in enumerate(scenario.rows):
        try:
            if "volatility" in row and scenario.population and scenario.population.volatility:
                raise InputError("volatility is also drawn by population.volatility. Keep one of the two.")
            own = read_scenario(with_numbers(values, row, SECTIONS))
            grids.append(_grid(own, _models(own, context), most))
        except InputError as error:
            raise InputError(f"{row_name(place, row)}: {error}") from None
        if (count := grids[0].index.size * len(scenario.rows)) > most:
            raise InputError(f"The rows make {count:,} cells, and the limit here is {most:,}. Split the scenario.")
    return _models(scenario, context), joined(grids, row_labels(scenario.rows))


def _models(scenario: Scenario, context: Context) -> dict[str, ModelEntry]:
    tables, population = scenario.models, scenario.population
    if population and population.volatility:  # the checks are made at the riskiest firm
        tables = with_numbers({"models": tables}, {"volatility": population.volatility[1]}, {})["models"]
    return read_models(tables, partial(custom_model, context=context))


def _grid(scenario: Scenario, models: dict[str, ModelEntry], most: int) -> Grid:
    grid = build_grid(models, {"firm": dict(scenario.firm), "sample": dict(scenario.sample)}, most)
    return dataclasses.replace(grid, cells=[_completed(cell, scenario) for cell in grid.cells])


def _completed(cell: Cell, scenario: Scenario) -> Cell:
    """`asset` is the value that is given, on whichever day."""
    population, asset = scenario.population, cell.values["asset"] or cell.values["final_asset"]
    values = {**cell.values, "asset": asset, "population": population}
    if population and population.leverage:
        values["debt"] = asset * population.leverage[1]
    cell = Cell(cell.label, cell.model._for_firm(asset) if values["final_asset"] else cell.model, values, cell.swept)
    _check_sample(values)
    _check_design(cell)
    if cell.model._kind != leland_toft.KIND:
        _check_model(cell, scenario.default)
        return cell
    ends = population.volatility if population else None
    for volatility in np.linspace(ends[0], ends[1], 5).tolist() if ends else ():
        _leland_toft_firm(dataclasses.replace(cell, model=cell.model._with(volatility=volatility)))
    firm = _leland_toft_firm(cell)
    return cell if population else firm


def _check_design(cell: Cell) -> None:
    values, key, is_own = cell.values, f"models.{cell.label}", isinstance(cell.model, CustomProcess)
    draws_volatility = values["population"] and values["population"].volatility
    for name, is_set in (("firm.final_asset", values["final_asset"]), ("population.volatility", draws_volatility)):
        if is_set and is_own:
            raise InputError(f"{name} needs one of mcengine's models, and {key} is your own process. Remove either.")
        if is_set and values["debt_changes"]:
            raise InputError(f"{name} cannot be combined with firm.debt_changes. Remove either.")
    model = cell.model
    is_certain = model._kind == "heston" and model.reversion and not model.volatility_of_variance
    if values["final_asset"] and is_certain and (draws_volatility or model.volatility != model.long_run_volatility):
        raise InputError(
            f"{key}.volatility_of_variance = 0 leaves the variance at its long-run level, so under firm.final_asset it "
            "cannot end at another volatility. Raise it, or use gbm."
        )


def _leland_toft_firm(cell: Cell) -> Cell:
    values, key = cell.values, f"models.{cell.label}"
    if debt_moves(values) or values["other_liabilities"] is not None or values["barrier"] is not None:
        raise InputError(
            f"{key} is a leland_toft model, whose debt is constant and whose shareholders choose the barrier. Leave "
            "out firm.barrier, debt_growth, debt_volatility and other_liabilities."
        )
    asset_process(leland_toft.diffusion(cell.model), values["asset"]).check(values["years"])
    try:
        firm = leland_toft.settled(cell)
    except InputError as error:
        raise InputError(f"{key} at volatility {cell.model.volatility:g}: {error}") from None
    if not firm.values["barrier"] < values["asset"]:
        raise InputError(
            f"{key} defaults at assets of {firm.values['barrier']:g}, and the firm has {values['asset']:g}. "
            "Lower the debt or the coupon."
        )
    return firm


def _check_model(cell: Cell, default: str) -> None:
    model, key, barrier = cell.model, f"models.{cell.label}", cell.values["barrier"]
    if isinstance(model, CustomProcess):
        if not callable(getattr(model.code, "equity", None)):
            raise InputError(f"{key} cannot price equity. Give it a method equity(asset, debt, horizon, rate).")
    elif not isinstance(model, PricingModel):
        raise InputError(
            f"{key} is a {model._kind} model, which gives no price of equity, so estimators would have nothing to "
            "fit. Use gbm, cev, kou, merton_jump, heston or leland_toft."
        )
    elif not model.has_closed_form(default):
        raise InputError(f'default = "{default}" has no closed form under {key}, so no true PD. Use "maturity".')
    if barrier is not None and model._kind != "gbm":
        raise InputError(f"firm.barrier needs a gbm model, which prices equity under a barrier; {key} is not one.")
    process, years = asset_process(model, cell.values["asset"]), cell.values["years"]
    process.check(years)
    if process.events(years) > MAX_STEPS:
        raise InputError(
            f"{key} makes about {process.events(years):,.0f} jumps in sample.years = {years:g}, and the limit is "
            f"{MAX_STEPS:,}. Lower its jump_rate, or shorten the sample."
        )


def _check_sample(values: Mapping[str, Any]) -> None:
    steps, years, frequency = steps_of(values), values["years"], values["steps_per_year"]
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(
            f"sample.years = {years:g} with sample.steps_per_year = {frequency:,} makes {steps:,} steps. "
            f"A sample has 1 to {MAX_STEPS:,}: change either."
        )
    if values["initial_maturity"] is not None and values["initial_maturity"] <= steps / frequency:
        raise InputError(
            f"firm.initial_maturity = {values['initial_maturity']:g} must exceed sample.years = {years:g}, or the debt "
            "falls due within the sample. Raise it, or give firm.maturity in its place for debt that rolls over."
        )
    if values["barrier"] is not None and values["barrier"] >= values["asset"]:
        name, end = ("final_asset", "ends") if values["final_asset"] else ("asset", "starts")
        raise InputError(
            f"firm.barrier = {values['barrier']:g} must be below firm.{name} = {values['asset']:g}, or the firm has "
            f"ended before the sample {end}."
        )
