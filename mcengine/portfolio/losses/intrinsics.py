"""The few instructions that the portfolio kernels need and numba has no word for. They compile on any processor."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64

from mcengine.kernels.compile import inline
from mcengine.kernels.elementary import intrinsic, lowest_bit

WORD = 64


def aligned(shape: tuple[int, ...], kind: str, make: Any = np.zeros) -> np.ndarray:
    """An array that starts on a cache line."""
    raw = make(math.prod(shape) * np.dtype(kind).itemsize + 64, np.uint8)
    return np.ndarray(shape, kind, raw, -raw.ctypes.data % 64)


@intrinsic
def flag_bits(typing: Any, flags: Any, start: Any) -> Any:
    """WORD bytes of an array as as many bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        vector = ir.VectorType(ir.IntType(8), WORD)
        loaded = builder.load(builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", loaded, ir.Constant(vector, None)), ir.IntType(WORD))

    return types.uint64(flags, types.intp), generate


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@inline
def list_bits(bits: Any, offset: int, table: np.ndarray, count: int, at_once: int) -> int:
    """Append `offset` plus the position of each set bit to the `count` entries of the first row. Returns the new count.

    It writes `at_once` entries whether or not they count, which saves an unpredictable branch, so the row needs room.
    """
    place, count = count, count + bit_count(bits)
    while True:
        for step in range(at_once):
            table[0, uint64(place + step)] = offset + lowest_bit(bits)
            bits &= bits - uint64(1)
        place += at_once
        if not bits:
            return count


@intrinsic
def borrowed(typing: Any, arrays: Any) -> Any:
    """A tuple of arrays that Python keeps alive, freed of reference counts, which are atomic and slow in a loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = []
        for index, kind in enumerate(arrays):
            array = builder.extract_value(args[0], index)
            owner = context.data_model_manager[kind].get_field_position("meminfo")
            members.append(builder.insert_value(array, ir.Constant(array.type.elements[owner], None), owner))
        return context.make_tuple(builder, arrays, members)

    return arrays(arrays), generate
