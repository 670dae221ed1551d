"""A firm's random numbers for any list of paths."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64

from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import exp, intrinsic
from mcengine.kernels.random import normals_of, random_bits, random_words, uniform_of
from mcengine.kernels.random_gamma import _propose
from mcengine.kernels.random_purposes import Purpose

REACH = 30.0 / 2
"""A bridge between the heights a and b touches 0 with the chance exp(-2 a b / variance)."""
_LOG_TWO, _ROOT_HALF = math.log(2), math.sqrt(0.5)
_FIRM, _GAMMA = int(Purpose.PORTFOLIO_FIRM), int(Purpose.GAMMA)
_ROOT_HALF_BITS = 0x3F3504F3
# Series in x² of sin(πx) / x and cos(πx) for |x| ≤ 1/2, and of -4 atanh(x) / x for |x| < 0.172, good to seven digits.
_SIN = (3.14159264, -5.16771008, 2.55007739, -0.598290411, 0.0776559122)
_COS = (0.999999953, -4.9347928, 4.05841079, -1.33187297, 0.219682424)
_ATANH = tuple(-4 / power for power in (1, 3, 5, 7, 9))


@inline
def firm_seed(seed: Any, firm: int) -> Any:
    """As `derived_seed` gives it."""
    return random_bits(seed, _FIRM, uint64(firm + 1), 0)[0]


@inline
def dips_to_barrier(heights: float, variance: float, normal: float) -> bool:
    """Whether Φ(normal) is below a step's chance of a touch, from the product of its ends' heights.

    The normal loads on the factors as the firm does.
    """
    depth = max(-normal, 0.0)
    if 2.0 * heights < variance * (_LOG_TWO + depth * (0.8 + 0.5 * depth)):  # ≥ -ln Φ(normal)
        return math.erfc(-normal * _ROOT_HALF) < 2.0 * math.exp(-2.0 * heights / variance)
    return False


@intrinsic
def _single_normals(typing: Any, high: Any, low: Any) -> Any:
    """`normals_of` in single precision, from two 32-bit words. numba alone would widen all of it to 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (high, low), real, word = args, ir.FloatType(), ir.IntType(32)

        def call(name: str, *operands: Any) -> Any:
            kind = ir.FunctionType(real, [real] * len(operands))
            return builder.call(builder.module.declare_intrinsic(name, [real], kind), operands)

        def series(x: Any, *coefficients: float) -> Any:
            total = real(coefficients[-1])
            for coefficient in coefficients[-2::-1]:
                total = call("llvm.fmuladd", total, x, real(coefficient))
            return total

        digits = series(builder.sitofp(builder.and_(low, word(1023)), real), 2.0**-43, 2.0**-42)
        bits = builder.bitcast(call("llvm.fmuladd", builder.uitofp(high, real), real(2.0**-32), digits), word)
        exponent = builder.ashr(builder.sub(bits, word(_ROOT_HALF_BITS)), word(23))
        near_one = builder.bitcast(builder.sub(bits, builder.shl(exponent, word(23))), real)
        ratio = builder.fdiv(builder.fsub(near_one, real(1)), builder.fadd(near_one, real(1)))
        whole = builder.fmul(builder.sitofp(exponent, real), real(-math.log(4)))
        radius = call("llvm.sqrt", call("llvm.fmuladd", ratio, series(builder.fmul(ratio, ratio), *_ATANH), whole))
        sign = builder.shl(builder.lshr(low, word(10)), word(31))
        radius = builder.bitcast(builder.xor(builder.bitcast(radius, word), sign), real)
        turn = series(builder.sitofp(builder.ashr(low, word(11)), real), 2.0**-22, 2.0**-21)
        square = builder.fmul(turn, turn)
        circle = series(square, *_COS), builder.fmul(turn, series(square, *_SIN))
        return context.make_tuple(builder, signature.return_type, [builder.fmul(radius, side) for side in circle])

    return types.UniTuple(types.float32, 2)(types.uint32, types.uint32), generate


@routine
def draw_normals(
    seed: Any, purpose: int, paths: np.ndarray, indices: np.ndarray, count: int, words: np.ndarray, out: np.ndarray
) -> None:
    """Fill the two or four rows of `out` with normals for `count` paths. `words` is room for four rows of uint32."""
    for lane in range(count):
        drawn = random_words(seed, purpose, paths[lane], indices[lane])
        words[0, lane], words[1, lane], words[2, lane], words[3, lane] = drawn
    for row in range(0, len(out), 2):
        high, low, even, odd = words[row], words[row + 1], out[row], out[row + 1]
        for lane in range(count):
            even[lane], odd[lane] = _single_normals(high[lane], low[lane])


@routine
def fill_gammas(seed: Any, paths: np.ndarray, index: int, shape: float, values: np.ndarray, slack: np.ndarray) -> None:
    """One gamma variate of scale 1 for each path."""
    level = (shape if shape >= 1.0 else shape + 1.0) - 1.0 / 3.0
    slope = 1.0 / math.sqrt(9.0 * level)
    for lane in range(len(paths)):
        first, second = random_bits(seed, _GAMMA, paths[lane], index)
        values[lane], slack[lane] = _propose(normals_of(first)[0], uniform_of(second), level, slope)
    for lane in range(len(paths)):
        purpose = _GAMMA
        while slack[lane] <= 0.0:
            purpose += 1 << 16
            first, second = random_bits(seed, purpose, paths[lane], index)
            values[lane], slack[lane] = _propose(normals_of(first)[0], uniform_of(second), level, slope)
    for lane in range(len(paths) if shape < 1.0 else 0):
        values[lane] *= exp(-slack[lane] / shape)
