"""The parametric bootstrap: what an estimator gets wrong where its own fit is the truth, it is taken to get wrong here.

A figure moves, on its scale, by the way from the resamples' mean to their truth. Its interval is the basic one on
that scale (Davison and Hinkley, 1997). Under Merton's model the errors are first made nearly free of the volatility,
which keeps the level on short series.
"""

import itertools

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.custom import is_own
from mcengine.estimators.driver import estimate
from mcengine.estimators.inference.levels import covariance_name, follows_volatility, through_volatility
from mcengine.estimators.inference.refits import free_parameters, holding, model_figures, rows_of, within_limits
from mcengine.estimators.inference.scales import DERIVED, Scale, estimated
from mcengine.estimators.inference.worlds import MertonWorld, World, world_of
from mcengine.estimators.risk import Outlook
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import failed

WITH_INTERVALS = ("asset", "distance_to_default", "pd", "spread")
# The parameters that the world of a user's own function has.
KNOWN_TO_MERTON = ("drift", "volatility", "trading_noise")
_DAYS_AT_ONCE = 1 << 19


def bootstrap(
    estimator: Estimator, count: int, level: float, sample: Sample, options: Options, found: Estimates
) -> Estimates:
    """The corrected figures, their errors, intervals and covariances, from `count` resamples of each fit."""
    options = holding(estimator, options, found)
    free = [name for name in free_parameters(estimator, options) if name in KNOWN_TO_MERTON or not is_own(estimator)]
    world = world_of(estimator)(estimator, sample, options, found)
    names = [name for name in (*free, *DERIVED) if name in found]
    good, draws, truths = _refitted(world, options, names, count)
    corrected, errors = {}, {}
    for name in names:
        errors[name] = draws[name] - truths[name]
        truth = truths[name][:, 0] if truths[name].shape[1] == 1 else _mean(truths[name], good)
        bias = _mean(errors[name], good)
        corrected[name] = Scale(estimator, name).moved(found[name], truth + bias, truth)
        errors[name] -= bias[:, None]
    corrected = within_limits(corrected, sample, options, found)
    if "volatility" in free:  # its correction is a factor, and so is the way from the world's to the real one
        errors["volatility"] *= (corrected["volatility"] / _mean(draws["volatility"], good))[:, None]
    result = corrected | _spreads(estimator, errors, good)
    result |= _intervals(world, options, level, found, draws, truths, corrected)
    if "drift_estimated" in found:
        for name in [name for name in result if name.startswith("drift_")]:
            result[name] = np.where(found["drift_estimated"] == 1, result[name], np.nan)
    return result | {"failed_resamples": count - good.sum(axis=1)}


