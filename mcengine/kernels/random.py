"""Counter-based random numbers for compiled loops: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A draw is a pure function of its address: the seed and the path have 64 bits, the purpose and the index 32. Nothing
depends on the order of the calls, and a loop over paths or over indices vectorises. Pass the seed as `np.uint64`.
"""

import math
from typing import Any, TypeAlias

import numba

from mcengine.kernels.compile import inline
from mcengine.kernels.elementary import bits_to_float, float_to_bits, polynomial

Word: TypeAlias = Any
"""A uint64 inside a kernel."""
int64: Any = numba.int64
uint64: Any = numba.uint64

_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_FOUR = math.log(4)

# Chebyshev fits in x² of sin(πx) / x and cos(πx) for |x| ≤ 1/2, and of -4 atanh(x) / x for |x| < 0.172. They are good
# to twelve digits, which no simulation can tell from sixteen, and they set the cost of a step.
_SIN = (
    3.141592653589635,
    -5.167712779987959,
    2.550164035906745,
    -0.5992644339357286,
    0.08214479467064854,
    -0.007364005472115722,
    0.0004474920849077101,
)
_COS = (
    0.9999999999992479,
    -4.93480220024985,
    4.0587121075374375,
    -1.33526231526157,
    0.2353254365877112,
    -0.02577631642731586,
    0.0018399894372694043,
)
_ATANH = (
    -3.999999999999893,
    -1.3333333335943927,
    -0.7999998969460838,
    -0.5714434197356177,
    -0.4434807702336825,
    -0.39222572475732015,
)


@inline
def _low(word: Word) -> Word:
    return uint64(word) & uint64(0xFFFFFFFF)


@inline
def _high(word: Word) -> Word:
    return uint64(word) >> uint64(32)


@inline
def _round(state: tuple[Word, Word, Word, Word], seed: Word, count: int) -> tuple[Word, Word, Word, Word]:
    """Only the low half of each word counts. Masking just before a product lets it be one instruction."""
    first = _low(state[0]) * uint64(0xD2511F53)
    second = _low(state[2]) * uint64(0xCD9E8D57)
    key_low = uint64(seed) + uint64(count * 0x9E3779B9)
    key_high = _high(seed) + uint64(count * 0xBB67AE85)
    return _high(second) ^ state[1] ^ key_low, second, _high(first) ^ state[3] ^ key_high, first


@inline
def random_words(seed: Word, purpose: int, path: Word, index: int) -> tuple[Word, Word, Word, Word]:
    """Four 32-bit words, each held in a uint64."""
    state = (uint64(path), _high(path), uint64(index), uint64(purpose))
    state = _round(_round(_round(_round(_round(state, seed, 0), seed, 1), seed, 2), seed, 3), seed, 4)
    state = _round(_round(_round(_round(_round(state, seed, 5), seed, 6), seed, 7), seed, 8), seed, 9)
    return _low(state[0]), _low(state[1]), _low(state[2]), _low(state[3])


@inline
def random_bits(seed: Word, purpose: int, path: Word, index: int) -> tuple[Word, Word]:
    """The same four words as two uint64."""
    a, b, c, d = random_words(seed, purpose, path, index)
    return (a << uint64(32)) | b, (c << uint64(32)) | d


@inline
def _one_to_two(bits: Word) -> float:
    """A number in [1, 2) from the top 52 bits."""
    return bits_to_float(int64(bits >> uint64(12)) | _ONE_BITS)


@inline
def uniform_of(bits: Word) -> float:
    """The uniform that 64 random bits stand for."""
    return _one_to_two(bits) - (1.0 - 2.0**-53)


@inline
def uniform_pair(seed: Word, purpose: int, path: Word, index: int) -> tuple[float, float]:
    """Two uniforms of 52 bits, strictly between 0 and 1. With u, 1 - u is exact and as likely."""
    first, second = random_bits(seed, purpose, path, index)
    return uniform_of(first), uniform_of(second)


@inline
def _squared_radius(uniform: float) -> float:
    """-2 ln u."""
    bits = float_to_bits(uniform)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = bits_to_float(bits - (exponent << 52))
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return ratio * polynomial(ratio * ratio, _ATANH) - _LOG_FOUR * float(exponent)


@inline
def _box_muller(squared_radius: float, angle_bits: Word, sign_bit: Word) -> tuple[float, float]:
    """The angle covers half the circle, and the top bit of `sign_bit` picks the half."""
    radius = math.sqrt(squared_radius)
    radius = bits_to_float(float_to_bits(radius) ^ int64(sign_bit & uint64(1 << 63)))
    turn = _one_to_two(angle_bits) - 1.5
    square = turn * turn
    return radius * polynomial(square, _COS), radius * turn * polynomial(square, _SIN)


@inline
def normal_pair(seed: Word, purpose: int, path: Word, index: int) -> tuple[float, float]:
    """Two standard normals from 64 bits each. Their tails reach 9.4, a probability of 1e-20."""
    first, second = random_bits(seed, purpose, path, index)
    return _box_muller(_squared_radius(float(first) * 2.0**-64 + 2.0**-65), second, second << uint64(63))


@inline
def squared_radius_of(bits: Word) -> float:
    """The first half of `normals_of`."""
    return _squared_radius(_one_to_two(bits & uint64(2**64 - 2**22)) - (1.0 - 2.0**-43))


@inline
def normals_at(squared_radius: float, bits: Word) -> tuple[float, float]:
    """The second half of `normals_of`."""
    return _box_muller(squared_radius, (bits << uint64(43)) | uint64(1 << 42), bits << uint64(42))


@inline
def normals_of(bits: Word) -> tuple[float, float]:
    """Two normals from 64 random bits: 42 for the radius, 1 for the sign and 21 for the angle."""
    return normals_at(squared_radius_of(bits), bits)


@inline
def normal_quad(seed: Word, purpose: int, path: Word, index: int) -> tuple[float, float, float, float]:
    """Four standard normals, at two thirds of the cost of pairs. Their tails reach 7.7, a probability of 1e-14."""
    first, second = random_bits(seed, purpose, path, index)
    a, b = normals_of(first)
    c, d = normals_of(second)
    return a, b, c, d
