"""One portfolio under one stress at one horizon, ready to simulate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcengine.portfolio.losses.loans import Loans, add_losses
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.tiles import Simulator, Tile

_TAIL_DEFAULT_RATE = 0.1
_MIGRATION_RATE = 0.2


class Losses(NamedTuple):
    """Each over paths."""

    loss: np.ndarray
    weight: np.ndarray
    defaults: np.ndarray


@dataclass(frozen=True)
class Book:
    simulator: Simulator
    loans: Loans

    def nanoseconds(self, defaults: float | None = None, measures: int = 0) -> float:
        """The rough cost of a path in the tail, with so many defaults and shared out for so many measures."""
        loans, firms = self.loans, len(self.loans.first) - 1
        moves = _TAIL_DEFAULT_RATE * firms if defaults is None else defaults
        moves += _MIGRATION_RATE * firms * (loans.cost.shape[1] > 1)
        of_loans = len(loans.exposure) / firms * (27 if loans.random else 2)
        return self.simulator.nanoseconds + moves * (25 + 4 * measures + of_loans)

    def losses(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Losses:
        tiles = self.simulator.tiles(seed, paths, proposal)
        return Losses(*map(np.concatenate, zip(*(self.tile_losses(seed, tile) for tile in tiles), strict=True)))

    def tile_losses(self, seed: np.uint64, tile: Tile) -> Losses:
        loss, defaults = np.zeros(len(tile.paths)), np.zeros(len(tile.paths), np.int32)
        for moves in tile.moves:
            add_losses(*moves, self.loans.early, self.loans.terms(seed, tile, moves), loss, defaults)
        count = tile.place.stop - tile.place.start
        return Losses(loss[:count], tile.weight[:count], defaults[:count])
