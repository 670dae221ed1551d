"""Check the options of a fit, and work out their values for each fit."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError, suggest
from mcengine.estimators.base import DEBT_CHANGES, Estimator, Options
from mcengine.estimators.risk import parameter_domain
from mcengine.estimators.status import Status
from mcengine.models.domains import FINITE, POSITIVE
from mcengine.models.registry import model_class
from mcengine.numerics.small_arrays import spread_over

HORIZON = POSITIVE.because("Give the time ahead in years.")
_BOND_MATURITY = POSITIVE.because("Give years, or inf for perpetual debt.")
_ELSEWHERE = {
    "barrier": "Use kmv_barrier or mle_barrier, or on one date jmr_rv_barrier.",
    "payout": "Give it as payout, outside fixed.",
}
_RATE_PLUS = re.compile(r"\s*rate\s*(?:([+-])\s*((?:\d+\.?\d*|\.\d+)(?:e-?\d+)?)\s*)?")


def check_options(estimator: Estimator, options: Options) -> None:
    """Refuse options that this estimator cannot honour."""
    HORIZON.check("horizon", options.horizon)
    if isinstance(options.drift, str):
        premium("drift", options.drift)
    elif options.drift is not None:
        FINITE.check("drift", np.where(lacks_drift(options), 0.0, options.drift))
    rules = model_class(estimator.model)._exact_rules + (model_class("gbm")._exact_rules if estimator.claims else ())
    if not isinstance(options.default, str) or options.default not in rules:
        fix = suggest(options.default, rules)
        raise InputError(f"default = {options.default!r} has no closed form under {estimator.name}. {fix}")
    _check_names(estimator, "fixed", options.fixed, estimator.fixable)
    _check_names(estimator, "bounds", options.bounds, estimator.boundable)
    for name, value in options.fixed.items():
        if isinstance(value, Real):
            if name != "maturity":
                parameter_domain(estimator, name).check(f"fixed.{name}", value)
            elif value != np.inf:
                _BOND_MATURITY.check("fixed.maturity", value)
        elif isinstance(value, str) and name == "drift":
            premium("fixed.drift", value)
        elif not (isinstance(value, ndarray) and value.ndim == 1):
            raise InputError(f"fixed.{name} = {value!r} is not a number. Give one for all fits, or one for each.")
    for name, pair in options.bounds.items():
        _check_bounds(estimator, name, pair)
        if name in options.fixed:
            raise InputError(f"{name} is both fixed and bounded. Leave it out of fixed or of bounds.")
    if options.debt_changes is not None:
        _check_debt_changes(estimator, options.debt_changes)
    if options.plausible and not estimator.has_plausible_bounds:
        raise InputError(
            f'bounds = "plausible" does not apply to {estimator.name}, but only to jumps and CEV. Leave it out.'
        )
    if options.groups is not None and estimator.pooled is None:
        raise InputError(f"pool does not apply to the estimator {estimator.name}. Leave it out, or use mle_duan_wang.")
    if options.groups is not None and estimator.pooled in options.fixed:
        raise InputError(f"{estimator.pooled} is both fixed and pooled. Leave out pool, or leave it out of fixed.")


def check_debt_changes(way: Any) -> None:
    if not isinstance(way, str) or way not in DEBT_CHANGES:
        raise InputError(f"debt_changes = {way!r} is not a way to take a change of debt. {suggest(way, DEBT_CHANGES)}")


def _check_debt_changes(estimator: Estimator, way: Any) -> None:
    check_debt_changes(way)
    if way not in estimator.debt_changes:
        fix = "Leave it out, or use mle." if way == "returns" else "Give the function an argument `debt_changes`."
        raise InputError(f"debt_changes = {way!r} does not apply to the estimator {estimator.name}. {fix}")


def _check_names(estimator: Estimator, option: str, given: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(given, (dict, Mapping)):
        raise InputError(f"{option} = {given!r} is not a mapping. Give it by parameter name.")
    for name in given:
        if name not in allowed:
            fix = suggest(name, allowed) if allowed else f"It takes no {option}; 'mle' does."
            fix = _ELSEWHERE.get(name, fix) if option == "fixed" else fix
            raise InputError(f"{option}.{name} does not apply to the estimator {estimator.name}. {fix}")


def _check_bounds(estimator: Estimator, name: str, pair: Any) -> None:
    domain = parameter_domain(estimator, name)
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2 and all(isinstance(end, Real) for end in pair)
    if not (is_pair and domain.low <= pair[0] < pair[1] <= domain.high):
        raise InputError(
            f"bounds.{name} = {pair!r} is not a range. "
            f"Give [low, high] with low below high, between {domain.low:g} and {domain.high:g}."
        )


def read_bounds(bounds: Any) -> dict[str, Any]:
    """As keywords of `Options`."""
    if isinstance(bounds, str) and bounds != "plausible":
        raise InputError(f'bounds = {bounds!r} is not a mapping. Give it by parameter name, or give "plausible".')
    return {"plausible": True} if isinstance(bounds, str) else {"bounds": bounds or {}}


def premium(name: str, text: str) -> float:
    """What a drift such as "rate + 0.04" adds to the rate."""
    match = _RATE_PLUS.fullmatch(text)
    value = float(f"{match[1]}{match[2]}") if match and match[1] else 0.0
    if not match or abs(value) > 1:
        raise InputError(
            f'{name} = {text!r} is not a drift. Give a number, "rate", or the rate and a premium of at most 1, '
            'such as "rate + 0.04" for 4% a year.'
        )
    return value


def takes_drift(estimator: Estimator) -> bool:
    """Whether its PD on a series rests on the given drift."""
    return "drift" not in estimator.parameters and hasattr(model_class(estimator.model), "drift")


def lacks_drift(options: Options) -> ndarray | bool:
    """The fits that a drift for each fit leaves out."""
    return np.isnan(options.drift) if options.drift is not None and np.ndim(options.drift) else False


def may_be_fixed(estimator: Estimator, name: str, values: ndarray) -> ndarray:
    is_perpetual = (name == "maturity") & (values == np.inf)
    return parameter_domain(estimator, name).holds(values) | is_perpetual


def fixed_status(estimator: Estimator, options: Options, count: int, is_snapshot: bool) -> ndarray:
    """Which fits lack a value that is given for each, or have one out of range."""
    status = np.zeros(count, np.int8)
    if options.drift is not None and (is_snapshot or (takes_drift(estimator) and "drift" not in options.fixed)):
        status[lacks_drift(options)] = Status.MISSING_FIXED
    for name, values in options.fixed.items():
        if np.ndim(values):
            status[~may_be_fixed(estimator, name, values)] = Status.BAD_FIXED
            status[np.isnan(values)] = Status.MISSING_FIXED
    return status


def resolved(options: Options, rate: ndarray) -> Options:
    """The options with a horizon and a drift for each fit, and no text for a drift. `rate` is each last day's."""

    def number(drift: Any) -> Any:
        return rate + premium("drift", drift) if isinstance(drift, str) else drift

    horizon = spread_over(np.asarray(options.horizon, float), rate.shape)
    drift = spread_over(np.asarray(rate if options.drift is None else number(options.drift), float), rate.shape)
    fixed = {name: number(value) for name, value in options.fixed.items()}
    return options.with_(horizon=horizon, drift=drift, fixed=fixed)
