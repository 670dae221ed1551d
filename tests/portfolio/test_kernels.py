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
from mcengine.portfolio.losses.copula import Copula, cutoffs_for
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
    ("factors", "rungs", "freedom"), [(0, 1, None), (3, 1, None), (8, 1, 2.0), (4, 5, None), (1, 3, 5.0)]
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
    usual = rng.integers(1, rungs + 2, firms)
    copula = Copula(dependence, cutoffs_for(chances, freedom), usual, freedom)
    paths = np.sort(rng.choice(2**40, 5000, replace=False)).astype(np.uint64)
    for tile in copula.tiles(SEED, paths, None):
        found = np.repeat(usual[:, None], len(tile.paths), axis=1)
        for moves in tile.moves:
            found[moves.firm, moves.lane] = moves.state
        own = own_uniforms(SEED, int(Purpose.PORTFOLIO_NOISE), int(Purpose.PORTFOLIO_NOISE_DIGITS), tile.paths, firms)
        latent = dependence.loadings @ tile.factors[:-1] + dependence.noise[:, None] * special.ndtri(own)
        assert (found == (latent[:, None] >= copula.cutoffs[..., None] * tile.factors[-1]).sum(1)).all()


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
