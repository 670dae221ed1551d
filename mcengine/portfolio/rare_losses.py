"""Errors for what a sample has not seen. A rare default that no path shows adds nothing to the sample's own spread.

The PDs say how often each firm's loss must occur, and how often the largest firms must default together. Where the
sample has too few such paths, the missing ones count towards the variance as if they had been drawn, though never by
more than the square of all that they would add.

A firm that is all but sure to default is the mirror of that: its loss is on every path, and its survival is rare.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import fma
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.design_points import MOST_SAFE
from mcengine.portfolio.losses.copula import cutoffs_for
from mcengine.portfolio.losses.quantile_tables import t_radius
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.measures import Distribution, just_below
from mcengine.portfolio.one_factor import add_law
from mcengine.portfolio.quantiles import Chunk

FEW_PATHS = 100
"""An event that more paths show has an honest variance of its own."""
_SURE = 0.9
"""No lower PD counts as all but sure, however few the paths."""
_MOST_EVENTS = 4096
_MOST_PEERS = 40
_PEER_SHARE = 0.25
_UNITS = 16
"""In the largest loss, for the joint law of those within `_PEER_SHARE` of it."""
_MOST_CORRELATION = 0.85
_FACTOR_SCORES = np.arange(-7, 4, 0.4)
_RADIUS_SCORES = np.arange(-6, 3.1, 0.75)


class Stakes(NamedTuple):
    chance: np.ndarray
    cost: np.ndarray
    """Like `chance`, over (firm, state), with default first."""
    dependence: Dependence
    degrees_of_freedom: float | None

    def most_dangerous(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each firm: the chance of this move or a worse one, and its cost."""
        chance, cost = np.cumsum(self.chance, axis=1), np.maximum(self.cost, 0)
        rows, states = np.arange(len(cost)), (self.chance * cost**2).argmax(axis=1)
        return chance[rows, states], cost[rows, states]


class RareLosses(NamedTuple):
    """What the PDs say of the losses that too few of a sample's paths can show."""

    cost: np.ndarray
    """Falling."""
    chance: np.ndarray
    """Of each or a larger one, at the least."""
    unshifted: np.ndarray
    """The part of `chance` that belongs to large firms for which importance sampling had no room."""
    expected_surprises: float
    """Defaults, and survivals of the firms that are all but sure to default."""
    sure_loss: float
    """Of those firms. The costs come on top of it."""
    survival_variance: float
    """That which their survivals give the mean loss, at the least."""

    @classmethod
    def of(cls, found: Distribution, stakes: Stakes) -> "RareLosses":
        heaviest, pd = found.heaviest / found.paths, stakes.chance[:, DEFAULT]
        is_sure = pd > max(1 - FEW_PATHS * heaviest, _SURE)
        survival, saved = np.maximum(1 - pd[is_sure], 0), stakes.cost[is_sure, DEFAULT]
        variance = min((survival * saved).sum() ** 2, heaviest * (survival * (1 - survival) * saved**2).sum())
        if is_sure.any():
            stakes = stakes._replace(chance=stakes.chance * ~is_sure[:, None])
        events = _events(stakes, min(tail.value_at_risk for tail in found.tails) - saved.sum())
        cost, chance = _rare_losses(*events, FEW_PATHS * heaviest)
        surprises = stakes.chance[:, DEFAULT].sum() + survival.sum()
        return cls(cost, chance, _unshifted_chance(stakes, cost), surprises, saved.sum(), variance)

    def seen_in(self, chunk: Chunk) -> np.ndarray:
        """Over (2, cost): the weights of the paths that reach each cost and no larger one, and their squares."""
        sums = np.zeros((2, len(self.cost) + 1))
        if len(self.cost):
            _add_by_edge(*chunk, just_below(self.cost + self.sure_loss), sums)  # type: ignore[arg-type]
        return sums[:, :-1]


@kernel
def _add_by_edge(loss: np.ndarray, weight: np.ndarray, edges: np.ndarray, sums: np.ndarray) -> None:
    """Each path's place is the number of the falling edges above its loss. The search for it does not branch."""
    for path in range(len(loss)):
        place, left = 0, len(edges) if loss[path] < edges[0] else 0  # in a large book, most paths reach every cost
        while left > 1:
            half = left >> 1
            place += half * (edges[np.uint64(place + half - 1)] > loss[path])
            left -= half
        place += edges[np.uint64(place)] > loss[path]
        sums[0, place] += weight[path]
        sums[1, place] += fma(weight[path], weight[path], 0.0)


