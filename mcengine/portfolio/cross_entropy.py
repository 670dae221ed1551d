"""Choosing the shifts of importance sampling, by the cross-entropy method on pilot paths of their own.

Each round simulates under the last proposal, and fits a mixture of shifted normals to the drivers of the paths in each
tail, or of the worst paths while the tail is still out of reach. A mixture, because several sectors or large firms may
each cause a bad year alone. Every such way that the fit leaves out is added to the mixture, in each round and in the
end. No product here goes through BLAS, whose bits depend on its threads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.design_points import Ways, firm_points
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.streams import derived_seed
from mcengine.portfolio.measures import Questions, just_above, just_below, tail_probability

_UNSHIFTED_SHARES = (0.15, 0.5, 0.85)
"""The usual one, and those for shifts that do little good."""
_MOST_AIMS = 3
"""Of the levels, and again of the thresholds."""
_MODES = 12
_WAY_SHARE = 0.02
"""Of the paths, for a way into the tail that the pilot gives no more."""
_ALL_WAYS_SHARE = 0.3
_OFTEN = 0.05
"""A way that this share of a component's paths take needs no component of its own."""

PILOT_PATHS = 4096
MOST_ROUNDS = 12
ROUNDS_IN_REACH = 2
"""The search ends once this many pilots have reached every tail."""
_ELITE = 200
_FEWEST_PATHS = 20
_MOST_POINTS = 1000
_SWEEPS = 8
_LEAST_SHARE = 0.002
_SIGNIFICANT = 3.3
_TOLERATED_VARIANCE = 1.5


class Start(NamedTuple):
    """What is known before the first pilot."""

    proposal: Proposal
    ways: Ways
    most_components: int


class Pilot(NamedTuple):
    loss: np.ndarray
    weight: np.ndarray
    drivers: np.ndarray
    """Over (path, driver)."""

    def by_falling_loss(self) -> "Pilot":
        order = np.argsort(-self.loss, kind="stable")
        return Pilot(*(column[order] for column in self))


def choose_proposal(
    book: Book, questions: Questions, seed: np.uint64, start: Start, incumbent: Proposal | None = None
) -> Proposal:
    """A proposal for all the tails, by all rounds in one go."""
    proposal, in_reach = start.proposal, 0
    for round_number in range(MOST_ROUNDS):
        proposal, reached = refit(book, questions, start.ways, pilot_paths(book, seed, round_number, proposal))
        in_reach += reached
        if in_reach == ROUNDS_IN_REACH:
            break
    return judged(proposal, incumbent, questions, pilot_paths(book, seed, MOST_ROUNDS, proposal))


def refit(book: Book, questions: Questions, ways: Ways, pilot: Pilot) -> tuple[Proposal, bool]:
    """The next round's proposal, and whether this pilot reached every tail."""
    pilot = pilot.by_falling_loss()
    targets, reached = _targets(pilot, questions)
    tail = pilot.weight[targets[-1] > 0].sum() / PILOT_PATHS
    return _refitted(pilot.drivers, targets, ways.points(book.simulator, tail)), reached


def judged(proposal: Proposal, incumbent: Proposal | None, questions: Questions, pilot: Pilot) -> Proposal:
    """The final proposal. Shifts flatter the paths that they were fitted to, so the pilot must be a fresh one.

    An incumbent that is nearly as good is kept, as that pairs the paths closely.
    """
    pilot = pilot.by_falling_loss()
    targets, _ = _targets(pilot, questions)
    squares = {share: _second_moments(targets, _diluted_ratios(pilot, proposal, share)) for share in _UNSHIFTED_SHARES}
    best = min(squares, key=lambda share: np.log(squares[share]).sum())
    if incumbent is not None:
        rows, ratios = np.flatnonzero(sum(targets)), np.zeros(PILOT_PATHS)
        ratios[rows] = incumbent.weights(np.ascontiguousarray(pilot.drivers[rows].T)) / pilot.weight[rows]
        if (_second_moments(targets, ratios) <= _TOLERATED_VARIANCE * squares[best]).all():
            return incumbent
    return _with_unshifted(proposal, best)


