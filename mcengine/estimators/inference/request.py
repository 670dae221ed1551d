"""Check what is asked of an estimator beyond its plain fit, and make the estimator that does it."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError, suggest
from mcengine.estimators.base import CORRECTIONS, USUAL_LEVEL, Estimates, Estimator, Options
from mcengine.estimators.custom import is_own
from mcengine.estimators.inference.bootstrap import KNOWN_TO_MERTON, WITH_INTERVALS, bootstrap
from mcengine.estimators.inference.jackknife import jackknife
from mcengine.estimators.inference.levels import at_level, covariance_name, covariances
from mcengine.estimators.inference.refits import for_refits, rows_of
from mcengine.estimators.inference.scales import estimated
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status, failed

# The usual, the fewest and the most resamples.
_RESAMPLES = {"bootstrap": (199, 2, 100_000), "jackknife": (2, 2, 1000)}
_LEAST_RETURNS = {"bootstrap": 5, "jackknife": 3}
# A bootstrap takes as many fits at a time as have this many resamples, or days, in all.
_RESAMPLES_AT_ONCE, _DAYS_AT_ONCE = 1 << 15, 1 << 17
# Rough seconds to simulate a day of a resample.
_SIMULATION = 1e-8


@dataclass(frozen=True)
class Request:
    correction: str | None = None
    resamples: int | None = None
    level: float | None = None
    covariance: bool = False

    def __post_init__(self) -> None:
        way, count, level = self.correction, self.resamples, self.level
        if way is not None and (not isinstance(way, str) or way not in CORRECTIONS):
            raise InputError(f"correction = {way!r} is not a correction. {suggest(way, CORRECTIONS)}")
        if count is not None and way is None:
            raise InputError(f'resamples = {count!r} is given without a correction. Add correction = "bootstrap".')
        if count is not None and way is not None:
            usual, least, most = _RESAMPLES[way]
            if not (isinstance(count, Integral) and least <= count <= most):
                raise InputError(
                    f"resamples = {count!r} is out of range: the {way} takes a whole number from {least} to "
                    f"{most:,}. Leave it out for {usual}."
                )
        if level is not None and not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level = {level!r} is out of range: it must be above 0 and below 1. Give 0.9 for 90%.")
        if not isinstance(self.covariance, bool | np.bool_):
            raise InputError(f"covariance = {self.covariance!r} is neither true nor false. Give one of them.")

    @property
    def count(self) -> int:
        return int(self.resamples or _RESAMPLES[self.correction][0]) if self.correction else 0

    def covaried(self, estimator: Estimator) -> tuple[str, ...]:
        """The parameters whose covariance it gives."""
        if not self.covariance:
            return ()
        if self.correction == "bootstrap":
            return estimated(estimator)
        return estimator.parameters if estimator.likelihood else ()

    def applied(self, estimator: Estimator) -> Estimator:
        pairs = itertools.combinations_with_replacement(self.covaried(estimator), 2)
        added, changes = [covariance_name(*pair) for pair in pairs], dict[str, Any]()
        least = max(estimator.min_returns, _LEAST_RETURNS.get(self.correction or "", 0))
        if self.correction == "bootstrap":
            figures = (*estimated(estimator), *WITH_INTERVALS)
            added += [f"{name}_{part}" for name in figures for part in ("se", "low", "high")]
            cost = estimator.cost + self.count * (estimator.cost + _SIMULATION)
            changes = {"cost": cost, "min_returns": least, "is_random": True}
        elif self.correction:
            changes = {"cost": (2 + self.count / 4) * estimator.cost, "min_returns": least * self.count}
        added += ["failed_resamples"] * bool(self.correction)
        return replace(estimator, finish=partial(_finish, self, estimator.min_returns), added=tuple(added), **changes)

    def check_length(self, estimator: Estimator, returns: int, source: str) -> None:
        """`estimator` is what `applied` gave, and `source` says where so many returns come from."""
        if self.correction and returns < estimator.min_returns:
            parts = f" with resamples = {self.count}" * (self.correction == "jackknife")
            fix = "lower resamples" if parts and self.count > 2 else "leave out correction"
            raise InputError(
                f'correction = "{self.correction}"{parts} needs {estimator.min_returns} returns under '
                f"{estimator.name}, but {source} {returns}. Give a longer series, or {fix}."
            )

    def unused(self, estimators: list[Estimator]) -> Iterator[str]:
        """What none of these estimators, as `applied` gave them, can do."""
        first, fix = estimators[0].name, 'Use mle, or add correction = "bootstrap".'
        if self.covariance and not any(map(self.covaried, estimators)):
            yield f"covariance is not used: {first} gives none. {fix}"
        if self.level is not None and not any(name.endswith("_low") for one in estimators for name in one.outputs):
            yield f"level is not used: {first} gives no intervals. {fix}"
        if self.correction != "bootstrap":
            return
        level = self.level or USUAL_LEVEL
        if self.count < (needed := round(2 / (1 - level)) - 1):
            yield (
                f"resamples = {self.count} is too few for {100 * level:g}% intervals, which are then too narrow. "
                f"Give at least {needed:,}."
            )
        for one in filter(is_own, estimators):
            if left := [name for name in estimated(one) if name not in KNOWN_TO_MERTON]:
                yield (
                    f"The bootstrap of {one.name} simulates Merton's model, so it does not correct "
                    f'{" and ".join(left)}. correction = "jackknife" does.'
                )

    def failures(self, label: str, counts: ndarray, listed: Callable[[ndarray], str] | None = None) -> Iterator[str]:
        """From each fit's `failed_resamples`. `listed` names some fits."""
        counts = np.ravel(counts)
        if (rows := np.flatnonzero(counts > 0)).size:
            where = f", for {listed(rows)}" if listed else ""
            yield self.failure_warning(label, int(counts[rows].sum()), int((counts >= 0).sum()), where)

    def failure_warning(self, label: str, failures: int, fits: int, where: str = "") -> str:
        outcome = (
            "A correction rests on the rest, and a fit that loses over half is NaN"
            if self.correction == "bootstrap"
            else "A fit that loses one is NaN"
        )
        return (
            f"{label}: {failures:,} of {fits * self.count:,} resamples of the {self.correction} failed{where}. "
            f"{outcome}; see failed_resamples."
        )


