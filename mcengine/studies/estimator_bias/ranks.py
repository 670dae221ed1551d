"""Exact order statistics of many series that need not fit in memory. NaN is a gap, and sorts last."""

import math

import numpy as np

from mcengine.studies.estimator_bias.streaming import Slabs

_SIGN = np.uint64(1 << 63)
_MAX_COUNTERS = 1 << 22
_BRACKET_DEVIATIONS = 7


def order_statistics(slabs: Slabs, counts: np.ndarray, ranks: np.ndarray, most_values: int) -> np.ndarray:
    """``sorted(series)[rank]`` along the last axis of `ranks`, holding about `most_values` values at a time.

    `counts` are the series' lengths without their gaps.
    """
    flat = ranks.reshape(-1, ranks.shape[-1])
    start, whole = _sorted_start(slabs, most_values)
    if whole:
        found = np.take_along_axis(start, flat, axis=-1)
    else:
        bracketed = _bracket_select(slabs, start, counts.ravel(), flat, most_values)
        found = _radix_select(slabs, flat) if bracketed is None else bracketed
    return found.reshape(ranks.shape) + 0.0  # the order of -0.0 and 0.0 is the sort's choice


def _sorted_start(slabs: Slabs, most_values: int) -> tuple[np.ndarray, bool]:
    """The first slabs with a sorted row for each series, and whether they are all."""
    remaining, taken, held = iter(slabs()), [], 0
    for values in remaining:
        taken.append(values.reshape(-1, values.shape[-1]))
        held += values.size
        if held > most_values:
            break
    start = np.concatenate(taken, axis=-1)
    start.sort(axis=-1)
    return start, next(remaining, None) is None


def _bracket(start: np.ndarray, share: float) -> tuple[float, float]:
    """Replications are independent, so the first of them all but surely enclose a quantile of the whole."""
    count = np.count_nonzero(~np.isnan(start))
    reach = _BRACKET_DEVIATIONS * (math.sqrt(count * share * (1 - share)) + 1)
    low, high = math.floor(share * count - reach), math.ceil(share * count + reach)
    return start[low] if low >= 0 else -np.inf, start[high] if high < count else np.inf


def _bracket_select(
    slabs: Slabs, start: np.ndarray, counts: np.ndarray, ranks: np.ndarray, most_values: int
) -> np.ndarray | None:
    """One pass that keeps only what lies in each rank's bracket. None if a bracket misses, or holds too much."""
    places = [place for place in np.ndindex(ranks.shape) if ranks[place] < counts[place[0]]]
    brackets = {place: _bracket(start[place[0]], ranks[place] / counts[place[0]]) for place in places}
    inside: dict[tuple[int, ...], list[np.ndarray]] = {place: [] for place in places}
    ranks, held = ranks.copy(), 0
    for values in slabs():
        rows = values.reshape(len(ranks), -1)
        for place, (low, high) in brackets.items():
            row = rows[place[0]]
            ranks[place] -= np.count_nonzero(row < low)
            inside[place].append(row[(row >= low) & (row <= high)])
            held += inside[place][-1].size
        if held > 4 * most_values:
            return None
    found = np.full(ranks.shape, np.nan)
    for place, parts in inside.items():
        kept = np.concatenate(parts)
        if not 0 <= ranks[place] < len(kept):
            return None
        found[place] = np.partition(kept, ranks[place])[ranks[place]]
    return found


def _radix_select(slabs: Slabs, ranks: np.ndarray) -> np.ndarray:
    """Each pass counts the next digit of the values that share the answer's leading bits, which fixes that digit."""
    ranks = ranks.copy()
    prefixes = np.zeros(ranks.shape, dtype=np.uint64)
    most_bits = int(np.clip(math.log2(_MAX_COUNTERS / ranks.size), 2, 16))
    unknown = 64
    while unknown:
        bits = min(most_bits, unknown)
        unknown -= bits
        counts = np.zeros((*ranks.shape, 1 << bits), dtype=np.int64)
        for values in slabs():
            _count_digits(_sort_keys(values.reshape(len(ranks), -1)) >> np.uint64(unknown), prefixes, bits, counts)
        passed = counts.cumsum(axis=-1) <= ranks[..., None]
        ranks -= counts.sum(axis=-1, where=passed)
        prefixes = (prefixes << np.uint64(bits)) | passed.sum(axis=-1).astype(np.uint64)
    return np.where(prefixes >= _SIGN, prefixes ^ _SIGN, ~prefixes).view(np.float64)


def _count_digits(leading: np.ndarray, prefixes: np.ndarray, bits: int, counts: np.ndarray) -> None:
    heads = leading >> np.uint64(bits)
    slots = (leading & np.uint64((1 << bits) - 1)).astype(np.int64) + (np.arange(len(leading))[:, None] << bits)
    for which in range(prefixes.shape[1]):
        found = np.bincount(slots[heads == prefixes[:, which, None]], minlength=len(leading) << bits)
        counts[:, which] += found.reshape(len(leading), -1)


def _sort_keys(values: np.ndarray) -> np.ndarray:
    """Unsigned integers in the order of the values."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)
