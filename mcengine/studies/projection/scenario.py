"""The keys of a projection: those of a portfolio, and these."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mcengine.settings.schema import Count, Listed, Probability
from mcengine.studies.portfolio import scenario as portfolio
from mcengine.studies.projection.macro.keys import Macro

MAX_PERIODS = 1200

FactorPath = Annotated[list[Annotated[float, Field(ge=-40, le=40)]], Field(min_length=1, max_length=MAX_PERIODS)]


class Stress(portfolio.Stress):
    factor_path: dict[str, FactorPath] = Field(
        {}, description="The first values of factors, one a period, in standard deviations. Later ones are random."
    )
    macro: Any = Field(None, description="A table of the economy's path, as a supervisor publishes it.")
    weight: Probability | None = Field(None, description="Its share of the weighted credit loss.")


class Scenario(portfolio.Scenario):
    study: Literal["projection"] = Field(description="The kind of study.")  # type: ignore[assignment]
    periods: Annotated[Count, Field(le=MAX_PERIODS)] = Field(description="How many periods are projected.")
    periods_per_year: Annotated[Count, Field(le=52)] = Field(4, description="4 for quarters, 12 for months.")
    persistence: Annotated[float, Field(gt=-1, lt=1)] | None = Field(
        None, description="The correlation of each factor with its value in the period before."
    )
    quantiles: Listed[portfolio.Level] = Field(
        [0.05, 0.25, 0.5, 0.75, 0.95], description="Of the loss and of the default rate, for fan charts."
    )
    amortisation: Literal["bullet", "linear", "annuity"] | None = Field(
        None, description="How the loans are repaid that do not say so themselves."
    )
    schedule: Any = Field(None, description="A table of the future balances of loans.")
    coupons_per_year: Annotated[Count, Field(le=52)] | None = Field(  # type: ignore[assignment]
        None, description="How often loans pay; by default, once a period."
    )
    discount_rate: Annotated[float, Field(gt=-0.5, le=1)] | None = Field(
        None, description="Discounts credit losses, in place of each loan's coupon."
    )
    macro: Macro | None = Field(None, description="The history that ties credit to the economy.")
    stresses: dict[str, Stress] = Field({}, description="One table for each stress.")  # type: ignore[assignment]
