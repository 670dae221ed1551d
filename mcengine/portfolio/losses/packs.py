"""Short vectors as values inside kernels. LLVM fits them to the registers of any processor.

Arithmetic and comparisons work lane by lane, and a number beside a pack takes the pack's type. So a loop keeps single
precision, and its sums in registers, where numba alone would widen the first and store the second.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic


class _Pack(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"portfolio_pack({dtype}, {count})")


@extending.register_model(_Pack)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pack) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _as_packs(context: Any, builder: Any, kinds: Any, values: Any, pack: _Pack) -> list[Any]:
    """Numbers are repeated in every lane."""
    empty, found = ir.Constant(context.get_value_type(pack), None), []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, _Pack):
            first = builder.insert_element(empty, context.cast(builder, value, kind, pack.dtype), cgutils.int32_t(0))
            value = builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, pack.count), None))
        found.append(value)
    return found


def _pack_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Pack)), None)


def _define(operation: Any, of_floats: Callable | None, of_integers: Callable | None, compares: bool = False) -> None:
    def result(left: Any, right: Any) -> Any:
        pack = _pack_among(left, right)
        return _Pack(types.boolean, pack.count) if pack is not None and compares else pack

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack = _pack_among(*signature.args)
        emit: Any = of_floats if isinstance(pack.dtype, types.Float) else of_integers
        return emit(builder, *_as_packs(context, builder, signature.args, args, pack))

    extending.type_callable(operation)(lambda _: result)
    for kinds in ((_Pack, _Pack), (_Pack, types.Number), (types.Number, _Pack)):
        extending.lower_builtin(operation, *kinds)(generate)


def _define_comparison(operation: Any, sign: str) -> None:
    """Integers are taken to be unsigned."""
    _define(operation, lambda b, x, y: b.fcmp_ordered(sign, x, y), lambda b, x, y: b.icmp_unsigned(sign, x, y), True)


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_define(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_define(operator.and_, None, ir.IRBuilder.and_)
_define(operator.or_, None, ir.IRBuilder.or_)
_define_comparison(operator.lt, "<")
_define_comparison(operator.gt, ">")


def _instruction(builder: Any, name: str, result: Any, args: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [arg.type for arg in args]), name)


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, pack: _Pack) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), context.get_value_type(pack).as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """A constant number of items of a contiguous array, from a place in its flat form."""
    pack = _Pack(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], pack), align=1)

    return pack(array, types.intp, count), generate


@intrinsic
def picked(typing: Any, table: Any, places: Any) -> Any:
    """The items of one pack at the places that another holds."""
    pack = _Pack(table.dtype, places.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = ir.Constant(context.get_value_type(pack), None)
        is_register = table == pack == _Pack(types.float64, 8) and places.dtype.bitwidth == 64
        if is_register and _has_avx512(context):  # LLVM does not find this one
            return builder.call(_instruction(builder, "llvm.x86.avx512.permvar.df.512", found.type, args), args)
        for lane in map(cgutils.int32_t, range(pack.count)):
            item = builder.extract_element(args[0], builder.extract_element(args[1], lane))
            found = builder.insert_element(found, item, lane)
        return found

    return pack(table, places), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, pack: Any) -> Any:
    """The reverse of `load`. The pack must be of the array's type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], pack), align=1)

    return (types.none(array, types.intp, pack), generate) if array.dtype == pack.dtype else None


@intrinsic
def repeated(typing: Any, number: Any, like: Any) -> Any:
    """A number in every lane of a pack like the other."""
    return like(number, like), lambda context, builder, _, args: _as_packs(context, builder, [number], args[:1], like)[
        0
    ]


@intrinsic
def rotated(typing: Any, pack: Any, turn: Any) -> Any:
    """Each integer's bits, turned to the left by less than its width."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, left = _as_packs(context, builder, signature.args, args, pack)
        name = f"llvm.fshl.v{pack.count}i{pack.dtype.bitwidth}"
        return builder.call(_instruction(builder, name, value.type, [value] * 3), [value, value, left])

    return pack(pack, turn), generate


@intrinsic
def converted(typing: Any, pack: Any, dtype: Any) -> Any:
    """Unsigned integers, or truths, as integers of any width."""
    found = _Pack(dtype.dtype, pack.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = context.get_value_type(found)
        resize = builder.zext if target.element.width > args[0].type.element.width else builder.trunc
        return resize(args[0], target)

    return found(pack, dtype), generate


@intrinsic
def viewed(typing: Any, pack: Any, dtype: Any) -> Any:
    """The same bits as another type of the same width."""
    found = _Pack(dtype.dtype, pack.count)
    return found(pack, dtype), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(found))


@intrinsic
def where(typing: Any, truths: Any, chosen: Any, other: Any) -> Any:
    """One of the two may be a number."""
    pack = _pack_among(chosen, other)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_as_packs(context, builder, signature.args[1:], args[1:], pack))

    return pack(truths, chosen, other), generate


@intrinsic
def as_bits(typing: Any, truths: Any) -> Any:
    """Up to 64 truths as a uint64, the first in the lowest bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.zext(builder.bitcast(args[0], ir.IntType(truths.count)), ir.IntType(64))
        if _has_avx512(context):
            return bits
        # The empty instruction keeps LLVM from carrying the truths across a branch, which it does lane by lane.
        return builder.asm(ir.FunctionType(bits.type, [bits.type]), "", "=r,0", [bits], side_effect=False)

    return types.uint64(truths), generate
