"""A law for the firm's assets. It only has to walk; the default rules are read off the walk."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcengine.errors import InputError
from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws, tile_width
from mcengine.kernels.elementary import exp
from mcengine.kernels.lanes import flattened
from mcengine.models.base import AssetModel
from mcengine.models.pricing import PricingModel
from mcengine.models.registry import sampler_class
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.sampler import Case, Dates, Experiment, Sampler
from mcengine.simulation.tilt import Aim
from mcengine.simulation.walk import Walk


class Histories(NamedTuple):
    """Both over (path, time)."""

    asset: np.ndarray
    state: np.ndarray | None = None
    """What else prices and PDs depend on, if anything: Heston's variance, say. A user's may have a further axis."""


class AssetProcess(Sampler):
    """Walks ln(assets / initial assets) - barrier_growth t, in which every barrier is a constant."""

    firm_keys: ClassVar[tuple[str, ...]] = ("asset", "debt", "barrier", "barrier_growth")
    readout_keys: ClassVar[tuple[str, ...]] = ("debt", "barrier")
    reaches_zero = False
    jumps = False
    log_scale = 0.0
    """Under a tilt, the log of the largest weight that a default is expected to have."""

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.barrier_growth = firm.get("barrier_growth", 0.0)

    @abstractmethod
    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        """Simulate the current tile of `draws` at `times`, which rise from 0."""

    @abstractmethod
    def tilted(self, aim: Aim) -> "AssetProcess":
        """The process under a law that makes the aim's default common. Its walks have a `log_weight`."""

    def shortcut(self, cases: Sequence[Case], dates: Dates) -> Experiment | None:
        """The same outcomes as whole walks would give, if there is a faster way to them."""
        return None

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        if not tilt and (shortcut := self.shortcut(cases, dates)):
            return shortcut
        dates = self.refine(cases, dates, tilt)
        readout = Readout(cases, dates)
        process = self.tilted(readout.aim()) if tilt else self
        return Experiment(
            lambda draws: readout.outcome(draws, process.walk(draws, dates.times), process.log_scale), process.log_scale
        )

    def path_times(self, times: np.ndarray) -> np.ndarray:
        """The times, and any others that paths must visit to be right at them."""
        return times

    def first_state(self) -> float | None:
        """Today's value of the `state` of its walks, if they have one."""
        return None

    def paths(self, draws: Draws, times: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Asset values over (path, time)."""
        return self.histories(draws, times, start, stop, with_state=False).asset

    def histories(self, draws: Draws, times: np.ndarray, start: int, stop: int, with_state: bool = True) -> Histories:
        values, visited = np.empty((stop - start, len(times))), self.path_times(times)
        values[:, 0] = self.firm["asset"]
        state = np.full(values.shape, self.first_state()) if with_state and self.first_state() is not None else None
        rows = slice(None) if len(visited) == len(times) else np.searchsorted(visited, times[1:]) - 1
        width = tile_width(len(visited) + math.ceil(self.events(times[-1])))
        for first in range(start, stop if len(times) > 1 else start, width):
            draws.move(first, min(first + width, stop))
            walk = self.walk(draws, visited)
            _fill_values(walk.log_asset[rows], values[first - start :][:width])
            if state is not None and walk.state is not None:
                state[first - start :][:width, 1:] = walk.state[rows].T
        return Histories(values, state)

    @classmethod
    def pricing_model(cls, model: Any, rate: float) -> Any:
        return model._with(drift=rate) if isinstance(model, PricingModel) else None

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        found = super().exact(cases, pricing)
        if cases[0].rule == "maturity":
            firm = np.array([(case.firm["asset"], case.firm["debt"], case.horizon) for case in cases]).T
            if pricing:
                found["spread"] = self.model.spread(*firm, cases[0].rate)
            elif isinstance(self.model, AssetModel):
                found["lgd"] = self.model.loss_given_default(*firm)
        return found

    def certain(self, case: Case) -> bool:
        barrier = 0.0 if case.rule == "maturity" else case.firm["barrier"]
        return barrier >= case.firm["asset"] or (barrier == case.firm["debt"] == 0 and not self.reaches_zero)

    def certain_loss(self, case: Case) -> bool:
        """Without jumps, first passage leaves the creditors exactly the barrier."""
        barrier, debt = 0.0 if case.rule == "maturity" else case.firm["barrier"], case.firm["debt"]
        if barrier >= case.firm["asset"] or debt == 0:
            return True
        if case.rule != "first_passage" or self.jumps:
            return False
        return barrier > 0 and math.log(debt) - math.log(barrier) <= min(case.rate, self.barrier_growth) * case.horizon


def asset_process(model: Any, asset: float) -> AssetProcess:
    """The model's law for assets that start at `asset`."""
    sampler = sampler_class(model)
    if not issubclass(sampler, AssetProcess):
        raise InputError(
            f"model = {type(model).__name__} has a default time but no asset paths. "
            'Simulate it in a default_probability study with default = "native".'
        )
    return sampler(model._for_firm(asset), {"asset": asset})


def asset_paths(model: Any, asset: float, times: np.ndarray, seed: int, start: int, stop: int) -> np.ndarray:
    """Asset values over (path, time) for the paths from `start` up to `stop`. The times rise from 0."""
    return asset_process(model, asset).paths(Draws(seed), np.asarray(times, dtype=float), start, stop)


def asset_histories(model: Any, asset: float, times: np.ndarray, seed: int, start: int, stop: int) -> Histories:
    """Those paths, with their state."""
    return asset_process(model, asset).histories(Draws(seed), np.asarray(times, dtype=float), start, stop)


@kernel
def _fill_values(log_asset: np.ndarray, values: np.ndarray) -> None:
    """Exponentiate and transpose. The first column of `values` holds the initial assets."""
    asset = values[0, 0]
    flat = flattened(log_asset)
    for index in range(len(flat)):
        flat[index] = asset * exp(flat[index])
    for first in range(0, len(log_asset), 8):  # eight rows at a time fill whole cache lines
        for lane in range(len(values)):
            for row in range(first, min(first + 8, len(log_asset))):
                values[lane, row + 1] = log_asset[row, lane]
