"""Empirical maps used as they could have been: each fitted on the outcomes that were known before the forecast."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from mcengine.scoring.covariate_map import fit_covariate_map
from mcengine.scoring.default_map import apply_map, fit_map

LEAST_DEFAULTERS = 3
"""A map needs this many defaulted firms."""
_MANY_ROWS = 20_000
_GROWTH = 1.1

Predictor = Callable[[ndarray, ndarray, ndarray], ndarray]
"""From past terms, their defaults and new terms, to the new terms' PDs."""


@dataclass(frozen=True)
class Record:
    """One entry a row. `settled` is the end of the row's horizon, or NaT if its outcome is not known by then.

    A default is known sooner. But to learn from it before the survivals of the same date would raise the frequencies.
    """

    firm: ndarray
    day: ndarray
    settled: ndarray
    defaulted: ndarray

    def is_enough(self, rows: ndarray) -> bool:
        """Whether a map can be fitted to these rows."""
        defaulted = rows[self.defaulted[rows]]
        return len(defaulted) < len(rows) and len(np.unique(self.firm[defaulted])) >= LEAST_DEFAULTERS


def by_distance(past: ndarray, defaulted: ndarray, terms: ndarray) -> ndarray:
    return apply_map(terms[:, 0], *fit_map(past[:, 0], defaulted))


def with_covariates(past: ndarray, defaulted: ndarray, terms: ndarray) -> ndarray:
    return fit_covariate_map(past, defaulted)(terms)


def out_of_time_pd(terms: ndarray, record: Record, predict: Predictor, part: int = 0, parts: int = 1) -> ndarray:
    """`terms` is over (row, term), the distance first. NaN where there is no distance, or no map yet.

    With several `parts`, each fits its share of the maps, and leaves NaN where the others serve.
    """
    found = np.full(len(terms), np.nan)
    rows = np.flatnonzero(~np.isnan(terms[:, 0]))
    rows = rows[np.argsort(record.day[rows], kind="stable")]
    settled = rows[~np.isnat(record.settled[rows])]  # a later row's horizon never ends sooner
    refits = list(_refits(record, rows, settled))
    spans = list(zip(refits, [*refits[1:], (len(rows), 0)], strict=False))
    for (start, known), (stop, _) in spans[part::parts]:
        past, served = settled[:known], rows[start:stop]
        found[served] = predict(terms[past], record.defaulted[past], terms[served])
    return found


def _refits(record: Record, rows: ndarray, settled: ndarray) -> Iterator[tuple[int, int]]:
    """The place in `rows` from which each map serves, and how many of `settled` it may learn from.

    A map is fitted on each month's first date; with many rows, once they have grown enough. No later row has a say.
    """
    days, last = record.day[rows], 0
    starts = np.unique(days.astype("datetime64[M]"), return_index=True)[1]
    for start, known in zip(starts, np.searchsorted(record.settled[settled], days[starts], side="left"), strict=True):
        if known > (last if last < _MANY_ROWS else _GROWTH * last) and (last or record.is_enough(settled[:known])):
            last = known
            yield start, known
