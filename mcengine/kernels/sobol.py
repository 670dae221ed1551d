"""Scrambled Sobol points for the inputs that matter most to a path; the rest stay pseudo-random.

Path k is point k // 32 of scramble k % 32, so any run of paths gives 32 independent estimates.
"""

from functools import cache

import numpy as np
from numba import uint64
from scipy.special import ndtri

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random import Word, random_bits, uniform_of
from mcengine.kernels.random_purposes import Purpose

SCRAMBLES = 32
_LEADING_ROWS = 4
_BROWNIAN_SHAPES = 8
_INDEX_BITS = 48

# Joe and Kuo (2008), new-joe-kuo-6.21201, dimensions 2 to 32: the primitive polynomial and the first numbers.
_JOE_KUO = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
    (67, (1, 3, 3, 9, 7, 49)),
    (91, (1, 1, 1, 15, 21, 21)),
    (97, (1, 3, 1, 13, 27, 49)),
    (103, (1, 1, 1, 15, 7, 5)),
    (109, (1, 3, 1, 15, 13, 25)),
    (115, (1, 1, 5, 5, 19, 61)),
    (131, (1, 3, 7, 11, 23, 15, 103)),
    (137, (1, 3, 7, 13, 13, 15, 69)),
    (143, (1, 1, 3, 13, 7, 35, 63)),
    (145, (1, 3, 5, 9, 1, 25, 53)),
    (157, (1, 3, 1, 13, 9, 35, 107)),
    (167, (1, 3, 1, 5, 27, 61, 31)),
    (171, (1, 1, 5, 11, 19, 41, 61)),
    (185, (1, 3, 5, 3, 3, 13, 69)),
    (191, (1, 1, 7, 13, 1, 19, 1)),
    (193, (1, 3, 7, 5, 13, 19, 59)),
    (203, (1, 1, 3, 9, 25, 29, 41)),
    (211, (1, 3, 5, 13, 23, 1, 55)),
    (213, (1, 3, 7, 3, 13, 59, 17)),
)


@cache
def direction_numbers() -> np.ndarray:
    """Over (dimension, bit of the index), with their binary digits reversed: the first digit is the lowest bit."""
    table = [[1] * _INDEX_BITS]
    for polynomial, first in _JOE_KUO:
        numbers, degree = list(first), len(first)
        while len(numbers) < _INDEX_BITS:
            number = numbers[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
            numbers.append(number)
        table.append(numbers)
    digits = [[f"{number:0{bit + 1}b}"[::-1] for bit, number in enumerate(numbers)] for numbers in table]
    return np.array([[int(text, 2) for text in row] for row in digits], dtype=np.uint64)


@inline
def _swap(bits: Word, shift: int, mask: int) -> Word:
    return ((bits >> uint64(shift)) & uint64(mask)) | ((bits & uint64(mask)) << uint64(shift))


@inline
def _reversed(bits: Word) -> Word:
    bits = _swap(_swap(_swap(bits, 1, 0x5555555555555555), 2, 0x3333333333333333), 4, 0x0F0F0F0F0F0F0F0F)
    return _swap(_swap(_swap(bits, 8, 0x00FF00FF00FF00FF), 16, 0x0000FFFF0000FFFF), 32, 0xFFFFFFFF)


@kernel
def _fill_coordinate(
    seed: np.uint64, purpose: int, dimension: int, directions: np.ndarray, first_point: int, out: np.ndarray
) -> None:
    """Fill (point, scramble). Sums and products carry only upwards, so they give Owen's nested scrambling."""
    keys = np.empty((4, out.shape[1]), np.uint64)
    for scramble in range(out.shape[1]):
        for half in range(2):
            address = uint64(scramble), 2 * dimension + half
            keys[2 * half, scramble], keys[2 * half + 1, scramble] = random_bits(seed, purpose, *address)
    one = uint64(1)
    for row in range(len(out)):
        point = uint64(0)
        for bit in range(len(directions)):
            point ^= directions[bit] * uint64((first_point + row) >> bit & 1)
        for scramble in range(out.shape[1]):
            digits = point ^ point * (keys[0, scramble] << one)
            digits = (digits + keys[1, scramble]) * (keys[2, scramble] | one)
            digits ^= digits * (keys[3, scramble] << one)
            digits ^= digits * uint64(0x53A228643D20ADEA)
            out[row, scramble] = uniform_of(_reversed(digits))


@kernel
def _impose(shapes: np.ndarray, sizes: np.ndarray, normals: np.ndarray) -> None:
    """Set the component of the normals along each orthonormal shape. They remain independent standard normals."""
    for shape in range(len(shapes)):
        change = sizes[shape]
        for row in range(len(normals)):
            weight = shapes[shape, row]
            for lane in range(len(change) if weight else 0):
                change[lane] -= weight * normals[row, lane]
        for row in range(len(normals)):
            weight = shapes[shape, row]
            for lane in range(len(change) if weight else 0):
                normals[row, lane] += weight * change[lane]


def _bridge_shapes(steps: np.ndarray) -> np.ndarray:
    """The directions that fix a Brownian path's end, then its middle, then its quarters, and so on."""
    shapes = [np.sqrt(steps)]
    spans = [(0, len(steps))]
    while spans and len(shapes) < _BROWNIAN_SHAPES:
        low, high = spans.pop(0)
        middle = (low + high) // 2
        if middle > low:
            shape = np.zeros(len(steps))
            shape[low:middle] = 1 / steps[low:middle].sum()
            shape[middle:high] = -1 / steps[middle:high].sum()
            shapes.append(shape * shapes[0])
            spans += [(low, middle), (middle, high)]
    return np.array([shape / np.sqrt(np.sum(shape**2)) for shape in shapes])


class SobolDraws(Draws):
    """Coordinates go to purposes in the order of their first request. Tiles start and stop at multiples of 32."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._dimensions: dict[int, range] = {}
        self._shapes: dict[int, np.ndarray] = {}

    def normals(self, purpose: int, rows: int) -> np.ndarray:
        values, points = super().normals(purpose, rows), self._points(purpose, min(rows, _LEADING_ROWS))
        ndtri(points, out=values[: len(points)])
        return values

    def uniforms(self, purpose: int, rows: int) -> np.ndarray:
        values, points = super().uniforms(purpose, rows), self._points(purpose, min(rows, _LEADING_ROWS))
        values[: len(points)] = points
        return values

    def brownian(self, purpose: int, steps: np.ndarray) -> np.ndarray:
        if purpose not in self._shapes:
            self._shapes[purpose] = _bridge_shapes(steps)
        values, points = super().normals(purpose, len(steps)), self._points(purpose, len(self._shapes[purpose]))
        _impose(self._shapes[purpose][: len(points)], ndtri(points), values)
        return values

    def _points(self, purpose: int, wanted: int) -> np.ndarray:
        directions = direction_numbers()
        if purpose not in self._dimensions:
            taken = sum(map(len, self._dimensions.values()))
            self._dimensions[purpose] = range(taken, min(taken + wanted, len(directions)))
        dimensions = self._dimensions[purpose][:wanted]
        points = self.scratch(Purpose.SCRAMBLE, len(dimensions))
        for row, dimension in zip(points, dimensions, strict=True):
            first, out = self.start // SCRAMBLES, row.reshape(-1, SCRAMBLES)
            _fill_coordinate(self.seed, int(Purpose.SCRAMBLE), dimension, directions[dimension], first, out)
        return points
