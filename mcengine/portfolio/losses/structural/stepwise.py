"""Firms that take every step of their own model's sampler, as CEV's must. Its normals load on the factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.normal import log_normal_tail
from mcengine.kernels.random import uniform_pair
from mcengine.kernels.random_fill import padded_rows
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.process import AssetProcess
from mcengine.models.registry import sampler_class
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.streams import derived_seed
from mcengine.portfolio.losses.structural.draws import draw_normals, fill_gammas
from mcengine.portfolio.losses.tiles import Moves
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.sampler import Case, Dates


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
                terms = slice(*loadings.indptr[firm : firm + 2])
                draws.seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FIRM), int(firm) + 1))
                draws.law = loadings.indices[terms].astype("i8"), loadings.data[terms], self.dependence.noise[firm]
                outcome = Readout(cases, self.dates).outcome(draws, process.walk(draws, self.dates.times), 0.0)
                defaulted = outcome.weight != 0
                lanes = np.flatnonzero(defaulted.any(axis=0)).astype(np.int32)
                yield Moves(lanes, np.full_like(lanes, firm), defaulted[:, lanes].argmax(axis=0).astype(np.int32))


class _FirmDraws(Draws):
    """The current firm's draws on a list of paths. How far it dips between dates loads on the factors too."""

    law: tuple[np.ndarray, np.ndarray, float]

    def __init__(self, paths: np.ndarray, steps: np.ndarray, dips: np.ndarray) -> None:
        super().__init__(0)
        self.width, self._paths = len(paths), paths
        self._steps, self._dips = (values.reshape(len(values), steps.shape[1] * len(paths)) for values in (steps, dips))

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
            _load(*self.law, self._steps, values.reshape(-1))
        return values

    def exponentials(self, purpose: int, rows: int) -> np.ndarray:
        if purpose != Purpose.BRIDGE:
            return super().exponentials(purpose, rows)
        values = self.normals(purpose, rows)
        _load(*self.law, self._dips, values.reshape(-1))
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
def _load(columns: np.ndarray, loadings: np.ndarray, noise: float, factors: np.ndarray, values: np.ndarray) -> None:
    assert factors.shape[1] == len(values)
    for index in range(len(values)):
        values[index] *= noise
    for term in range(len(columns)):
        loading, factor = loadings[term], factors[columns[term]]
        for index in range(len(values)):
            values[index] += loading * factor[index]


@kernel
def _to_exponentials(normals: np.ndarray) -> None:
    """A low normal makes a deep dip."""
    for index in range(len(normals)):
        normals[index] = -log_normal_tail(-normals[index])
