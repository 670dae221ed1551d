"""Firms whose assets walk on from period to period, to their first passage."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.structural.passage import BrownianFirms, driver_normals, factor_dips, tile_paths
from mcengine.portfolio.losses.structural.strides import STEPS, Strides
from mcengine.portfolio.losses.tiles import Moves
from mcengine.portfolio.periods.cycle import Cycle
from mcengine.portfolio.periods.movers import PeriodTile
from mcengine.portfolio.periods.passage_recursion import passage_pds
from mcengine.simulation.time_grid import dates_for

_FAR = 40.0
"""In logs: a barrier this far below the debt stands in for none."""


@dataclass(frozen=True)
class Walkers:
    """A factor's value is its Brownian motion's move over the period, in standard deviations."""

    assets: BrownianFirms
    """The last column of its `drift_path` goes on for ever."""
    cycle: Cycle
    """It has no persistence, as past returns say nothing of the next."""
    volatility_scale: np.ndarray
    """Of the first periods."""
    periods_per_year: int
    steps_per_year: int
    model_pds: Callable[[np.ndarray, int], np.ndarray]
    """From rows and a number of periods to their models' cumulative PDs, over (period, row)."""
    has_formula: np.ndarray
    """Over rows: whether those are PDs at first passage, where no stress steers the paths."""

    @property
    def firms(self) -> np.ndarray:
        return self.assets.table["index"]

    @property
    def nanoseconds(self) -> float:
        steps, dependence = self.steps_per_year / self.periods_per_year, self.cycle.dependence
        factors = steps * (20 * len(dependence.offset) + dependence.mixing.nnz)
        strides = np.ceil(steps / STEPS) * (2.5 * len(self.firms) + 0.3 * dependence.loadings[self.firms].nnz)
        return factors + strides + 30 * self.assets.jumps["rate"].sum() / self.periods_per_year

    @property
    def exact_nanoseconds(self) -> float:
        return 1e5 if not self._is_gaussian.all() else 2e4 if self.cycle.steering or self._has_floor.any() else 200

    @property
    def _is_gaussian(self) -> np.ndarray:
        return (self.assets.jumps["rate"] == 0) & (self.assets.shapes == 0)

    @property
    def _has_floor(self) -> np.ndarray:
        """Whether the debt may lie above the barrier."""
        table = self.assets.table
        return (table["debt"] > table["barrier"]) | (table["barrier_growth"] < 0)

    @property
    def _goes_by_formula(self) -> np.ndarray:
        return self.has_formula & ~self._has_floor & (not self.cycle.steering)

    @property
    def is_exact(self) -> np.ndarray:
        return self._goes_by_formula | (self._is_gaussian & (self.assets.table["continuous"] != 0))

    def _over(self, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """The path of the drifts, and the scale of the volatility."""
        path = self.assets.drift_path
        scale = np.append(self.volatility_scale, np.ones(periods))[:periods]
        return path[:, np.minimum(np.arange(periods), path.shape[1] - 1)], scale

    def defaults(self, tile: PeriodTile) -> Iterator[Moves]:
        periods, dependence = len(tile.factors), self.cycle.dependence
        stops, (path, scale) = np.arange(1, periods + 1) / self.periods_per_year, self._over(periods)
        dates = dates_for(stops, self.steps_per_year)
        ends, steps = np.searchsorted(dates.times, stops), len(dates.monitored)
        strides = Strides.of(dates.times, ends, dates.monitored, scale)
        assets = dataclasses.replace(self.assets, ends=np.arange(periods)[None]).with_drift(self.assets.drift, path)
        parts = np.sqrt(np.diff(dates.times) * self.periods_per_year)
        factors = self.cycle.factors(tile.seed, tile.paths, periods)[:, :-1]
        width = tile_paths(steps, len(dependence.offset))
        for start in range(0, len(tile.paths), width):
            paths = tile.paths[start : start + width]
            moves = self._factor_steps(tile.seed, paths, factors[:, :, start : start + width], parts, ends)
            dips = factor_dips(tile.seed, paths, dependence, steps)
            for lane, firm, period in assets.defaults(tile.seed, paths, strides, moves, dips):
                yield Moves(lane + np.int32(start), firm, period)

    def _factor_steps(
        self, seed: np.uint64, paths: np.ndarray, factors: np.ndarray, parts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """Over (factor, step, path): Brownian bridges to the factors' values in each period."""
        mixing = self.cycle.dependence.free_mixing
        normals = driver_normals(seed, Purpose.PORTFOLIO_FACTOR_STEP, paths, len(parts), mixing.shape[1])
        moves = (mixing @ normals.reshape(len(normals), len(parts) * len(paths))).reshape(normals.shape)
        for values, first, last in zip(factors, np.append(0, ends[:-1]), ends, strict=True):
            lacking = values.copy()
            for step in range(first, last):  # a product of matrices would round in a way that depends on the tile
                lacking -= parts[step] * moves[:, step]
            moves[:, first:last] += lacking[:, None] * parts[first:last, None]
        return moves

    def probabilities(self, rows: np.ndarray, periods: int) -> np.ndarray:
        """With jumps or fat tails and no formula, the greater of two estimates."""
        pds = self._gaussian_pds(rows, periods)
        if len(others := np.flatnonzero(~self._is_gaussian[rows])):
            theirs = np.maximum.accumulate(self.model_pds(rows[others], periods)).T
            greater = np.maximum(theirs, np.cumsum(pds[others], axis=1))
            pds[others] = np.diff(np.where(self._goes_by_formula[rows[others], None], theirs, greater), prepend=0)
        return pds[:, :, None]

    def _gaussian_pds(self, rows: np.ndarray, periods: int) -> np.ndarray:
        table, (path, scale), length = self.assets.table[rows], self._over(periods), 1 / self.periods_per_year
        means, variances = self.cycle.sums(table["index"], periods)
        deviation = np.maximum(table["volatility"], 1e-9)[:, None] * scale * length**0.5
        drift = sum(own[:, None] * values for own, values in zip(self.assets.drift[rows].T, path, strict=True))
        growth = table["barrier_growth"][:, None] * length
        barrier = np.where(np.isfinite(table["barrier"]), table["barrier"], np.maximum(table["debt"], -_FAR) - _FAR)
        floor = np.maximum((table["debt"] - barrier)[:, None] - growth * np.arange(1, periods + 1), 0)
        random = deviation**2 * (variances + table["noise"][:, None] ** 2)
        return passage_pds(-barrier, drift * length - growth + deviation * means, deviation**2, random, floor)
