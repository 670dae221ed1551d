"""Katz's repeated matched sampling: the AUC of the defaulters against as many survivors of the same period."""

import numpy as np
from numpy import ndarray

from mcengine.scoring.forecasts import Forecasts, area_under, shares_so_far

_REDRAWS = 30


def matched_aucs(forecasts: Forecasts, repeats: int, random: np.random.Generator) -> ndarray:
    """Each defaulter brings its rows that end in default, and a random firm with no default its rows of those days."""
    keys = (forecasts.firm.astype(np.int64) << 32) + (forecasts.day - forecasts.day.min(initial=0))
    order = np.argsort(keys, kind="stable")
    keys, positives = keys[order], np.flatnonzero(forecasts.defaulted[order])
    defaulters, firsts = np.unique(keys[positives] >> 32, return_index=True)
    controls = np.setdiff1d(forecasts.firm, defaulters).astype(np.int64) << 32
    taken: list[set[int]] = [set() for _ in range(repeats)]
    samples: list[list[ndarray]] = [[np.zeros(0, int)] for _ in range(repeats)]
    for rows in np.split(positives, firsts[1:]) if len(defaulters) else ():
        first, last = keys[rows[[0, -1]]] & 0xFFFFFFFF
        starts, stops = np.searchsorted(keys, controls + first), np.searchsorted(keys, controls + last, side="right")
        eligible = np.flatnonzero(stops > starts)
        if not eligible.size:
            continue
        for sample, used, draws in zip(samples, taken, random.choice(eligible, (repeats, _REDRAWS)), strict=True):
            # A firm serves twice only when few are left.
            pick = next((one for one in draws if one not in used), draws[0])
            used.add(pick)
            sample += [order[rows], order[starts[pick] : stops[pick]]]
    return np.array([area_under(*map(shares_so_far, forecasts.counts(np.concatenate(rows)))) for rows in samples])
