"""Firms that no kernel suits, which take every step of their own model's sampler. Its normals load on the factors."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.normal import log_normal_tail
from mcengine.kernels.random import uniform_pair
from mcengine.kernels.random_fill import padded_rows
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.cev.model import CEV
from mcengine.models.process import AssetProcess
from mcengine.models.registry import sampler_class
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.streams import derived_seed
from mcengine.portfolio.losses.structural.draws import REACH, draw_normals, fill_gammas
from mcengine.portfolio.losses.tiles import Moves
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.sampler import Case, Dates
from mcengine.simulation.walk import Walk


def walker(group: FirmGroup, row: int, ends: np.ndarray) -> tuple[AssetProcess, list[Case]]:
    """One firm's process, and a case for each of the times by which its default counts."""
    model = group.model._with(**{key: float(values[row]) for key, values in group.model._numbers().items()})
    firm = {key: float(values[row]) for key, values in group.arguments.items()}
    process = sampler_class(group.model)(model, firm)
    assert isinstance(process, AssetProcess)
    return process, [Case(group.rule, end, firm) for end in sorted(set(ends.tolist()))]


@dataclass(frozen=True)
class StepwiseFirms:
    groups: Sequence[FirmGroup]
    dependence: Dependence
    ends: np.ndarray
    """Over (firm of the portfolio, rung), in years."""
    dates: Dates

    def defaults(self, seed: np.uint64, paths: np.ndarray, steps: np.ndarray, dips: np.ndarray) -> Iterator[Moves]:
        """The factors' steps and dips are over (factor, step, path)."""
        draws, loadings = _FirmDraws(paths, steps, dips), self.dependence.loadings
        for group in self.groups:
            for row, firm in enumerate(group.index):
                process, cases = walker(group, row, self.ends[firm])
                draws.take(np.arange(len(paths)))
                terms = slice(*loadings.indptr[firm : firm + 2])
                draws.seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FIRM), int(firm) + 1))
                draws.law = loadings.indices[terms].astype("i8"), loadings.data[terms], self.dependence.noise[firm]
                walk = process.walk(draws, self.dates.times)
                if isinstance(group.model, CEV) and group.rule == "first_passage":
                    walk = _in_reach(walk, cases, draws)
                if draws.width:
                    defaulted = Readout(cases, self.dates).outcome(draws, walk, 0.0).weight != 0
                    found = np.flatnonzero(defaulted.any(axis=0))
                    lanes, rungs = (
                        a.astype(np.int32) for a in (draws.lanes[found], defaulted[:, found].argmax(axis=0))
                    )
                    yield Moves(lanes, np.full_like(lanes, firm), rungs)


def _in_reach(walk: Walk, cases: list[Case], draws: "_FirmDraws") -> Walk:
    """Keep only the paths that could default, in the walk and in the draws."""
    assert walk.bridge is not None
    bridge, firm = walk.bridge(), cases[0].firm
    with np.errstate(divide="ignore", invalid="ignore"):
        debt, barrier = np.log([firm["debt"], firm["barrier"]]) - np.log(firm["asset"])
        level = max(barrier, *(debt - firm["barrier_growth"] * case.horizon for case in cases))
        heights = bridge.position(np.append(walk.log_asset.min(axis=0, initial=0.0), level))
        draws.take(np.flatnonzero(~(heights[:-1] - heights[-1] > np.sqrt(REACH * bridge.variance.max()))))
    narrow = dataclasses.replace(bridge, scale=bridge.scale[draws.lanes])
    return Walk(walk.log_asset.take(draws.lanes, axis=1), lambda: narrow)


class _FirmDraws(Draws):
    """The current firm's draws on a list of paths. How far it dips between dates loads on the factors too."""

    law: tuple[np.ndarray, np.ndarray, float]

    def __init__(self, paths: np.ndarray, steps: np.ndarray, dips: np.ndarray) -> None:
        super().__init__(0)
        self._tile, self._steps, self._dips = paths, np.ascontiguousarray(steps), np.ascontiguousarray(dips)

    def take(self, lanes: np.ndarray) -> None:
        """Turn to these lanes of the tile."""
        self.lanes, self.width, self._paths = lanes, len(lanes), self._tile[lanes]

    def normals(self, purpose: int, rows: int) -> np.ndarray:
        out = self.scratch(purpose, padded_rows(rows))
        _fill_normals(self.seed, int(purpose), self._paths, rows, out)
        return out[:rows]

    def uniforms(self, purpose: int, rows: int) -> np.ndarray:
        out = self.scratch(purpose, padded_rows(rows))
        _fill_uniforms(self.seed, int(purpose), self._paths, rows, out)
        return out[:rows]

    def gammas(self, shape: float, rows: int) -> np.ndarray:
        if shape == 1:
            return super().gammas(shape, rows)
        out = self.scratch(Purpose.GAMMA, rows)
        _fill_gammas(self.seed, self._paths, float(shape), out, self.scratch(Purpose.GAMMA_RETRY, 1)[0])
        return out

    def brownian(self, purpose: int, steps: np.ndarray) -> np.ndarray:
        values = self.normals(purpose, len(steps))
        if purpose == Purpose.DIFFUSION:
            _load(*self.law, self._steps, self.lanes, values)
        return values

    def exponentials(self, purpose: int, rows: int) -> np.ndarray:
        if purpose != Purpose.BRIDGE:
            return super().exponentials(purpose, rows)
        values = self.normals(purpose, rows)
        _load(*self.law, self._dips, self.lanes, values)
        _to_exponentials(values.reshape(-1))
        return values


@kernel
def _fill_normals(seed: np.uint64, purpose: int, paths: np.ndarray, rows: int, out: np.ndarray) -> None:
    indices, words = np.zeros(len(paths), np.uint64), np.empty((4, len(paths)), np.uint32)
    for row in range(0, rows, 4):
        indices.fill(row // 4)
        draw_normals(seed, purpose, paths, indices, len(paths), words, out[row : row + 4])


@kernel
def _fill_uniforms(seed: np.uint64, purpose: int, paths: np.ndarray, rows: int, out: np.ndarray) -> None:
    for row in range(0, rows, 2):
        even, odd = out[row], out[row + 1]
        for lane in range(len(paths)):
            even[lane], odd[lane] = uniform_pair(seed, purpose, paths[lane], row // 2)


@kernel
def _fill_gammas(seed: np.uint64, paths: np.ndarray, shape: float, out: np.ndarray, slack: np.ndarray) -> None:
    for row in range(len(out)):
        fill_gammas(seed, paths, row, shape, out[row], slack)


@kernel
def _load(
    columns: np.ndarray, loadings: np.ndarray, noise: float, factors: np.ndarray, lanes: np.ndarray, values: np.ndarray
) -> None:
    assert factors.shape[1] == len(values)
    for step in range(len(values)):
        here = values[step]
        for index in range(len(here)):
            here[index] *= noise
        for term in range(len(columns)):
            loading, factor = loadings[term], factors[columns[term], step]
            if len(here) == len(factor):
                for index in range(len(here)):
                    here[index] += loading * factor[index]
            else:
                for index in range(len(here)):
                    here[index] += loading * factor[lanes[index]]


@kernel
def _to_exponentials(normals: np.ndarray) -> None:
    """A low normal makes a deep dip."""
    for index in range(len(normals)):
        normals[index] = -log_normal_tail(-normals[index])
