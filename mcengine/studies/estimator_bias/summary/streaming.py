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


@dataclass(frozen=True)
class Shape:
    """Moments, with the sums of the third and fourth powers of the deviations."""

    moments: Moments
    cubes: np.ndarray
    fourths: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Shape":
        moments = Moments.of(values)
        deviations = _deviations(values, moments)
        squares = np.square(deviations)
        return cls(moments, (squares * deviations).sum(axis=-1), np.square(squares).sum(axis=-1))

    def __add__(self, other: "Shape") -> "Shape":
        moments = self.moments + other.moments
        cubes, fourths = np.add(self._about(moments.centre), other._about(moments.centre))
        return Shape(moments, cubes, fourths)

    def _about(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, squares, shift = self.moments.count, self.moments.squares, self.moments.centre - point
        cubes = self.cubes + shift * (3 * squares + count * shift**2)
        return cubes, self.fourths + shift * (4 * self.cubes + shift * (6 * squares + count * shift**2))

    @property
    def _kurtosis(self) -> np.ndarray:
        """NaN where the fourth powers have underflowed, and 1 for a constant."""
        count, squares = self.moments.count, self.moments.squares
        found = np.where(self.fourths > 1e-300, count * (self.fourths / squares) / squares, np.nan)
        return np.where(squares == 0, 1.0, found)

    @property
    def std_error(self) -> np.ndarray:
        """For normal values it is std / √(2 (n - 1)). Heavy tails raise it."""
        count = self.moments.count
        return self.moments.std / 2 * np.sqrt((self._kurtosis - (count - 3) / (count - 1)) / count)

    def root_mean_square_error(self, about: np.ndarray) -> np.ndarray:
        """The standard error of the mean square, over twice its root."""
        count, bias, root = self.moments.count, self.moments.mean - about, self.moments.root_mean_square(about)
        variance = self.moments.squares / count
        of_squares = (self._kurtosis - 1) * variance**2 + 4 * bias * (self.cubes / count + bias * variance)
        error = np.sqrt(np.maximum(of_squares, 0) / np.where(count > 1, count - 1, np.nan))
        return np.where(error == 0, 0.0, error / (2 * root))


@dataclass(frozen=True)
class Ratio:
    """One mean over another, taken where both series have a value."""

    above: Moments
    below: Moments
    products: np.ndarray

    @classmethod
    def of(cls, above: np.ndarray, below: np.ndarray) -> "Ratio":
        above, below = above + 0 * below, below + 0 * above
        first, second = Moments.of(above), Moments.of(below)
        return cls(first, second, (_deviations(above, first) * _deviations(below, second)).sum(axis=-1))

    def __add__(self, other: "Ratio") -> "Ratio":
        above = self.above + other.above
        gaps = (other.above.centre - self.above.centre) * (other.below.centre - self.below.centre)
        between = gaps * self.above.count * other.above.count / np.maximum(above.count, 1)
        return Ratio(above, self.below + other.below, self.products + other.products + between)

    @property
    def value(self) -> np.ndarray:
        return self.above.mean / np.where(self.below.mean == 0, np.nan, self.below.mean)

    @property
    def standard_error(self) -> np.ndarray:
        """By the delta method."""
        squares = self.above.squares - self.value * (2 * self.products - self.value * self.below.squares)
        residuals = Moments(self.above.count, self.above.centre, np.maximum(squares, 0))
        return residuals.standard_error / np.abs(self.below.mean)


def _deviations(values: np.ndarray, moments: Moments) -> np.ndarray:
    deviations = values - moments.centre[..., None]
    if (moments.count < values.shape[-1]).any():
        deviations[np.isnan(values)] = 0.0
    return deviations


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
