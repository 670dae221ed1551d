"""The copula's inner loop: every firm's state on every path.

A firm's noise on a path is a uniform whose first 8 bits, its cell, are drawn for everyone. Single precision, with a
bound on its error, tells the state from the cell alone unless a cutoff falls in or near the cell. Those open cases draw
128 more bits and are settled in double precision. The bounds never change a result; they only save work.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64
from scipy.special import ndtri

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.normal import normal_cdf
from mcengine.kernels.random import random_bits, random_words
from mcengine.portfolio.losses.intrinsics import WORD, aligned, borrowed, list_bits
from mcengine.portfolio.losses.packs import as_bits, converted, load, repeated, rotated, store, viewed, where
from mcengine.portfolio.losses.tiles import Block

_FIRMS_A_BLOCK = 224
"""Below 256, so that a byte can count a path's defaults in a block."""
_FIRMS_A_DRAW = 32
"""Two counters at a time keep the processor fuller than one."""
_LEAST_NOISE = 0.01
_MANY_RUNGS = 8
_BY_LATENT, _BY_CHANCE, _RARE = range(3)
_CENTRE = 256 + 127.5

# With t held within the reach, 256 Φ(t) - 128 is t times this polynomial in t², but for the error.
_CDF = (101.53070159, -15.82881284, 1.859939278, -0.1219271743, 0.003317712774)
_CDF_REACH, _CDF_ERROR = 3.0, 0.18

# Where defaults are rare a cheaper bound will do. With u = max(a + b t, 0)⁴, 256 Φ(t) is below u + error, and above the
# lesser of share × u - error and the cap.
_RARE_CUTOFF = -1.8
_RARE_LINE, _RARE_SHARE, _RARE_CAP, _RARE_ERROR = (3.47, 0.94), 0.94, 100.0, 0.22

# With x = cell - 127.5, q = pole - x² and r roughly 1 / q, the normal scores of a cell lie within h₀ + h₁ r of
# x (m₀ + m₁ q + m₂ q² + m₃ r). The first and the last cell reach further out, though never to the far score.
_POLE = 17100.0
_RECIPROCAL = 0x7EC00000
"""Less the bits of q, these are the bits of r."""
_MIDDLE = (0.013751189306570027, -4.0591833484426565e-07, 8.782224502525994e-12, 9.6469614702064)
_HALF_WIDTH = (-0.0031, 183.33)
_FAR_SCORE = 16.0
_CELL_FLOORS = np.maximum(ndtri(np.arange(256) / 256), -_FAR_SCORE) - 1e-9
_HUGE = 3e38
_NO_CUTOFF = -1.875 * 2.0**127
"""Below every rough cutoff, and with no state in its last bits."""


