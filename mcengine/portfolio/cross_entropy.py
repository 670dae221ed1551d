"""Choosing the shifts of importance sampling, by the cross-entropy method on pilot paths of their own.

Each round simulates under the last proposal, and fits a mixture of shifted normals to the drivers of the paths in each
tail, or of the worst paths while the tail is still out of reach. A mixture, because several sectors or large firms may
each cause a bad year alone. No product here goes through BLAS, whose bits depend on its threads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.streams import derived_seed
from mcengine.portfolio.measures import Questions, just_above, just_below, tail_probability

_UNSHIFTED_SHARES = (0.15, 0.5, 0.85)
"""The usual one, and those for shifts that do little good."""
_MOST_AIMS = 3
"""Of the levels, and again of the thresholds."""
_MODES = 12
MOST_COMPONENTS = 1 + 2 * _MOST_AIMS * (_MODES + 1)

_PILOT_PATHS = 4096
_MOST_ROUNDS = 12
_ELITE = 200
_FEWEST_PATHS = 20
_MOST_POINTS = 1000
_SWEEPS = 8
_SIGNIFICANT = 3.3
_TOLERATED_VARIANCE = 1.5


class _Pilot(NamedTuple):
    """Sorted by falling loss."""

    loss: np.ndarray
    weight: np.ndarray
    drivers: np.ndarray
    """Over (path, driver)."""


def choose_proposal(
    book: Book, questions: Questions, seed: np.uint64, start: Proposal, incumbent: Proposal | None = None
) -> Proposal:
    """A proposal for all the tails. An incumbent that is nearly as good is kept, as that pairs the paths closely."""
    pilot_seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_PILOT), 0))
    proposal, settled = start, 0
    for round_number in range(_MOST_ROUNDS):
        pilot = _simulate(book, pilot_seed, round_number * _PILOT_PATHS, proposal)
        targets, reached = _targets(pilot, questions)
        proposal = _combined([_fit(pilot.drivers, target) for target in targets])
        settled += reached
        if settled == 2:
            break
    # Shifts flatter the paths that they were fitted to, so fresh ones judge them.
    pilot = _simulate(book, pilot_seed, _MOST_ROUNDS * _PILOT_PATHS, proposal)
    targets, _ = _targets(pilot, questions)
    diluted = (_with_unshifted(proposal, share) for share in _UNSHIFTED_SHARES)
    proposal = min(diluted, key=lambda rival: np.log(_second_moments(pilot, targets, rival)).sum())
    if incumbent is not None:
        squares = [_second_moments(pilot, targets, rival) for rival in (incumbent, proposal)]
        if (squares[0] <= _TOLERATED_VARIANCE * squares[1]).all():
            return incumbent
    return proposal


def first_guess(book: Book, pd: np.ndarray, loss: np.ndarray) -> Proposal:
    """Shifts towards the defaults of some firms, picked by their expected loss."""
    risk = np.where(pd < 1, pd * np.abs(loss), 0)
    firms = np.unique(_resample(risk if risk.any() else np.ones(len(risk)), _MODES))
    points = book.simulator.design_points(firms, pd[firms])
    return _combined([(np.full(len(firms), 1 / len(firms)), points)])


def _simulate(book: Book, seed: np.uint64, first: int, proposal: Proposal) -> _Pilot:
    parts = []
    for tile in book.simulator.tiles(seed, np.arange(first, first + _PILOT_PATHS, dtype=np.uint64), proposal):
        loss, weight, _ = book.tile_losses(seed, tile)
        parts.append((loss, weight, tile.drivers.T[: len(loss)]))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(-columns[0], kind="stable")
    return _Pilot(*(column[order] for column in columns))


def _targets(pilot: _Pilot, questions: Questions) -> tuple[list[np.ndarray], bool]:
    """One for each tail, and whether enough paths reach them all."""
    edges, reach = _tail_edges(pilot, questions), pilot.loss[_ELITE]
    return [_target(pilot, min(edge, reach)) for edge in edges], max(edges) <= reach


def _tail_edges(pilot: _Pilot, questions: Questions) -> list[float]:
    """The loss at which each tail begins, rising."""
    mass = np.cumsum(pilot.weight) / len(pilot.weight)
    places = np.searchsorted(mass, [tail_probability(level) for level in _some(questions.levels)])
    return sorted([*pilot.loss[np.minimum(places, len(mass) - 1)], *_some(questions.thresholds)])


def _some(values: Sequence[float]) -> np.ndarray:
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_AIMS)).round().astype(int)
    return np.sort(values)[places]


def _target(pilot: _Pilot, edge: float) -> np.ndarray:
    """How much each path matters: to the chance of reaching the edge, to that of passing it, and to the excess."""
    beyond = pilot.loss > just_above(edge)
    parts = [beyond, beyond * (pilot.loss - edge)] if beyond.sum() >= _FEWEST_PATHS else []
    if not parts or edge > pilot.loss[-1]:
        parts.append(pilot.loss >= just_below(edge))
    return np.mean([pilot.weight * part / (pilot.weight * part).sum() for part in parts], axis=0)


def _second_moments(pilot: _Pilot, targets: list[np.ndarray], proposal: Proposal) -> np.ndarray:
    ratio = proposal.weights(np.ascontiguousarray(pilot.drivers.T)) / np.maximum(pilot.weight, 1e-300)
    return np.array([(target**2 * ratio).sum() for target in targets])


def _resample(weight: np.ndarray, count: int) -> np.ndarray:
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])


def _fit(drivers: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shares and shifts by expectation-maximisation. Shifts depart from the overall one only where it is no noise."""
    rows, copies = np.unique(_resample(target, _MOST_POINTS), return_counts=True)
    points, weight = drivers[rows], copies / _MOST_POINTS
    overall = _means(points, weight[:, None], 0.0)
    shifts = np.vstack([overall, _spread_out(points, weight)])
    shares = np.full(len(shifts), 1 / len(shifts))
    for _ in range(_SWEEPS):
        score = np.einsum("pd,cd->pc", points, shifts) + (np.log(shares) - 0.5 * (shifts**2).sum(1))
        claim = np.exp(score - score.max(1, keepdims=True)) + 1e-30
        claim *= (weight / claim.sum(1))[:, None]
        shifts[1:], shares = _means(points, claim[:, 1:], overall), claim.sum(0)
    shares[0] += 0.05  # for what the pilot missed
    shifts, inverse = np.unique(shifts, axis=0, return_inverse=True)
    shares = np.bincount(inverse.ravel(), shares)
    kept = shares > 0.002
    return shares[kept] / shares[kept].sum(), shifts[kept]