def first_guess(book: Book, questions: Questions, lifted: np.ndarray, chance: np.ndarray, size: np.ndarray) -> Start:
    """Shifts towards the defaults of some firms, picked by their expected loss, and along every way into the tail."""
    risk = np.where(chance < 1, chance * size, 0)
    firms = np.unique(_resample(risk if risk.any() else np.ones(len(risk)), _MODES))
    shifts = firm_points(book.simulator, firms, chance[firms])
    ways = Ways.of(book.simulator, lifted, chance, size)
    points = ways.points(book.simulator, tail_probability(max(questions.levels)))
    shares = np.append(np.full(len(firms), 1 / len(firms)), np.full(len(points), 1 / max(len(points), 1)))
    most = 1 + 2 * _MOST_AIMS * (_MODES + 1) + 2 * len(points)
    return Start(_mixture(shares, np.vstack([shifts, points])), ways, most)


def pilot_paths(
    book: Book, seed: np.uint64, round_number: int, proposal: Proposal, part: slice = slice(PILOT_PATHS)
) -> Pilot:
    """A round's pilot, or a part of it."""
    seed, parts = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_PILOT), 0)), []
    paths = np.arange(round_number * PILOT_PATHS, (round_number + 1) * PILOT_PATHS, dtype=np.uint64)[part]
    for tile in book.tiles(seed, paths, proposal):
        loss, weight, _ = book.tile_losses(seed, tile)
        parts.append((loss, weight, tile.drivers.T[: len(loss)]))
    return Pilot(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _targets(pilot: Pilot, questions: Questions) -> tuple[list[np.ndarray], bool]:
    """One for each tail, and whether enough paths reach them all."""
    edges, reach = _tail_edges(pilot, questions), pilot.loss[_ELITE]
    return [_target(pilot, min(edge, reach)) for edge in edges], max(edges) <= reach


def _tail_edges(pilot: Pilot, questions: Questions) -> list[float]:
    """The loss at which each tail begins, rising."""
    mass = np.cumsum(pilot.weight) / len(pilot.weight)
    places = np.searchsorted(mass, [tail_probability(level) for level in _some(questions.levels)])
    return sorted([*pilot.loss[np.minimum(places, len(mass) - 1)], *_some(questions.thresholds)])


def _some(values: Sequence[float]) -> np.ndarray:
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_AIMS)).round().astype(int)
    return np.sort(values)[places]


def _target(pilot: Pilot, edge: float) -> np.ndarray:
    """How much each path matters: to the chance of reaching the edge, to that of passing it, and to the excess."""
    beyond = pilot.loss > just_above(edge)
    parts = [beyond, beyond * (pilot.loss - edge)] if beyond.sum() >= _FEWEST_PATHS else []
    if not parts or edge > pilot.loss[-1]:
        parts.append(pilot.loss >= just_below(edge))
    return np.mean([pilot.weight * part / (pilot.weight * part).sum() for part in parts], axis=0)


def _diluted_ratios(pilot: Pilot, proposal: Proposal, share: float) -> np.ndarray:
    """Each path's weight if this share of the paths were unshifted, over its weight under the pilot's proposal."""
    shifted = (1 - proposal.shares[0] * pilot.weight) / (1 - proposal.shares[0])
    return 1 / (share * pilot.weight + (1 - share) * shifted)


def _second_moments(targets: list[np.ndarray], ratios: np.ndarray) -> np.ndarray:
    return np.array([(target**2 * ratios).sum() for target in targets])


def _resample(weight: np.ndarray, count: int) -> np.ndarray:
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])


