"""Check the arguments of a fit, and turn them into what estimators take."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from mcengine.api.labels.alignment import Layout, without_repeats
from mcengine.api.labels.arrays import Axis, Labelled, read_argument
from mcengine.errors import InputError, ResultWarning
from mcengine.estimators.base import Options
from mcengine.estimators.sample import VALID, Sample, weekday_steps
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Domain, Numbers
from mcengine.numerics.small_arrays import any_of, spread_over
from mcengine.tables.wording import listed

UNDATED_PERIODS_PER_YEAR = 252

# For a single number, which would spoil every fit. A bad value in an array is a status of the fits that use it.
_DOMAINS = {
    "equity": POSITIVE.because("Give the market value of all shares."),
    "assets": POSITIVE,
    "equity_volatility": POSITIVE.because("Give 0.4 for 40% a year."),
    "debt": NOT_NEGATIVE.because("Give the face value that is owed."),
    "rate": Domain(*VALID["rate"], advice="Give 0.03 for 3% a year."),
    "maturity": Domain(0, VALID["maturity"][1], open_low=True, advice="Give the years that the debt has left."),
    "horizon": POSITIVE.because("Give the time ahead in years."),
    "drift": FINITE,
    "periods_per_year": Domain(1e-3, 1e9, advice="Give 252 for daily values."),
    "total_assets": POSITIVE.because("Give the book value of all assets."),
    "other_liabilities": NOT_NEGATIVE.because("Give the liabilities that are not in the debt."),
    "shares": POSITIVE.because("Give the number of shares outstanding."),
    "payout": Domain(*VALID["payout"], advice="Give 0.02 for 2% of the assets a year."),
}
_LIKELY_PERCENT_ABOVE = {"rate": 1, "equity_volatility": 10}


def warn(message: str, depth: int = 3) -> None:
    warnings.warn(message, ResultWarning, stacklevel=depth)


def read_arguments(unstack: bool, keep_chunks: bool = False, /, **arguments: Numbers) -> list[Labelled]:
    given = [read_argument(name, value, unstack, keep_chunks) for name, value in arguments.items()]
    for one in given:
        if not one.values.size:
            raise InputError(f"{one.name} is empty. Give at least one value.")
        if not one.values.ndim:
            _DOMAINS[one.name].check(one.name, one.values.item())
        if (limit := _LIKELY_PERCENT_ABOVE.get(one.name)) and _exceeds(one.values, limit):
            found = f"{one.name} reaches {float(np.nanmax(one.values)):g}"
            warn(f"{found}, over {limit:.0%} a year. Divide percentages by 100.", 4)
    return given


def _exceeds(values: ndarray, limit: float) -> bool:
    return any_of(values > limit) if values.ndim else values.item() > limit


def stated(**arguments: Any) -> dict[str, Any]:
    """Those that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


def read_fixed(fixed: Any) -> list[Labelled]:
    """The fixed values that may differ by firm. The estimator checks the rest."""
    pairs = fixed.items() if fixed is not None and isinstance(fixed, Mapping) else ()
    return [read_argument(f"fixed.{name}", value) for name, value in pairs if not isinstance(value, Real | str)]


def warn_of_strangers(layout: Layout, arguments: list[Labelled]) -> None:
    for one in arguments:
        if labels := layout.strangers(one):
            warn(f"{one.name} has a value for {listed(labels)}, which equity lacks. Check the spelling.", 4)


def _per_fit(layout: Layout, argument: Labelled) -> ndarray:
    return spread_over(layout.place_per_fit(argument), layout.shape[: len(layout.fit_axes)]).ravel()


def placed_fixed(layout: Layout, fixed: Any, by_firm: list[Labelled]) -> Any:
    """`by_firm` is what `read_fixed` gave."""
    placed = {one.name: _per_fit(layout, one) if one.values.ndim else float(one.values) for one in by_firm}
    return {name: placed.get(f"fixed.{name}", value) for name, value in fixed.items()} if placed else fixed


