"""The screen changes no result: every move is the one that the firm's whole uniform gives."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import ndtr

from mcengine.kernels.random import random_bits, random_words
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.periods.cycle import Cycle, period_seed
from mcengine.portfolio.periods.movers import ByRating, PeriodTile

SEED, PERIODS, PATHS = np.uint64(5), 10, np.arange(576, dtype=np.uint64)
LOADINGS = np.array([[0.5, 0], [0, 0], [0.3, -0.6], [1, 0], [0.9, 0.43]])


def uniform(firm, period, path):
    words = random_words(period_seed(SEED, 2**32 + period // 8 * 8), int(Purpose.PORTFOLIO_NOISE), path, firm)
    rest = random_bits(period_seed(SEED, 2**32 + period), int(Purpose.PORTFOLIO_NOISE_DIGITS), path, firm)[0]
    return ((words[period % 8 // 2] >> 4 + 16 * (period % 2) & 4095) + rest / 2**64) / 4096


@pytest.mark.parametrize(("states", "freedom"), [(4, None), (9, 2.0)])
def test_moves_are_those_of_the_exact_comparison(states, freedom):
    rng = np.random.default_rng(states)
    rows = rng.random((states - 1, states)) ** 6 * (rng.random((states - 1, states)) < 0.8) + np.eye(states)[1:] * 2
    cumulative = np.minimum(np.cumsum(rows / rows.sum(1, keepdims=True), axis=1)[:, :-1], 1)
    cycle = Cycle(Dependence.of_factors(["a", "b"], sparse.csr_array(LOADINGS), None), 0.5, (), freedom)
    start = rng.integers(1, states, len(LOADINGS))
    movers = ByRating(np.arange(len(start)), cycle, start, cumulative[None], 0 * start)
    factors = cycle.factors(SEED, PATHS, PERIODS)
    tile = PeriodTile(SEED, PATHS, factors, np.zeros((PERIODS, states, len(PATHS)), np.int32))
    defaults = {tuple(move) for moves in movers.defaults(tile) for move in np.transpose(moves).tolist()}

    cutoffs = np.vstack([np.full(states - 1, np.inf), cycle.cutoffs(cumulative)])
    changes, expected, lanes = np.zeros_like(tile.rating_changes), set(), np.arange(len(PATHS))
    for firm, noise in enumerate(np.maximum(cycle.dependence.noise, 1e-100)):
        state = np.full(len(PATHS), start[firm])
        for period, values in enumerate(factors):
            below = ndtr((cutoffs[state].T * values[-1] - LOADINGS[firm] @ values[:-1]) / noise)
            new = (np.array([uniform(firm, period, path) for path in PATHS]) >= below).sum(0)
            changes[period, state, lanes] -= 1
            changes[period, new, lanes] += 1
            expected |= {(lane, firm, period) for lane in lanes[(new == 0) & (state > 0)].tolist()}
            state = new
    assert defaults == expected and len(defaults) > 50
    np.testing.assert_array_equal(tile.rating_changes, changes)
