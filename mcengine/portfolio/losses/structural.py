"""Defaults from correlated asset paths. Each firm walks by its own model's exact steps, on correlated normals.

The factors are Brownian motions, and a factor's value is its move to the horizon in standard deviations. Fixing or
shifting it adds a steady drift to the path that it would have taken.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mcengine.errors import InputError
from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws, tile_width
from mcengine.kernels.normal import log_normal_tail
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.models.assets.merton_jump.model import MertonJump
from mcengine.models.assets.merton_jump.sampler import LognormalJumps
from mcengine.models.process import AssetProcess
from mcengine.models.registry import sampler_class
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.streams import derived_seed, path_normals
from mcengine.portfolio.losses.tiles import Moves, Tile
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.sampler import Case, Dates
from mcengine.simulation.tilt import Aim
from mcengine.simulation.time_grid import check_paths, dates_for
from mcengine.simulation.walk import Bridge, Jumps, Walk

_MOST_FACTOR_VALUES = 1 << 22
_JUMP_DRIVERS = 2
"""The normal scores of the first common jump's time and size."""


class CommonJumps(NamedTuple):
    """Jumps that strike all firms at once. Their log sizes are normal."""

    rate: float
    mean: float
    volatility: float


class Walker(NamedTuple):
    """One firm."""

    process: AssetProcess
    cases: list[Case]
    """By rising horizon: one for each date on which some of its loans end."""
    jump_loading: float
    """The multiple of each common jump's log size that the firm suffers."""


