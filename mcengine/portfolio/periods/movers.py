"""The ways in which firms move from period to period. A book may mix them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import WORD
from mcengine.portfolio.losses.screening import Firms, Screen
from mcengine.portfolio.losses.tiles import DEFAULT, Moves
from mcengine.portfolio.periods import recursion
from mcengine.portfolio.periods.cycle import Cycle, period_seed
from mcengine.portfolio.periods.early_ends import cut_short, take_lanes
from mcengine.portfolio.periods.ledger import first_defaults
from mcengine.portfolio.periods.rating_moves import RUNGS_AT_ONCE, rating_workspace, walk_ratings

_PURPOSES = int(Purpose.PORTFOLIO_NOISE), int(Purpose.PORTFOLIO_NOISE_DIGITS)
_DEFAULTS_A_CALL = 1 << 14
_MOST_KEPT = 200_000
_RATED_WIDTH = 512
"""The factors of all periods must stay in cache."""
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
    _kept: dict[int, np.ndarray | list[Firms]] = field(default_factory=dict)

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
        periods, rows, width = tile.factors.shape
        screen, gone = Screen(rows, width), np.zeros((len(self.firms), width // WORD), np.uint64)
        found, count = np.empty((3, 0), np.int32), 0
        for period, firms in enumerate(self._screened(periods)):
            streams = period_seed(tile.seed, period), *_PURPOSES
            for first, states in screen.blocks(streams, tile.paths, tile.factors[period], firms):
                if not found.size:
                    found = np.empty((3, _DEFAULTS_A_CALL + states.size), np.int32)
                count = first_defaults(states, self.firms[first:], gone[first:], period, found, count)
                if count >= _DEFAULTS_A_CALL:
                    yield Moves(*found[:, :count])
                    count = 0
        yield Moves(*found[:, :count])

    def _screened(self, periods: int) -> Iterable[Firms]:
        """For each period. A large book keeps only its cutoffs from tile to tile, to save memory."""
        count = len(self.firms)
        if periods not in self._kept:
            cutoffs = self._cutoffs(np.arange(count), periods)
            self._kept[periods] = list(map(self._firms_at, cutoffs)) if cutoffs.size <= _MOST_KEPT else cutoffs
        kept = self._kept[periods]
        return kept if isinstance(kept, list) else map(self._firms_at, kept)

    def _firms_at(self, cutoffs: np.ndarray) -> Firms:
        return Firms.of(self._law, (cutoffs[:, None], np.ones(len(cutoffs), np.int64)))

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
        cutoffs, seeds, reach = self._walk_terms(tile)
        ladders = cutoffs, self.ladder, self.start
        for start in range(0, len(lanes), _RATED_WIDTH):
            part = slice(start, start + _RATED_WIDTH)
            (work, found), row = rating_workspace(np.ascontiguousarray(tile.factors[..., part]), self.states), 0
            law, changes = ((seeds, *_PURPOSES), tile.paths[part], self._law), tile.rating_changes[..., part].copy()
            while row < len(self.firms):
                count, row = walk_ratings(*law, ladders, reach, row, work, changes, found)
                found[0, :count] += start
                found[1, :count] = self.firms[found[1, :count]]
                yield Moves(*found[:, :count])
            tile.rating_changes[..., part] = changes

    def _walk_terms(self, tile: PeriodTile) -> tuple[np.ndarray, np.ndarray, float]:
        """The padded cutoffs, each period's seed, and a bound on the factors."""
        cutoffs = np.pad(self._cutoffs, ((0, 0), (1, 0), (0, 1 + -self.states % RUNGS_AT_ONCE)), constant_values=np.inf)
        seeds = np.array([period_seed(tile.seed, _RATED + period) for period in range(len(tile.factors))])
        return cutoffs, seeds, max(abs(tile.factors).max(), 8.0)

    def end_with_parents(self, tile: PeriodTile, defaults: Moves) -> None:
        """Correct the tile's ratings for these defaults, which come firm by firm and may be earlier than its own.

        Each firm is walked again on those paths alone, to find the ratings that it was counted in.
        """
        (cutoffs, seeds, reach), rooms = self._walk_terms(tile), {}
        rows = np.minimum(np.searchsorted(self.firms, defaults.firm), len(self.firms) - 1)
        moves = np.flatnonzero(self.firms[rows] == defaults.firm)
        for own in np.split(moves, np.flatnonzero(np.diff(rows[moves])) + 1) if len(moves) else ():
            row, lanes = int(rows[own[0]]), defaults.lane[own]
            if (width := -(-len(lanes) // WORD) * WORD) not in rooms:
                rooms[width] = rating_workspace(tile.factors[..., :width].copy(), self.states)
            (work, found), paths = rooms[width], np.empty(width, np.uint64)
            walked = np.zeros((len(tile.factors), self.states, width), np.int32)
            take_lanes(lanes, tile.paths, tile.factors, paths, *work[:2])
            ladders = cutoffs, self.ladder, self.start[: row + 1]
            walk_ratings((seeds, *_PURPOSES), paths, self._law, ladders, reach, row, work, walked, found)
            cut_short(lanes, defaults.state[own], self.start[row], walked, tile.rating_changes)

    def probabilities(self, rows: np.ndarray, periods: int) -> np.ndarray:
        ladders = self._cutoffs.reshape(len(self._cutoffs), 1, *self._cutoffs.shape[1:])
        firms, start = self.firms[rows], self.start[rows]
        return recursion.state_probabilities(self.cycle, firms, start, ladders, self.ladder[rows], periods)
