"""The structural mode's simulator: the factors' paths, the common jumps, and the firms that walk on them.

The factors are Brownian motions, and a factor's value is its move to the horizon in standard deviations. Fixing or
shifting it adds a steady drift to the path that it would have taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.streams import derived_seed, path_normals
from mcengine.portfolio.losses.structural.cev_firms import CEVFirms
from mcengine.portfolio.losses.structural.passage import BrownianFirms, driver_normals, factor_dips, mixed, tile_paths
from mcengine.portfolio.losses.structural.stepwise import StepwiseFirms
from mcengine.portfolio.losses.structural.strides import Strides
from mcengine.portfolio.losses.tiles import Moves, Tile
from mcengine.simulation.sampler import Dates

_JUMP_DRIVERS = 2
"""The normal scores of the first common jump's time and size."""
_STEPWISE_VALUES = 1 << 17
"""The steps in a tile that dwarf the cost of Python's calls for a firm."""
_LONGEST_BLOCK_NANOSECONDS = 4e8


class CommonJumps(NamedTuple):
    """Jumps that strike all firms at once. Their log sizes are normal."""

    rate: float
    mean: float
    volatility: float


@dataclass(frozen=True)
class AssetPaths:
    dependence: Dependence
    dates: Dates
    strides: Strides
    brownian: BrownianFirms
    cev: CEVFirms
    stepwise: StepwiseFirms
    revisions: frozenset[str]
    """Of the streams whose numbers have changed since the first release."""
    jumps: CommonJumps | None = None
    shifts_jumps: bool = False
    """Whether the first common jump has drivers, after those of the factors, for importance sampling to shift."""

    @property
    def nanoseconds(self) -> float:
        steps, strides, firms = len(self.dates.monitored), len(self.strides.period), len(self.brownian.table)
        jumps = self.brownian.jumps["rate"].sum() + (self.jumps.rate * firms / 2 if self.jumps else 0)
        factors = steps * (6 * len(self.dependence.offset) + self.dependence.free_mixing.nnz)
        brownian = strides * (2 * firms + 0.1 * self.dependence.loadings.nnz) + 30 * jumps * self.dates.times[-1]
        cev, stepwise = len(self.cev.table), len(self.dependence.noise) - firms - len(self.cev.table)
        return 40 + factors + 3 * firms + brownian + cev * (20 + 3 * steps) + stepwise * (20 + 10 * steps)

    @property
    def fewest_paths(self) -> int:
        """In a block. With fewer, the cost of each firm's set-up would tell, and most where Python does it."""
        if not self.stepwise.groups:
            return 256 if len(self.cev.table) and 256 * self.nanoseconds < _LONGEST_BLOCK_NANOSECONDS else 64
        return min(max(2 ** int(math.log2(_LONGEST_BLOCK_NANOSECONDS / self.nanoseconds)), 128), 2048)

    def tiles(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Iterator[Tile]:
        steps, factors = len(self.dates.monitored), len(self.dependence.offset)
        rows = steps + math.ceil(self.jumps.rate * self.dates.times[-1] if self.jumps else 0)
        width = tile_paths(rows, factors, _STEPWISE_VALUES // rows if self.stepwise.groups else 0)
        for start in range(0, len(paths), width):
            lanes = paths[start : start + width]
            drivers, weight, factor_steps = self._factor_steps(seed, lanes, proposal)
            moves = self._defaults(seed, lanes, factor_steps, drivers[factors:])
            values = self.dependence.factors(drivers[:factors])
            yield Tile(slice(start, start + len(lanes)), lanes, drivers, values, weight, moves)

    def design_points(self, directions: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.pad(directions * scores[:, None], ((0, 0), (0, _JUMP_DRIVERS * self.shifts_jumps)))

    def common_shocks(self, tail: float) -> np.ndarray:
        """A jump before the horizon: of any size, and of one that is as rare as the tail."""
        if not self.shifts_jumps:
            return np.zeros((0, len(self.dependence.offset)))
        assert self.jumps is not None
        chance = min(max(-np.expm1(-self.jumps.rate * self.dates.times[-1]), 1e-30), 0.5)
        time, size = special.ndtri([chance, min(tail / chance, 0.1)])
        return np.pad([[time, 0.0], [time, size]], ((0, 0), (len(self.dependence.offset), 0)))

    @cached_property
    def _summing(self) -> sparse.csr_array:
        """One row, which takes standardised steps to the standardised move to the horizon."""
        parts = np.sqrt(np.diff(self.dates.times) / self.dates.times[-1])
        return sparse.csr_array((parts, np.arange(len(parts)), [0, len(parts)]))

    def _factor_steps(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> tuple[np.ndarray, ...]:
        """The drivers, the weights, and the factors' standardised moves over (factor, step, path)."""
        parts, mixing = self._summing.data, self.dependence.free_mixing
        normals = driver_normals(seed, Purpose.PORTFOLIO_FACTOR_STEP, paths, len(parts), mixing.shape[1])
        # A dense product would round in a way that depends on the tile.
        by_step = normals.swapaxes(0, 1).reshape(len(parts), len(normals) * len(paths))
        natural = (self._summing @ by_step).reshape(len(normals), len(paths))
        drivers = np.vstack(
            [natural, path_normals(seed, int(Purpose.PORTFOLIO_JUMP), paths, _JUMP_DRIVERS * self.shifts_jumps)]
        )
        weight = proposal.tilt(seed, paths, drivers) if proposal else np.ones(len(paths))
        drift = self.dependence.factors(drivers[: len(natural)]) - mixing @ natural
        moves = mixed(self.dependence, normals)
        if drift.any():
            moves += drift[:, None] * parts[:, None]
        return drivers, weight, moves

    def _defaults(self, seed: np.uint64, paths: np.ndarray, steps: np.ndarray, drivers: np.ndarray) -> Iterator[Moves]:
        dips = factor_dips(seed, paths, self.dependence, steps.shape[1])
        if len(self.brownian.table):
            jumps = self._common_jumps(seed, paths, drivers)
            yield from self.brownian.defaults(seed, paths, self.strides, steps, dips, jumps)
        if len(self.cev.table):
            yield from self.cev.defaults(seed, paths, steps, dips)
        if self.stepwise.groups:
            yield from self.stepwise.defaults(seed, paths, steps, dips)

    def _common_jumps(
        self, seed: np.uint64, paths: np.ndarray, drivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Their times and sizes over (jump, path). Those in the last row lie beyond the horizon."""
        if not self.jumps:
            return None
        (rate, mean, volatility), horizon = self.jumps, self.dates.times[-1]
        seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FIRM), 0))
        rows = math.ceil(rate * horizon + 4 * math.sqrt(rate * horizon)) + 2
        while True:
            waits, sizes = driver_normals(seed, Purpose.JUMP_TIME, paths, rows, _JUMP_DRIVERS)
            if self.shifts_jumps:
                waits[0], sizes[0] = drivers
            time = np.cumsum(-special.log_ndtr(-waits), axis=0) / rate
            if time[-1].min() > horizon:
                return time, mean + volatility * sizes
            rows += rows // 2
