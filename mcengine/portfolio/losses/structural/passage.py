"""Correlated firms whose log assets are Brownian between jumps, walked to their first default.

The caller moves the factors. To find the quarter of each default, with drifts and a volatility that change by quarter:

    strides = Strides.of(times, period_ends=13 * np.arange(1, quarters + 1), volatility_scale=scale_by_quarter)
    firms = BrownianFirms.of(groups, dependence, ends=np.arange(quarters)[None])
    firms = firms.with_drift(drift, drift_path)
    for paths in ...:  # `tile_paths` at a time
        for moves in firms.defaults(seed, paths, strides, factor_steps, factor_dips(seed, paths, ...)):
            ...  # moves.state is the quarter of the default, from 0

- `groups` are `FirmGroup`s that `is_brownian` accepts. They may be any part of the firms of `dependence`.
- The log drift of a firm in a period is `drift @ drift_path`, over (firm, driver) and (driver, period). For a table
  over (firm, period), the path is an identity matrix. It replaces the model's own, which is `firms.drift[:, 0]`, so it
  must hold the term -variance / 2. The rows are those of `firms.table`, whose field "index" names the firms.
- `factor_steps` is over (factor, step, path), and each is a move over the root of its step's length. Within a period,
  a factor must be a Brownian motion given its sum, as `free_mixing` makes it. The sums may be fixed, or have any law.
- At its `ends`, a firm also defaults if it stands below its debt. That adds nothing where the barrier is the debt.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.gbm.model import GBM
from mcengine.models.assets.kou.model import Kou
from mcengine.models.assets.merton_jump.model import MertonJump
from mcengine.models.assets.qgaussian.model import QGaussian
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.intrinsics import aligned
from mcengine.portfolio.losses.streams import path_normals
from mcengine.portfolio.losses.structural.jumps import LAW, Jumping, SharedJumps
from mcengine.portfolio.losses.structural.screening import FIRM, TERM, Work, find_defaults
from mcengine.portfolio.losses.structural.strides import STEPS, Strides, stride_factors
from mcengine.portfolio.losses.tiles import Moves

MOVES_A_CALL = 1 << 15
_MOST_VALUES = 1 << 21
_CACHED_VALUES = 80_000
_LARGEST_SHAPE = 1e12
"""Beyond it, a q-Gaussian is normal to twelve digits."""


def is_brownian(group: FirmGroup) -> bool:
    return type(group.model) in (GBM, Kou, MertonJump, QGaussian)


def tile_paths(steps: int, factors: int, fewest: int = 0) -> int:
    """How many paths to take at a time: so that the factors stay in cache, or at least in a bounded memory."""
    values = steps * max(factors, 1)
    return max(min(max(_CACHED_VALUES // values // 128, fewest // 128, 1) * 128, 2048, _MOST_VALUES // values), 1)


def driver_normals(seed: np.uint64, purpose: Purpose, paths: np.ndarray, steps: int, drivers: int) -> np.ndarray:
    """Over (driver, step, path). A longer horizon only adds steps."""
    return path_normals(seed, int(purpose), paths, steps * drivers).reshape(steps, drivers, len(paths)).swapaxes(0, 1)


def factor_dips(seed: np.uint64, paths: np.ndarray, dependence: Dependence, steps: int) -> np.ndarray:
    """Over (factor, step, path): the common part of how far the firms dip between dates."""
    drivers = dependence.free_mixing.shape[1]
    return mixed(dependence, driver_normals(seed, Purpose.PORTFOLIO_FACTOR_DIP, paths, steps, drivers))


def mixed(dependence: Dependence, normals: np.ndarray) -> np.ndarray:
    """From drivers to free factors, along the first axis. For independent factors it is the same array."""
    mixing, (drivers, *shape) = dependence.free_mixing, normals.shape
    if np.count_nonzero(mixing.data) == drivers == mixing.shape[0] and (mixing.diagonal() == 1).all():
        return normals
    return (mixing @ normals.reshape(drivers, math.prod(shape))).reshape(mixing.shape[0], *shape)


@dataclass(frozen=True)
class BrownianFirms:
    """In the order of the portfolio."""

    table: np.ndarray
    """Of FIRM. The barrier and the debt are logs of their ratios to the assets."""
    terms: np.ndarray
    """Of TERM. Each names its factor by its place in `used`."""
    used: np.ndarray
    ends: np.ndarray
    """Over (firm, rung), or one row for all: the periods by whose ends a default counts. They never fall."""
    drift: np.ndarray
    drift_path: np.ndarray
    jumps: np.ndarray
    """Of LAW."""
    shapes: np.ndarray
    """Of the gamma law of each firm's precision, or 0 where that is fixed."""

    @classmethod
    def of(cls, groups: Sequence[FirmGroup], dependence: Dependence, ends: np.ndarray) -> "BrownianFirms":
        """`ends` has one row, or one for each firm of `dependence`."""
        table, terms, used = firm_table(groups, dependence, FIRM)
        index = table["index"]
        jumps, drift, shapes = np.zeros(len(index), LAW), np.zeros(len(index)), np.zeros(len(index))
        for group in groups:
            rows, model = np.searchsorted(index, group.index), group.model
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # the sampler's check explains
                drift[rows], table["volatility"][rows], shapes[rows] = _diffusion(model)
                for name, values in _jump_law(model).items():
                    jumps[name][rows] = values
        own_ends = np.ascontiguousarray(ends if len(ends) == 1 else ends[index], "i8")
        return cls(table, terms, used, own_ends, drift[:, None], np.ones((1, ends.max() + 1)), jumps, shapes)

    def with_drift(self, drift: np.ndarray, path: np.ndarray) -> "BrownianFirms":
        drift, path = np.ascontiguousarray(drift, float), np.ascontiguousarray(path, float)
        assert drift.shape == (len(self.table), len(path)) and path.shape[1] > self.ends.max(initial=0)
        return dataclasses.replace(self, drift=drift, drift_path=path)

    def defaults(
        self,
        seed: np.uint64,
        paths: np.ndarray,
        strides: Strides,
        factor_steps: np.ndarray,
        dips: np.ndarray,
        common_jumps: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Iterator[Moves]:
        """Each state is the rung of the default. `common_jumps` is their times and sizes, over (jump, path)."""
        count, width, rows = len(strides.period), len(paths), max(len(self.used), 1)
        assert factor_steps.shape == dips.shape == (len(dips), strides.table["step"][-1, -1] + 1, width)
        moves, inner = aligned((count, rows, width), "f4"), aligned((count, width, rows, 2 * STEPS), "f4")
        factor_steps, dips = (np.ascontiguousarray(values.swapaxes(0, 1)) for values in (factor_steps, dips))
        stride_factors(strides.table, self.used, factor_steps, dips, moves, inner)
        jumps, shapes = None, self.shapes if self.shapes.any() else None
        if common_jumps or self.jumps["rate"].any():
            time, size = common_jumps or (np.full((1, width), np.inf), np.zeros((1, width)))
            jumps = Jumping.of(self.jumps, SharedJumps.of(time, size, strides))
        firms = self.table, self.terms, self.drift, self.drift_path, self.ends
        law = seed, paths, (strides.table, moves, inner), firms, shapes, jumps, Work.of(count, width)
        found, row = np.empty((3, MOVES_A_CALL + width), np.int32), 0
        while row < len(self.table):
            total, row = find_defaults(*law, row, found)
            yield Moves(*found[:, :total])


def firm_table(groups: Sequence[FirmGroup], dependence: Dependence, kind: np.dtype) -> tuple[np.ndarray, ...]:
    """A table with the fields that do not depend on the model filled in, the terms, and the factors that they use."""
    index = np.sort(np.concatenate([np.zeros(0, int), *(group.index for group in groups)]))
    table, given = np.zeros(len(index), kind), dependence.loadings
    table["index"], table["noise"] = index, dependence.noise[index]
    table["first"], table["last"] = given.indptr[index], given.indptr[index + 1]
    for group in groups:
        rows, firm = np.searchsorted(index, group.index), group.arguments
        table["continuous"][rows] = group.rule == "first_passage"
        table["barrier_growth"][rows] = firm["barrier_growth"]
        table["debt"][rows] = _log_ratio(firm["debt"], firm["asset"])
        table["barrier"][rows] = -np.inf if group.rule == "maturity" else _log_ratio(firm["barrier"], firm["asset"])
    terms = np.empty(len(given.data), TERM)
    used, terms["factor"] = np.unique(given.indices.astype("i8"), return_inverse=True)
    terms["loading"] = given.data
    return table, terms, used


def _log_ratio(value: np.ndarray, asset: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(value) - np.log(asset)


def _diffusion(model: GBM | Kou | MertonJump | QGaussian) -> tuple[np.ndarray | float, ...]:
    """The log drift between jumps, the volatility, and the shape of the precision."""
    if isinstance(model, QGaussian):
        q = np.asarray(model.q)
        shape = (3 - q) / (2 * (q - 1))
        return 0.0, np.sqrt(2 / ((3 - q) * model.beta)), np.where((q > 1) & (shape <= _LARGEST_SHAPE), shape, 0.0)
    drag = 0.0 if isinstance(model, GBM) else np.where(model.jump_rate > 0, model.jump_rate * model._mean_jump, 0.0)
    return model._growth - model.volatility**2 / 2 - drag, model.volatility, 0.0


def _jump_law(model: GBM | Kou | MertonJump | QGaussian) -> dict[str, np.ndarray]:
    if isinstance(model, Kou):
        means = {"down_mean": 1 / model.down_decay, "up_mean": 1 / model.up_decay}
        return {"rate": model.jump_rate, "down": 1 - model.up_probability} | means
    if isinstance(model, MertonJump):
        return {"rate": model.jump_rate, "mean": model.jump_mean, "deviation": model.jump_volatility}
    return {}
