"""Exact steps of the square-root diffusion, whether or not Feller's condition holds.

After a step the intensity is c times a noncentral chi-square. That is a gamma variate, fed by the mean, plus what is
left of the decayed start m: nothing if m <= 2cE, and else (sqrt(m - 2cE) + Z₁ sqrt(c))² + Z₂² c, with E exponential.
The integral over a step is the linear function of both ends that has the right mean from every start.
"""

import math

import numpy as np
from scipy.special import exprel

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.intensity.sampler import HazardClock
from mcengine.simulation.time_grid import check_floor, refined

_LARGEST_SHAPE = 1e16
"""Beyond it a gamma variate is its mean to eight digits."""
_FORCED = 1 / 3
"""The share of tilted paths on which each kind of burst is made to happen, where it is rare."""


class SquareRootClock(HazardClock):
    nanoseconds = 7.0

    @property
    def _least_steps_per_year(self) -> float:
        """The PD is too high by a share of about (volatility * step)² / 24, which this keeps near 1e-5."""
        return max(12, 64 * self.model.volatility, 4 * self.model.reversion)

    def needs_grid(self, rule: str) -> bool:
        return True

    def events(self, horizon: float) -> float:
        return horizon * self._least_steps_per_year / 3

    def check(self, horizon: float) -> None:
        causes = f"volatility = {self.model.volatility:g} with reversion = {self.model.reversion:g}"
        check_floor(self._least_steps_per_year, horizon, causes)

    def _times(self, times: np.ndarray) -> np.ndarray:
        return refined(times, self._least_steps_per_year)

    def _integral(self, draws: Draws, times: np.ndarray, tilt: bool) -> tuple[np.ndarray, np.ndarray | float]:
        model, steps = self.model, np.diff(times)
        decay, span = np.exp(-model.reversion * steps), steps * exprel(-model.reversion * steps)
        inflow, variance = model.reversion * model.mean_intensity, model.volatility**2
        if 0 < 2 * inflow < _LARGEST_SHAPE * variance:
            shape = 2 * inflow / variance
            fed, feed = draws.gammas(shape, len(steps)), variance * span / 2
        else:
            shape = math.inf
            fed, feed = np.ones((len(steps), draws.width)), inflow * span
        end_weight = span / (1 + decay)
        terms = np.array(
            [decay, variance * span / 4, feed, end_weight, model.mean_intensity * (steps - 2 * end_weight)]
        )
        state = draws.brownian(Purpose.DIFFUSION, steps)
        across, waits = (
            draws.normals(Purpose.TRANSVERSE, len(steps)),
            draws.exponentials(Purpose.EXTINCTION, len(steps)),
        )
        start = decay[0] * model.intensity / (2 * terms[1, 0]) if terms[1, 0] else math.inf
        weight = _force_bursts(draws, fed, shape, waits[0], start) if tilt else 1.0
        _integrate(model.intensity, terms, fed, across, waits, state)
        return state, weight


def _force_bursts(draws: Draws, fed: np.ndarray, shape: float, wait: np.ndarray, start: float) -> np.ndarray:
    """Make common, in place, the rare bursts that carry the PD of a tiny intensity. Returns the likelihood ratios.

    One grows from a gamma variate that is not near 0, or from today's intensity if the first wait is below `start`.
    """
    pick, size = draws.uniforms(Purpose.TILT_DATE, 2)
    density = np.ones(draws.width)
    if shape * len(fed) < 1:
        # Adding an exponential raises the shape by 1, which weighs the variate by its size.
        lanes = np.flatnonzero(pick < _FORCED)
        fed[(pick[lanes] / _FORCED * len(fed)).astype(int), lanes] -= np.log(size[lanes])
        density += _FORCED * (fed.mean(axis=0) / shape - 1)
    if 0 < start < 1:
        lanes, chance = np.flatnonzero(pick > 1 - _FORCED), -math.expm1(-start)
        wait[lanes] = -np.log1p(-chance * size[lanes])
        density += _FORCED * ((wait < start) / chance - 1)
    return 1 / density


@kernel
def _integrate(
    start: float, terms: np.ndarray, fed: np.ndarray, across: np.ndarray, waits: np.ndarray, state: np.ndarray
) -> None:
    """Turn the first normals, which arrive in `state`, into the running integral of the intensity."""
    intensity, total = np.full(state.shape[1], start), np.zeros(state.shape[1])
    for row in range(len(state)):
        decay, scale, feed = terms[0, row], terms[1, row], terms[2, row]
        end_weight, constant, deviation = terms[3, row], max(terms[4, row], 0.0), math.sqrt(scale)
        here, gamma, normal, wait = state[row], fed[row], across[row], waits[row]
        for lane in range(len(here)):
            rest = decay * intensity[lane] - 2.0 * scale * wait[lane]
            along, aside = math.sqrt(abs(rest)) + deviation * here[lane], deviation * normal[lane]
            after = feed * gamma[lane] + (along * along + aside * aside if rest > 0.0 else 0.0)
            here[lane] = total[lane] = total[lane] + (end_weight * (intensity[lane] + after) + constant)
            intensity[lane] = after


SAMPLER = SquareRootClock
