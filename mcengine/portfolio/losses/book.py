"""One portfolio under one stress at one horizon, ready to simulate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcengine.portfolio.losses.loans import Loans, add_losses
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.tiles import Simulator, Tile


class Losses(NamedTuple):
    """Each over paths."""

    loss: np.ndarray
    weight: np.ndarray
    defaults: np.ndarray


@dataclass(frozen=True)
class Book:
    simulator: Simulator
    loans: Loans

    def losses(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Losses:
        tiles = self.simulator.tiles(seed, paths, proposal)
        return Losses(*map(np.concatenate, zip(*(self.tile_losses(seed, tile) for tile in tiles), strict=True)))

    def tile_losses(self, seed: np.uint64, tile: Tile) -> Losses:
        loss, defaults = np.zeros(len(tile.paths)), np.zeros(len(tile.paths), np.int32)
        for moves in tile.moves:
            add_losses(*moves, self.loans.early, self.loans.terms(seed, tile, moves), loss, defaults)
        count = tile.place.stop - tile.place.start
        return Losses(loss[:count], tile.weight[:count], defaults[:count])
