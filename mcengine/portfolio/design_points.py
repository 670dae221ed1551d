"""The ways into a portfolio's tail: a large firm's default, the fall of one factor or of all, or a common shock.

A pilot sees only the likely ways. These are found from the book itself, so that each gets its share of the paths.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from mcengine.kernels.normal import PEAK_DENSITY
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.losses.tiles import Simulator

_MOST_DOMINANT = 24
_DOMINANT_SHARE = 0.015
MOST_SAFE = 232
_SAFE_PD = 0.003
_DEVIATIONS = 2.0
_MOST_FACTOR_WAYS = 256
_MANY_FACTORS = 8
_BROAD_DEPTHS = (0.7, 1.0)
"""Of the tail's own depth. The firms' noise does the rest."""
_LEAST_CHANCE = 1e-30


def large_firms(dependence: Dependence, pd: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Those that can make a bad year with little help from the factors.

    Some hold much of the book. Others seldom default, but then cost more than the loss of the rest varies: that of
    the smaller firms, and of the larger ones that often default.
    """
    order = np.argsort(-size, kind="stable")
    pd, size, common = pd[order], size[order], np.sqrt(dependence.common_variance[order])
    dominant = (size > _DOMINANT_SHARE * size.sum()) & (np.arange(len(size)) < _MOST_DOMINANT)
    own, slope = pd * (1 - pd) * size**2, size * common * PEAK_DENSITY * np.exp(-(ndtri(pd) ** 2) / 2)
    # The factors add at least the linear part of the variance, which is less where firms load on different ones.
    exposures = abs(dependence.loadings).sum(axis=0)
    overlap = (exposures**2).sum() / max(exposures.sum() ** 2, _LEAST_CHANCE)
    usual = ~dominant & (pd >= _SAFE_PD)
    own_rest, slope_rest = (np.cumsum(terms[::-1])[::-1] - terms + np.cumsum(terms * usual) for terms in (own, slope))
    variance = own_rest + overlap * slope_rest**2
    safe = np.flatnonzero(~dominant & (pd > 0) & (pd < _SAFE_PD) & (size**2 > _DEVIATIONS**2 * variance))
    chosen = np.sort(safe[np.argsort(-own[safe], kind="stable")[:MOST_SAFE]])
    if own[chosen].sum() < own[safe].sum() / 2:  # a crowd of equals, of which a few would only cost time
        chosen = chosen[:0]
    return order[np.union1d(np.flatnonzero(dominant), chosen)]


def firm_points(simulator: Simulator, firms: np.ndarray, pd: np.ndarray) -> np.ndarray:
    """Over (firm, driver): the likeliest drivers behind the default of each of these firms, given its PD."""
    dependence = simulator.dependence
    directions = (dependence.loadings[firms] @ dependence.mixing).toarray()
    directions /= np.maximum(dependence.deviation[firms], 1e-9)[:, None]
    return simulator.design_points(directions, ndtri(np.clip(pd, _LEAST_CHANCE, 0.3)))


class Ways(NamedTuple):
    """Each way is the half-space of the drivers that lies beyond a point."""

    firms: np.ndarray
    """The points of the large firms, over (firm, driver)."""
    directions: np.ndarray
    """Over (way, factor's driver), of length 1: the opposite of where a factor does harm."""
    depths: np.ndarray
    """How far along each the factor's firms begin to default together."""
    broad: np.ndarray
    """Over (0 or 1, driver): all factors falling a little, which a pilot cannot tell from noise when they are many."""

    @classmethod
    def of(cls, simulator: Simulator, lifted: np.ndarray, chance: np.ndarray, size: np.ndarray) -> "Ways":
        """`chance` and `size` are those of each firm's most dangerous move."""
        dependence, at_risk = simulator.dependence, (chance > 0) & (chance < 1) & (size > 0)
        firms = lifted[at_risk[lifted]]
        risk, score = at_risk * size * np.sqrt(chance), -ndtri(np.clip(chance, _LEAST_CHANCE, 0.5))
        spread = np.sqrt((dependence.mixing**2).sum(axis=1))
        shared = np.flatnonzero((spread > 1e-9) & ((dependence.loadings != 0).sum(axis=0) > 1))
        signed = dependence.loadings[:, shared]
        loadings = sparse.hstack([signed.maximum(0), (-signed).maximum(0)], format="csr")
        # Two firms with the loading a and the cutoff -c default together most likely at the factor -2ac / (1 + a²).
        reach = loadings.copy()
        reach.data = 2 * reach.data**2 / (1 + reach.data**2)
        weight = risk @ loadings
        chosen = np.argsort(-weight, kind="stable")[: min(np.count_nonzero(weight), _MOST_FACTOR_WAYS)]
        factors, signs = np.tile(shared, 2)[chosen], np.where(chosen < len(shared), 1.0, -1.0)
        directions = dependence.mixing[factors].toarray() * (signs / spread[factors])[:, None]
        depths = ((risk * score) @ reach)[chosen] / weight[chosen]
        broad = (weight[chosen, None] * directions).sum(axis=0, keepdims=True)
        length = np.sqrt((broad**2).sum())
        broad = broad / length if len(chosen) >= _MANY_FACTORS and length > 0 else broad[:0]
        return cls(firm_points(simulator, firms, chance[firms]), directions, depths, broad)

    def points(self, simulator: Simulator, tail: float) -> np.ndarray:
        """Over (way, driver). A factor lies at least as deep as if all of them shared this tail probability evenly."""
        tail = min(max(tail, _LEAST_CHANCE), 0.1)
        scores = np.minimum(-self.depths, ndtri(tail / max(len(self.depths), 1)))
        broad = [
            simulator.design_points(self.broad, np.full(len(self.broad), share * ndtri(tail)))
            for share in _BROAD_DEPTHS
        ]
        single = simulator.design_points(self.directions, scores)
        return np.vstack([self.firms, single, *broad, simulator.common_shocks(tail)])
