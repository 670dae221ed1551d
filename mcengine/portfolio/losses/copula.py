"""Defaults and rating moves under a Gaussian or t copula."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.formulas import chance_below
from mcengine.portfolio.losses.intrinsics import WORD
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.quantile_tables import t_radius
from mcengine.portfolio.losses.screening import Firms, Screen
from mcengine.portfolio.losses.states import listed_moves, room_for_moves
from mcengine.portfolio.losses.streams import path_normals
from mcengine.portfolio.losses.tiles import Moves, Tile

_WIDTH = 2048
_FEW_FACTORS = 32
_RADIUS_SCORES = np.linspace(-11.5, 8.5, 321)
_FIRMS_AT_A_TIME = 2048


def cutoffs_for(cumulative: np.ndarray, degrees_of_freedom: float | None) -> np.ndarray:
    """The latent values that have these probabilities below them."""
    if degrees_of_freedom is None:
        return special.ndtri(cumulative)
    tail = np.minimum(cumulative, 1 - cumulative)
    with np.errstate(all="ignore"):
        near = special.betaincinv(degrees_of_freedom / 2, 0.5, 2 * tail)
        far = special.betainccinv(0.5, degrees_of_freedom / 2, 2 * tail)
        return np.copysign(np.sqrt(degrees_of_freedom * far / near), cumulative - 0.5)


@dataclass(frozen=True)
class Copula:
    """A firm's state is the number of its cutoffs at or below its latent variable over the radius.

    The radius is 1, or for the t copula sqrt(χ² / degrees of freedom). The first driver is its normal score.
    """

    dependence: Dependence
    cutoffs: np.ndarray
    """Over (firm, rung), rising. Without migration there is one rung."""
    usual: np.ndarray
    """Each firm's state that costs nothing. Above the highest state, there is no such state."""
    degrees_of_freedom: float | None = None

    @property
    def nanoseconds(self) -> float:
        """It sets the length of blocks, so a change would have existing stores computed anew."""
        firms, rungs = self.cutoffs.shape
        return 40 + firms * (0.2 if rungs == 1 else 1.5) + 0.03 * self.dependence.loadings.nnz

    @property
    def fewest_paths(self) -> int:
        return 0

    def tiles(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Iterator[Tile]:
        loadings, rows = self.dependence.loadings, len(self.dependence.offset) + 1
        law = (loadings.indptr.astype("i8"), loadings.indices.astype("i8"), loadings.data, self.dependence.noise)
        firms = Firms.of(law, (self.cutoffs, self.usual), proposal is None and not self.dependence.offset.any())
        streams = (seed, int(Purpose.PORTFOLIO_NOISE), int(Purpose.PORTFOLIO_NOISE_DIGITS))
        width = _WIDTH if rows <= _FEW_FACTORS else _WIDTH // 4  # the factors must stay in cache
        width = min(width, -(-len(paths) // WORD) * WORD or WORD)
        screen, found = Screen(rows, width), room_for_moves(width)
        for start in range(0, len(paths), width):
            lanes = paths[start : start + width]
            place = slice(start, start + len(lanes))
            if len(lanes) < width:
                lanes = np.resize(lanes, width)
            drivers = path_normals(seed, int(Purpose.PORTFOLIO_FACTOR), lanes, rows)
            weight = proposal.tilt(seed, lanes, drivers) if proposal else np.ones(width)
            factors = np.empty((rows, width))
            factors[:-1] = self.dependence.factors(drivers[1:])
            factors[-1] = 1 if self.degrees_of_freedom is None else t_radius(self.degrees_of_freedom, drivers[0])
            blocks = screen.blocks(streams, lanes, factors, firms)
            moves = (Moves(*found[:, :count]) for count, _ in listed_moves(blocks, self.usual, found))
            yield Tile(place, lanes, drivers, factors, weight, moves, blocks)

    def cumulative(self) -> np.ndarray:
        """Over (firm, rung): the exact probability of ending below each cutoff, given any fixed factors."""
        mean, deviation = self.dependence.mean[:, None], self.dependence.deviation[:, None]
        if self.degrees_of_freedom is None:
            return chance_below(self.cutoffs - mean, deviation)
        radius = t_radius(self.degrees_of_freedom, _RADIUS_SCORES)
        weights = np.exp(-(_RADIUS_SCORES**2) / 2)
        parts = []
        for first in range(0, len(mean), _FIRMS_AT_A_TIME):
            cutoffs, centre, spread = (
                a[first : first + _FIRMS_AT_A_TIME, :, None] for a in (self.cutoffs, mean, deviation)
            )
            parts.append((chance_below(cutoffs * radius - centre, spread) * weights).sum(-1) / weights.sum())
        return np.concatenate(parts)

    def design_points(self, directions: np.ndarray, scores: np.ndarray) -> np.ndarray:
        points = directions * scores[:, None]
        if self.degrees_of_freedom is None:
            return np.insert(points, 0, 0, axis=1)
        share = self.degrees_of_freedom / (self.degrees_of_freedom + scores**2)
        return np.insert(points * np.sqrt(share)[:, None], 0, scores * np.sqrt(1 - share), axis=1)

    def common_shocks(self, tail: float) -> np.ndarray:
        return special.ndtri(tail) * np.eye(int(self.degrees_of_freedom is not None), len(self.dependence.offset) + 1)
