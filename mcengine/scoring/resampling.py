"""Measures of forecasts on resamples of whole firms, as tasks that may run anywhere."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.scoring.forecasts import Forecasts

_VALUES_PER_BATCH = 2**21

Draws = dict[str, ndarray]
"""Each measure on the firms as they are, and then on each resample."""
Later = Any
"""What `Tasks.later` gives: a value, or something that stands for one in the arguments of further tasks."""


def quietly() -> np.errstate:
    """A sample with no defaulter has scores of NaN, which the scorecard's `doubts` explain."""
    return np.errstate(divide="ignore", invalid="ignore")


@dataclass(frozen=True)
class Resampling:
    resamples: int
    matched_samples: int
    seed: int


@dataclass(frozen=True)
class Tasks:
    """How the work is shared out, which changes no result. By default it is done at once."""

    later: Callable[..., Later] = lambda function, *arguments: function(*arguments)
    parts: int = 1
    """Into how many tasks a long loop is cut."""


class Resampler:
    """All samples have the same resamples, so differences are paired. Equal samples are measured once."""

    def __init__(self, resampling: Resampling, tasks: Tasks) -> None:
        self._resampling, self._tasks = resampling, tasks
        self._rows: dict[int, tuple[Later, Later]] = {}
        self._draws: dict[int, dict[int, Later]] = {}

    def _present(self, forecasts: Later) -> Later:
        if id(forecasts) not in self._rows:  # keeping the forecasts keeps their id their own
            self._rows[id(forecasts)] = forecasts, self._tasks.later(_has_forecast, forecasts)
        return self._rows[id(forecasts)][1]

    def draws(self, *wanted: tuple[Later, Later]) -> list[Later]:
        """For each pair of `Forecasts`, the `Draws` of the first on the rows that both have."""
        later, parts = self._tasks.later, self._tasks.parts
        new = []
        for forecasts, rival in wanted:
            by_rival = self._draws.setdefault(id(forecasts), {})
            if id(rival) not in by_rival:
                self._present(forecasts)
                earlier = [self._rows[one][1] for one in by_rival]
                new.append((by_rival, id(rival), later(_sample, forecasts, self._present(rival), earlier)))
                by_rival[id(rival)] = None
        levels = [later(_levels, sample) for *_, sample in new] if len(new) > 1 else []
        for by_rival, key, sample in new:
            measured = [later(_measured, sample, levels, self._resampling, part, parts) for part in range(parts)]
            by_rival[key] = later(_joined, measured, [one for one in by_rival.values() if one is not None])
        return [self._draws[id(forecasts)][id(rival)] for forecasts, rival in wanted]


def _has_forecast(forecasts: Forecasts) -> ndarray:
    return ~np.isnan(forecasts.pd)


def _sample(forecasts: Forecasts, rows: ndarray, earlier: Sequence[ndarray]) -> Forecasts | int:
    """The forecasts on these rows; or the place of an earlier choice of rows that leaves the same."""
    own = _has_forecast(forecasts)
    for place, theirs in enumerate(earlier):
        if np.array_equal(own & rows, own & theirs):
            return place
    return forecasts.take(own & rows).tallied()


def _levels(sample: Forecasts | int) -> int:
    return 0 if isinstance(sample, int) else sample.levels


def _measured(
    sample: Forecasts | int, levels: Sequence[int], resampling: Resampling, part: int, parts: int
) -> list[Draws] | int:
    """One part of the batches of resamples. Samples that were asked for together have batches of one size."""
    if isinstance(sample, int):
        return sample
    firms, random = sample.firms, np.random.default_rng([resampling.seed, 0])
    size = max(1, _VALUES_PER_BATCH // max(firms, sample.levels, *levels))
    count = -(-(resampling.resamples + 1) // size)
    first, last = (size * (count * end // parts) for end in (part, part + 1))
    drawn = (random.integers(firms, size=firms) for _ in range(resampling.resamples))
    own = itertools.islice(itertools.chain([np.arange(firms)], drawn), first, last) if first < last else ()
    weights, batches = (np.bincount(one, minlength=firms) for one in own), []
    with quietly():
        while batch := list(itertools.islice(weights, size)):
            batches.append(sample.measures(np.stack(batch, axis=1, dtype=float)))
    return batches


def _joined(parts: Sequence[Any], earlier: Sequence[Draws]) -> Draws:
    if isinstance(parts[0], int):
        return earlier[parts[0]]
    batches = [batch for part in parts for batch in part]
    return {name: np.concatenate([batch[name] for batch in batches], axis=-1) for name in batches[0]}
