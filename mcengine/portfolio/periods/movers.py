"""The ways in which firms move from period to period. A book may mix them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.screening import Firms, Screen
from mcengine.portfolio.losses.states import listed_moves, room_for_moves
from mcengine.portfolio.losses.tiles import DEFAULT, Moves
from mcengine.portfolio.periods import recursion
from mcengine.portfolio.periods.cycle import Cycle, period_seed
from mcengine.portfolio.periods.ledger import first_defaults
from mcengine.portfolio.periods.rating_moves import rating_workspace, walk_ratings

_PURPOSES = int(Purpose.PORTFOLIO_NOISE), int(Purpose.PORTFOLIO_NOISE_DIGITS)
_RATED = 2**32
"""Added to a period, it gives the rated firms' seeds."""


class PeriodTile(NamedTuple):
    seed: np.uint64
    paths: np.ndarray
    """With padding, to a multiple of 64."""
    factors: np.ndarray
    """Those of the `Cycle`."""
    rating_changes: np.ndarray
    """Over (period, state, lane): the net number of firms that come to each state. Rated firms add to it."""


class Movers(Protocol):
    """Firms that move in one way."""

    @property
    def firms(self) -> np.ndarray:
        """Their rising positions in the book. A row is a position in this array."""

    @property
    def nanoseconds(self) -> float:
        """The rough cost of a path and period."""

    @property
    def exact_nanoseconds(self) -> float:
        """That of one firm's exact values for a period, at most."""

    @property
    def is_exact(self) -> np.ndarray:
        """Over rows: whether `probabilities` are exact. If not, they are estimates."""

    def defaults(self, tile: PeriodTile) -> Iterator[Moves]:
        """Each firm's one default on a path, with its period as the state."""

    def probabilities(self, rows: np.ndarray, periods: int) -> np.ndarray:
        """Over (row, period, state). The first state holds each period's own defaults."""


@dataclass(frozen=True)
class _ByCutoffs:
    firms: np.ndarray
    cycle: Cycle

    @property
    def is_exact(self) -> np.ndarray:
        return recursion.is_exact(self.cycle, self.firms)

    @cached_property
    def _law(self) -> tuple:
        loadings, noise = self.cycle.dependence.loadings[self.firms], self.cycle.dependence.noise[self.firms]
        return loadings.indptr.astype("i8"), loadings.indices.astype("i8"), loadings.data, noise

    @property
    def _terms(self) -> int:
        return int(np.diff(self.cycle.dependence.loadings.indptr)[self.firms].sum())

    def _exact_nanoseconds(self, states: int) -> float:
        nodes, radii = recursion.node_counts(self.cycle, self.firms).max(), len(self.cycle.radius_law()[0])
        return float(100 + states * nodes**2 / 4 + states**2 * (40 + 2 * nodes * radii))


@dataclass(frozen=True)
class ByPD(_ByCutoffs):
    """Each period is the one-period copula, at the PD of a firm that has come so far."""

    cumulative: Callable[[np.ndarray, int], np.ndarray]
    """From rows and a number of periods to the PDs up to each one's end, over (period, row)."""
    pd_scale: np.ndarray
    _kept: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def nanoseconds(self) -> float:
        return 0.25 * len(self.firms) + 0.03 * self._terms

    @property
    def exact_nanoseconds(self) -> float:
        return self._exact_nanoseconds(1)

    def _cutoffs(self, rows: np.ndarray, periods: int) -> np.ndarray:
        after = np.maximum.accumulate(self.cumulative(rows, periods))  # a PD at maturity may fall with time
        before = np.vstack([np.zeros(len(rows)), after[:-1]])
        pds = np.divide(after - before, 1 - before, out=np.ones_like(after), where=after < 1)
        return self.cycle.cutoffs(np.where(pds < 1, np.minimum(pds * self.pd_scale[rows], 1), 1))

    def defaults(self, tile: PeriodTile) -> Iterator[Moves]:
        (periods, rows, width), count = tile.factors.shape, len(self.firms)
        if periods not in self._kept:
            self._kept[periods] = self._cutoffs(np.arange(count), periods)
        screen, found = Screen(rows, width), room_for_moves(width)
        usual, gone = np.ones(count, np.int64), np.zeros((count, width // 8), np.uint8)
        for period, (factors, cutoffs) in enumerate(zip(tile.factors, self._kept[periods], strict=True)):
            streams, firms = (
                (period_seed(tile.seed, period), *_PURPOSES),
                Firms.of(self._law, (cutoffs[:, None], usual)),
            )
            for listed, _ in listed_moves(screen.blocks(streams, tile.paths, factors, firms), usual, found):
                moves = first_defaults(found[0, :listed], found[1, :listed], gone)
                found[1, :moves], found[2, :moves] = self.firms[found[1, :moves]], period
                yield Moves(*found[:, :moves])

    def probabilities(self, rows: np.ndarray, periods: int) -> np.ndarray:
        cutoffs = self._cutoffs(rows, periods).T.copy()
        _, kept, ladder = np.unique(cutoffs.view(f"V{8 * periods}").ravel(), return_index=True, return_inverse=True)
        ladders, alive = cutoffs[kept].reshape(-1, periods, 1, 1), np.ones(len(rows), np.int64)
        return recursion.state_probabilities(self.cycle, self.firms[rows], alive, ladders, ladder, periods)


@dataclass(frozen=True)
class ByRating(_ByCutoffs):
    """Each period is the one-period migration, from the rating that a firm has reached."""

    start: np.ndarray
    cumulative: np.ndarray
    """Over (ladder, state above default, rung): one period's probability of each state or a worse one."""
    ladder: np.ndarray
    """Each firm's."""

    @property
    def states(self) -> int:
        return self.cumulative.shape[1] + 1

    @property
    def nanoseconds(self) -> float:
        return 0.8 * len(self.firms) + 0.06 * self._terms

    @property
    def exact_nanoseconds(self) -> float:
        return self._exact_nanoseconds(self.states - 1)

    @cached_property
    def _cutoffs(self) -> np.ndarray:
        return np.maximum.accumulate(self.cycle.cutoffs(self.cumulative), axis=2)

    def defaults(self, tile: PeriodTile) -> Iterator[Moves]:
        lanes = np.arange(len(tile.paths), dtype=np.int32)
        for firm in self.firms[self.start == DEFAULT]:
            yield Moves(lanes, np.full_like(lanes, firm), np.zeros_like(lanes))
        cutoffs = np.pad(self._cutoffs, ((0, 0), (1, 0), (0, 1)), constant_values=np.inf)
        seeds = np.array([period_seed(tile.seed, _RATED + period) for period in range(len(tile.factors))])
        law = (seeds, *_PURPOSES), tile.paths, self._law, (cutoffs, self.ladder, self.start)
        (work, found), firm = rating_workspace(tile.factors, self.states), 0
        reach = max(abs(tile.factors).max(), 8.0)
        while firm < len(self.firms):
            count, firm = walk_ratings(*law, reach, firm, work, tile.rating_changes, found)
            found[1, :count] = self.firms[found[1, :count]]
            yield Moves(*found[:, :count])

    def probabilities(self, rows: np.ndarray, periods: int) -> np.ndarray:
        ladders = self._cutoffs.reshape(len(self._cutoffs), 1, *self._cutoffs.shape[1:])
        firms, start = self.firms[rows], self.start[rows]
        return recursion.state_probabilities(self.cycle, firms, start, ladders, self.ladder[rows], periods)