@dataclass(frozen=True)
class AssetPaths:
    dependence: Dependence
    walkers: list[Walker]
    dates: Dates
    jumps: CommonJumps | None = None
    shifts_jumps: bool = False
    """Whether the first common jump has drivers, after those of the factors, for importance sampling to shift."""

    @property
    def nanoseconds(self) -> float:
        return len(self.walkers) * (20 + 12 * len(self.dates.times))

    @property
    def revisions(self) -> set[str]:
        """The samplers whose numbers have changed since the first release."""
        found = ((type(process), process.revision(cases[0].rule, False)) for process, cases, _ in self.walkers)
        return {f"{sampler.__name__} {revision}" for sampler, revision in found if revision}

    def tiles(self, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None) -> Iterator[Tile]:
        """Models walk runs of paths, so a replay walks the runs that hold its paths."""
        steps, factors = len(self.dates.times), len(self.dependence.offset)
        width = max(min(tile_width(steps), _MOST_FACTOR_VALUES // (steps * max(factors, 1))), 1)
        draws, start = _FirmDraws(), 0
        while start < len(paths):
            stop = int(np.searchsorted(paths, paths[start] + np.uint64(width)))
            run = np.arange(paths[start], paths[stop - 1] + np.uint64(1), dtype=np.uint64)
            picked = (paths[start:stop] - paths[start]).astype(np.int64)
            drivers, weight, factor_steps = self._factor_steps(seed, run, proposal)
            moves = self._defaults(seed, run, picked, factor_steps, drivers[factors:], draws)
            drivers = np.ascontiguousarray(drivers[:, picked])
            values = self.dependence.factors(drivers[:factors])
            yield Tile(slice(start, stop), run[picked], drivers, values, weight[picked], moves)
            start = stop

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

    def _factor_steps(self, seed: np.uint64, run: np.ndarray, proposal: Proposal | None) -> tuple[np.ndarray, ...]:
        """The drivers, the weights, and the factors' standardised moves over (factor, step × path)."""
        parts = np.sqrt(np.diff(self.dates.times) / self.dates.times[-1])[:, None]
        normals = self._normals(seed, Purpose.PORTFOLIO_FACTOR_STEP, run)
        natural = np.zeros((len(normals), len(run)))
        for step, part in enumerate(parts):
            natural += part * normals[:, step]
        drivers = np.vstack(
            [natural, path_normals(seed, int(Purpose.PORTFOLIO_JUMP), run, _JUMP_DRIVERS * self.shifts_jumps)]
        )
        weight = proposal.tilt(seed, run, drivers) if proposal else np.ones(len(run))
        drift = self.dependence.factors(drivers[: len(natural)]) - self.dependence.free_mixing @ natural
        moves = self.dependence.free_mixing @ normals.reshape(len(normals), len(parts) * len(run))
        return drivers, weight, moves + (drift[:, None] * parts).reshape(moves.shape)

    def _normals(self, seed: np.uint64, purpose: Purpose, run: np.ndarray) -> np.ndarray:
        """Over (driver, step, path). A longer horizon only adds steps."""
        steps, drivers = len(self.dates.times) - 1, len(self.dependence.offset)
        return path_normals(seed, int(purpose), run, steps * drivers).reshape(steps, drivers, len(run)).swapaxes(0, 1)

    def _defaults(
        self,
        seed: np.uint64,
        run: np.ndarray,
        picked: np.ndarray,
        factor_steps: np.ndarray,
        jump_drivers: np.ndarray,
        draws: "_FirmDraws",
    ) -> Iterator[Moves]:
        dips = self._normals(seed, Purpose.PORTFOLIO_FACTOR_DIP, run)
        dips = dips.reshape(len(dips), factor_steps.shape[1])
        draws.factor_steps, draws.factor_dips = factor_steps, self.dependence.free_mixing @ dips
        draws.move(int(run[0]), int(run[-1]) + 1)
        jumps, loadings = self._common_jumps(seed, jump_drivers, draws), self.dependence.loadings
        for firm, walker in enumerate(self.walkers):
            terms = slice(*loadings.indptr[firm : firm + 2])
            draws.seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FIRM), firm + 1))
            draws.law = loadings.indices[terms].astype("i8"), loadings.data[terms], self.dependence.noise[firm]
            process = _Struck(walker, *jumps) if jumps and walker.jump_loading else walker.process
            outcome = Readout(walker.cases, self.dates).outcome(draws, process.walk(draws, self.dates.times), 0.0)
            defaulted = outcome.weight[:, picked] != 0
            lanes = np.flatnonzero(defaulted.any(axis=0)).astype(np.int32)
            yield Moves(lanes, np.full_like(lanes, firm), defaulted[:, lanes].argmax(axis=0).astype(np.int32))

    def _common_jumps(
        self, seed: np.uint64, drivers: np.ndarray, draws: Draws
    ) -> tuple[CommonJumps, Jumps, np.ndarray] | None:
        """Their law, their times and sizes, and their sum up to each date."""
        if not self.jumps or not self.jumps.rate:
            return None
        draws.seed = np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FIRM), 0))
        source = LognormalJumps(_jump_model(self.jumps, 1.0), {})
        time = source._jump_times(draws, self.dates.times[-1]).copy()
        size = source.jump_sizes(draws, len(time)).copy()
        if self.shifts_jumps:  # the process starts anew at its first jump
            time = np.vstack([np.zeros(draws.width), time]) - special.log_ndtr(-drivers[0]) / self.jumps.rate
            size = np.vstack([self.jumps.mean + self.jumps.volatility * drivers[1], size])
        total = np.zeros((len(self.dates.times) - 1, draws.width))
        for when, amount in zip(time, size, strict=True):
            total += amount * (when <= self.dates.times[1:, None])
        return self.jumps, Jumps(time, size), total


