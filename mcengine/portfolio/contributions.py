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

from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.loans import add_shares, add_terms
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.measures import Distribution, Tail, just_above, just_below
from mcengine.portfolio.quantiles import Chunk

SUMS = 4
MOMENTS = 5
_ROUNDING = 1e-11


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
        """Over (path, measure): a, b and c."""
        table = np.zeros((len(chunk.loss), len(self), 3))
        for measure, columns in enumerate(self._multipliers(*chunk)):
            for column, values in enumerate(columns):
                table[:, measure, column] = values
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


def replay(
    book: Book,
    seed: np.uint64,
    proposal: Proposal | None,
    groups: np.ndarray,
    paths: np.ndarray,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The sums over (owner, measure, SUMS), and those of the multipliers alone over (measure, MOMENTS).

    `groups` is over (loan, grouping). The owners are the firms, the groups, the named factors and their squares.
    """
    firms, group_count = len(book.loans.first) - 1, groups.max(initial=-1) + 1
    named = len(book.simulator.dependence.names)
    sums = np.zeros((firms + group_count + 2 * named, multipliers.shape[1], SUMS))
    for tile in book.simulator.tiles(seed, paths, proposal):
        padded = np.zeros((len(tile.paths), *multipliers.shape[1:]))
        padded[: tile.place.stop - tile.place.start] = multipliers[tile.place]
        values = np.zeros((group_count + 2 * named, len(tile.paths)))
        values[group_count:] = np.vstack([tile.factors[:named], tile.factors[:named] ** 2])
        for moves in tile.moves:
            add_shares(*moves, book.loans.terms(seed, tile, moves), groups, values, padded, sums)
        add_terms(values, padded, sums[firms:])
    _, b, c = np.moveaxis(multipliers, -1, 0)
    return sums, np.stack([values.sum(0) for values in (b, c, b * b, b * c, c * c)], axis=-1)


class Estimate(NamedTuple):
    """Each over (measure, owner)."""

    value: np.ndarray
    error: np.ndarray


class Shares:
    """Every owner's figures, from the sums of a whole replay."""

    def __init__(self, weighing: Weighing, sums: np.ndarray, moments: np.ndarray) -> None:
        self._weighing, self._sums, self._moments = weighing, sums.transpose(2, 1, 0), moments.T[..., None]
        levels = len(weighing.tails)
        self._tail, self._near = slice(levels), slice(levels, 2 * levels)
        self._windows = slice(levels, (1 + len(weighing.windows)) * levels)
        self._beyond = slice(self._windows.stop, self._windows.stop + len(weighing.thresholds))

    def shortfall(self) -> Estimate:
        """The mean in each level's tail."""
        return Estimate(self._sums[0, self._tail], self._error(self._tail, self._mean(self._near), 0.0))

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
        return Estimate(shares[0] * value, np.hypot(np.sqrt(noise[0] + jumps) * value, shares[0] * error))

    def beyond(self) -> Estimate:
        """The mean beyond each threshold; NaN if no path got there."""
        with np.errstate(invalid="ignore"):
            mean = self._mean(self._beyond)
            return Estimate(mean, self._error(self._beyond, mean, 0.0) / self._moments[0, self._beyond])

    def expected_loss(self) -> Estimate:
        row = slice(-2, -1)
        return Estimate(self._sums[0, row], self._error(row, self._sums[0, row], 0.0))

    def deviation(self) -> Estimate:
        """The covariance with the whole loss, over its deviation."""
        row = slice(-1, None)
        return Estimate(self._sums[0, row], self._error(row, self._sums[0, -2:-1], self._sums[0, row]))

    def _mean(self, rows: slice) -> np.ndarray:
        return self._sums[0, rows] / self._moments[0, rows]

    def _error(self, rows: slice, m: np.ndarray | float, n: np.ndarray | float) -> np.ndarray:
        x, xb, xc, xx = self._sums[:, rows]
        b, c, bb, bc, cc = self._moments[:, rows]
        square = xx - 2 * (m * xb + n * xc) + m * m * bb + 2 * m * n * bc + n * n * cc
        variance = square - (x - m * b - n * c) ** 2 / self._weighing.paths
        return np.sqrt(np.where(variance < _ROUNDING * xx, 0, variance))
