"""Complex functions for compiled loops. They have no branch and call nothing, so a loop around them vectorises."""

import math

import numpy as np

from mcengine.kernels.compile import inline
from mcengine.kernels.elementary import bits_to_float, exp, expm1, float_to_bits, fma, polynomial

_PI_LOW = 1.2246467991473532e-16  # what math.pi lacks
# Taylor's series of sin(x) / x and of cos(x) in x², good up to a right angle.
_SINE = tuple((-1) ** power / math.factorial(2 * power + 1) for power in range(11))
_COSINE = tuple((-1) ** power / math.factorial(2 * power) for power in range(12))
_EXPONENT_BITS, _TWICE_THE_BIAS = 0x7FF << 52, 2046 << 52


@inline
def squared_size(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def scaled(z: complex, factor: float) -> complex:
    return complex(z.real * factor, z.imag * factor)


@inline
def _unit(z: complex) -> float:
    """A power of two that brings z near 1, so that its square neither overflows nor underflows."""
    return bits_to_float(_TWICE_THE_BIAS - (float_to_bits(abs(z.real) + abs(z.imag)) & _EXPONENT_BITS))


@inline
def inverse(z: complex) -> complex:
    unit = _unit(z)
    near_one = scaled(z, unit)
    return scaled(near_one.conjugate(), unit / squared_size(near_one))


@inline
def square_root(z: complex) -> complex:
    """The one on the right, for z on the right."""
    unit = _unit(z)
    real = math.sqrt(0.5 * (math.sqrt(squared_size(scaled(z, unit))) / unit + z.real))
    return complex(real, 0.5 * z.imag / real)


@inline
def _turn(angle: float) -> tuple[float, float]:
    """1 - cos and sin. By the half angle, the first keeps its digits and no sign needs tracking."""
    turns = np.floor(angle * (0.5 / math.pi) + 0.5)
    half = fma(-turns, _PI_LOW, fma(-turns, math.pi, 0.5 * angle))
    half = half if abs(half) < 2.0 else 0.0  # so large an angle has no digits left
    sine, cosine = half * polynomial(half * half, _SINE), polynomial(half * half, _COSINE)
    return 2.0 * sine * sine, 2.0 * sine * cosine


@inline
def complex_exp(z: complex) -> complex:
    versine, sine = _turn(z.imag)
    return scaled(complex(1.0 - versine, sine), exp(z.real))


@inline
def complex_exp_and_expm1(z: complex) -> tuple[complex, complex]:
    versine, sine = _turn(z.imag)
    size = exp(z.real)
    return scaled(complex(1.0 - versine, sine), size), complex(expm1(z.real) - size * versine, size * sine)