def pooled_groups(layout: Layout, pool: Any) -> ndarray | None:
    """A number for each fit's group. Fits that differ in anything but the firm, as in a sweep, are kept apart."""
    if pool is None or pool is False:
        return None
    shape = [axis.size for axis in layout.fit_axes]
    names = [axis.name for axis in layout.fit_axes]
    firms = [place for place, name in enumerate(names) if name in layout.given_order]
    codes = np.zeros(math.prod(shape))
    if pool is not True:
        labels = pd.Series(pool) if isinstance(pool, Mapping) else pool
        numbers = pd.factorize(np.asarray(labels, object).ravel())[0].reshape(np.shape(labels))
        if not numbers.ndim:
            raise InputError(f"pool = {pool!r} names no groups. Give True for one group, or each firm's group.")
        numbers = np.where(numbers < 0, np.nan, numbers)
        if isinstance(labels, xr.DataArray):
            numbers = labels.copy(data=numbers)
        argument = read_argument("pool", pd.Series(numbers, labels.index) if isinstance(labels, pd.Series) else numbers)
        codes = _per_fit(layout, argument)
        if (alone := np.flatnonzero(np.isnan(codes))).size:
            warn(
                f"pool has no group for {listed(list(map(layout.describe_fit, alone.tolist())))}, so each is alone.",
                4,
            )
        if strangers := layout.strangers(argument):
            warn(f"pool has a group for {listed(strangers)}, which equity lacks. Check the spelling.", 4)
        codes = np.where(np.isnan(codes), -1 - np.arange(len(codes)), codes)
    sweep = [1 if place in firms else size for place, size in enumerate(shape)]
    case = np.broadcast_to(np.arange(math.prod(sweep)).reshape(sweep), shape).ravel()
    return np.unique([case, codes], axis=1, return_inverse=True)[1].ravel()


def fit_options(layout: Layout, outlook: list[Labelled], **rest: Any) -> Options:
    per_fit: dict[str, Any] = {one.name: _per_fit(layout, one) for one in outlook}
    for name, values in per_fit.items():
        # A firm with no drift loses its own fit alone.
        if np.isnan(values).all() if name == "drift" else any_of(np.isnan(values)):
            raise InputError(f"{name} is missing (NaN) for {np.isnan(values).sum()} of the fits. Give it for each.")
    return Options(**per_fit, **rest)


def series_sample(layout: Layout, given: list[Labelled], periods_per_year: float | None) -> Sample:
    """Equity, debt, rate, maturity and any optional inputs, as rows of days. Sorts the layout's dates."""
    inputs = {one.name: layout.place(one, as_of=one is not given[0]) for one in given}
    return placed_sample(layout, inputs, periods_per_year)


def placed_sample(layout: Layout, inputs: dict[str, ndarray], periods_per_year: float | None) -> Sample:
    """`series_sample`, of inputs that are lined up with the layout."""
    first, shape = next(iter(inputs)), layout.shape
    inputs = inputs | {first: spread_over(inputs[first], shape)}
    inputs = {name: _as_rows(values, shape[:-1]) for name, values in inputs.items()}
    time = layout.axes[-1]
    dates: Any = time.labels
    if time.dated and not (dates.is_monotonic_increasing and dates.is_unique):
        for name, values in inputs.items():
            if values.shape[1] == time.size:
                inputs[name] = without_repeats(name, pd.DataFrame(values.T, dates)).sort_index().to_numpy().T
        dates = dates.unique().sort_values()
        layout.axes[-1] = time = Axis(time.name, len(dates), dates)
    equity, debt, rate, maturity = map(inputs.pop, list(inputs)[:4])
    step = _steps(first, time, periods_per_year)
    return Sample(equity, debt, rate, maturity, step, None, periods_per_year is None, **inputs)


def _as_rows(values: ndarray, firms: tuple[int, ...]) -> ndarray:
    """Two dimensions, with a single row for values that all firms share."""
    days = values.shape[-1]
    return (values if values.size == days else spread_over(values, (*firms, days))).reshape(-1, days)


def _steps(name: str, time: Axis, periods_per_year: float | None) -> ndarray | float:
    if periods_per_year is not None:
        if not isinstance(periods_per_year, (int, float)) and np.ndim(periods_per_year):
            raise InputError(f"periods_per_year = {periods_per_year!r} is not one number. Give 252 for daily values.")
        _DOMAINS["periods_per_year"].check("periods_per_year", periods_per_year)
        return 1 / periods_per_year
    labels: Any = time.labels
    if time.dated:
        days = labels.values.astype("datetime64[D]")
        if any_of(days[1:] == days[:-1]):
            raise InputError(f"{name} has several values on one day. Give periods_per_year, or one value a day.")
        return weekday_steps(days)
    if labels is not None and labels.inferred_type == "string":
        raise InputError(
            f"{name} is indexed by text such as {labels[0]!r}, so its time steps are unknown. "
            "Convert the index with pandas.to_datetime, or give periods_per_year."
        )
    if time.name == "time" and time.size > 1 and labels is not None and labels.dtype.kind == "f":
        steps = np.diff(labels)  # years, as `simulate` labels its paths
        if ((steps > 0) & (steps < 1)).all():
            return np.append(steps[0], steps)
    return 1 / UNDATED_PERIODS_PER_YEAR
