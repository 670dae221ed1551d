"""Who causes the risk: Euler contributions, and the factor values behind the tail, from a replay of its paths.

Each measure weighs a path by some `a`, and an owner's figure follows from Σ a x over the owner's losses x. An owner is
a firm or a group; a factor is treated as one, with its value as x. The figure's error is Σ (a x - m b - n c), where
b and c belong to the path and the centres m and n to the owner: they allow for the VaR and the mean being estimates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcengine.portfolio.measures import Distribution, Tail, just_above, just_below
from mcengine.portfolio.quantiles import Chunk
from mcengine.portfolio.rare_losses import FEW_PATHS

_ROUNDING = 1e-11
_SELDOM = 30
_PSEUDO_PATHS = 2.0
"""An owner that loses on few of a measure's paths has the variance of this many more: its count may be low by luck."""


@dataclass(frozen=True)
class Weighing:
    """The measures of one sample: each level's tail, each window on a VaR, each threshold, the mean and deviation."""

    tails: list[Tail]
    windows: np.ndarray
    """Over (window, level, end). In a lumpy book, those after the first show how far the shares might jump."""
    thresholds: list[float]
    paths: int
    total_weight: float
    mean: float
    deviation: float
    moments: bool
    """Whether the last two are wanted. They need every path."""

    @classmethod
    def of(cls, found: Distribution, moments: bool, lumpy: bool) -> "Weighing":
        thresholds = list(found.questions.thresholds)
        windows = np.stack([tail.windows for tail in found.tails], axis=1)[: None if lumpy else 1]
        return cls(
            found.tails, windows, thresholds, found.paths, found.total_weight, found.mean, found.deviation, moments
        )

    def __len__(self) -> int:
        return (1 + len(self.windows)) * len(self.tails) + len(self.thresholds) + 2 * self.moments

    @property
    def floor(self) -> float:
        """No measure gives any weight to a lower loss."""
        lows = [just_below(self.windows.min()), *map(just_above, self.thresholds)]
        return -math.inf if self.moments else min(lows)

    def multipliers(self, chunk: Chunk) -> np.ndarray:
        """Over (measure, a or b or c, path)."""
        table = np.zeros((len(self), 3, len(chunk.loss)))
        for measure, columns in enumerate(self._multipliers(*chunk)):
            for column, values in enumerate(columns):
                table[measure, column] = values
        return table

    def _multipliers(self, loss: np.ndarray, weight: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        for tail in self.tails:
            inside = weight * tail.membership(loss) / (tail.probability * self.paths)
            yield inside, inside
        for low, high in self.windows.reshape(-1, 2):
            near = weight * (loss >= just_below(low)) * (loss <= just_above(high))
            yield near, near, near * loss
        for threshold in self.thresholds:
            beyond = weight * (loss > just_above(threshold))
            yield beyond, beyond
        if self.moments:
            share = weight / self.total_weight
            yield share, share
            score = (loss - self.mean) / (self.deviation or math.inf)
            yield share * score, share * score, share * (score**2 + 1) / 2


class Estimate(NamedTuple):
    """Each over (measure, owner)."""

    value: np.ndarray
    error: np.ndarray


class Defaults(NamedTuple):
    """What the PDs say of each owner's losses by default, whatever the sample shows. Factors have none."""

    largest: np.ndarray
    """The loss from one firm."""
    expected: np.ndarray
    square: np.ndarray
    """The sum over its firms of PD × loss²."""
    mean: np.ndarray
    """The expected loss from all moves, which under migration include those of ratings."""
    heaviest: float
    """The greatest weight of a path."""


class Shares:
    """Every owner's figures, from the sums of a whole replay."""

    def __init__(self, weighing: Weighing, sums: np.ndarray, moments: np.ndarray, defaults: Defaults) -> None:
        self._defaults = defaults
        self._weighing, self._sums, self._moments = weighing, sums.transpose(2, 1, 0), moments.T[..., None]
        levels = len(weighing.tails)
        self._tail, self._near = slice(levels), slice(levels, 2 * levels)
        self._windows = slice(levels, (1 + len(weighing.windows)) * levels)
        self._beyond = slice(self._windows.stop, self._windows.stop + len(weighing.thresholds))

    def shortfall(self) -> Estimate:
        """The mean in each level's tail."""
        edge, tail = np.array([(tail.value_at_risk, tail.probability) for tail in self._weighing.tails]).T[..., None]
        known, (value, *_, square) = self._defaults, self._sums[:, self._tail]
        error = self._error(self._tail, self._mean(self._near), 0.0)
        # An owner that loses the same on every path of the tail has only been seen to do so that many times.
        one_path = np.minimum(square / np.maximum(abs(value), 1e-300), np.sqrt(square))
        error = np.maximum(error, one_path * (known.expected < known.largest))
        # A default that alone passes the VaR is in the tail whenever it happens.
        is_sure = (known.largest > edge) & (known.expected < tail * known.largest)
        owed = is_sure * self._owed(self._tail, error, known.expected, 1 / tail)
        return Estimate(value, np.sqrt(error**2 + np.maximum(self._seldom_seen(self._tail, 1 / tail), owed)))

    def value_at_risk(self) -> Estimate:
        """The VaR, shared out as the losses near it are."""
        value, error = np.array([(tail.value_at_risk, tail.error) for tail in self._weighing.tails]).T[..., None]
        total = self._moments[1, self._windows]
        total = np.where(total != 0, total, np.inf)
        shares = self._sums[0, self._windows] / total
        noise = (self._error(self._windows, 0.0, shares) / total) ** 2
        shares, noise = (table.reshape(len(self._weighing.windows), len(value), -1) for table in (shares, noise))
        # Whole combinations of defaults enter and leave a window at once. What noise explains is counted already.
        jumps = np.maximum((shares - shares[0]) ** 2 - noise - noise[0], 0).mean(axis=0)
        weight = np.maximum(self._moments[0, self._near], 1e-300)
        unseen = self._seldom_seen(self._near, self._weighing.paths) / weight**2
        unseen *= self._defaults.largest <= self._weighing.windows[..., 1].max(axis=0)[:, None] * (1 + _ROUNDING)
        spread = np.hypot(np.sqrt(noise[0] + jumps) * value, shares[0] * error)
        return Estimate(shares[0] * value, np.hypot(spread, np.sqrt(unseen)))

    def beyond(self) -> Estimate:
        """The mean beyond each threshold; NaN if no path got there."""
        with np.errstate(invalid="ignore"):
            mean = self._mean(self._beyond)
            return Estimate(mean, self._error(self._beyond, mean, 0.0) / self._moments[0, self._beyond])

    def expected_loss(self) -> Estimate:
        row = slice(-2, -1)
        error = self._error(row, self._sums[0, row], 0.0)
        return Estimate(self._sums[0, row], np.sqrt(error**2 + self._owed(row, error, self._defaults.mean, 1.0)))

    def deviation(self) -> Estimate:
        """The covariance with the whole loss, over its deviation."""
        row = slice(-1, None)
        error = self._error(row, self._sums[0, -2:-1], self._sums[0, row])
        mean, known = slice(-2, -1), self._defaults
        owed = self._owed(mean, self._error(mean, self._sums[0, mean], 0.0), known.mean, 1.0)
        unseen = np.sqrt(owed) * known.largest / (self._weighing.deviation or math.inf)
        return Estimate(self._sums[0, row], np.hypot(error, unseen))

    def _paths_seen(self, rows: slice) -> np.ndarray:
        """The effective number on which each owner loses."""
        return self._sums[0, rows] ** 2 / np.maximum(self._sums[3, rows], 1e-300)

    def _seldom_seen(self, rows: slice, scale: np.ndarray | float) -> np.ndarray:
        """The variance of the pseudo-paths. An owner's sum is at most `scale` times its expected loss."""
        path = self._defaults.largest * self._moments[2, rows] / np.maximum(self._moments[0, rows], 1e-300)
        room = np.maximum(np.maximum(self._defaults.expected, self._defaults.mean) * scale - self._sums[0, rows], 0)
        return np.minimum(_PSEUDO_PATHS * path**2, room**2) * np.maximum(1 - self._paths_seen(rows) / _SELDOM, 0)

    def _owed(self, rows: slice, error: np.ndarray, mean: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
        """The variance that rare losses add to this error, of a sum that must come to `scale` times their mean."""
        known, paths = self._defaults, self._weighing.paths
        is_rare = known.square * paths < FEW_PATHS * known.heaviest * known.largest**2
        gap = np.maximum(mean * scale - self._sums[0, rows], 0) * (self._paths_seen(rows) < FEW_PATHS)
        owed = gap * np.minimum(gap, known.largest * scale * known.heaviest / paths)
        if known.heaviest == 1:  # without weights, the variance of the defaults is known too
            owed = np.maximum(owed, np.minimum(known.square / paths, known.expected**2) * scale**2 - error**2)
        return is_rare * owed

    def _mean(self, rows: slice) -> np.ndarray:
        return self._sums[0, rows] / self._moments[0, rows]

    def _error(self, rows: slice, m: np.ndarray | float, n: np.ndarray | float) -> np.ndarray:
        x, xb, xc, xx = self._sums[:, rows]
        b, c, bb, bc, cc = self._moments[:, rows]
        square = xx - 2 * (m * xb + n * xc) + m * m * bb + 2 * m * n * bc + n * n * cc
        variance = square - (x - m * b - n * c) ** 2 / self._weighing.paths
        return np.sqrt(np.where(variance < _ROUNDING * xx, 0, variance))
