"""Where the searches for jumps begin.

The likelihood has peaks of three kinds: the outliers are jumps; many small jumps skew or fatten the returns; or large
jumps that never came shape the price of equity, and with it the implied assets.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods.family import Baseline, PerWindow, Start

LEAST_DECAY, LARGEST_JUMP = 2.0, 1.0


class _Guess(NamedTuple):
    """A diffusion, and the rate and mean size of jumps up and down."""

    growth: PerWindow  # of log assets between jumps
    volatility: PerWindow
    up_rate: PerWindow
    up_size: PerWindow
    down_rate: PerWindow
    down_size: PerWindow
    square: PerWindow = np.nan  # the mean of the squared jumps


def _from_outliers(baseline: Baseline, share: float, side: int = 0) -> _Guess:
    """Call this share of the returns jumps: the highest for side 1, the lowest for -1 and the largest for 0."""
    returns, step = baseline.sample.returns, baseline.step
    firsts, counts = np.cumsum(returns) - returns, np.maximum(share * returns, 1).astype(int)

    def mean(values: ndarray, among: ndarray) -> ndarray:
        return np.add.reduceat(values * among, firsts) / np.maximum(np.add.reduceat(among, firsts), 1)

    moves = np.concatenate(baseline.shocks) * np.repeat(np.sqrt(step), returns)
    centred, jumps = moves - np.repeat(mean(moves, np.ones(len(moves))), returns), np.zeros(len(moves))
    keys = np.split(-side * centred if side else -np.abs(centred), firsts[1:])
    for key, first, count in zip(keys, firsts, counts, strict=True):
        jumps[first + key.argsort(kind="stable")[:count]] = 1
    calm = mean(moves, 1 - jumps)
    sizes = moves - np.repeat(calm, returns)
    spread, sides = np.sqrt(mean(sizes**2, 1 - jumps)), []
    for sign in (1, -1):
        among = jumps * (sign * sizes > 0)
        number = np.add.reduceat(among, firsts)
        sides.append((number / (step * returns), np.where(number > 0, mean(sign * sizes, among), spread)))
    up, down = sides
    return _Guess(calm / step, spread / np.sqrt(step), *up, *down, mean(sizes**2, jumps))


def _hidden(baseline: Baseline, rate: float, share: float, up_share: float = 0.5) -> _Guess:
    """Jumps too small to stand out, which make up this share of the variance."""
    square = share * baseline.volatility**2 / rate
    size, up, down = np.sqrt(square / 2), rate * up_share, rate * (1 - up_share)
    growth = baseline.growth - (up - down) * size
    return _Guess(growth, baseline.volatility * np.sqrt(1 - share), up, size, down, size, square)


def _stretches(baseline: Baseline) -> list[ndarray]:
    """Jumps that never came leave the implied assets anywhere between as calm as GBM's and as wild as the equity."""
    equity = baseline.with_debt(np.zeros(len(baseline.sample)))
    return [np.maximum(equity["volatility"] / baseline.volatility, 1) ** power for power in np.linspace(0, 1, 6)]


def _diffusion(guess: _Guess, from_jumps: ndarray) -> dict[str, ndarray]:
    drift = guess.growth + guess.volatility**2 / 2 + from_jumps
    return {"drift": drift, "volatility": guess.volatility, "jump_rate": guess.up_rate + guess.down_rate}


def _as_kou(guess: _Guess) -> Start:
    up_size, down_size = np.minimum(guess.up_size, 1 / LEAST_DECAY), np.minimum(guess.down_size, 1 / LEAST_DECAY)
    start = _diffusion(guess, guess.up_rate * up_size / (1 - up_size) - guess.down_rate * down_size / (1 + down_size))
    return start | {
        "up_probability": guess.up_rate / start["jump_rate"],
        "up_decay": 1 / up_size,
        "down_decay": 1 / down_size,
    }


def _as_merton(guess: _Guess) -> Start:
    rate = guess.up_rate + guess.down_rate
    mean = (guess.up_rate * guess.up_size - guess.down_rate * guess.down_size) / rate
    variance = np.maximum(guess.square - mean**2, 0)
    start = _diffusion(guess, rate * np.expm1(mean + variance / 2))
    return start | {"jump_mean": mean, "jump_volatility": np.sqrt(variance)}


def kou_starts(baseline: Baseline) -> list[list[Start]]:
    seen, stretches = _hidden(baseline, 150, 0.4), _stretches(baseline)
    equity = baseline.with_debt(np.zeros(len(baseline.sample)))

    def unseen(rate: float, side: int, stretch: ndarray) -> _Guess:
        """On one side; the other keeps small jumps."""
        small, large = (seen.up_rate, stretch * seen.up_size), (rate, 1 / LEAST_DECAY)
        up, down = (large, small) if side > 0 else (small, large)
        growth = stretch * baseline.growth + side * small[0] * small[1]
        return _Guess(growth, stretch * seen.volatility, *up, *down)

    def worthless(rate: float, down_rate: float) -> _Guess:
        """So many large jumps that the debt is worth little, and the assets move as the equity does."""
        volatility = equity["volatility"]
        size = volatility * np.sqrt(0.15 / down_rate)
        growth = equity["drift"] - volatility**2 / 2 + down_rate * size
        return _Guess(growth, 0.85 * volatility, rate, 1 / LEAST_DECAY, down_rate, size)

    groups = [
        [_from_outliers(baseline, share) for share in (0.01, 0.03, 0.1)],
        [_hidden(baseline, 120, 0.6)],
        *([unseen(rate, side, one) for one in stretches] for rate, side in ((1, 1), (4, -1), (0.01, 1), (1.3, -1))),
        [worthless(rate, down_rate) for rate in (3, 10) for down_rate in (3, 30)],
    ]
    return [[_as_kou(guess) for guess in group] for group in groups]


def merton_starts(baseline: Baseline) -> list[list[Start]]:
    stretches = _stretches(baseline)

    def unseen(up_rate: float, down_rate: float, stretch: ndarray, square: float = 1.25) -> _Guess:
        jumps = up_rate, LARGEST_JUMP, down_rate, LARGEST_JUMP, square * LARGEST_JUMP**2
        return _Guess(stretch * baseline.growth, stretch * baseline.volatility, *jumps)

    groups = [
        [_from_outliers(baseline, share) for share in (0.03, 0.16)],
        [_from_outliers(baseline, share, side) for share in (0, 0.012) for side in (-1, 1)],
        [_hidden(baseline, 120, 0.6)],
        [_hidden(baseline, rate, share, up) for rate, share in ((30, 0.25), (150, 0.6)) for up in (0, 1)],
        *([unseen(up, down, one) for one in stretches] for up, down in ((1, 0), (0, 4), (0.1, 0), (0.015, 0.015))),
        [unseen(0.06, 0, one, square=2) for one in stretches],
    ]
    return [[_as_merton(guess) for guess in group] for group in groups]