def asset_paths(
    dependence: Dependence,
    groups: list[FirmGroup],
    jump_loadings: np.ndarray,
    jumps: CommonJumps | None,
    horizon: float,
    ends: np.ndarray,
    steps_per_year: int,
) -> AssetPaths:
    """Every firm belongs to one of the groups. `ends` is over (firm, rung): the times by which its default counts."""
    walkers: dict[int, Walker] = {}
    for group in groups:
        make, name = sampler_class(group.model), type(group.model).__name__
        # A model that reads its paths in its own way may walk on dates of its own, where the factors have no steps.
        if not issubclass(make, AssetProcess) or make.experiment is not AssetProcess.experiment:
            raise InputError(f'{name} cannot walk in the structural mode. Use its PDs under mode = "default".')
        if jump_loadings[group.index].any() and not issubclass(make, Brownian):
            raise InputError(f"common_jumps cannot strike firms under {name}. Give those firms a jump_loading of 0.")
        numbers = group.model._numbers()
        for row, place in enumerate(group.index):
            model = group.model._with(**{key: float(values[row]) for key, values in numbers.items()})
            firm = {key: float(values[row]) for key, values in group.arguments.items()}
            cases = [Case(group.rule, float(end), firm) for end in np.unique(ends[place])]
            walkers[place] = Walker(make(model, firm), cases, jump_loadings[place])
            check_paths(walkers[place].process, horizon, steps_per_year)
    needs_grid = any(
        group.rule != "maturity" or not issubclass(sampler_class(group.model), Brownian) for group in groups
    )
    dates = dates_for([horizon, *np.unique(ends)], steps_per_year if needs_grid else None)
    in_order = [walkers[place] for place in range(len(walkers))]
    for walker in in_order:  # all firms share the factors' steps, and so any further dates that one of them needs
        dates = walker.process.refine(walker.cases, dates, False)
    return AssetPaths(dependence, in_order, dates, jumps)


def _jump_model(jumps: CommonJumps, loading: float) -> MertonJump:
    sizes = {"jump_mean": loading * jumps.mean, "jump_volatility": abs(loading) * jumps.volatility}
    return MertonJump(drift=0.0, volatility=1.0, jump_rate=jumps.rate, **sizes)


class _Struck(AssetProcess):
    """A firm's walk with the common jumps added, and compensated so that its expected return stays the same."""

    def __init__(self, walker: Walker, law: CommonJumps, jumps: Jumps, total: np.ndarray) -> None:
        super().__init__(walker.process.model, walker.process.firm)
        self._walker, self._jumps, self._total = walker, jumps, total
        self._drag = law.rate * float(_jump_model(law, walker.jump_loading)._mean_jump)

    def tilted(self, aim: Aim) -> AssetProcess:
        return self

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        own, loading = self._walker.process.walk(draws, times), self._walker.jump_loading

        def bridge() -> Bridge:
            assert own.bridge is not None
            between, jumps = own.bridge(), Jumps(self._jumps.time, loading * self._jumps.size)
            if between.jumps is not None:
                time, size = (np.vstack(pair) for pair in zip(between.jumps, jumps, strict=True))
                order = np.argsort(time, axis=0, kind="stable")
                jumps = Jumps(np.take_along_axis(time, order, 0), np.take_along_axis(size, order, 0))
            return dataclasses.replace(between, jumps=jumps)

        return Walk(own.log_asset + (loading * self._total - self._drag * times[1:, None]), bridge)


class _FirmDraws(Draws):
    """The current firm's draws. Its diffusion loads on the factors, and so does how far it dips between dates."""

    factor_steps: np.ndarray
    factor_dips: np.ndarray
    law: tuple[np.ndarray, np.ndarray, float]

    def __init__(self) -> None:
        super().__init__(0)

    def brownian(self, purpose: int, steps: np.ndarray) -> np.ndarray:
        values = self.normals(purpose, len(steps))
        if purpose == Purpose.DIFFUSION:
            _load(*self.law, self.factor_steps, values.reshape(-1))
        return values

    def exponentials(self, purpose: int, rows: int) -> np.ndarray:
        if purpose != Purpose.BRIDGE:
            return super().exponentials(purpose, rows)
        values = self.normals(purpose, rows)
        _load(*self.law, self.factor_dips, values.reshape(-1))
        _to_exponentials(values.reshape(-1))
        return values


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
