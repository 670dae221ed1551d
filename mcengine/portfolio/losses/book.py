"""One portfolio under one stress at one horizon, ready to simulate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcengine.portfolio.losses.families import Families
from mcengine.portfolio.losses.intrinsics import aligned
from mcengine.portfolio.losses.loans import Loans, add_losses
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.states import (
    FEW_STATES,
    add_default_losses,
    add_drawn_state_losses,
    add_state_losses,
    listed_moves,
    room_for_moves,
)
from mcengine.portfolio.losses.tiles import Block, Moves, Simulator, Tile

_TAIL_DEFAULT_RATE = 0.1
_MIGRATION_RATE = 0.2
_FEW_LOANS_A_FIRM = 2


class Losses(NamedTuple):
    """Each over paths."""

    loss: np.ndarray
    weight: np.ndarray
    defaults: np.ndarray


@dataclass(frozen=True)
class Book:
    simulator: Simulator
    loans: Loans
    families: Families | None = None

    def nanoseconds(self, defaults: float | None = None, measures: int = 0) -> float:
        """The rough cost of a path in the tail, with so many defaults and shared out for so many measures."""
        loans, firms = self.loans, len(self.loans.first) - 1
        moves = _TAIL_DEFAULT_RATE * firms if defaults is None else defaults
        moves += _MIGRATION_RATE * firms * (loans.cost.shape[1] > 1)
        of_loans = len(loans.exposure) / firms * (27 if loans.random else 2)
        return self.simulator.nanoseconds + moves * (25 + 4 * measures + of_loans)

    def tiles(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Iterator[Tile]:
        if self.families is None:
            return self.simulator.tiles(seed, paths, proposal)
        return self.families.tiles(self.simulator, seed, paths, proposal, self.loans.early)

    def losses(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Losses:
        tiles = self.tiles(seed, paths, proposal)
        return Losses(*map(np.concatenate, zip(*(self.tile_losses(seed, tile) for tile in tiles), strict=True)))

    def tile_losses(self, seed: np.uint64, tile: Tile) -> Losses:
        loss, defaults = aligned((len(tile.paths),), "f8"), np.zeros(len(tile.paths), np.int32)
        loans, migrates = self.loans, self.loans.cost.shape[1] > 1
        if tile.blocks is None or not self._visits_every_loan(tile):
            for moves in tile.moves:
                add_losses(*moves, loans.early, loans.terms(seed, tile, moves), loss, defaults)
        elif loans.random:
            self._add_drawn_losses(seed, tile, tile.blocks, loss, defaults)
        elif migrates:
            for block in tile.blocks:
                add_state_losses(*block, loans.first, self._padded_cost, loss, defaults)
        else:
            for block in tile.blocks:
                add_default_losses(*block, loans.early, loans.first, loans.lasts, loans.cost, loss, defaults)
        count = tile.place.stop - tile.place.start
        return Losses(loss[:count], tile.weight[:count], defaults[:count])

    def _add_drawn_losses(
        self, seed: np.uint64, tile: Tile, blocks: Iterator[Block], loss: np.ndarray, defaults: np.ndarray
    ) -> None:
        """Under migration. Only the defaults are listed, to draw their LGDs."""
        loans, found = self.loans, room_for_moves(len(loss))
        for block in blocks:
            start = block.first
            for count, stop in listed_moves([block], None, found):
                moves, states = Moves(*found[:, :count]), block.states[start - block.first : stop - block.first]
                terms = loans.first, self._padded_cost, loans.exposure, loans.terms(seed, tile, moves)[-1]
                add_drawn_state_losses(start, states, moves.lane, moves.firm, terms, loss, defaults)
                start = stop

    def _visits_every_loan(self, tile: Tile) -> bool:
        """Where it can be done, that is quicker than listing the moves, unless those are rare and the loans many."""
        loans, states = self.loans, self.loans.cost.shape[1]
        if states > 1:
            return not loans.early and states <= FEW_STATES
        is_shifted = tile.weight[0] != 1
        return not loans.random and (is_shifted or len(loans.cost) <= _FEW_LOANS_A_FIRM * len(loans.first))

    @cached_property
    def _padded_cost(self) -> np.ndarray:
        return np.ascontiguousarray(np.pad(self.loans.cost, ((0, 0), (0, FEW_STATES - self.loans.cost.shape[1]))))
