"""Statistics of many series at once, read slab by slab. Series run along the last axis, and NaN is a gap."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Moments:
    """Count, mean and sum of squared deviations. They merge without cancellation (Chan, Golub and LeVeque)."""

    count: np.ndarray
    centre: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        gaps = np.isnan(values)
        if not gaps.any():
            centre = values.sum(axis=-1) / values.shape[-1]
            work = values - centre[..., None]
            return cls(np.full(centre.shape, values.shape[-1]), centre, np.square(work, out=work).sum(axis=-1))
        count = values.shape[-1] - np.count_nonzero(gaps, axis=-1)
        work = np.where(gaps, 0.0, values)
        centre = work.sum(axis=-1) / np.maximum(count, 1)
        work -= centre[..., None]
        work[gaps] = 0.0
        return cls(count, centre, np.square(work, out=work).sum(axis=-1))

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