def _means(points: np.ndarray, weights: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """One weighted mean for each column of weights."""
    weights = weights / weights.sum(0)
    means = np.einsum("pc,pd->cd", weights, points)
    error = np.sqrt((weights**2).sum(0))[:, None]
    return np.where(abs(means - prior) > _SIGNIFICANT * error, means, prior)


def _spread_out(points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Starting shifts: each in turn is the point that is farthest from the last ones, for its weight."""
    chosen, distance = [int(weight.argmax())], np.full(len(points), math.inf)
    while len(chosen) < _MODES:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(1))
        chosen.append(int((distance * weight**0.25).argmax()))
    return points[chosen]


def _combined(fits: list[tuple[np.ndarray, np.ndarray]]) -> Proposal:
    """The farthest tail gets at least half of the shifted paths."""
    parts = np.array([1.0] * (len(fits) - 1) + [max(len(fits) - 1, 1.5)])
    shares = np.concatenate([[0.0], *(part * fit[0] for part, fit in zip(parts, fits, strict=True))])
    shifts = np.vstack([np.zeros_like(fits[0][1][:1]), *(fit[1] for fit in fits)])
    return _with_unshifted(Proposal(shares, shifts), _UNSHIFTED_SHARES[0])


def _with_unshifted(proposal: Proposal, share: float) -> Proposal:
    shifted = proposal.shares[1:]
    return proposal._replace(shares=np.append(share, shifted * ((1 - share) / shifted.sum())))