class Firms(NamedTuple):
    """What `Screen` needs to know of them."""

    number: int
    tags: int
    """The last bits of a rough cutoff, which give way to the state that lies above it."""
    arrays: tuple
    """Of firms that go by chance, the rough cutoffs and loadings are in deviations of the noise."""

    @classmethod
    def of(cls, law: tuple, ladder: tuple, is_calm: bool = True) -> "Firms":
        """`law` is the loadings in compressed rows, and the noise. `ladder` is the cutoffs and the usual states.

        `is_calm` says that the factors are not shifted, so a low cutoff means few defaults. It changes only speed.
        """
        (starts, _, loadings, noise), (cutoffs, usual) = law, ladder
        (count, rungs), terms = cutoffs.shape, starts[1:] - starts[:-1]
        # Where only the top cutoff is likely to matter, its chance is cheaper to bound than the latent variable.
        by_chance = (noise > _LEAST_NOISE) & (usual == rungs) & (not 1 < rungs <= _MANY_RUNGS)
        slope, tags = np.where(by_chance, 1 / np.maximum(noise, _LEAST_NOISE), 1), 2 ** rungs.bit_length() - 1
        is_rare = by_chance & (cutoffs[:, -1] < _RARE_CUTOFF) & (is_calm and rungs == 1)
        slope *= np.where(is_rare, _RARE_LINE[1], 1)
        rough = np.clip(cutoffs * slope[:, None], -_HUGE, _HUGE).astype("f4", order="C")
        bits = rough.view("u4")
        np.copyto(bits, bits & ~np.uint32(tags) | np.arange(1, rungs + 1, dtype="u4"), where=~by_chance[:, None])
        owner = np.repeat(np.arange(count), terms)
        # Rounding moves the latent variable, and no bound on 256 Φ rises by over 256 for each unit of its argument.
        rounding = 2.0**-23 * np.where(by_chance, (terms + 8) * 256 * slope, terms + 8 + tags)
        slack = rounding * _FAR_SCORE + np.where(is_rare, _RARE_ERROR, by_chance * (0.5 + _CDF_ERROR))
        scales = np.empty((count, 4), "f4")
        way = np.where(is_rare, _RARE, np.where(by_chance, _BY_CHANCE, _BY_LATENT))
        scales.T[:] = way, noise, slack, 2 * rounding * np.bincount(owner, abs(loadings), count)
        rough_loadings = (loadings * slope[owner]).astype("f4")
        return cls(count, tags, (*law, np.ascontiguousarray(cutoffs), rough, rough_loadings, scales))


class Screen:
    """Finds the states on tiles whose factors have one shape. The width is a multiple of WORD."""

    def __init__(self, rows: int, width: int) -> None:
        words, most = width // WORD, _FIRMS_A_DRAW * width + WORD
        self._states = aligned((_FIRMS_A_BLOCK, width + WORD), "u1", np.empty)
        self._factors = aligned((words, rows + 1, WORD), "f4", np.empty)
        draws = aligned((words, 8 * WORD), "u4", np.empty), np.empty(words * _FIRMS_A_DRAW, "u8")
        self._arrays = self._factors, *draws, aligned((5, most), "u8", np.empty), aligned((3, most), "f8", np.empty)

    def blocks(
        self, streams: tuple[np.uint64, int, int], paths: np.ndarray, factors: np.ndarray, firms: Firms
    ) -> Iterator[Block]:
        """`factors` is over (factor, lane), and its last row is the radius."""
        self._factors[:, :-1] = factors.reshape(len(factors), -1, WORD).swapaxes(0, 1)
        np.reciprocal(self._factors[:, -2], out=self._factors[:, -1])
        reach, arrays = float(abs(self._factors[:, :-2]).max(initial=0)), (paths, factors, *firms.arrays, *self._arrays)
        room = self._states if firms.tags < 255 else np.empty(self._states.shape, "u4")
        for first in range(0, firms.number, _FIRMS_A_BLOCK):
            states = room[: firms.number - first]
            _find_states(*streams, first, firms.tags, reach, states, arrays)
            yield Block(first, states)


