"""A pack is WIDTH floats that compiled code adds, multiplies and divides at once, each by itself.

It suits a recurrence that runs along many problems side by side, which the compiler does not vectorise by itself.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types

from mcengine.kernels.elementary import intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = _PackType()


@extending.register_model(_PackType)
class _PackModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _place(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


def _as_pack(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@intrinsic
def pack_of(typing: Any, value: Any) -> Any:
    """This float throughout."""
    return _PACK(types.float64), lambda _, builder, __, args: _as_pack(builder, args[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The pack of this number in a C-ordered array of floats."""
    return _PACK(array, types.intp), lambda *call: call[1].load(_place(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _place(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _PACK), generate


def _define(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_as_pack(builder, value) for value in args), flags=["contract"])

    def typer(left: Any, right: Any) -> Any:
        return _PACK if (left, right) in operands else None

    operands = (_PACK, _PACK), (_PACK, types.float64), (types.float64, _PACK)
    extending.type_callable(operation)(lambda _: typer)
    for pair in operands:
        extending.lower_builtin(operation, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