def _refitted(world: World, options: Options, names: list[str], count: int) -> tuple[ndarray, Estimates, Estimates]:
    """Which resamples have a fit, their figures and their truths, over (fit, resample). A truth may have one column."""
    estimator, found, fits = world.estimator, world.found, len(world.sample)
    good, size = np.empty(fits * count, bool), max(1, _DAYS_AT_ONCE // world.steps.shape[1])
    draws = {name: np.empty(len(good)) for name in names}
    truths: Estimates = {}
    for first in range(0, len(good), size):
        rows = slice(first, first + size)
        owners, numbers = np.divmod(np.arange(first, min(first + size, len(good))), count)
        resamples, assets = world.resamples(owners, numbers)
        own = options.take(owners).with_(streams=world.seeds[owners] + numbers.astype(np.uint64))
        refits = estimate(estimator, resamples, own)
        good[rows] = ~failed(refits["status"])
        for name in names:
            draws[name][rows] = refits[name]
        if assets is not None:
            true = rows_of(found, owners) | {"asset": assets}
            true = model_figures(Outlook.of(estimator, resamples, own, true), true)
            for name in names:
                truths.setdefault(name, np.empty(len(good)))[rows] = true[name]
    truths = truths or model_figures(world.outlook, found)
    by_fit = [{name: values[name].reshape(fits, -1) for name in names} for values in (draws, truths)]
    return good.reshape(fits, count), by_fit[0], by_fit[1]


def _mean(values: ndarray, good: ndarray, lost_freedom: int = 0) -> ndarray:
    if good.all():
        return values.sum(axis=1) / (good.shape[1] - lost_freedom)
    return np.where(good, values, 0.0).sum(axis=1) / (good.sum(axis=1) - lost_freedom)


def _spreads(estimator: Estimator, errors: Estimates, good: ndarray) -> Estimates:
    """Standard errors and covariances, from centred errors."""
    parameters, result = estimated(estimator), {}
    for name in errors.keys() & {*parameters, *WITH_INTERVALS}:
        result[f"{name}_se"] = np.sqrt(_mean(errors[name] ** 2, good, 1))
    for one, other in itertools.combinations_with_replacement(parameters, 2):
        if one in errors and other in errors:
            result[covariance_name(one, other)] = _mean(errors[one] * errors[other], good, 1)
    return result


def _intervals(
    world: World,
    options: Options,
    level: float,
    found: Estimates,
    draws: Estimates,
    truths: Estimates,
    corrected: Estimates,
) -> Estimates:
    estimator = world.estimator
    is_merton = type(world) is MertonWorld and "volatility" in draws
    # A drift's error grows with the volatility, and a distance is measured in units of it.
    ratio = draws["volatility"] / truths["volatility"] if is_merton else 1.0
    weights = {"drift": 1 / ratio, "distance_to_default": ratio, "pd": ratio}
    carried = ("asset", "spread") if is_merton and follows_volatility(estimator) else ()
    ends = {}
    for name in (draws.keys() & {*estimated(estimator), *WITH_INTERVALS}).difference(carried):
        scale = Scale(estimator, name)
        here, drawn, true = (_probit(one) if name == "pd" else scale.of(one[name]) for one in (found, draws, truths))
        misses = np.where(drawn == true, 0.0, drawn - true)
        ends[name] = scale.back(here - _quantiles(misses * weights.get(name, 1.0), level)[::-1])
        # From an end of the domain the scale leads nowhere, so what may lie on one gets the percentile interval.
        if (stuck := np.isinf(here) | (name not in DERIVED and scale.has_closed_end)).any():
            plain = found[name] + _quantiles(draws[name] - truths[name], level)
            ends[name] = np.where(stuck, np.clip(plain, scale.domain.low, scale.domain.high), ends[name])
        ends[name] = np.clip(ends[name], *options.bounds.get(name, (-np.inf, np.inf)))
    if carried:
        ends |= through_volatility(world.outlook, world.sample, found, ends["volatility"])
    result: Estimates = {}
    for name, (low, high) in ends.items():
        result |= {f"{name}_low": np.minimum(low, corrected[name]), f"{name}_high": np.maximum(high, corrected[name])}
    return result


def _probit(figures: Estimates) -> ndarray:
    """Of the PD. Where that is N(-distance), it is known although the PD rounds to 0 or 1."""
    pd, probit = figures["pd"], -figures["distance_to_default"]
    other = ~(np.abs(ndtr(probit) - pd) <= 1e-9 * pd + 1e-300)
    probit[other] = ndtri(pd[other])
    return probit


def _quantiles(values: ndarray, level: float) -> ndarray:
    """The two that hold this share of each row between them, NaN aside. Of n values, the kth stands at k / (n + 1)."""
    ordered, count = np.sort(np.clip(values, -1e100, 1e100), axis=1), (~np.isnan(values)).sum(axis=1)
    last = np.maximum(count - 1, 0)
    place = np.clip(np.outer([1 - level, 1 + level], count + 1) / 2 - 1, 0, last)
    below, rows = place.astype(int), np.arange(len(values))
    lower, upper = ordered[rows, below], ordered[rows, np.minimum(below + 1, last)]
    return lower + (place - below) * (upper - lower)
