"""Importance sampling for a default that comes from a few large falls, or from none.

One exponential tilt fails there: it makes the jumps far too large and still too rare, and it cannot push the diffusion
harder than the jumps' tail allows. So each path picks a number of falls, and takes the tilt and the rate of falls that
suit that number. The likelihood ratio is that of the whole mixture.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.simulation.tilt import Aim, minimum

_MOST_FALLS = 10
_LOG_NEGLIGIBLE = math.log(1e-2)
_MOST_EXPECTED_FALLS = 200


class JumpStream(NamedTuple):
    """How jumps are drawn. Each is a number, or one for each path."""

    strength: Any
    others: Any
    """Jumps a year that do not count as falls."""
    falls: Any


class Jumping(Protocol):
    def stream(self, strength: Any) -> JumpStream:
        """Under the exponential tilt."""

    def cumulant_between_falls(self, strength: Any) -> Any:
        """ln E[exp(-θ x); no fall] after one year."""


class _Part(NamedTuple):
    """A path at x at time t, after n falls, has the log weight strength x + per_year t + per_fall n."""

    strength: Any
    others: Any
    falls: Any
    per_year: Any
    per_fall: Any
    log_bound: Any
    """The largest such weight of a default with the part's own number of falls."""


@dataclass(frozen=True)
class FewJumps:
    parts: _Part
    """Arrays. Each part is picked in proportion to its bound, so no default weighs more than their sum."""
    log_scale: float

    @classmethod
    def towards(cls, aim: Aim, process: Jumping) -> "FewJumps | None":
        """None if default takes many falls."""
        ways = [] if aim.barrier is None else [(aim.barrier, aim.earliest)]
        if aim.barrier is None or aim.final_level > aim.barrier:
            ways.append((aim.final_level, aim.horizon))
        parts: list[_Part] = []
        total = previous = -math.inf
        for count in range(_MOST_FALLS + 1):
            parts += [_best_part(process, count, *way, aim.horizon) for way in ways]
            latest = float(logsumexp([part.log_bound for part in parts[-len(ways) :]]))
            total = float(np.logaddexp(total, latest))
            if count > 1 and latest < min(total + _LOG_NEGLIGIBLE, previous):
                return cls(_Part(*map(np.array, zip(*parts, strict=True))), total)
            previous = latest
        return None

    def pick(self, draws: Draws) -> JumpStream:
        cumulative = np.cumsum(np.exp(self.parts.log_bound - self.log_scale))
        picked = np.searchsorted(cumulative / cumulative[-1], draws.uniforms(Purpose.TILT_DATE, 1)[0])
        return JumpStream(*(values[picked] for values in self.parts[:3]))

    def log_weight(self, time: np.ndarray, log_asset: np.ndarray, falls: np.ndarray) -> np.ndarray:
        total = np.full(len(time), 1e-300)
        with np.errstate(over="ignore"):
            for strength, _, rate, per_year, per_fall, log_bound in zip(*self.parts, strict=True):
                jumped = per_fall * falls if rate else np.where(falls, np.inf, 0.0)
                total += np.exp(log_bound - strength * log_asset - per_year * time - jumped)
        return self.log_scale - np.log(total)


def _best_part(process: Jumping, count: int, level: float, earliest: float, horizon: float) -> _Part:
    """For standing at `level` between `earliest` and the horizon after `count` falls."""

    def part(strength: Any) -> _Part:
        stream, between = process.stream(strength), process.cumulant_between_falls(strength)
        rate = count / horizon
        if count and earliest < horizon:  # against a drift away from the barrier, only early falls reach it
            rate = np.clip(-between, rate, _MOST_EXPECTED_FALLS / horizon)
        per_year, per_fall = between + rate, np.log(stream.falls / rate) if count else 0.0
        log_bound = strength * level + np.maximum(per_year * earliest, per_year * horizon) + count * per_fall
        return _Part(
            strength, stream.others, rate, per_year, per_fall, np.where(np.isnan(log_bound), np.inf, log_bound)
        )

    with np.errstate(all="ignore"):
        return part(np.float64(minimum(lambda strength: part(strength).log_bound)[0]))