def unseen_variances(found: Distribution, rare: RareLosses, sums: np.ndarray) -> np.ndarray:
    """For each of the sample's figures, in their order. `sums` is what is `seen_in` all its paths."""
    heaviest, (cost, guaranteed, unshifted, *_) = found.heaviest / found.paths, rare
    seen, square = np.cumsum(sums, axis=1)
    # The many light paths of shifted firms say nothing of their unshifted peers.
    lacking = np.clip(guaranteed - seen / found.paths, 0, np.where(seen**2 <= FEW_PATHS * square, np.inf, unshifted))
    missing = np.diff(np.maximum.accumulate(lacking), prepend=0)
    influences = np.array(list(found.influences(Chunk(cost + max(found.mean, 0), np.ones(len(cost))))))
    # Such a path would take the place of an ordinary one.
    influences -= np.array(list(found.influences(Chunk(np.array([found.mean]), np.ones(1)))))
    variances = np.minimum((missing * influences).sum(1) ** 2, heaviest * (missing * influences**2).sum(1))
    variances[0] += max(rare.survival_variance - found.deviation**2 / found.paths, 0)
    return variances


def unseen_defaults(found: Distribution, rare: RareLosses, error: float) -> float:
    """What must be added, in quadrature, to this error of the mean number of defaults, where they are rare."""
    expected, heaviest = rare.expected_surprises, found.heaviest / found.paths
    if expected > FEW_PATHS * heaviest or 0 < error < expected / FEW_PATHS**0.5:
        return 0.0
    return min(max(expected * heaviest - error**2, 0) ** 0.5, expected)


def _unshifted_chance(stakes: Stakes, cost: np.ndarray) -> np.ndarray:
    left = stakes.dependence.noise > 0  # a shifted firm's noise has become a factor
    if np.count_nonzero(~left) < MOST_SAFE:
        return np.zeros(len(cost))
    places = np.searchsorted(-cost, -stakes.cost[left].ravel())
    return np.cumsum(np.bincount(places, stakes.chance[left].ravel(), len(cost) + 1))[:-1]


def _events(stakes: Stakes, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The chances and costs of single moves; and of the largest defaults in combination, if they can pass `floor`."""
    chance, size = stakes.chance.copy(), stakes.cost[:, DEFAULT] * (stakes.chance[:, DEFAULT] > 0)
    peers = np.flatnonzero(size > max(_PEER_SHARE * size.max(), 0))
    peers = peers[np.argsort(-size[peers], kind="stable")[:_MOST_PEERS]]
    if len(peers) < 2 or size[peers].sum() <= floor:
        return chance.ravel(), stakes.cost.ravel()
    unit = size.max() / _UNITS
    law = _joint_law(stakes, peers, (size[peers] / unit).astype(np.int64))
    chance[peers, DEFAULT] = 0
    return np.append(chance, law), np.append(stakes.cost, unit * np.arange(len(law)))


def _joint_law(stakes: Stakes, firms: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Of these firms' loss in units, under one factor that gives no pair more than its true correlation."""
    dependence, freedom = stakes.dependence, stakes.degrees_of_freedom
    directions = (dependence.loadings[firms] @ dependence.mixing).toarray()
    directions /= np.maximum(dependence.deviation[firms], 1e-9)[:, None]
    share = np.clip(np.einsum("id,jd->ij", directions, directions).min(axis=1), 0, _MOST_CORRELATION)
    scores = _RADIUS_SCORES if freedom else np.zeros(1)
    cutoffs = cutoffs_for(stakes.chance[firms, DEFAULT], freedom) * (
        t_radius(freedom, scores)[:, None, None] if freedom else 1
    )
    pds = ndtr((cutoffs - np.sqrt(share) * _FACTOR_SCORES[:, None]) / np.sqrt(1 - share)).reshape(-1, len(firms))
    weights = np.exp(-(scores[:, None] ** 2 + _FACTOR_SCORES**2) / 2).ravel()
    law = np.zeros(units.sum() + 1)
    for pd, weight in zip(pds, weights / weights.sum(), strict=True):
        add_law(pd, 1 - pd, units, weight, law)
    return law


def _rare_losses(chance: np.ndarray, cost: np.ndarray, rare: float) -> tuple[np.ndarray, np.ndarray]:
    """The largest losses, falling, and the chance of each or a larger one, for as long as that is rare."""
    events = (chance > 0) & (cost > 0)
    chance, cost = chance[events], cost[events]
    largest = cost >= (np.partition(cost, -_MOST_EVENTS)[-_MOST_EVENTS] if len(cost) > _MOST_EVENTS else 0)
    sizes, index = np.unique(-cost[largest], return_inverse=True)
    guaranteed = np.cumsum(np.bincount(index, chance[largest], len(sizes)))
    return -sizes[guaranteed <= rare], guaranteed[guaranteed <= rare]
