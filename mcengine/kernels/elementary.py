"""Branch-free exp and log, good to about one unit in the last place.

A call to `math.exp` or `math.log` keeps a compiled loop scalar; these inline into it and vectorise. The plain names
treat zero, subnormals, infinities and NaN as NumPy does. The `_unchecked` ones skip that work.
"""

import math
from typing import Any

from llvmlite import ir
from numba import extending, types

from mcengine.kernels.compile import inline

# numba's own annotation would have callers pass the typing context.
intrinsic: Any = extending.intrinsic

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022

# Chebyshev fits of (e^r - 1 - r) / r² for |r| < ln(2) / 2, and of (2 atanh(s) / s - 2) / s² in s² for |s| < 0.1716.
_EXP = (
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.00833333333332612,
    0.0013888888888883737,
    0.00019841269874873975,
    2.480158732558584e-05,
    2.755725533255441e-06,
    2.7557273594799413e-07,
    2.510524515390137e-08,
    2.0914707069612355e-09,
)
_LOG = (
    0.666666666666667,
    0.3999999999989945,
    0.28571428626001427,
    0.22222211130560726,
    0.18182889433757515,
    0.15331711346672997,
    0.14616576421644387,
)


def _emit(builder: Any, name: str, *operands: Any) -> Any:
    double = ir.DoubleType()
    function = builder.module.declare_intrinsic(name, [double], ir.FunctionType(double, [double] * len(operands)))
    return builder.call(function, operands)


@intrinsic
def float_to_bits(typing: Any, value: Any) -> Any:
    """The bits of a float64, as an int64."""
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def bits_to_float(typing: Any, bits: Any) -> Any:
    """The float64 that has these 64 bits."""
    return types.float64(types.int64), lambda _, builder, __, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set in a uint64."""
    return types.int64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda _, builder, __, args: _emit(builder, "llvm.fma", *args)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """The polynomial with this tuple of two or more coefficients, constant first, unrolled."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_value(args[1], power) for power in range(len(coefficients))]
        square = builder.fmul(args[0], args[0])
        # Even and odd powers form two chains that the processor runs side by side.
        even, odd = terms[0::2], terms[1::2]
        for chain in (even, odd):
            while len(chain) > 1:
                chain.append(_emit(builder, "llvm.fmuladd", chain.pop(), square, chain.pop()))
        return _emit(builder, "llvm.fmuladd", odd[0], args[0], even[0])

    return types.float64(types.float64, coefficients), generate


@inline
def _power_of_two(exponent: int) -> float:
    return bits_to_float((exponent + 1023) << 52)


@inline
def _split_exp(x: float) -> tuple[int, float]:
    """k and f such that e^x = 2^k (1 + f)."""
    shifted = x * _LOG2_E + _ROUNDER
    whole = shifted - _ROUNDER
    rest = (x - whole * _LN2_HIGH) - whole * _LN2_LOW
    return float_to_bits(shifted) - float_to_bits(_ROUNDER), rest + rest * rest * polynomial(rest, _EXP)


@inline
def exp_unchecked(x: float) -> float:
    """e^x for |x| ≤ 708."""
    exponent, fraction = _split_exp(x)
    scale = _power_of_two(exponent)
    return scale * fraction + scale


@inline
def exp(x: float) -> float:
    """e^x."""
    x = -746.0 if x < -746.0 else x
    exponent, fraction = _split_exp(710.0 if x > 710.0 else x)
    half = exponent >> 1  # two factors reach both the subnormals and infinity
    scale = _power_of_two(half)
    return (scale * fraction + scale) * _power_of_two(exponent - half)


@inline
def expm1(x: float) -> float:
    """e^x - 1."""
    x = -40.0 if x < -40.0 else x
    exponent, fraction = _split_exp(710.0 if x > 710.0 else x)
    half_scale = _power_of_two(exponent - 1)
    return fraction if exponent == 0 else 2.0 * (half_scale * fraction + (half_scale - 0.5))


@inline
def _shifted_log(x: float, shift: float) -> float:
    """ln(x 2^shift) for a positive, normal, finite x."""
    bits = float_to_bits(x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    excess = bits_to_float(bits - (exponent << 52)) - 1.0
    whole = (bits_to_float(exponent + float_to_bits(_ROUNDER)) - _ROUNDER) + shift
    s = excess / (2.0 + excess)
    series = s * s * polynomial(s * s, _LOG)
    return whole * _LN2_HIGH + (excess - (s * (excess - series) - whole * _LN2_LOW))


@inline
def log_unchecked(x: float) -> float:
    """ln x for a positive, normal, finite x."""
    return _shifted_log(x, -0.0)


@inline
def log(x: float) -> float:
    """ln x."""
    tiny = x < _SMALLEST_NORMAL
    value = _shifted_log(x * 2.0**54 if tiny else x, -54.0 if tiny else 0.0)
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@inline
def log1p(x: float) -> float:
    """ln(1 + x)."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + (lost if abs(lost) < 1.0 else 0.0)
