"""Statistics of many series at once, read slab by slab. Series run along the last axis, and NaN is a gap."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

Slabs = Callable[[], Iterable[np.ndarray]]
"""Starts one pass over the series: consecutive pieces of them, always in the same order."""

_SIGN = np.uint64(1 << 63)
_MAX_COUNTERS = 1 << 22


@dataclass(frozen=True)
class Moments:
    """Count, mean and sum of squared deviations. They merge without cancellation (Chan, Golub and LeVeque)."""

    count: np.ndarray
    centre: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        gaps = np.isnan(values)
        count = values.shape[-1] - np.count_nonzero(gaps, axis=-1)
        work = np.where(gaps, 0.0, values)
        centre = work.sum(axis=-1) / np.maximum(count, 1)
        work -= centre[..., None]
        work[gaps] = 0.0
        return cls(count, centre, np.square(work, out=work).sum(axis=-1))

    @classmethod
    def over(cls, slabs: Iterable[np.ndarray]) -> "Moments":
        parts = map(cls.of, slabs)
        return sum(parts, next(parts))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.centre - self.centre
        return Moments(count, self.centre + gap * share, self.squares + other.squares + gap**2 * self.count * share)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self.centre, np.nan)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def standard_error(self) -> np.ndarray:
        return self.std / np.sqrt(np.maximum(self.count, 1))

    def root_mean_square(self, about: np.ndarray) -> np.ndarray:
        return np.hypot(self.mean - about, np.sqrt(self.squares / np.maximum(self.count, 1)))


def order_statistics(slabs: Slabs, ranks: np.ndarray, in_memory: bool) -> np.ndarray:
    """Exactly ``sorted(series)[rank]`` for each rank along the last axis of `ranks`. Gaps sort last."""
    if not in_memory:
        return _radix_select(slabs, ranks.reshape(-1, ranks.shape[-1])).reshape(ranks.shape)
    values = np.concatenate(list(slabs()), axis=-1)
    values.sort(axis=-1)
    return np.take_along_axis(values, ranks, axis=-1) + 0.0  # the order of -0.0 and 0.0 is the sort's choice


def histogram(slabs: Iterable[np.ndarray], low: np.ndarray, high: np.ndarray, bins: int) -> np.ndarray:
    """Counts in `bins` equal bins of each series' own closed range. Values outside it are left out."""
    counts = np.zeros(low.size * bins, dtype=np.int64)
    first_bin = bins * np.arange(low.size).reshape(*low.shape, 1)
    low, high = low[..., None], high[..., None]
    width = np.where(high > low, high - low, 1.0)
    for values in slabs:
        place = first_bin + np.minimum(np.floor((values - low) / width * bins), bins - 1)
        counts += np.bincount(place[(values >= low) & (values <= high)].astype(np.int64), minlength=counts.size)
    return counts.reshape(*low.shape[:-1], bins)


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
