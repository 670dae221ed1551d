"""The keys of a portfolio scenario."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, WrapValidator

from mcengine.errors import InputError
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
    Whole,
    parse,
)
from mcengine.studies.shared.dates import Date

T = TypeVar("T")
S = TypeVar("S", bound="Scenario")

MAX_PATHS = 10**12
MAX_LEVELS = 20
MAX_TRANCHES = 50
_CALIBRATED_LGD = 0.45

Level = Annotated[float, Field(gt=0, lt=1)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
Horizon = Annotated[float, Field(gt=0, le=1000)]
Scale = Annotated[float, Field(ge=1e-6, le=1e6)]
Measure = Literal["shortfall", "value_at_risk", "expected_loss", "deviation"]
Severity = Annotated[float, Field(ge=0, le=20)]


def _or_by_loan(value: Any, validate: Any) -> Any:
    if isinstance(value, str) and not re.fullmatch(r"[-+\d.,\s%]*", value):
        return value
    if not isinstance(value, Mapping):
        return validate(value)
    is_nested = all(isinstance(inner, Mapping) for inner in value.values())
    tables = value if is_nested else {"": value}
    leaves = [leaf for table in tables.values() for leaf in table.items()]
    is_plain = all(
        isinstance(label, str | int) and not isinstance(size, list | Mapping | str) for label, size in leaves
    )
    if not (leaves and is_plain and all(tables.values())):
        raise ValueError(
            "a table gives each group one number, as in {energy = 3, rest = 1.5} or {region = {north = 2, rest = 1}}"
        )
    sizes = {str(name): {str(label): validate(size) for label, size in table.items()} for name, table in tables.items()}
    return sizes if is_nested else sizes[""]


def _as_replay(value: Any) -> Any:
    if not isinstance(value, list):
        return value if isinstance(value, Mapping) else {"end": value}
    if len(value) != 2:
        raise ValueError("it must be two dates, like [2007-06-30, 2008-12-31]")
    return {"start": value[0], "end": value[1]}


def _as_selection(value: Any) -> Any:
    """Bare names are firms."""
    if isinstance(value, Mapping | list) and not value:
        raise ValueError('it must name a firm, or the values of a column as in {loan_id = ["L7", "L9"]}')
    return value if isinstance(value, Mapping) else {"firm": value}


def _as_column(value: Any) -> Any:
    if not isinstance(value, str | bool):
        raise ValueError("it must be the name of a column, or true or false")
    return value


if TYPE_CHECKING:
    Size = Annotated[T | list[T] | str | dict[str, Any], ...]
else:
    Size = Annotated[Sweep[T], WrapValidator(_or_by_loan)]
    """Of a shock: a number, a list to sweep, the name of a column, or a table by group."""


class Replay(Section):
    start: Date | None = Field(None, description="By default, the date of the calibration.")
    end: Date = Field(description="A later date of the calibration.")
    store: Annotated[str, BeforeValidator(str)] | None = Field(None, description="Another calibration's store.")
    estimator: str | None = Field(None, description="Whose fits; by default the book's, or that store's first.")


class Stress(Section):
    factors: dict[str, Sweep[Annotated[float, Field(ge=-40, le=40)]]] = Field(
        {}, description="Factors to fix, in standard deviations. Correlated factors move with them."
    )
    common_scale: Sweep[Scale] | None = Field(
        None, description="Fixes the t copula's common scale, which multiplies every firm's latent variable."
    )
    pd_scale: Size[NonNegative] | None = Field(None, description="Multiplies PDs, up to 1.")
    lgd_scale: Size[NonNegative] | None = Field(None, description="Multiplies LGDs, up to 1.")
    correlation_scale: Size[NonNegative] | None = Field(
        None, description="Multiplies the share of each firm's variance that the factors explain, up to 1."
    )
    correlation_blend: Size[Probability] | None = Field(
        None, description="Moves every correlation this share of the way to 1."
    )
    asset_scale: Size[Scale] | None = Field(None, description="Multiplies the value of the assets.")
    equity_scale: Size[Scale] | None = Field(None, description="Multiplies equity; assets are implied again.")
    volatility_scale: Size[Scale] | None = Field(None, description="Multiplies the volatility of the assets.")
    debt_scale: Size[Scale] | None = Field(None, description="Multiplies debt and barrier; assets stay the same.")
    rate_shift: Size[Annotated[float, Field(ge=-0.5, le=0.5)]] | None = Field(
        None, description="Added to the rate, with equity held, and to the curves."
    )
    downgrade: Size[Annotated[Whole, Field(ge=-100, le=100)]] | None = Field(
        None, description="Lowers ratings by so many notches, at once."
    )
    notch_size: Literal["agency", "matrix"] | None = Field(
        None, description="Whether a notch is the agencies', as from BBB to BBB-, or a step of the matrix."
    )
    replay: Annotated[Replay, BeforeValidator(_as_replay)] | None = Field(
        None, description="Applies each firm's change between two dates of a calibration."
    )
    add: Any = Field(None, description="Loans that this stress alone holds: a table, or the loans themselves.")
    remove: Annotated[dict[str, Listed[Any]], BeforeValidator(_as_selection)] | None = Field(
        None, description="Loans that it does not hold: those of some firms, or with these values in these columns."
    )
    where: dict[str, Listed[Any]] = Field({}, description="Only the holdings with these values in these columns.")
    severity: Sweep[Severity] | None = Field(None, description="Multiplies shifts, and is the power of scales.")


class Calibration(Section):
    store: Any = Field(description="The store of a finished calibration study.")
    date: Any = Field(None, description="The last fits on or before this date; by default the latest.")
    estimator: str | None = Field(None, description="Whose fits; by default the store's first estimator.")


class Loadings(Section):
    indices: Any = Field(description="A table of indices by date, or a list of tables. The key factors names them.")
    transform: Literal["log_change", "change", "return"] = Field(
        "log_change", description="What makes an index's return. With return, the table holds them already."
    )
    fit_from: Date | None = Field(None, description="The first day of the fit; by default the calibration's.")


class CommonJumps(Section):
    jump_rate: Annotated[float, Field(ge=0, le=1000)] = Field(description="Jumps a year that strike all firms at once.")
    jump_mean: Annotated[float, Field(ge=-20, le=5)] = Field(description="The mean of a jump in log assets.")
    jump_volatility: Annotated[float, Field(ge=0, le=5)] = Field(0.0, description="Its standard deviation.")


class Scenario(Section):
    study: Literal["portfolio"] = Field(description="The kind of study.")
    seed: Seed = Field(0, description="Selects the random numbers.")
    block_scale: BlockScale = 1
    keep_draws: KeepDraws = True
    paths: Annotated[Count, Field(le=MAX_PATHS)] = Field(100_000, description="Paths for each stress.")
    sampling: Literal["plain", "importance"] = Field("plain", description="How paths are drawn.")
    mode: Literal["default", "migration", "structural"] | None = Field(
        None, description='What is simulated: "migration" if there are curves, and else "default".'
    )
    horizon: Sweep[Horizon] = Field(1.0, description="Years ahead. A list is a dimension.")

    holdings: Any = Field(None, description="The table of loans.")
    calibration: Calibration | None = Field(None, description="Firms from a calibration store.")
    lgd: Probability | None = Field(None, description="The LGD of loans that have none in the table.")
    lgd_deviation: NonNegative | None = Field(None, description="The same for its deviation, which makes it beta.")
    lgd_factor: str | None = Field(None, description="The factor that random LGDs are tied to.")
    lgd_loading: Correlation | None = Field(None, description="The correlation of the LGD's score with its fall.")
    stop_at_maturity: bool | None = Field(None, description="Whether a loan that has matured can no longer default.")
    valuation_date: Date | None = Field(None, description="The day from which maturity dates count.")
    maturity_unit: Literal["years", "months", "days", "date"] | None = Field(
        None, description="What the numbers in the column of maturities are, if its heading does not say."
    )
    period: Positive = Field(1.0, description="The years that the given PDs and the transitions cover.")
    model: str | None = Field(None, description="The model of firms that name none: a kind, or a label of models.")
    models: dict[str, Any] = Field({}, description="Parameters that the firms under a model share.")
    default: Literal["maturity", "first_passage", "monitored", "native"] | None = Field(
        None, description="The models' default rule."
    )
    rate: Annotated[float, Field(ge=-1, le=1)] | None = Field(None, description="The rate of firms that have none.")
    rating_pds: dict[str, Probability] | None = Field(None, description="Each rating's PD.")
    transitions: Any = Field(None, description="The matrix of rating transitions.")
    ratings: Listed[str] | None = Field(None, description="Its ratings' names, from the best to default.")
    spread_not_rated: bool | None = Field(None, description="Whether its rows fall short by the withdrawn ratings.")
    curves: Any = Field(None, description="Zero rates by rating and term.")
    curves_start: Literal["horizon", "today"] = Field("horizon", description="Whether they are forward or spot rates.")
    coupons_per_year: Annotated[Count, Field(le=12)] = Field(1, description="How often bonds pay.")
    steps_per_year: Count = Field(52, description="Dates a year on the paths of the structural mode.")
    common_jumps: CommonJumps | None = Field(None, description="In the structural mode, jumps shared by all firms.")

    factors: list[str] | None = Field(None, description="The columns that hold loadings, or the indices.")
    loadings: Loadings | None = Field(None, description="Estimates them from the calibrated firms' asset returns.")
    parent: Annotated[Any, BeforeValidator(_as_column)] | None = Field(
        None, description="The column of parents, whose defaults spread to their subsidiaries; or false for none."
    )
    sector: str | None = Field(None, description="The column of sectors, each of which is a factor.")
    asset_correlation: Any = Field(None, description='A number, a table by sector, a column\'s name, or "basel".')
    factor_correlation: Any = Field(None, description="Between factors or sectors: one number, or a matrix.")
    correlation: Any = Field(None, description='Between firms: a matrix, or "implied" by the calibration.')
    nearest_correlation: bool = Field(False, description="Replace an impossible matrix by the nearest valid one.")
    copula: Literal["gaussian", "t"] = Field("gaussian", description="The joint law of the latent variables.")
    degrees_of_freedom: Annotated[float, Field(ge=1, le=1e6)] | None = Field(None, description="Of the t copula.")

    levels: Listed[Level] = Field([0.99, 0.999], description="Confidence levels.")
    thresholds: Listed[float] | None = Field(None, description="Losses whose chance of being exceeded is wanted.")
    capital: NonNegative | None = Field(None, description="The money held against losses. Reports compare with it.")
    tranches: dict[str, list[NonNegative]] = Field({}, description="Attachment and detachment, as shares of exposure.")
    contributions: list[Measure] = Field(["shortfall", "value_at_risk"], description="The measures to share out.")
    group_by: Listed[str] | None = Field(None, description="Columns to sum contributions by; by default the sector.")
    exact_distribution: bool | None = Field(None, description="The exact one-factor law; by default, where cheap.")
    severity: Sweep[Severity] | None = Field(None, description="The severity of stresses that give none.")
    stresses: dict[str, Stress] = Field({}, description="One table for each stress.")


def parsed(schema: type[S], scenario: Mapping[str, Any]) -> S:
    if isinstance(store := scenario.get("calibration"), str | os.PathLike):
        scenario = {**scenario, "calibration": {"store": store}}
    return parse(schema, scenario)


def settled(scenario: S) -> S:
    """The scenario with the defaults that depend on other keys, once its keys are seen to agree."""
    mode = scenario.mode or ("migration" if scenario.curves is not None else "default")
    faults = {
        'copula = "t" needs degrees_of_freedom. Add it, for example 4.': (
            scenario.copula == "t" and scenario.degrees_of_freedom is None
        ),
        'copula = "t" has no meaning in the structural mode, which has no copula. Use common_jumps for joint tails.': (
            scenario.copula == "t" and mode == "structural"
        ),
        'common_jumps strike asset paths. Set mode = "structural", or leave them out.': (
            scenario.common_jumps is not None and mode != "structural"
        ),
        f'curves revalue bonds, which mode = "{mode}" does not. Set mode = "migration", or leave them out.': (
            scenario.curves is not None and mode != "migration"
        ),
        "lgd_factor and lgd_loading go together. Give both, or neither.": (
            (scenario.lgd_factor is None) != (scenario.lgd_loading is None)
        ),
        "holdings is missing. Give the file of loans, or a calibration.": (
            scenario.holdings is None and scenario.calibration is None
        ),
        f"levels and thresholds may each hold up to {MAX_LEVELS} values. Give fewer.": (
            max(len(scenario.levels), len(scenario.thresholds or ())) > MAX_LEVELS
        ),
        f"There may be up to {MAX_TRANCHES} tranches. Give fewer.": len(scenario.tranches) > MAX_TRANCHES,
    }
    for message in (message for message, found in faults.items() if found):
        raise InputError(message)
    lgd = _CALIBRATED_LGD if scenario.holdings is None and scenario.lgd is None else scenario.lgd
    return scenario.model_copy(update={"mode": mode, "lgd": lgd})
