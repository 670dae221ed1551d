"""Brownian motion with compound Poisson jumps. A path's jumps are drawn in order, whatever the grid."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.jump_tilt import FewJumps, JumpStream
from mcengine.simulation.sampler import Case, Dates, Experiment
from mcengine.simulation.strides import Strides
from mcengine.simulation.tilt import Aim
from mcengine.simulation.walk import Bridge, Jumps, Walk

_LOG_UNDERFLOW = -750
_FINE_GRID = 100
"""On fewer dates a year, most strides come near a barrier and would save nothing."""


class JumpDiffusion(Brownian):
    nanoseconds = 1.5
    few_jumps: FewJumps | None = None
    """Takes the place of the exponential tilt where it bounds the weights better."""
    in_strides = False

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.jump_rate, self.jumps = model.jump_rate, model.jump_rate > 0
        with np.errstate(over="ignore"):  # Python's floats would raise; `check` explains
            wide = model._with(**{name: np.float64(value) for name, value in model._numbers().items()})
            self.log_drift -= model.jump_rate and model.jump_rate * float(wide._mean_jump)

    @abstractmethod
    def jump_transforms(self, strength: Any) -> tuple[Any, Any]:
        """What other jumps and what falls add to E exp(-θ J) of a jump's log size; infinite where it does not exist."""

    @abstractmethod
    def jump_sizes(self, draws: Draws, rows: int, stream: JumpStream | None = None) -> np.ndarray:
        """Log sizes over (jump, path); by default under the tilt `strength`."""

    @abstractmethod
    def is_fall(self, size: np.ndarray) -> np.ndarray | bool:
        """Whether these jumps are of the kind that a tilt counts."""

    def events(self, horizon: float) -> float:
        return self.jump_rate * horizon

    def stream(self, strength: Any) -> JumpStream:
        others, falls = self.jump_transforms(strength) if self.jump_rate else (0.0, 0.0)
        return JumpStream(strength, self.jump_rate * others, self.jump_rate * falls)

    def cumulant_between_falls(self, strength: Any) -> Any:
        return super().cumulant(strength) + self.stream(strength).others - self.jump_rate

    def cumulant(self, strength: Any) -> Any:
        return self.cumulant_between_falls(strength) + self.stream(strength).falls

    def tilted(self, aim: Aim) -> Brownian:
        tilted = super().tilted(aim)
        if tilted.log_scale < _LOG_UNDERFLOW:  # the PD rounds to 0, and reaching it could take any number of jumps
            return self
        few = FewJumps.towards(aim, self) if tilted.strength and self.stream(0.0).falls else None
        if few is None or few.log_scale >= tilted.log_scale:
            return tilted
        return self if few.log_scale < _LOG_UNDERFLOW else self._changed(few_jumps=few, log_scale=few.log_scale)

    def on_grid(self, steps_per_year: float) -> Self:
        return self._changed(in_strides=True) if self.jumps and steps_per_year >= _FINE_GRID else self

    def revision(self, rule: str, tilt: bool) -> int:
        return int(self.in_strides)

    def shortcut(self, cases: Sequence[Case], dates: Dates) -> Experiment | None:
        if not self.in_strides or any(case.rule == "first_passage" for case in cases):
            return None
        readout, horizon = Readout(cases, dates), dates.times[-1]
        strides = Strides(dates, self.log_drift, self.volatility, readout.ends)
        outcome = readout.from_touches(lambda draws, touches: strides.walk(draws, self._jumps(draws, horizon), touches))
        return Experiment(outcome, rows=strides.count + 2 * _room_for(self.events(horizon)))

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        if self.in_strides:
            return self._walk_in_strides(draws, times)
        walk, few = super().walk(draws, times), self.few_jumps
        if few is None:
            return walk
        assert walk.bridge is not None
        jumps = walk.bridge().jumps
        assert jumps is not None

        def log_weight(time: np.ndarray, log_asset: np.ndarray) -> np.ndarray:
            return few.log_weight(time, log_asset, ((jumps.time <= time) & self.is_fall(jumps.size)).sum(axis=0))

        return dataclasses.replace(walk, log_weight=log_weight)

    def _walk_in_strides(self, draws: Draws, times: np.ndarray) -> Walk:
        steps, jumps = times[1:] - times[:-1], self._jumps(draws, times[-1])
        strides = _whole_strides(times.tobytes(), self.log_drift, self.volatility)
        return Walk(strides.walk(draws, jumps), lambda: Bridge(self.volatility**2 * steps, np.ones(draws.width), jumps))

    def _jumps(self, draws: Draws, horizon: float) -> Jumps:
        """Untilted."""
        time = self._jump_times(draws, horizon)
        return Jumps(time, self.jump_sizes(draws, len(time)))

    def _add_jumps(self, draws: Draws, times: np.ndarray, deviation: np.ndarray, moves: np.ndarray) -> Jumps | None:
        if not self.jump_rate:
            return None
        stream = self.few_jumps.pick(draws) if self.few_jumps else self.stream(self.strength)
        if self.few_jumps:
            moves -= deviation[:, None] * stream.strength
        time = self._jump_times(
            draws, times[-1], stream.others + stream.falls if self.strength or self.few_jumps else None
        )
        jumps = Jumps(time, self.jump_sizes(draws, len(time), stream if self.few_jumps else None))
        _scatter(*jumps, times, 1 / deviation, moves)
        return jumps

    def _jump_times(self, draws: Draws, horizon: float, rate: Any = None) -> np.ndarray:
        """At least four rows, so that Sobol coordinates go to the same draws in every tile."""
        rates = np.full(draws.width, self.jump_rate if rate is None else rate)
        rows = _room_for(rates.max() * horizon)
        while True:
            time = draws.exponentials(Purpose.JUMP_TIME, rows)
            if needed := _arrive(time, rates, horizon):
                return time[: max(needed, 4)]
            rows += rows // 2


