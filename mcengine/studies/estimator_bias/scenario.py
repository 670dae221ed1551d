"""The keys of the study, and the checked grid of firms to simulate."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mcengine.errors import InputError
from mcengine.estimators.sample import VALID
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.models.pricing import PricingModel
from mcengine.models.process import asset_process
from mcengine.settings.schema import (
    BlockScale,
    Count,
    KeepDraws,
    Listed,
    NonNegative,
    Positive,
    Probability,
    Section,
    Seed,
    Sweep,
    parse,
)
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.grid import Cell, Grid, ModelEntry, build_grid, read_models
from mcengine.studies.shared.user_code import custom_model

MAX_STEPS = 1_000_000
MAX_REPLICATIONS = 10**9
MAX_SERIES = 50_000
"""Cells times estimators. The summary holds a histogram and the paired differences of each."""

Money = Annotated[float, Field(ge=0, le=1e60)]
Years = Annotated[float, Field(gt=0, le=VALID["maturity"][1])]
Rate = Annotated[float, Field(ge=-1, le=1)]
Deviation = Annotated[NonNegative, Field(le=5)]
Frequency = Annotated[Count, Field(le=10**9)]


class Firm(Section):
    asset: Sweep[Annotated[Positive, Field(le=1e60)]] = Field(description="Asset value on the first day.")
    debt: Sweep[Money] = Field(description="Face value of the debt on the first day.")
    rate: Sweep[Rate] = Field(description="Riskless rate, continuously compounded.")
    initial_maturity: Sweep[Years] | None = Field(None, description="Years that the debt has left; it runs down.")
    maturity: Sweep[Years] | None = Field(None, description="Years left on every day. 1 if neither is given.")
    horizon: Sweep[Years] = Field(1.0, description="Years that the PD covers, from the last day.")
    barrier: Sweep[Money] | None = Field(None, description="Asset level whose touch ends the firm and its equity.")
    debt_growth: Sweep[Rate] = Field(0.0, description="Expected growth of the debt a year.")
    debt_volatility: Sweep[Deviation] = Field(0.0, description="Volatility of the debt, independent of the assets.")
    debt_changes: Literal["financing"] | None = Field(
        None, description="The firm borrows and repays on report dates, and its assets move by the proceeds."
    )
    other_liabilities: Sweep[Money] | None = Field(None, description="Liabilities beside the debt on the first day.")
    other_liabilities_share: Sweep[Probability] | None = Field(None, description="Their share in the default point.")


class Sampling(Section):
    years: Sweep[Years] = Field(1.0, description="Length of each sample.")
    steps_per_year: Sweep[Frequency] = Field(252, description="Observations a year.")
    trading_noise: Sweep[Deviation] = Field(0.0, description="Standard deviation of the noise in log equity.")
    debt_reports_per_year: Sweep[Frequency] | None = Field(None, description="How often debt is seen; else always.")
    survivors_only: bool = Field(False, description="Leave out the firms that default within the sample.")
    payout_known: bool | None = Field(None, description="Give estimators the truth's payout; else they assume none.")


class Scenario(Section):
    study: Literal["estimator_bias"] = Field(description="The kind of study.")
    seed: Seed = Field(0, description="Seed of all random numbers.")
    block_scale: BlockScale = 1
    keep_draws: KeepDraws = True
    replications: Annotated[Count, Field(le=MAX_REPLICATIONS)] = Field(description="Simulated samples for each cell.")
    estimators: Any = Field(description="The estimators to compare.")
    estimators_for: dict[str, Listed[str]] | None = Field(
        None, description="By model, the only estimators that fit it."
    )
    default: Literal["maturity", "first_passage"] = Field("maturity", description="The default rule of the PD.")
    firm: Firm = Field(description="The simulated firm.")
    sample: Sampling = Field(Sampling.model_validate({}), description="What is observed of it.")
    models: Any = Field(description="The true processes, by label.")


def read_scenario(values: Mapping[str, Any]) -> Scenario:
    scenario = parse(Scenario, dict(values))
    firm = scenario.firm
    if firm.maturity is not None and firm.initial_maturity is not None:
        raise InputError(
            "firm.maturity and firm.initial_maturity are both given. Keep initial_maturity for debt that runs down, "
            "or maturity for debt that rolls over."
        )
    if (firm.other_liabilities is None) != (firm.other_liabilities_share is None):
        raise InputError(
            "firm.other_liabilities and firm.other_liabilities_share go together. Give both: the amount, and the share "
            "of it, from 0 to 1, that joins the debt in the default point."
        )
    if firm.maturity is None and firm.initial_maturity is None:
        return scenario.model_copy(update={"firm": firm.model_copy(update={"maturity": 1.0})})
    return scenario


def read_grid(scenario: Scenario, context: Context, estimators: int = 1) -> tuple[dict[str, ModelEntry], Grid]:
    models = read_models(scenario.models, partial(custom_model, context=context))
    grid = build_grid(models, {"firm": dict(scenario.firm), "sample": dict(scenario.sample)}, MAX_SERIES // estimators)
    for cell in grid.cells:
        _check_model(cell, scenario.default)
        _check_sample(cell.values)
    return models, grid


def steps_of(values: Mapping[str, Any]) -> int:
    """The whole steps that fit in the sample's years."""
    return math.floor(values["years"] * values["steps_per_year"] * (1 + 1e-12))


def debt_moves(values: Mapping[str, Any]) -> bool:
    return bool(
        (values["debt"] or values["other_liabilities"]) and (values["debt_growth"] or values["debt_volatility"])
    )


def last_reports(values: Mapping[str, Any]) -> np.ndarray:
    """For each day, the day of the latest report: the first of its reporting period."""
    days = np.arange(steps_of(values) + 1)
    if values["debt_reports_per_year"] is None:
        return days
    period = days * values["debt_reports_per_year"] // values["steps_per_year"]
    return np.searchsorted(period, period)


def report_days(values: Mapping[str, Any]) -> np.ndarray:
    """Those after the first day."""
    return np.unique(last_reports(values))[1:]


def borrowing_days(values: Mapping[str, Any]) -> np.ndarray:
    return report_days(values) if values["debt_changes"] and debt_moves(values) else np.empty(0, int)


def _check_model(cell: Cell, default: str) -> None:
    model, key, barrier = cell.model, f"models.{cell.label}", cell.values["barrier"]
    if isinstance(model, CustomProcess):
        if not callable(getattr(model.code, "equity", None)):
            raise InputError(f"{key} cannot price equity. Give it a method equity(asset, debt, horizon, rate).")
    elif not isinstance(model, PricingModel):
        raise InputError(
            f"{key} is a {model._kind} model, which gives no price of equity, so estimators would have nothing to "
            "fit. Use gbm, cev, kou or merton_jump."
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
        raise InputError(
            f"firm.barrier = {values['barrier']:g} must be below firm.asset = {values['asset']:g}, or the firm has "
            "ended before the sample starts."
        )
