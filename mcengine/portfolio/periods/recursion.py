"""Exact probabilities of each state in each period, for firms that move by a ladder of cutoffs.

A firm's sum over the factors, standardised, is an autoregression. Its law within each state is held on Gauss-Hermite
nodes. A period multiplies the k-th Hermite coefficient by the k-th power of the autocorrelation (Mehler's formula),
which holds from no persistence to a factor that stands still.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.normal import normal_cdf
from mcengine.portfolio.periods.cycle import Cycle

_SHARES, _NODES = (0.35, 0.6, 0.78, 0.9), np.array([32, 64, 128, 256, 64])
"""The nodes that keep six digits, by the share of a firm's variance that is common. Beyond the last, none do."""


def _steepness(cycle: Cycle, firms: np.ndarray) -> np.ndarray:
    common = cycle.dependence.common_variance[firms] * cycle.widest
    return np.searchsorted(_SHARES, common / (common + cycle.dependence.noise[firms] ** 2))


def is_exact(cycle: Cycle, firms: np.ndarray) -> np.ndarray:
    return (_steepness(cycle, firms) < len(_SHARES)) | (cycle.persistence == 0)


def node_counts(cycle: Cycle, firms: np.ndarray) -> np.ndarray:
    return _NODES[_steepness(cycle, firms)] if cycle.persistence else np.ones(len(firms), int)


def state_probabilities(
    cycle: Cycle, firms: np.ndarray, start: np.ndarray, cutoffs: np.ndarray, ladder: np.ndarray, periods: int
) -> np.ndarray:
    """Over (firm, period, state), at the period's end. The first state holds that period's own defaults.

    `cutoffs` is over (ladder, period or 1, state above default, rung), and `ladder` is each firm's row of it.
    """
    means, variances = cycle.sums(firms, periods)
    noise, counts = cycle.dependence.noise[firms], node_counts(cycle, firms)
    laws = np.column_stack([ladder, start, noise, counts, means, variances])
    _, kept, copy = np.unique(laws.view(f"V{laws.strides[0]}").ravel(), return_index=True, return_inverse=True)
    found = np.empty((len(kept), periods, cutoffs.shape[2] + 1))
    for count in np.unique(counts):
        rows = kept[places := counts[kept] == count]
        law = means[rows], variances[rows], noise[rows], cycle.persistence
        found[places] = _recursion(start[rows], ladder[rows], cutoffs, law, _hermite(int(count)), cycle.radius_law())
    return np.clip(found, 0, 1)[copy]


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes; an orthogonal matrix over (degree, node), whose first row is the root of the weights; its inverse."""
    nodes, weights = special.roots_hermitenorm(count)
    basis = np.zeros((count, count))
    basis[0] = np.sqrt(weights / weights.sum())
    for degree in range(1, count):
        basis[degree] = (nodes * basis[degree - 1] - math.sqrt(degree - 1) * basis[degree - 2]) / math.sqrt(degree)
    return nodes, basis, basis.T.copy()


@kernel
def _recursion(
    start: np.ndarray, ladder: np.ndarray, cutoffs: np.ndarray, law: tuple, grid: tuple, radius: tuple
) -> np.ndarray:
    """`mass` is the probability of each state and node, over the root of the node's weight."""
    means, variances, noise, persistence = law
    nodes, basis, inverse = grid
    states, count = cutoffs.shape[2] + 1, len(nodes)
    found = np.empty((len(start), means.shape[1], states))
    mass, moved = np.empty((states, count)), np.empty((states, count))
    below, work = np.empty(count), np.empty(count * len(radius[0]))
    for firm in range(len(start)):
        before = 0.0
        for state in range(states):
            for node in range(count):
                mass[state, node] = basis[0, node] if state == start[firm] else 0.0
        for period in range(means.shape[1]):
            spread = math.sqrt(variances[firm, period])
            own = max(noise[firm] if count > 1 else math.hypot(noise[firm], spread), 1e-300)
            rungs = cutoffs[ladder[firm], min(period, cutoffs.shape[1] - 1)]
            for state in range(states):
                for node in range(count):
                    moved[state, node] = mass[0, node] if period == 0 else 0.0
            for state in range(1, states):
                if count > 1:
                    _carry(mass[state], persistence * before / spread if spread else 0.0, basis, inverse, work)
                for rung in range(states - 1):
                    _chances(rungs[state - 1, rung], means[firm, period], spread, own, nodes, radius, work, below)
                    for node in range(count):
                        moved[rung, node] += mass[state, node] * below[node]
                for node in range(count):
                    moved[states - 1, node] += mass[state, node]
            for state in range(states):
                total = 0.0
                for node in range(count):
                    mass[state, node] = moved[state, node] - (moved[state - 1, node] if state else 0.0)
                    total += mass[state, node] * basis[0, node]
                found[firm, period, state] = total
            before = spread
    return found


@routine
def _carry(mass: np.ndarray, correlation: float, basis: np.ndarray, inverse: np.ndarray, work: np.ndarray) -> None:
    """From one period's nodes to the next one's."""
    count = len(mass)
    for degree in range(count):
        work[degree] = 0.0
    for node in range(count):
        value, mass[node] = mass[node], 0.0
        for degree in range(count):
            work[degree] += value * inverse[node, degree]
    power = 1.0
    for degree in range(count):
        value = work[degree] * power
        for node in range(count):
            mass[node] += value * basis[degree, node]
        power *= correlation
        if abs(power) < 1e-18:
            break


@routine
def _chances(
    cutoff: float,
    mean: float,
    spread: float,
    noise: float,
    nodes: np.ndarray,
    radius: tuple,
    work: np.ndarray,
    below: np.ndarray,
) -> None:
    """Of ending below a cutoff, at each node."""
    radii, weights = radius
    count = len(nodes)
    for row in range(len(radii)):
        for node in range(count):
            work[row * count + node] = cutoff * radii[row] - mean - spread * nodes[node]
    for index in range(len(work)):
        work[index] = normal_cdf(work[index] / noise)
    for node in range(count):
        below[node] = 0.0
    for row in range(len(radii)):
        for node in range(count):
            below[node] += weights[row] * work[row * count + node]
