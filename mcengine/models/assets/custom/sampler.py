"""The paths of a researcher's own process, which draws from our counter-based streams."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from mcengine.errors import InputError
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.process import AssetProcess, Histories
from mcengine.simulation.sampler import Case
from mcengine.simulation.tilt import Aim
from mcengine.simulation.walk import Walk

_CALL_BITS = 24
_FIRST_STEP, _PROBED_PATHS = 1 / 252, 1024


class Random:
    """What ``paths`` gets. Every call is a stream of its own, and row i belongs to one path whatever the batch."""

    def __init__(self, draws: Draws, times: np.ndarray) -> None:
        self._draws, self._steps, self._calls = draws, np.diff(times), 0
        self._has_diffused = False
        self.paths = draws.width

    def normal(self, columns: int | None = None) -> np.ndarray:
        """Standard normals over (path, step), or over (path, columns)."""
        if columns is None and not self._has_diffused:
            self._has_diffused = True  # the built-in models' own stream, which pairs the process with them
            return self._draws.brownian(Purpose.DIFFUSION, self._steps).T.copy()
        return self._draws.normals(self._next_purpose(), self._rows(columns)).T.copy()

    def uniform(self, columns: int | None = None) -> np.ndarray:
        """Uniforms strictly between 0 and 1, in the same shape."""
        return self._draws.uniforms(self._next_purpose(), self._rows(columns)).T.copy()

    def _rows(self, columns: int | None) -> int:
        if columns is not None and not (isinstance(columns, int | np.integer) and columns > 0):
            raise TypeError(f"columns = {columns!r}: it must be a whole number above 0. There is one row a path.")
        return len(self._steps) if columns is None else int(columns)

    def _next_purpose(self) -> int:
        self._calls += 1
        if self._calls >> _CALL_BITS:
            raise ValueError(f"A process may ask for random numbers {2**_CALL_BITS - 1:,} times. Ask for wider arrays.")
        return Purpose.USER_PROCESS << _CALL_BITS | self._calls


class CustomWalk(AssetProcess):
    reaches_zero = True
    can_tilt = False
    nanoseconds = 30.0
    why_no_spread = "a process of your own has no pricing measure."

    def histories(self, draws: Draws, times: np.ndarray, start: int, stop: int, with_state: bool = True) -> Histories:
        draws.move(start, stop)
        return self._histories(draws, times)

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        """A PD that depends on the state is that of today's, if all paths start from the same."""
        if self.model.state is None and self.model.takes_state("default_probability"):
            state = self.histories(Draws(0), np.array([0.0, _FIRST_STEP]), 0, _PROBED_PATHS).state
            if state is not None and (state[:, 0] != state[0, 0]).any():
                return {}
            if state is not None:
                model = self.model._at_state(state[:1, 0].repeat(len(cases), axis=0))
                return self._changed(model=model).exact(cases, pricing)
        return super().exact(cases, pricing)

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        values = self._histories(draws, times).asset
        with np.errstate(divide="ignore"):
            log_asset = np.log(values[:, 1:] / self.firm["asset"]) - self.barrier_growth * times[1:]
        return Walk(np.ascontiguousarray(log_asset.T), None)

    def tilted(self, aim: Aim) -> NoReturn:
        raise InputError('sampling = "importance" cannot steer a process of your own. Use another sampling.')

    def needs_grid(self, rule: str) -> bool:
        """Nothing says that its steps are exact."""
        return True

    def _histories(self, draws: Draws, times: np.ndarray) -> Histories:
        return Histories(*self.model.histories(self.firm["asset"], times, Random(draws, times)))


SAMPLER = CustomWalk
