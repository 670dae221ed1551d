"""The keys of a default-probability scenario."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mcengine.settings.schema import (
    BlockScale,
    Count,
    KeepDraws,
    Listed,
    NonNegative,
    Positive,
    Section,
    Seed,
    Sweep,
    Whole,
)

MAX_PATHS = 10**13

Rule = Literal["maturity", "first_passage", "monitored", "native"]
Sampling = Literal["plain", "antithetic", "sobol", "importance"]


class Firm(Section):
    asset: Sweep[Positive] | None = Field(default=None, description="Today's value of the assets.")
    debt: Sweep[NonNegative] | None = Field(default=None, description="Face value of the debt, due at the horizon.")
    horizon: Sweep[Positive] = Field(default=1.0, description="Years ahead. A list gives the term structure.")
    barrier: Sweep[NonNegative] | None = Field(
        default=None, description="Today's default barrier; the debt if left out."
    )
    barrier_growth: Sweep[float] = Field(
        default=0.0, description="The barrier at time t is barrier * exp(barrier_growth * t)."
    )
    rate: Sweep[float] | None = Field(
        default=None, description="Risk-free rate. If given, credit spreads are simulated too."
    )


class Scenario(Section):
    study: Literal["default_probability"] = Field(description="The kind of study.")
    seed: Seed = Field(default=0, description="Selects the random numbers.")
    block_scale: BlockScale = 1
    keep_draws: KeepDraws = True
    paths: Annotated[Count, Field(le=MAX_PATHS)] = Field(
        default=100_000, description="Paths for each cell, or their most."
    )
    default: Listed[Rule] | None = Field(default=None, description="Default rules; each model's usual one if left out.")
    steps_per_year: Count = Field(default=252, description="Dates a year on the time grid.")
    sampling: Sampling = Field(default="plain", description="How paths are drawn.")
    target_relative_error: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        default=None, description="Stop a cell once its standard error is at most this share of its PD."
    )
    keep_paths: Annotated[Whole, Field(ge=0)] = Field(default=0, description="How many of the first paths to store.")
    firm: Firm = Field(default=Firm(), description="The firm.")
    models: dict[str, Any] = Field(description="One table for each model.")
