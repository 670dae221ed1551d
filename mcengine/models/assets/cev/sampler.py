"""Exact CEV steps at any elasticity.

With p = 2 (1 - elasticity), y = (assets / expected growth)^p is a squared Bessel process on a clock of its own. A step
of clock time c from y draws G from the gamma law of shape 1 / |p|, and two normals. For p > 0 the path is absorbed if
y <= c G, and else moves to (sqrt(y - c G) + Z₁ sqrt(c / 2))² + Z₂² c / 2. For p < 0, c G is added afterwards.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import exprel

from mcengine.errors import InputError
from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import expm1, log_unchecked
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.cev.bessel_bridge import deepen_near_zero
from mcengine.models.assets.cev.bridge_steps import steps_per_year
from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.models.process import AssetProcess
from mcengine.simulation.sampler import Case, Dates
from mcengine.simulation.tilt import Aim, best_tilt
from mcengine.simulation.time_grid import graded_times, refined, scan_times
from mcengine.simulation.walk import Bridge, Walk

LEAST_POWER = 1e-8
"""Closer to elasticity 1, rounding in y outweighs the difference from GBM."""
_CLEAR_OF_ZERO = 100
"""A barrier is clear of zero from this many variances of a step."""
_LEAST_TILTED_STEPS = 32


class SquaredBessel(AssetProcess):
    """A tilt weighs the last y by exp(-θ y), which leaves every step in the same family."""

    nanoseconds = 5.0
    strength = 0.0
    """|ln C|, where C = 1 + θ times the whole clock."""
    horizon = 0.0

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.power = 2 * (1 - model.elasticity)
        self.growth = model._growth
        with np.errstate(over="ignore"):
            self.volatility = model.volatility * np.power(model.reference_asset / firm["asset"], self.power / 2)
        self.reaches_zero = self.power > 0
        self._gbm = Brownian(model, firm) if abs(self.power) < LEAST_POWER else None

    def needs_grid(self, rule: str) -> bool:
        return rule != "maturity"

    def refine(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Dates:
        if self._gbm or all(case.rule != "first_passage" for case in cases):
            return dates
        horizon = dates.times[-1]
        times, scan = refined(dates.times, _LEAST_TILTED_STEPS / horizon) if tilt else dates.times, scan_times(horizon)
        pace = steps_per_year(self.power, self.volatility, self.growth, self.barrier_growth, scan, tilt)
        return dates.within(graded_times(times, scan, pace))

    def revision(self, rule: str, tilt: bool) -> int:
        return int(rule == "first_passage")

    def check(self, horizon: float) -> None:
        Brownian(self.model, self.firm).check(horizon)
        exponent = abs(self.power) * (abs(self.growth) + abs(self.barrier_growth)) * horizon
        if exponent > 500 or not 1e-100 < self.volatility < 1e100:
            raise InputError(
                f"elasticity = {self.model.elasticity:g} over horizon = {horizon:g} takes the local volatility beyond "
                "what floating point holds. Bring the elasticity closer to 1, or shorten the horizon."
            )

    def _clock(self, start: Any, stop: Any) -> Any:
        return self.power**2 / 2 * self._variance(start, stop, self.growth)

    def _variance(self, start: Any, stop: Any, growth: float) -> Any:
        """The local variance, summed over time, of assets that keep pace with `growth`."""
        decay = -self.power * growth
        return self.volatility**2 * np.exp(decay * start) * (stop - start) * exprel(decay * (stop - start))

    def _tilt_at(self, strength: Any, time: Any, horizon: float) -> tuple[Any, Any]:
        """The θ that applies to y at a time, and the log of its ratio to the θ at time 0."""
        log_stretch = np.sign(self.power) * strength
        gone, left = self._clock(0.0, time), self._clock(time, horizon)
        theta = np.expm1(log_stretch) / (gone + left * np.exp(log_stretch))
        return theta, np.log1p(theta * gone)

    def _state(self, time: Any, log_asset: Any) -> Any:
        return np.exp(self.power * (log_asset + (self.barrier_growth - self.growth) * time))

    def _log_weight(self, order: float, strength: Any, horizon: float, time: Any, log_asset: Any) -> Any:
        """At an order of 1 / p - 1, that of a path which has not been absorbed."""
        theta, log_ratio = self._tilt_at(strength, time, horizon)
        return order * log_ratio + theta * self._state(time, log_asset) - self._tilt_at(strength, 0.0, horizon)[0]

    def tilted(self, aim: Aim) -> AssetProcess:
        if self._gbm:
            return self._gbm.tilted(aim)
        order = 1 / self.power - (self.power < 0)  # an absorbed path weighs more than one just above zero
        strength, log_scale = best_tilt(
            aim, lambda strength, level, time: self._log_weight(order, strength, aim.horizon, time, level)
        )
        return self._changed(strength=strength, log_scale=log_scale, horizon=aim.horizon)

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        if self._gbm:
            return self._gbm.walk(draws, times)
        clock = self._clock(times[:-1], times[1:])
        theta = self._tilt_at(self.strength, times, self.horizon)[0] if self.strength else np.zeros(len(times))
        state = draws.brownian(Purpose.DIFFUSION, clock)
        gammas = draws.gammas(1 / abs(self.power), len(clock))
        _advance(self.power, clock, theta, gammas, draws.normals(Purpose.TRANSVERSE, len(clock)), state)
        if self.strength:
            _weigh(self.power, clock, theta, state, gammas)
        _to_log_asset(self.power, (self.growth - self.barrier_growth) * times[1:], state)

        def log_weight(time: np.ndarray, log_asset: np.ndarray) -> np.ndarray:
            """At the touch itself: by the end of its step, a path may have risen to a far greater weight.

            Near zero the time of a touch is rough, but the weight is nearly flat, so there the step's end serves.
            """
            row = np.searchsorted(times[1:], time)
            found, between = gammas[row, np.arange(len(time))], time < times[row + 1]
            if self.reaches_zero:
                between &= 2 * self._state(time, log_asset) > _CLEAR_OF_ZERO * clock[row]
            touch = time[between], log_asset[between]
            found[between] = self._log_weight(1 / self.power - 1, self.strength, self.horizon, *touch)
            return found

        return Walk(state, partial(self._bridge, draws, times), log_weight if self.strength else None)

    def _bridge(self, draws: Draws, times: np.ndarray) -> Bridge:
        def position(log_asset: np.ndarray) -> np.ndarray:
            out = draws.scratch("position", len(log_asset)) if log_asset.ndim == 2 else np.empty_like(log_asset)
            _to_unit_volatility(self.power / 2, log_asset.reshape(-1), out.reshape(-1))
            return out

        variance = self._variance(times[:-1], times[1:], self.barrier_growth)
        correct = partial(deepen_near_zero, 1 / self.power, -2 / self.power, variance) if self.reaches_zero else None
        return Bridge(variance, np.ones(draws.width), None, position, correct)


@kernel
def _advance(
    power: float, clock: np.ndarray, theta: np.ndarray, gammas: np.ndarray, across: np.ndarray, state: np.ndarray
) -> None:
    """Turn the first normals, which arrive in `state`, into y."""
    previous = np.ones(state.shape[1])
    for row in range(len(state)):
        shrink = 1.0 / (1.0 + theta[row + 1] * clock[row])
        deviation = math.copysign(math.sqrt(0.5 * clock[row] * shrink), power)
        before, after = (clock[row] / shrink, 0.0) if power > 0.0 else (0.0, clock[row] * shrink)
        here, gamma, normal = state[row], gammas[row], across[row]
        for lane in range(len(here)):
            rest = previous[lane] - before * gamma[lane]
            along, aside = shrink * math.sqrt(abs(rest)) + deviation * here[lane], deviation * normal[lane]
            moved = along * along + aside * aside + after * gamma[lane]
            here[lane] = previous[lane] = moved if rest > 0.0 else 0.0


@kernel
def _weigh(power: float, clock: np.ndarray, theta: np.ndarray, state: np.ndarray, gammas: np.ndarray) -> None:
    """Replace the gamma draws by the running log likelihood ratio."""
    previous, total = np.ones(state.shape[1]), np.zeros(state.shape[1])
    for row in range(len(state)):
        old, new = theta[row], theta[row + 1]
        excess = new * clock[row]
        log_stretch = math.log1p(excess)
        here, gamma = state[row], gammas[row]
        for lane in range(len(here)):
            start, end = previous[lane], here[lane]
            step = new * end - old * start - log_stretch if end > 0.0 else -excess * gamma[lane]
            gamma[lane] = total[lane] = total[lane] + (step + log_stretch / power if start > 0.0 else 0.0)
            previous[lane] = end


@kernel
def _to_log_asset(power: float, trend: np.ndarray, state: np.ndarray) -> None:
    per_power = 1.0 / power
    for row in range(len(state)):
        here, shift = state[row], trend[row]
        for lane in range(len(here)):
            here[lane] = shift + per_power * log_unchecked(here[lane]) if here[lane] > 0.0 else -math.inf


@kernel
def _to_unit_volatility(exponent: float, log_asset: np.ndarray, out: np.ndarray) -> None:
    """Lamperti's transform, under which the volatility no longer depends on the assets."""
    per_exponent = 1.0 / exponent
    for index in range(len(out)):
        out[index] = per_exponent * expm1(exponent * log_asset[index])


SAMPLER = SquaredBessel
