"""Fit any family: take GBM's fit for a scale, search within the bounds, and judge what was found."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import LEVEL, RIVAL_PREFIX, Estimates, Estimator, Options, in_batches
from mcengine.estimators.fit_warnings.plausibility import implausible
from mcengine.estimators.likelihoods.family import GBM, Baseline, Family, Parameter, PerWindow
from mcengine.estimators.likelihoods.inference import ratio_test, uncertainty
from mcengine.estimators.likelihoods.profile_likelihood import asset_interval, rival_assets, with_probes
from mcengine.estimators.likelihoods.surface import Peaks, Surface
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status

_TEST = ("likelihood_ratio", "likelihood_ratio_p")
# In log-likelihood: a gain over GBM that is none, and a last rise that shows a search to be unfinished.
_NO_GAIN, _UNFINISHED = 1e-6, 1e-3
_RETURNS_PER_PARAMETER = 5


def estimator_for(
    family: Family, name: str, further: tuple[str, ...], given: tuple[str, ...] = (), revision: int = 1, **more: Any
) -> Estimator:
    """`further` are the parameters beyond GBM's, and `given` those that can be fixed but are never estimated."""
    parameters = (*GBM, *further)
    return Estimator(
        name,
        partial(_fit, family),
        parameters=parameters,
        likelihood=True,
        extras=(*given, *_TEST),
        fixable=(*parameters, *given),
        boundable=parameters,
        min_returns=_RETURNS_PER_PARAMETER * len(parameters),
        implied_assets=partial(_implied_assets, family),
        has_plausible_bounds=family.plausible is not None,
        revision=revision,
        **more,
    )


def limited(parameter: Parameter, options: Options, narrower: Mapping[str, tuple[PerWindow, PerWindow]]) -> Parameter:
    """With the user's bounds, or fixed."""
    if parameter.name in options.fixed:
        return parameter.held(options.fixed[parameter.name])
    low, high = options.bounds.get(parameter.name, narrower.get(parameter.name, (parameter.low, parameter.high)))
    return dataclasses.replace(parameter, low=low, high=high)


def _fit(family: Family, sample: Sample, options: Options) -> Estimates:
    found = in_batches(partial(_fit_batch, family), sample, options)
    return found | family.finish(sample, options, found)


def _fit_batch(family: Family, sample: Sample, options: Options) -> Estimates:
    baseline = Baseline(sample)
    narrower = family.plausible(baseline) if family.plausible and options.plausible else {}
    parameters = [limited(one, options, narrower) for one in family.parameters(baseline)]
    switch = next(one for one in parameters if one.name == family.switch)
    nests = np.broadcast_to((switch.low <= switch.nested) & (switch.nested <= switch.high), len(sample))
    plain = [one if one.name in GBM else one.held(_nested_value(one, switch)) for one in parameters]
    surface = Surface(family, sample)
    null, peaks = surface.search(plain, [[{}]]), surface.search(parameters, family.starts(baseline))
    under_gbm = estimates_at(surface, plain, null, np.zeros_like(null.free))
    if family.on_boundary:  # otherwise the search has started from GBM's fit
        walls = null.on_wall | (peaks.free & [one is switch for one in parameters])
        null = null._replace(free=peaks.free, ends=peaks.ends, on_wall=walls)
        peaks = _either(nests & ~(peaks.height > null.height + _NO_GAIN), null, peaks)
    if family.probed:
        peaks = with_probes(surface, parameters, peaks, family.switch)
    beyond = peaks.free & [one.name not in GBM for one in parameters]
    test = ratio_test(peaks.height - null.height, family.null_freedom(beyond.sum(axis=1).clip(1), baseline), nests)
    meaningless = beyond & (family.on_boundary & (test["likelihood_ratio_p"] > LEVEL))[:, None]
    found = estimates_at(surface, parameters, peaks, meaningless) | test
    if family.plausible:
        unflagged = (found["status"] == Status.OK) & beyond.any(axis=1)
        found["status"][unflagged & implausible(sample, found).any(axis=0)] = Status.NOT_IDENTIFIED
    found["status"][~is_finished(baseline, peaks, options)] = Status.NOT_CONVERGED
    rivals = rival_assets(surface, parameters, peaks, family.switch, family.probes(baseline))
    rivals = [np.where(nests & (switch.low == switch.high), np.nan, assets) for assets in rivals]  # GBM is all it has
    found["asset_low"] = np.fmin.reduce([found["asset_low"], *rivals])
    found["asset_high"] = np.fmax.reduce([found["asset_high"], *rivals])
    stands = (test["likelihood_ratio_p"] > LEVEL) & np.isfinite(null.height)
    return found | {f"{RIVAL_PREFIX}{name}": np.where(stands, values.T, np.nan).T for name, values in under_gbm.items()}


def is_finished(baseline: Baseline, peaks: Peaks, options: Options) -> ndarray:
    unscaled = baseline.failed & ("volatility" not in options.fixed)  # the bounds rest on GBM's volatility
    return np.isfinite(peaks.height) & (peaks.last_rise < _UNFINISHED) & ~unscaled


def estimates_at(surface: Surface, parameters: list[Parameter], peaks: Peaks, meaningless: ndarray) -> Estimates:
    found, asset = uncertainty(parameters, peaks, meaningless), peaks.asset
    gradient = np.nan_to_num(asset[:, None] * peaks.log_asset_slopes / peaks.per_coordinate)
    values = {one.name: column for one, column in zip(parameters, peaks.values.T, strict=True)}
    found |= values | {"asset": asset, "asset_gradient": gradient, "log_likelihood": peaks.height}
    return found | asset_interval(surface, parameters, found)


def _nested_value(parameter: Parameter, switch: Parameter) -> ndarray:
    return switch.nested if parameter is switch else np.clip(parameter.nested, parameter.low, parameter.high)


def _either(chosen: ndarray, first: Peaks, second: Peaks) -> Peaks:
    return Peaks(*(np.where(chosen, one.T, other.T).T for one, other in zip(first, second, strict=True)))


def _implied_assets(family: Family, sample: Sample, found: Estimates) -> ndarray:
    parameters = [one.held(found[one.name]) for one in family.parameters(Baseline(sample))]
    return Surface(family, sample).all_assets(parameters)