def _refitted(drivers: np.ndarray, targets: list[np.ndarray], ways: np.ndarray) -> Proposal:
    """The farthest tail gets at least half of the shifted paths, and no way less than its share."""
    samples = [_points(drivers, target) for target in targets]
    fixed, beyond, depth = _way_components(ways, _means(samples[-1][0], samples[-1][1][:, None], 0.0)[0])
    fits = [_fit(*sample, fixed) for sample in samples]
    parts = np.array([1.0] * (len(fits) - 1) + [max(len(fits) - 1, 1.5)])
    parts /= parts.sum()
    shares = np.concatenate([part * fit.shares for part, fit in zip(parts, fits, strict=True)])
    shifts = np.vstack([fit.shifts for fit in fits])
    least = min(_WAY_SHARE, _ALL_WAYS_SHARE / max(len(fixed), 1))
    # Half of the paths of a way's own component get beyond its point.
    served = 2 * (ndtr(np.einsum("wd,cd->wc", beyond, shifts) - depth[:, None]) * shares).sum(1)
    fitted = sum(part * fit.fixed_shares for part, fit in zip(parts, fits, strict=True))
    return _mixture(np.append(shares, np.maximum(fitted, least - served)), np.vstack([shifts, fixed]))


def _way_components(ways: np.ndarray, overall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shifts for the ways that the usual bad year seldom takes: each alone, and on top of that year.

    With them come the direction and the depth of each one's half-space.
    """
    depth = np.sqrt((ways**2).sum(1))
    directions = ways / np.maximum(depth, 1e-9)[:, None]
    short = depth - (directions * overall).sum(1)
    on_top = overall + directions * short[:, None]
    alone = np.flatnonzero(ndtr(-short) < _OFTEN)
    apart = alone[((on_top - ways)[alone] ** 2).sum(1) > 1]
    rows = np.append(alone, apart)
    return np.vstack([ways[alone], on_top[apart]]), directions[rows], depth[rows]


def _points(drivers: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, copies = np.unique(_resample(target, _MOST_POINTS), return_counts=True)
    return drivers[rows], copies / _MOST_POINTS


class _Fit(NamedTuple):
    shares: np.ndarray
    shifts: np.ndarray
    fixed_shares: np.ndarray


def _fit(points: np.ndarray, weight: np.ndarray, fixed: np.ndarray) -> _Fit:
    """Shares and shifts by expectation-maximisation. Shifts depart from the overall one only where it is no noise."""
    overall = _means(points, weight[:, None], 0.0)
    shifts = np.vstack([overall, _spread_out(points, weight)])
    free, of_fixed = len(shifts), (sparse.csr_array(fixed) @ points.T).T - 0.5 * (fixed**2).sum(1)
    shares = np.full(free + len(fixed), 1 / (free + len(fixed)))
    for _ in range(_SWEEPS):
        of_free = np.einsum("pd,cd->pc", points, shifts) - 0.5 * (shifts**2).sum(1)
        score = np.hstack([of_free, of_fixed]) + np.log(shares)
        claim = np.exp(score - score.max(1, keepdims=True)) + 1e-30
        claim *= (weight / claim.sum(1))[:, None]
        shifts[1:], shares = _means(points, claim[:, 1:free], overall), claim.sum(0)
    shares[0] += 0.05  # for what the pilot missed
    shifts, inverse = np.unique(shifts, axis=0, return_inverse=True)
    shares, fixed_shares = np.bincount(inverse.ravel(), shares[:free]), shares[free:] * (shares[free:] > _LEAST_SHARE)
    kept = shares > _LEAST_SHARE
    total = shares[kept].sum() + fixed_shares.sum()
    return _Fit(shares[kept] / total, shifts[kept], fixed_shares / total)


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


def _mixture(shares: np.ndarray, shifts: np.ndarray) -> Proposal:
    found = Proposal(np.append(0.0, shares[shares > 0]), np.vstack([np.zeros(shifts.shape[1]), shifts[shares > 0]]))
    return _with_unshifted(found, _UNSHIFTED_SHARES[0])


def _with_unshifted(proposal: Proposal, share: float) -> Proposal:
    shifted = proposal.shares[1:]
    return proposal._replace(shares=np.append(share, shifted * ((1 - share) / shifted.sum())))
