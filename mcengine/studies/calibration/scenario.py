"""The keys of a calibration scenario."""

from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field

from mcengine.settings.schema import BlockScale, Count, KeepDraws, Listed, Positive, Section, Seed, Whole
from mcengine.studies.shared.dates import Date

MOST_RESAMPLES = 100_000


def _as_list(value: Any) -> Any:
    return value.tolist() if isinstance(value, pd.Index | pd.Series) else value


def _as_names(value: Any) -> Any:
    """One name stands for a list of one, and a name that is given twice counts once."""
    value = [value] if isinstance(value, str) else _as_list(value)
    is_names = isinstance(value, list) and all(isinstance(name, str) for name in value)
    return list(dict.fromkeys(value)) if is_names else value


AS_NAMES = BeforeValidator(_as_names)
Share = Annotated[float, Field(ge=0, le=10)]
Resamples = Annotated[Whole, Field(ge=0, le=MOST_RESAMPLES)]


class Scenario(Section):
    study: Literal["calibration"] = Field(description="The kind of study.")
    estimators: Any = Field(None, description="Names, tables or functions. Use mle_adjusted for real firms.")
    equity: Any = Field(description="The table of market values or prices.")
    debt: Any = Field(None, description="The table of balance sheets, or a number. By default the equity table.")
    rate: Any = Field(None, description="The table of riskless rates, or a number. By default the equity table.")
    shares: Any = Field(None, description="A table of share counts, or a number. The equity table then holds prices.")
    book_equity: Any = Field(None, description="A table to subtract from `debt`, which then holds total assets.")
    maturity: Any = Field(None, description="The debt's years left: a number or a table. By default a column, or 1.")
    drift: float | str | None = Field(
        None, description='For the PD where none is estimated, such as "rate + 0.04". By default a column, or the rate.'
    )
    payout: Any = Field(None, description="The share of the assets paid out a year: a number or a table. By default 0.")
    snapshot: bool | None = Field(None, description="Fit each row from its equity volatility. By default if possible.")

    default_point: Literal["total", "short_long"] | None = Field(
        None, description="Which debt makes the default point."
    )
    liabilities_share: Share | None = Field(None, description="The share of total liabilities in it. By default 1.")
    long_term_share: Share | None = Field(None, description="The share of long-term debt in it. By default 0.5.")
    reporting_lag: Annotated[Whole, Field(ge=0, le=3660)] = Field(0, description="Days until a balance sheet is known.")
    interpolation: Literal["none", "linear"] = Field("none", description="Between balance sheets. Linear looks ahead.")

    debt_changes: Literal["returns", "financing"] | None = Field(
        None, description="Whether a change of debt is a return on the assets. By default each estimator's own way."
    )
    fixed: dict[str, Any] | None = Field(None, description="Parameters to hold: at a value, or by firm.")
    pool: Any = Field(None, description="Firms that share a parameter: true, a column's name, a table or a mapping.")

    window: Annotated[Whole, Field(ge=2, le=10**6)] | None = Field(None, description="Returns in a window.")
    min_window: Annotated[Whole, Field(ge=2)] | None = Field(
        None, description="The fewest returns. By default `window`."
    )
    every: Literal["day", "week", "month", "quarter", "year"] | None = Field(None, description="How often to fit.")
    dates: Annotated[Listed[Date] | None, BeforeValidator(_as_list)] = Field(
        None, description="The dates to fit, in place of `every`."
    )
    periods_per_year: Annotated[float, Field(gt=0, le=1e6)] | None = Field(
        None, description="Makes each row one period."
    )
    suspended_after: Count | None = Field(None, description="A value repeated this often means suspended trading.")

    horizon: Annotated[Positive, Field(le=1000)] = Field(1.0, description="The years that the PD covers.")
    default: str = Field("maturity", description='The default rule: "maturity" or "first_passage".')

    defaults: Any = Field(None, description="The table of real defaults (firm, date) to score the PDs against.")
    observed_until: Date | None = Field(None, description="The last day that `defaults` covers.")
    covariates: Annotated[list[Literal["past_return", "leverage"]] | None, AS_NAMES] = Field(
        None, description="What the empirical map takes beside the distance to default. By default both."
    )
    resamples: Resamples = Field(1000, description="Resamples of the firms, for the scores' intervals.")
    matched_samples: Resamples = Field(100, description="Repeats of Katz's matched sampling.")
    seed: Seed = Field(0, description="Seeds the scores' resamples, a bootstrap, and a function that draws.")
    block_scale: BlockScale = 1
    keep_draws: KeepDraws = True

    def changed(self, *keys: str) -> list[str]:
        """Those of these keys that do not have their default."""
        given = [key for key in keys if getattr(self, key) is not None]
        usual = {key: type(self).model_fields[key].default for key in given}
        return [key for key in given if usual[key] is None or getattr(self, key) != usual[key]]
