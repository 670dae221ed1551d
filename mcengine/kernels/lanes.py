"""Sums that vectorise and yet have the same bits whatever the vector width, because their lanes are fixed."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mcengine.kernels.compile import inline
from mcengine.kernels.elementary import intrinsic

LANES = 16


@inline
def padded(count: int) -> int:
    """The next multiple of LANES."""
    return (count + LANES - 1) & -LANES


def workspace(rows: int, count: int) -> np.ndarray:
    """Zeroed rows with room for `count` values and their padding, each starting on a cache line."""
    width = -(-count // LANES) * LANES + 8  # an odd number of lines keeps the rows out of each other's cache sets
    memory = np.zeros(rows * width + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * width].reshape(rows, width)


@intrinsic
def flattened(typing: Any, array: Any) -> Any:
    """A C-ordered array seen as one row. numba's `reshape` and `ravel` take longer to compile than most kernels."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        row = context.make_array(signature.return_type)(context, builder)
        layout = {"shape": [whole.nitems], "strides": [whole.itemsize], "itemsize": whole.itemsize}
        context.populate_array(row, data=whole.data, meminfo=whole.meminfo, parent=whole.parent, **layout)
        if context.enable_nrt:
            context.nrt.incref(builder, array, args[0])
        return row._getvalue()

    return (array.copy(ndim=1)(array), generate) if array.layout == "C" else None


@intrinsic
def row_dot(typing: Any, work: Any, left: Any, right: Any, count: Any) -> Any:
    """Σ work[left, i] work[right, i] over i < count, a multiple of LANES. `work` is a C-ordered float64 matrix."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        width = builder.extract_value(array.shape, 1)
        vector = ir.VectorType(ir.DoubleType(), LANES)
        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range_slice(builder, width.type(0), args[3], width.type(LANES)) as (index, _):
            places = [builder.gep(array.data, [builder.add(builder.mul(row, width), index)]) for row in args[1:3]]
            factors = [builder.load(builder.bitcast(place, vector.as_pointer()), align=8) for place in places]
            builder.store(builder.fadd(builder.load(total), builder.fmul(*factors)), total)
        lanes = [builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(LANES)]
        while half := len(lanes) // 2:
            lanes = [builder.fadd(lanes[lane], lanes[lane + half]) for lane in range(half)]
        return lanes[0]

    return types.float64(work, types.intp, types.intp, types.intp), generate
