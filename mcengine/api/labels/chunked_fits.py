"""Fits to Dask-backed series: each part is fitted where Dask puts it, and only its results come back."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.api.labels.arrays import MAX_VALUES
from mcengine.api.labels.chunks import ChunkedSample
from mcengine.api.labels.results import Fitted, daily_series, skipped_days
from mcengine.errors import InputError
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.custom import reporting_to
from mcengine.estimators.fit_warnings.stand_ins import doubts_by_stand_ins, evidence
from mcengine.estimators.fit_warnings.wording import Names
from mcengine.estimators.options import resolved
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import OK


class _Part(NamedTuple):
    found: Estimates
    seen: Estimates
    skipped: int
    tracebacks: list[str]


def fit_chunks(
    estimators: list[Estimator], sample: ChunkedSample, options: Options, with_series: bool, names: Names
) -> Iterator[Fitted]:
    """Every estimator fits a part while it is loaded."""
    if with_series and sample.count * sample.days > MAX_VALUES:
        raise InputError(f"asset_series would hold over {MAX_VALUES:,} values. Leave it out, or fit in parts.")

    settled, groups = [options] * len(estimators), options.groups
    if groups is not None and np.bincount(groups).max() > sample.part_size:
        settled, groups = [_with_groups_settled(one, sample, options, groups) for one in estimators], None

    def work(fits: ndarray) -> Callable[[Sample], list[_Part]]:
        return partial(_fit_all, estimators, [own.take(fits) for own in settled], with_series)

    places, results = zip(*sample.each_part(work, groups), strict=True)
    for one, parts in zip(estimators, zip(*results, strict=True), strict=True):
        found, seen = (
            _in_order(places, [part.found for part in parts]),
            _in_order(places, [part.seen for part in parts]),
        )
        if first := next((text for part in parts for text in part.tracebacks), None):
            one.fit.on_error(first)  # type: ignore[attr-defined]
        said = list(doubts_by_stand_ins(one, sample.take, options, found, seen, names))
        yield Fitted(found, said, sum(part.skipped for part in parts))


def _with_groups_settled(estimator: Estimator, sample: ChunkedSample, options: Options, groups: ndarray) -> Options:
    """Find what each group shares by passes over the parts. Each fit can then be made by itself."""
    assert estimator.pooling
    alone = options.with_(groups=None)

    def heights(trials: ndarray) -> ndarray:
        found = np.empty(trials.shape)
        for fits, part in sample.each_part(
            lambda fits: partial(_heights, estimator, alone.take(fits), trials[:, fits]), None
        ):
            found[:, fits] = part
        return found

    with np.errstate(all="ignore"):
        return alone.with_(pooled=estimator.pooling.settle(heights, options, groups))


def _heights(estimator: Estimator, options: Options, trials: ndarray, sample: Sample) -> ndarray:
    assert estimator.pooling
    status, clean = driver.standing(estimator, sample, options)
    found = np.full(trials.shape, -np.inf)
    if (rows := np.flatnonzero(status == OK)).size:
        clean = clean.take(rows)
        with np.errstate(all="ignore"):
            found[:, rows] = estimator.pooling.heights(
                clean, resolved(options.take(rows), clean.last("rate")), trials[:, rows]
            )
    return found


def _fit_all(estimators: list[Estimator], settled: list[Options], with_series: bool, sample: Sample) -> list[_Part]:
    parts = []
    for one, options in zip(estimators, settled, strict=True):
        tracebacks: list[str] = []
        # A user's function may raise, and a warning on a worker would not reach them.
        found = driver.estimate(reporting_to(one, tracebacks.append), sample, options)
        series = daily_series(one, sample, found, options.debt_changes) if with_series else {}
        parts.append(
            _Part(found | series, evidence(one, sample, options, found), skipped_days(sample, found), tracebacks)
        )
    return parts


def _in_order(places: tuple[ndarray, ...], parts: list[Estimates]) -> Estimates:
    count = sum(map(len, places))
    whole = {name: np.empty((count, *values.shape[1:]), values.dtype) for name, values in parts[0].items()}
    for fits, part in zip(places, parts, strict=True):
        for name in whole:
            whole[name][fits] = part.pop(name)
    return whole