@kernel
def _find_states(
    seed: Any, of_cells: int, of_digits: int, first: int, tags: int, reach: float, states: np.ndarray, arrays: tuple
) -> None:
    """`reach` bounds the size of every factor. The rough factors end in the radius and its reciprocal."""
    arrays = borrowed(arrays)
    paths, _, starts, columns, _, _, _, cutoffs, loadings, scales, factors, words, is_open, whole, _ = arrays
    rungs, rows = cutoffs.shape[1], factors.shape[1]
    for top in range(0, len(states), _FIRMS_A_DRAW):
        count = len(states) - top if len(states) - top < _FIRMS_A_DRAW else _FIRMS_A_DRAW
        for word in range(len(words)):
            _draw_words(seed, of_cells, paths, word, (first + top) // 16, words)
            at_radius = (word * rows + rows - 2) * WORD
            for member in range(count):
                firm, place = uint64(first + top + member), (top + member) * states.shape[1] + word * WORD
                way, slack = scales[firm, 0], scales[firm, 2] + scales[firm, 3] * float32(reach)
                radius = load(factors, at_radius, WORD)
                if way == _BY_LATENT:
                    common = repeated(-slack, radius)
                else:
                    start = float32(_RARE_LINE[0]) if way == _RARE else float32(0)
                    common = cutoffs[firm, uint64(rungs - 1)] * radius + start
                for term in range(uint64(starts[firm]), uint64(starts[firm + uint64(1)])):
                    common = common - loadings[term] * load(factors, (word * rows + columns[term]) * WORD, WORD)
                cell = _raised_cells(load(words, (8 * word + (member >> 2)) * WORD, WORD), member & 3)
                if way == _RARE:
                    most, least = _rare_cells(common, slack)
                    store(states, place, converted(least < cell, states.dtype))
                    unsure = as_bits(most > cell) & as_bits(least < cell)
                elif way == _BY_CHANCE:
                    room = _rough_cells_below(common) - cell
                    unsure, not_below = as_bits(room > -float32(_CENTRE) - slack), room < slack - float32(_CENTRE)
                    if rungs == 1:
                        unsure &= as_bits(not_below)
                        store(states, place, converted(not_below, states.dtype))
                    else:
                        store(states, place, converted(repeated(rungs, viewed(cell, uint32)), states.dtype))
                else:
                    score, half = _scores_of(cell)
                    highest = scales[firm, 1] * score - common
                    level, nearest = highest * load(factors, at_radius + WORD, WORD), repeated(_NO_CUTOFF, common)
                    for rung in range(uint64(rungs)):
                        nearest = where(level < cutoffs[firm, rung], nearest, cutoffs[firm, rung])
                    store(states, place, converted(viewed(nearest, uint32), states.dtype) & tags)
                    unsure = as_bits(
                        highest - nearest * radius < float32(2) * slack + float32(2) * scales[firm, 1] * half
                    )
                is_open[uint64(word * _FIRMS_A_DRAW + member)] = unsure
        waiting: Any = int64(0)  # as a constant, it would have `_settle` compiled twice
        for word in range(len(words)):
            for entry in range(word * _FIRMS_A_DRAW, word * _FIRMS_A_DRAW + count):
                waiting = list_bits(is_open[uint64(entry)], entry * WORD, whole, waiting, 3)
        _settle(seed, of_digits, first, top, waiting, states, arrays)


@inline
def _draw_words(seed: Any, purpose: int, paths: np.ndarray, word: int, index: int, words: np.ndarray) -> None:
    """Eight rows of WORD lanes. Each byte is a firm's cell."""
    for lane in range(WORD):
        path, row = paths[uint64(word * WORD + lane)], uint64(word)
        a, b, c, d = random_words(seed, purpose, path, index)
        e, f, g, h = random_words(seed, purpose, path, index + 1)
        words[row, lane], words[row, WORD + lane], words[row, 2 * WORD + lane] = a, b, c
        words[row, 3 * WORD + lane], words[row, 4 * WORD + lane], words[row, 5 * WORD + lane] = d, e, f
        words[row, 6 * WORD + lane], words[row, 7 * WORD + lane] = g, h


@inline
def _raised_cells(words: Any, byte: int) -> Any:
    """256 + cell as a float32, whose fraction begins with the cell's bits."""
    turn = (15 - 8 * byte) & 31
    return viewed(rotated(words, turn) & 0x7F8000 | 0x43800000, float32)


@inline
def _rough_cells_below(score: Any) -> Any:
    """256 Φ(score) - 128."""
    score = where(score < _CDF_REACH, score, _CDF_REACH)
    score = where(score > -_CDF_REACH, score, -_CDF_REACH)
    square = score * score
    return score * (_CDF[0] + square * (_CDF[1] + square * (_CDF[2] + square * (_CDF[3] + square * _CDF[4]))))


@inline
def _rare_cells(line: Any, slack: Any) -> tuple[Any, Any]:
    """More than 256 + 256 Φ, and less than 255 + 256 Φ."""
    line = where(line > 0.0, line, 0.0)
    square = line * line
    most = square * square + (float32(256) + slack)
    least = _RARE_SHARE * most + (float32(255 - 256 * _RARE_SHARE) - float32(1 + _RARE_SHARE) * slack)
    return most, where(least < 255 + _RARE_CAP, least, 255 + _RARE_CAP)


@inline
def _scores_of(cell: Any) -> tuple[Any, Any]:
    """The most that the normal score can be, and half of how much less, from 256 + cell."""
    x = cell - _CENTRE
    q = _POLE - x * x
    r = viewed(_RECIPROCAL - viewed(q, uint32), float32)
    half = _HALF_WIDTH[0] + _HALF_WIDTH[1] * r
    highest = x * (_MIDDLE[0] + q * (_MIDDLE[1] + q * _MIDDLE[2]) + _MIDDLE[3] * r) + half
    return where(x > 127, _FAR_SCORE, highest), where(q < _POLE - 127**2, _FAR_SCORE / 2, half)


@routine
def _settle(seed: Any, purpose: int, first: int, top: int, waiting: Any, states: np.ndarray, arrays: tuple) -> None:
    """Each open case holds the highest state that it can have. It steps down for as long as it is below a cutoff."""
    paths, factors, starts, columns, loadings, noise, cutoffs, _, _, _, _, words, _, whole, real = arrays
    has_ladder = cutoffs.shape[1] > 1
    while waiting:
        for index in range(waiting):
            member, word, bit = _place_of(whole[0, index])
            lane, firm, common = word * uint64(WORD) + bit, uint64(first + top) + member, 0.0
            for term in range(uint64(starts[firm]), uint64(starts[firm + uint64(1)])):
                common += loadings[term] * factors[uint64(columns[term]), lane]
            rung = int64(states[uint64(top) + member, lane]) - 1 if has_ladder else 0
            radius = factors[uint64(len(factors) - 1), lane]
            cell = words[word, (member >> uint64(2)) * uint64(WORD) + bit] >> uint64(8) * (member & uint64(3))
            cell &= uint64(0xFF)
            whole[1, index], whole[2, index], real[1, index], real[2, index] = paths[lane], firm, noise[firm], cell
            real[0, index] = cutoffs[firm, uint64(rung)] * radius - common
            if has_ladder:
                next_room = cutoffs[firm, uint64(rung - (rung > 0))] * radius - common
                whole[4, index] = (rung > 0) & (next_room + 1e-290 >= noise[firm] * _CELL_FLOORS[cell])
        _mark_below(seed, purpose, waiting, whole[1], whole[2], real[0], real[1], real[2], whole[3])
        count = uint64(0)
        for index in range(waiting):
            member, word, bit = _place_of(whole[0, index])
            states[uint64(top) + member, word * uint64(WORD) + bit] -= whole[3, index]
            if has_ladder:
                whole[0, count] = whole[0, index]
                count += whole[3, index] & whole[4, index]
        waiting = int64(count)


@inline
def _place_of(case: Any) -> tuple[Any, Any, Any]:
    """The firm among those of a draw, the word of lanes, and the lane in it."""
    entry = case // uint64(WORD)
    return entry % uint64(_FIRMS_A_DRAW), entry // uint64(_FIRMS_A_DRAW), case % uint64(WORD)


@inline
def _mark_below(
    seed: Any, purpose: int, count: int, paths: Any, firms: Any, room: Any, noise: Any, cells: Any, below: Any
) -> None:
    for index in range(count):
        high, low = random_bits(seed, purpose, paths[index], firms[index])
        rest = (float(high) + (float(low) + 0.5) * 2.0**-64) * 2.0**-64
        rest = rest if rest < 1.0 else 1.0 - 2.0**-53
        gap = room[index] / (noise[index] if noise[index] > 1e-300 else 1e-300)
        below[index] = rest < 256.0 * normal_cdf(gap) - cells[index]
