"""What every way of simulating defaults hands on: a tile of paths, and the firms that move on them."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.losses.proposal import Proposal

DEFAULT = 0
"""The state of a firm in default. Higher states are better."""


class Moves(NamedTuple):
    """Firms out of their usual state, in the order of the firms. Each array is int32."""

    lane: np.ndarray
    firm: np.ndarray
    state: np.ndarray


class Block(NamedTuple):
    """The state of each of a run of firms."""

    first: int
    states: np.ndarray
    """Over (firm, lane), with WORD more lanes than the tile. That padding spreads the rows over the cache."""


class Tile(NamedTuple):
    place: slice
    """Of its paths among those asked for. Arrays may have more lanes than that: those are padding."""
    paths: np.ndarray
    drivers: np.ndarray
    """Over (driver, lane): the normals that importance sampling shifts."""
    factors: np.ndarray
    weight: np.ndarray
    moves: Iterator[Moves]
    """Each batch is valid until the next is taken."""
    blocks: Iterator[Block] | None = None
    """The same outcomes in another form, if the simulator has it. Take either these or the moves."""


class Simulator(Protocol):
    @property
    def dependence(self) -> Dependence: ...

    @property
    def nanoseconds(self) -> float:
        """The rough cost of a path."""

    @property
    def fewest_paths(self) -> int:
        """In a block, or 0 to leave that to the study."""

    def tiles(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Iterator[Tile]:
        """Simulate these rising paths. A path's outcome does not depend on the others."""

    def design_points(self, directions: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Over (event, driver): roughly where the drivers stand when a sum over the factors' drivers falls very low.

        `directions` holds each sum's terms, and `scores` the normal quantile of the event's chance.
        """

    def common_shocks(self, tail: float) -> np.ndarray:
        """Over (shock, driver): the same for what strikes all firms and is no factor, in a tail of this chance."""
