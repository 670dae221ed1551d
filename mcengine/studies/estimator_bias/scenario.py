"""The keys of the study."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from mcengine.errors import InputError
from mcengine.estimators.sample import VALID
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
from mcengine.studies.estimator_bias.rows import check_rows, in_every_row, row_name, with_numbers

MAX_STEPS = 1_000_000
MAX_REPLICATIONS = 10**9
MAX_SERIES = 50_000
"""Cells times estimators. The summary holds a histogram and the paired differences of each."""

Money = Annotated[float, Field(ge=0, le=1e60)]
Years = Annotated[float, Field(gt=0, le=VALID["maturity"][1])]
Rate = Annotated[float, Field(ge=-1, le=1)]
Deviation = Annotated[NonNegative, Field(le=5)]
Frequency = Annotated[Count, Field(le=10**9)]
Assets = Annotated[Positive, Field(le=1e60)]


def _ends(values: list[float]) -> list[float]:
    if len(values) != 2 or values[0] >= values[1]:
        raise ValueError("it must be a range [low, high], with low below high")
    return values


Range = Annotated[list[Annotated[Positive, Field(le=5)]], AfterValidator(_ends)]


class Firm(Section):
    asset: Sweep[Assets] | None = Field(None, description="Asset value on the first day.")
    final_asset: Sweep[Assets] | None = Field(None, description="In its place: the asset value on the last day.")
    debt: Sweep[Money] | None = Field(None, description="Face value of the debt on the first day.")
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


class Population(Section):
    leverage: Range | None = Field(None, description="[low, high] of the debt over firm.asset, in place of firm.debt.")
    volatility: Range | None = Field(None, description="[low, high] of the volatility, in place of each model's.")


class Assumptions(Section):
    maturity: Years | None = Field(None, description="Years that the estimator takes the debt to have left every day.")
    debt_scale: Annotated[Positive, Field(le=100)] | None = Field(
        None, description="The multiple of the reported debt that it takes for the default point."
    )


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
    errors: Listed[Literal["spread", "debt_value", "distance_to_default"]] | None = Field(
        None, description="Further results of a fit whose errors are measured."
    )
    population: Population | None = Field(None, description="What is drawn anew for each replication.")
    assumptions: dict[str, Assumptions] | None = Field(None, description="By estimator, what it wrongly assumes.")
    rows: Any = Field(None, description="The design as a list of tables, whose numbers replace the scenario's.")


SECTIONS = {
    key: [name for name in section.model_fields if name not in ("debt_changes", "survivors_only", "payout_known")]
    for key, section in (("firm", Firm), ("sample", Sampling))
}
"""The numbers that a row can set."""


def read_scenario(values: Mapping[str, Any]) -> Scenario:
    """Where all rows give a number, the first row's stands in."""
    if values.get("rows") is None:
        return _checked(values)
    check_rows(values, SECTIONS)
    try:
        return _checked(with_numbers(values, in_every_row(values["rows"]), SECTIONS))
    except InputError as error:
        if any(re.search(rf"\b(firm|sample)\.{name}\b", str(error)) for name in in_every_row(values["rows"])):
            raise InputError(f"{row_name(0, values['rows'][0])}: {error}") from None
        raise


def _checked(values: Mapping[str, Any]) -> Scenario:
    scenario = parse(Scenario, dict(values))
    firm, leverage = scenario.firm, scenario.population and scenario.population.leverage
    for name, other in (("asset", firm.final_asset), ("debt", leverage)):
        if getattr(firm, name) is None and other is None:
            raise InputError(f"firm.{name} is missing, and has no default. Add it to the scenario.")
    if firm.asset is not None and firm.final_asset is not None:
        raise InputError(
            "firm.asset and firm.final_asset are both given. Keep asset for samples that start at a value, or "
            "final_asset for samples that end at one."
        )
    if firm.debt is not None and leverage:
        raise InputError("firm.debt and population.leverage are both given, and each sets the debt. Keep one.")
    if scenario.population and not (leverage or scenario.population.volatility):
        raise InputError("population draws nothing. Give it a range, such as leverage = [0.2, 0.7].")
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


def steps_of(values: Mapping[str, Any]) -> int:
    """The whole steps that fit in the sample's years."""
    return math.floor(values["years"] * values["steps_per_year"] * (1 + 1e-12))


def debt_moves(values: Mapping[str, Any]) -> bool:
    owes = np.any(values["debt"]) or values["other_liabilities"]
    return bool(owes and (values["debt_growth"] or values["debt_volatility"]))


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
