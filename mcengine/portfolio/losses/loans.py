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

_NO_DRAWS = np.empty(0)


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

    @property
    def lasts(self) -> np.ndarray:
        """`last` as the kernels take it."""
        return self.first[:0] if self.last is None else self.last

    def by_firm(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.first[:-1])

    def terms(self, seed: np.uint64, tile: Tile, moves: Moves) -> tuple:
        """What the kernels need to cost these moves. If LGDs are random, the last has one for each loan in default."""
        fixed, random = (self.first, self.cost, self.exposure, self.lasts), self.random
        if random is None:
            return *fixed, _NO_DRAWS
        lanes, firms = moves.lane, moves.firm
        if self.cost.shape[1] > 1:
            defaults = np.flatnonzero(moves.state <= self.early)
            lanes, firms = lanes[defaults], firms[defaults]
        scores = paired_normals(seed, int(Purpose.PORTFOLIO_RECOVERY), tile.paths.take(lanes), firms)
        if random.loading:
            common = tile.factors[random.factor].take(lanes)
            scores = math.sqrt(1 - random.loading**2) * scores - random.loading * common
        return *fixed, _drawn_lgds(firms, scores, self.first, random.curves, random.curve, random.scale)


@inline
def _scaled_lgd(logit: float, scale: float) -> float:
    lgd = scale / (1.0 + exp(-logit))
    return lgd if lgd < 1.0 else 1.0


@inline
def _drawn_lgd(curves: np.ndarray, curve: int, scale: float, score: float) -> float:
    return _scaled_lgd(curve_at(curves, curve, BETA_REACH, score), scale)


@kernel
def _drawn_lgds(
    firms: np.ndarray, scores: np.ndarray, first: np.ndarray, curves: np.ndarray, curve: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """They are 0 for loans whose LGD is fixed."""
    count = 0
    for move in range(len(firms)):
        count += first[uint64(firms[move] + 1)] - first[uint64(firms[move])]
    drawn, scales, place = np.empty(count), np.empty(count), uint64(0)
    for move in range(len(firms)):
        for loan in range(uint64(first[uint64(firms[move])]), uint64(first[uint64(firms[move] + 1)])):
            is_random = curve[loan] >= 0
            drawn[place] = curve_at(curves, curve[loan], BETA_REACH, scores[move]) if is_random else 0.0
            scales[place] = scale[loan] if is_random else 0.0
            place += uint64(1)
    for index in range(count):  # a loop of its own, as this one vectorises
        drawn[index] = _scaled_lgd(drawn[index], scales[index])
    return drawn


@inline
def _is_simple(early: int, terms: tuple) -> bool:
    """Whether each firm has one loan, whose loss its state alone gives."""
    return not early and len(terms[0]) == len(terms[1]) + 1 and not len(terms[4])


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
    first, cost, exposure, last, drawn = terms = borrowed(terms)
    if _is_simple(early, terms):
        for move in range(len(lanes)):
            lane, state = uint64(lanes[move]), states[move]
            defaults[lane] += state == DEFAULT
            loss[lane] += cost[uint64(firms[move]), uint64(state)]
        return
    draw = uint64(0)
    for move in range(len(lanes)):
        lane, firm, state = uint64(lanes[move]), uint64(firms[move]), states[move] - early
        state = state if state > DEFAULT else DEFAULT
        defaults[lane] += state == DEFAULT
        total, is_drawn = loss[lane], (len(drawn) > 0) & (state == DEFAULT)
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if not (early and last[loan] < states[move] <= early):
                total += cost[loan, uint64(state)]
                if is_drawn:
                    total += exposure[loan] * drawn[draw]
            draw += uint64(is_drawn)
        loss[lane] = total


@kernel
def firm_losses(
    lanes: np.ndarray,
    firms: np.ndarray,
    states: np.ndarray,
    early: int,
    terms: tuple,
    groups: np.ndarray,
    group_loss: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Put each move's loss in `totals`, and add each loan's to its groups' loss over (group, lane)."""
    first, cost, exposure, last, drawn = terms = borrowed(terms)
    if _is_simple(early, terms):
        for move in range(len(lanes)):
            totals[move] = cost[uint64(firms[move]), uint64(states[move])]
        for grouping in range(groups.shape[1]):
            for move in range(len(lanes)):
                group_loss[uint64(groups[uint64(firms[move]), grouping]), uint64(lanes[move])] += totals[move]
        return
    draw = uint64(0)
    for move in range(len(lanes)):
        lane, firm, state = uint64(lanes[move]), uint64(firms[move]), states[move] - early
        state = state if state > DEFAULT else DEFAULT
        total, is_drawn = 0.0, (len(drawn) > 0) & (state == DEFAULT)
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if not (early and last[loan] < states[move] <= early):
                loss = cost[loan, uint64(state)]
                if is_drawn:
                    loss += exposure[loan] * drawn[draw]
                total += loss
                for grouping in range(groups.shape[1]):
                    group_loss[uint64(groups[loan, grouping]), lane] += loss
            draw += uint64(is_drawn)
        totals[move] = total
