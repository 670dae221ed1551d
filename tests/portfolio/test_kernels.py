"""The screened kernel against a plain evaluation of every firm on every path, and the summaries against sorting."""

import functools

import numpy as np
import pytest
from scipy import sparse, special

import mcengine as mc
from mcengine.kernels.compile import kernel
from mcengine.kernels.random import random_bits, random_words
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.losses import screening
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.copula import Copula, cutoffs_for
from mcengine.portfolio.losses.loans import Loans, RandomLGD
from mcengine.portfolio.losses.packs import load, store
from mcengine.portfolio.losses.states import listed_moves, room_for_moves
from mcengine.portfolio.quantiles import Chunk, histogram, upper_quantiles

SEED = np.uint64(2**63 + 5)


@kernel
def own_uniforms(seed, noise, digits, paths, firms):
    out = np.empty((firms, len(paths)))
    for firm in range(firms):
        for lane in range(len(paths)):
            word = np.int64(random_words(seed, noise, paths[lane], firm // 16)[firm % 16 // 4])
            rest = random_bits(seed, digits, paths[lane], firm)[0] * 2.0**-64
            out[firm, lane] = ((word >> 8 * (firm % 4) & 255) + rest) / 256
    return out


@pytest.mark.parametrize(
    ("factors", "rungs", "freedom"),
    [
        (0, 1, None),
        (3, 1, None),
        (8, 1, 2.0),
        (4, 5, None),
        (1, 3, 5.0),
        (2, 8, 1.0),
        (2, 21, None),
        pytest.param(1, 300, None, marks=pytest.mark.slow),
    ],
)
def test_screening_changes_no_outcome(factors, rungs, freedom):
    rng, firms = np.random.default_rng(factors), 203
    loadings = rng.normal(size=(firms, factors)) * (rng.random((firms, factors)) < 0.8)
    explained = rng.choice([0.01, 0.3, 0.9, 1 - 1e-7, 1 - 1e-10, 1], firms)
    loadings *= np.sqrt(explained / np.maximum((loadings**2).sum(1), 1e-300))[:, None]
    dependence = Dependence.of_factors(list("abcdefgh"[:factors]), sparse.csr_array(loadings), None).blended(
        np.zeros(firms), {}
    )
    chances = np.sort(rng.choice([0, 1e-40, 1e-5, 0.003, 0.02, 0.3, 0.6, 0.97, 1 - 1e-6, 1], (firms, rungs)), axis=1)
    chances[::2] = np.sort(rng.random(chances[::2].shape) ** rng.choice([1, 8], (len(chances[::2]), 1)), axis=1)
    usual = np.where(rng.random(firms) < 0.3, rungs, rng.integers(1, rungs + 2, firms))
    copula = Copula(dependence, cutoffs_for(chances, freedom), usual, freedom)
    paths = np.sort(rng.choice(2**40, 5000, replace=False)).astype(np.uint64)
    for tile in copula.tiles(SEED, paths, None):
        found = np.repeat(usual[:, None], len(tile.paths), axis=1)
        for moves in tile.moves:
            found[moves.firm, moves.lane] = moves.state
        own = own_uniforms(SEED, int(Purpose.PORTFOLIO_NOISE), int(Purpose.PORTFOLIO_NOISE_DIGITS), tile.paths, firms)
        latent = dependence.loadings @ tile.factors[:-1] + dependence.noise[:, None] * special.ndtri(own)
        assert (found == (latent[:, None] >= copula.cutoffs[..., None] * tile.factors[-1]).sum(1)).all()


def test_moves_found_call_by_call_are_all_the_moves():
    firms, paths, streams = 500, np.arange(256, dtype=np.uint64), (SEED, 1, 2)
    law = np.arange(firms + 1), np.zeros(firms, np.int64), np.full(firms, 0.6), np.full(firms, 0.8)
    ladder = np.linspace(-3, 3, firms)[:, None], np.ones(firms, np.int64)
    factors, room = np.array([np.linspace(-2, 2, 256), np.ones(256)]), room_for_moves(256)
    blocks = screening.Screen(2, 256).blocks(streams, paths, factors, screening.Firms.of(law, ladder))
    found = np.zeros((firms, 256), int)
    for count, _ in listed_moves(blocks, ladder[1], room):
        np.add.at(found, (room[1, :count], room[0, :count]), 1)
    assert (found == (0.6 * factors[0] + 0.8 * special.ndtri(own_uniforms(*streams, paths, firms)) < ladder[0])).all()


@kernel
def rough_bounds(cells, scores):
    highest, half, below = np.empty(256, np.float32), np.empty(256, np.float32), np.empty((3, len(scores)), np.float32)
    for start in range(0, 256, 8):
        found = screening._scores_of(load(cells, start, 8))
        store(highest, start, found[0])
        store(half, start, found[1])
    for start in range(0, len(scores), 8):
        store(below, start, screening._rough_cells_below(load(scores, start, 8)))
        line = screening._RARE_LINE[0] + screening._RARE_LINE[1] * load(scores, start, 8)
        found = screening._rare_cells(line, np.float32(screening._RARE_ERROR))
        store(below[1], start, found[0])
        store(below[2], start, found[1])
    return highest, half, below


def test_the_rough_bounds_hold_in_every_cell_and_are_close():
    scores = np.append(np.linspace(-6, 6, 99_998), [-np.inf, np.inf]).astype("f4")
    highest, half, (below, most, least) = rough_bounds(np.arange(256, 512, dtype="f4"), scores)
    edges = special.ndtri(np.r_[2.0**-137, np.arange(1, 256) / 256, 1 - 2.0**-53])
    assert (highest > edges[1:]).all()
    assert (highest - 2 * half < edges[:-1]).all()
    assert (special.ndtr(highest) - special.ndtr(highest - 2 * half))[1:-1].sum() < 1.4
    cells = 256 * special.ndtr(scores.astype(float))
    assert abs(below + 128 - cells).max() < screening._CDF_ERROR
    assert ((least < 255 + cells) & (256 + cells < most)).all()


@pytest.mark.parametrize(
    ("states", "early", "most_loans", "deviation"),
    [(1, 0, 1, 0), (1, 2, 2, 0), (8, 0, 1, 0), (5, 0, 3, 0), (8, 0, 1, 0.2), (5, 0, 3, 0.2)],
)
def test_blocks_of_states_and_lists_of_moves_give_the_same_losses(states, early, most_loans, deviation):
    rng, firms = np.random.default_rng(states), 300
    first = np.append(0, rng.integers(1, most_loans + 1, firms).cumsum())
    firm, rungs = np.repeat(np.arange(firms), np.diff(first)), max(states - 1, 1) + early
    usual, cost = (
        rng.integers(1, rungs + 1, firms) if states > 1 else np.full(firms, rungs),
        rng.random((len(firm), states)),
    )
    cost *= np.arange(states) != usual[firm, None]
    random = RandomLGD.of(np.full(len(firm), 0.4), deviation * rng.choice([0, 0.5, 1], len(firm)), 0, 0.3)
    loans = Loans(
        first, cost[:, 0].copy(), cost, random, early, rng.integers(early + 1, size=len(firm)) if early else None
    )
    dependence = Dependence.of_factors(["a"], sparse.csr_array(np.full((firms, 1), 0.7)), None)
    book = Book(Copula(dependence, np.sort(rng.normal(size=(firms, rungs))), usual), loans)
    paths = np.arange(1000, dtype=np.uint64)
    listed = book.tile_losses(SEED, next(book.simulator.tiles(SEED, paths, None))._replace(blocks=None))
    found = book.losses(SEED, paths, None)
    assert (found.loss == listed.loss).all()
    assert (found.defaults == listed.defaults).all()
    assert found.defaults.mean() > 10


@pytest.mark.parametrize("kind", ["smooth", "ties", "outliers", "constant"])
def test_streamed_quantiles_are_exact(kind):
    rng = np.random.default_rng(0)
    loss = {
        "smooth": rng.normal(size=30_000),
        "ties": rng.poisson(0.3, 30_000) * 0.1,
        "outliers": np.where(rng.random(30_000) < 0.01, 1e18, rng.random(30_000) * 1e-9),
        "constant": np.full(30_000, 7.0),
    }[kind]
    weight = rng.exponential(size=len(loss))

    class InParts:
        def reduce(self, leaf, merge):
            chunks = map(Chunk, np.array_split(loss, 7), np.array_split(weight, 7))
            return functools.reduce(merge, (leaf([chunk]) for chunk in chunks))

    sample = InParts()
    masses = np.array([0, 3.3, 300, 301, 9000, 1e9])
    order = np.argsort(-loss)
    truth = loss[order][np.minimum(np.searchsorted(np.cumsum(weight[order]), masses), len(loss) - 1)]
    whole = histogram(sample, loss.min(keepdims=True), loss.max(keepdims=True))
    assert upper_quantiles(sample, whole, masses).tolist() == truth.tolist()


def test_shortfall_is_right_on_ties():
    found = mc.risk_measures([0] * 995 + [100] * 5, 0.99)
    assert (found.value_at_risk.item(), found.expected_shortfall.item(), found.expected_loss) == (0, 50, 0.5)
    assert mc.risk_measures(np.arange(1, 101), 0.9).value_at_risk == 90
    assert mc.risk_measures(np.arange(1, 101), 0.9).expected_shortfall == pytest.approx(95.5)


def test_a_thin_tail_is_flagged_and_finite():
    with pytest.warns(mc.ResultWarning, match="too thin"):
        found = mc.risk_measures(np.arange(50), 0.99)
    assert found.expected_shortfall == 49
    assert np.isfinite(found.to_dataarray()).all()