def _finish(
    request: Request, least_returns: int, estimator: Estimator, sample: Sample, options: Options, found: Estimates
) -> Estimates:
    if request.level not in (None, USUAL_LEVEL):
        found = found | at_level(estimator, request.level, sample, options, found)
    if request.covariance and estimator.likelihood:
        found = found | covariances(estimator.parameters, found["covariance"])
    if request.correction is None:
        return found
    blank = np.full(len(sample), np.nan)
    result = {name: np.array(found.get(name, blank), float) for name in estimator.outputs[:-2]}
    status = np.array(np.broadcast_to(found["status"], len(sample)), np.int8)
    found = {name: found[name] for name in result.keys() & found.keys()} | {"status": status}
    refit, count = for_refits(estimator, least_returns), request.count
    if request.correction == "bootstrap":
        correct, spared = partial(bootstrap, refit, count, request.level or USUAL_LEVEL), min(count // 2, count - 2)
        size = max(1, min(_RESAMPLES_AT_ONCE // count, _DAYS_AT_ONCE // sample.observations.max()))
    else:
        correct, spared, size = partial(jackknife, refit, count), 0, len(sample)
    standing = np.flatnonzero(~failed(status) & ~np.isnan(found["asset"]))
    for first in range(0, len(standing), size):
        rows = standing[first : first + size]
        for name, values in correct(sample.take(rows), options.take(rows), rows_of(found, rows)).items():
            if name in result:
                result[name][rows] = values
    if (lost := result["failed_resamples"] > spared).any():
        status[lost] = Status.NOT_CONVERGED
        for name in result.keys() - {"failed_resamples"}:
            result[name][lost] = np.nan
    return result | {"status": status}
