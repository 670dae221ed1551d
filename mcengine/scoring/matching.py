"""Katz's repeated matched sampling: the AUC of the defaulters against as many survivors of the same period."""

import numpy as np
from numpy import ndarray

from mcengine.scoring.forecasts import Forecasts, area_under, shares_so_far

_REDRAWS = 50
_REPEATS_PER_BATCH = 100


def matched_aucs(forecasts: Forecasts, repeats: int, random: np.random.Generator) -> ndarray:
    """Each defaulter brings its rows that end in default, and a random firm with no default its rows of those days."""
    if not forecasts.defaulted.any():
        return np.full(repeats, np.nan)
    batches = (min(_REPEATS_PER_BATCH, repeats - done) for done in range(0, repeats, _REPEATS_PER_BATCH))
    return np.array([auc for count in batches for auc in _batch(forecasts, count, random)])


def _batch(forecasts: Forecasts, repeats: int, random: np.random.Generator) -> list[ndarray]:
    day = forecasts.day - forecasts.day.min()
    keys = (forecasts.firm.astype(np.int64) << 32) + day
    order = np.argsort(keys, kind="stable")
    keys, positives = keys[order], order[forecasts.defaulted[order]]
    defaulters, firsts, counts = np.unique(forecasts.firm[positives], return_index=True, return_counts=True)
    periods = np.column_stack([day[positives[firsts]], day[positives[firsts + counts - 1]]])
    periods, period_of, sizes = np.unique(periods, axis=0, return_inverse=True, return_counts=True)
    controls = np.setdiff1d(forecasts.firm, defaulters).astype(np.int64) << 32
    used = np.zeros((repeats, len(controls)), bool)
    is_matched, spans = np.zeros(len(periods), bool), [np.zeros((2, repeats, 0), int)]
    for place, ((first, last), size) in enumerate(zip(periods, sizes, strict=True)):
        span = np.stack([np.searchsorted(keys, controls + first), np.searchsorted(keys, controls + last, "right")])
        if (eligible := np.flatnonzero(span[1] > span[0])).size:
            is_matched[place] = True
            spans.append(span[:, _draw(eligible, size, used, random)])
    positives = positives[np.repeat(is_matched[period_of.ravel()], counts)]
    samples = (np.append(positives, order[_ranges(*ends)]) for ends in zip(*np.concatenate(spans, axis=2), strict=True))
    return [area_under(*map(shares_so_far, forecasts.counts(rows))) for rows in samples]


def _draw(eligible: ndarray, size: int, used: ndarray, random: np.random.Generator) -> ndarray:
    """`size` firms for each repeat, which are then marked as used. A firm serves twice only when few are left."""
    repeats, firms = used.shape
    picks, waiting = np.empty(repeats * size, int), np.arange(repeats * size)
    for _ in range(_REDRAWS):
        picks[waiting] = random.choice(eligible, len(waiting))
        cells, first = np.unique(waiting // size * firms + picks[waiting], return_index=True)
        waiting = np.delete(waiting, first[~used.flat[cells]])
        used.flat[cells] = True
        if not waiting.size:
            break
    return picks.reshape(repeats, size)


def _ranges(starts: ndarray, stops: ndarray) -> ndarray:
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)
