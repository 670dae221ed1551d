"""What a firm's default or rating move costs, loan by loan, and the sums of those costs."""

import math
from dataclasses import dataclass

import numpy as np
from numba import uint64

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import exp
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import borrowed
from mcengine.portfolio.losses.quantile_tables import BETA_REACH, beta_curves, curve_at
from mcengine.portfolio.losses.streams import paired_normals
from mcengine.portfolio.losses.tiles import DEFAULT, Moves, Tile

_NO_SCORES = np.empty(0)


@dataclass(frozen=True)
class RandomLGD:
    """Beta-distributed LGDs. The loans to one firm share one normal score, which rises as a factor falls."""

    mean: np.ndarray
    deviation: np.ndarray
    """Like the mean, over the rows of `curves`."""
    curves: np.ndarray
    curve: np.ndarray
    """Each loan's row of `curves`, or -1 where its LGD is fixed."""
    scale: np.ndarray
    """A stress multiplies each draw by this, up to 1."""
    factor: int = 0
    loading: float = 0.0

    @classmethod
    def of(cls, mean: np.ndarray, deviation: np.ndarray, factor: int, loading: float) -> "RandomLGD | None":
        random, curve = deviation > 0, np.full(len(mean), -1)
        if not random.any():
            return None
        laws, index = np.unique(np.column_stack([mean, deviation])[random], axis=0, return_inverse=True)
        curve[random] = index.ravel()
        return cls(laws[:, 0], laws[:, 1], beta_curves(*laws.T), curve, np.ones(len(mean)), factor, loading)


@dataclass(frozen=True)
class Loans:
    """Sorted by firm."""

    first: np.ndarray
    """Each firm's first loan, and then the number of loans."""
    exposure: np.ndarray
    cost: np.ndarray
    """Over (loan, state): the loss, but for exposure × LGD where the LGD is random."""
    random: RandomLGD | None = None
    early: int = 0
    """Where loans stop at maturity, default is split into this many more states by its time, the earliest first."""
    last: np.ndarray | None = None
    """Then, the last of those states that each loan lives to see."""

    @property
    def firm(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @property
    def default_rung(self) -> np.ndarray:
        """The rung of its firm's ladder below which each loan is lost."""
        return np.zeros(len(self.exposure), int) if self.last is None else self.last

    def by_firm(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.first[:-1])

    def terms(self, seed: np.uint64, tile: Tile, moves: Moves) -> tuple:
        """What the kernels need to cost these moves."""
        random = self.random
        fixed = self.first, self.cost, self.exposure, self.first[:0] if self.last is None else self.last
        if random is None:
            return *fixed, np.empty((0, 0, 0)), self.first, self.exposure, _NO_SCORES
        scores = paired_normals(seed, int(Purpose.PORTFOLIO_RECOVERY), tile.paths[moves.lane], moves.firm)
        if random.loading:
            common = tile.factors[random.factor][moves.lane]
            scores = math.sqrt(1 - random.loading**2) * scores - random.loading * common
        return *fixed, random.curves, random.curve, random.scale, scores


@inline
def _drawn_lgd(curves: np.ndarray, curve: int, scale: float, score: float) -> float:
    return min(scale / (1.0 + exp(-curve_at(curves, curve, BETA_REACH, score))), 1.0)


@kernel
def add_losses(
    lanes: np.ndarray,
    firms: np.ndarray,
    states: np.ndarray,
    early: int,
    terms: tuple,
    loss: np.ndarray,
    defaults: np.ndarray,
) -> None:
    """Add each move to its path's loss and number of defaults."""
    first, cost, exposure, last, curves, curve, scale, scores = borrowed(terms)
    for move in range(len(lanes)):
        lane, firm, state = uint64(lanes[move]), uint64(firms[move]), max(states[move] - early, DEFAULT)
        defaults[lane] += state == DEFAULT
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if early and last[loan] < states[move] <= early:
                continue
            loss[lane] += cost[loan, uint64(state)]
            if len(scores) and state == DEFAULT and curve[loan] >= 0:
                loss[lane] += exposure[loan] * _drawn_lgd(curves, curve[loan], scale[loan], scores[move])


@kernel
def add_shares(
    lanes: np.ndarray,
    firms: np.ndarray,
    states: np.ndarray,
    early: int,
    terms: tuple,
    groups: np.ndarray,
    group_loss: np.ndarray,
    multipliers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each firm's loss to its `sums` as `add_terms` does, and each loan's to its groups' loss by (group, lane)."""
    first, cost, exposure, last, curves, curve, scale, scores = borrowed(terms)
    for move in range(len(lanes)):
        lane, firm, state, total = uint64(lanes[move]), uint64(firms[move]), max(states[move] - early, DEFAULT), 0.0
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if early and last[loan] < states[move] <= early:
                continue
            loss = cost[loan, uint64(state)]
            if len(scores) and state == DEFAULT and curve[loan] >= 0:
                loss += exposure[loan] * _drawn_lgd(curves, curve[loan], scale[loan], scores[move])
            total += loss
            for grouping in range(groups.shape[1]):
                group_loss[uint64(groups[loan, grouping]), lane] += loss
        _add_term(total, multipliers, lane, sums, firm)


@inline
def _add_term(value: float, multipliers: np.ndarray, lane: int, sums: np.ndarray, owner: int) -> None:
    for measure in range(sums.shape[1]):
        weighted = multipliers[lane, measure, 0] * value
        sums[owner, measure, 0] += weighted
        sums[owner, measure, 1] += weighted * multipliers[lane, measure, 1]
        sums[owner, measure, 2] += weighted * multipliers[lane, measure, 2]
        sums[owner, measure, 3] += weighted * weighted


@kernel
def add_terms(values: np.ndarray, multipliers: np.ndarray, sums: np.ndarray) -> None:
    """With x over (owner, lane) and (a, b, c) over (lane, measure), add Σ ax, Σ axb, Σ axc and Σ (ax)² by owner."""
    for owner in range(len(values)):
        for lane in range(values.shape[1]):
            if values[owner, lane] != 0.0:
                _add_term(values[owner, lane], multipliers, lane, sums, owner)