@functools.lru_cache(maxsize=4)
def _whole_strides(packed_times: bytes, drift: float, volatility: float) -> Strides:
    """They keep every date. Tile after tile asks for the same."""
    times = np.frombuffer(packed_times)
    return Strides(Dates(times, np.zeros(len(times) - 1, bool)), drift, volatility, np.arange(len(times) - 1))


def _room_for(expected: float) -> int:
    """Rows that nearly always hold the jumps of all paths of a tile."""
    return math.ceil(expected + 4 * math.sqrt(expected)) + 3


@kernel
def _arrive(gaps: np.ndarray, rate: np.ndarray, horizon: float) -> int:
    """Turn exponentials into arrival times. Returns the rows up to the first that lies wholly beyond, or else 0."""
    total, mean_gap = np.zeros(len(rate)), np.empty(len(rate))
    for lane in range(len(rate)):
        mean_gap[lane] = 1.0 / rate[lane]
    needed = 0
    for row in range(len(gaps)):
        here, within = gaps[row], 0
        for lane in range(len(here)):
            here[lane] = total[lane] = total[lane] + mean_gap[lane] * here[lane]
            within += total[lane] <= horizon
        if not within and not needed:
            needed = row + 1
    return needed


@kernel
def _scatter(time: np.ndarray, size: np.ndarray, times: np.ndarray, per_unit: np.ndarray, moves: np.ndarray) -> None:
    """Add each jump to the standardised move of its step."""
    horizon = times[-1]
    pace = len(moves) / horizon
    lanes = np.empty(moves.shape[1], np.int64)
    for jump in range(len(time)):
        when, count = time[jump], 0
        for lane in range(len(when)):  # listing them first saves a branch that cannot be predicted
            lanes[count] = lane
            count += when[lane] <= horizon
        for lane in lanes[:count]:
            row = min(int(when[lane] * pace), len(moves) - 1)
            while when[lane] > times[row + 1]:
                row += 1
            while row and when[lane] <= times[row]:
                row -= 1
            moves[row, lane] += size[jump, lane] * per_unit[row]
