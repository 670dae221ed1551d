"""What a firm's default or rating move costs, loan by loan, and the sums of those costs."""

import math
from dataclasses import dataclass

import numpy as np
from numba import int64, uint64

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import exp, fma
from mcengine.kernels.random import normal_pair
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import borrowed
from mcengine.portfolio.losses.quantile_tables import BETA_REACH, beta_curves, curve_at_place, place_on_curves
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

    def drawn(
        self, seed: np.uint64, moves: Moves, early: int, first: np.ndarray, common: np.ndarray, paths: np.ndarray
    ) -> np.ndarray:
        """For each loan of each move to a state up to `early`. The tied factor `common` is over lanes, like `paths`."""
        law = first, self.curves, self.curve, self.scale, common, paths
        weights = math.sqrt(1 - self.loading**2), float(self.loading)
        return _drawn_lgds(*moves, early, seed, int(Purpose.PORTFOLIO_RECOVERY), *weights, law)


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
        # With no loading the common part is not read, and there may be no factor.
        common = tile.factors[random.factor] if random.loading else _NO_DRAWS
        return *fixed, random.drawn(seed, moves, self.early, self.first, common, tile.paths)


@inline
def _scaled_lgd(logit: float, scale: float) -> float:
    lgd = scale / (1.0 + exp(-logit))
    return lgd if lgd < 1.0 else 1.0


@kernel
def _drawn_lgds(
    lanes: np.ndarray,
    firms: np.ndarray,
    states: np.ndarray,
    early: int,
    seed: np.uint64,
    purpose: int,
    own: float,
    loading: float,
    law: tuple,
) -> np.ndarray:
    """They are 0 for loans whose LGD is fixed. The steps that vectorise have loops of their own."""
    first, curves, curve, scale, common, paths = borrowed(law)
    path, firm, node = np.empty(len(lanes), np.uint64), np.empty(len(lanes), np.uint64), np.empty(len(lanes), np.uint64)
    share, beyond, defaults, count = np.empty(len(lanes)), np.empty(len(lanes)), uint64(0), 0
    for move in range(len(lanes)):
        lane, owner, is_default = uint64(lanes[move]), uint64(firms[move]), states[move] <= early
        path[defaults], firm[defaults], share[defaults] = paths[lane], owner, common[lane] if loading else 0.0
        count += is_default * (first[owner + uint64(1)] - first[owner])
        defaults += uint64(is_default)
    for index in range(defaults):
        # Each product is rounded before it is added, as in the stores that exist.
        score = fma(own, normal_pair(seed, purpose, path[index], firm[index])[0], 0.0) - fma(loading, share[index], 0.0)
        node[index], share[index], beyond[index] = place_on_curves(curves, BETA_REACH, score)
    drawn, scales, draw = np.empty(count), np.empty(count), uint64(0)
    for index in range(defaults):
        for loan in range(uint64(first[firm[index]]), uint64(first[firm[index] + uint64(1)])):
            row = curve[loan] if curve[loan] >= 0 else 0
            drawn[draw] = curve_at_place(curves, row, BETA_REACH, int64(node[index]), share[index], beyond[index])
            scales[draw] = scale[loan] if curve[loan] >= 0 else 0.0
            draw += uint64(1)
    for index in range(count):
        drawn[index] = _scaled_lgd(drawn[index], scales[index])
    return drawn


@inline
def _is_simple(moves: int, early: int, terms: tuple) -> bool:
    """Whether each firm has one loan that lasts, and either every move or none has a drawn LGD."""
    return not early and len(terms[0]) == len(terms[1]) + 1 and (len(terms[4]) == 0 or len(terms[4]) == moves)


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
    if _is_simple(len(lanes), early, terms):
        for move in range(len(lanes)):
            lane, firm = uint64(lanes[move]), uint64(firms[move])
            defaults[lane] += states[move] == DEFAULT
            total = loss[lane] + cost[firm, uint64(states[move])]
            loss[lane] = total + exposure[firm] * drawn[move] if len(drawn) else total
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
    if _is_simple(len(lanes), early, terms):
        for move in range(len(lanes)):
            total = cost[uint64(firms[move]), uint64(states[move])]
            totals[move] = total + exposure[uint64(firms[move])] * drawn[move] if len(drawn) else total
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
