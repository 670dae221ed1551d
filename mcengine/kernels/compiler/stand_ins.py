"""Instructions written in place for a few functions that numba would compile from Python or spell out at length.

Each takes the typing context and the arguments' types. It gives a signature and the function that writes the
instructions, or None to leave the call to numba.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, config
from numba.extending import lower_builtin
from numba.np.arrayobj import populate_array

_config: Any = config
_NUMBERS = (types.Integer, types.Float)
_ALIGNMENT = 32
"""numba's own, in bytes."""


def _writer(write: Callable[..., Any]) -> Callable[..., Any]:
    """It is its own key in numba's registry."""
    lower_builtin(write, types.VarArg(types.Any))(write)
    return write


def _members(kind: Any) -> tuple[Any, ...]:
    members: Any = kind if isinstance(kind, types.BaseTuple) else [kind]
    return tuple(map(types.unliteral, members))


def _extreme(beats: Any) -> Callable[..., Any]:
    """As in Python, a later value must beat the earlier ones, which decides what becomes of NaN."""

    @_writer
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, best = signature.args[0], values[0]
        for other, value in zip(signature.args[1:], values[1:], strict=True):
            common = context.typing_context.unify_types(kind, other)
            best, value = context.cast(builder, best, kind, common), context.cast(builder, value, other, common)
            is_better = context.get_function(beats, types.boolean(common, common))(builder, (value, best))
            kind, best = common, builder.select(is_better, value, best)
        return context.cast(builder, best, kind, signature.return_type)

    def typed(typing: Any, *kinds: Any) -> Any:
        if len(kinds) > 1 and all(isinstance(kind, _NUMBERS) for kind in kinds):
            return typing.unify_types(*kinds)(*kinds), write
        return None

    return typed


@_writer
def _write_cast(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], signature.return_type)


def _whole_number(typing: Any, *kinds: Any) -> Any:
    if len(kinds) == 1 and isinstance(kinds[0], _NUMBERS):
        return (kinds[0] if isinstance(kinds[0], types.Integer) else types.intp)(*kinds), _write_cast
    return None


def _allocated(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
    kind, intp = signature.return_type, context.get_value_type(types.intp)
    lengths = [shape] if signature.args[0] == types.intp else cgutils.unpack_tuple(builder, shape)
    element = context.get_data_type(kind.dtype)
    strides, is_wrong = [intp(context.get_abi_sizeof(element))], cgutils.false_bit
    for length in reversed(lengths):
        product = builder.smul_with_overflow(strides[0], length)
        strides.insert(0, builder.extract_value(product, 0))
        is_wrong = builder.or_(is_wrong, builder.extract_value(product, 1))
        is_wrong = builder.or_(is_wrong, builder.icmp_signed("<", length, intp(0)))
    with builder.if_then(is_wrong, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("An array's shape is negative or too large.",))
    owner = context.nrt.meminfo_alloc_aligned(builder, strides[0], _ALIGNMENT)
    data = builder.bitcast(context.nrt.meminfo_data(builder, owner), element.as_pointer())
    array = context.make_array(kind)(context, builder)
    return populate_array(array, data=data, shape=lengths, strides=strides[1:], itemsize=strides[-1], meminfo=owner)


def _new_array(constant: int | None = None, *, takes_value: bool = False) -> Callable[..., Any]:
    """Filled with the constant, or with the second argument, or not at all."""

    @_writer
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, kind = _allocated(context, builder, signature, values[0]), signature.return_type.dtype
        if takes_value or constant is not None:
            value = values[1] if takes_value else context.get_constant(kind, constant)
            with cgutils.for_range(builder, array.nitems) as loop:
                context.pack_value(builder, kind, value, builder.gep(array.data, [loop.index]))
        return array._getvalue()

    def typed(typing: Any, shape: Any, *rest: Any) -> Any:
        lengths = _members(shape)
        if set(lengths) != {types.intp} or len(rest) > 1:
            return None
        if takes_value:
            kind = rest[0] if rest else None
        else:
            kind = getattr(rest[0], "instance_type", None) if rest else types.float64
        if not isinstance(kind, (*_NUMBERS, types.Boolean)):
            return None
        return types.Array(kind, len(lengths), "C")(shape, *rest), write

    return typed


def _field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return builder.extract_value(array, context.data_model_manager[kind].get_field_position(name))


@_writer
def _write_length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(_field(context, builder, signature.args[0], values[0], "shape"), 0)


def _length(typing: Any, kind: Any) -> Any:
    return (types.intp(kind), _write_length) if type(kind) is types.Array and kind.ndim else None


@_writer
def _access_element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Reads it, or writes the third argument to it. A signed index may count from the end."""
    kind, index = signature.args[:2]
    shape = cgutils.unpack_tuple(builder, _field(context, builder, kind, values[0], "shape"))
    given = cgutils.unpack_tuple(builder, values[1]) if isinstance(index, types.BaseTuple) else values[1:2]
    places = []
    for axis, place, length in zip(_members(index), given, shape, strict=True):
        place = context.cast(builder, place, axis, types.intp if axis.signed else types.uintp)
        if axis.signed:
            place = builder.select(builder.icmp_signed("<", place, place.type(0)), builder.add(place, length), place)
        places.append(place)
    data = _field(context, builder, kind, values[0], "data")
    pointer = cgutils.get_item_pointer2(context, builder, data, shape, None, "C", places)
    if len(values) == 2:
        return context.unpack_value(builder, kind.dtype, pointer)
    context.pack_value(builder, kind.dtype, values[2], pointer)
    return context.get_dummy_value()


def _is_element(array: Any, index: Any) -> bool:
    is_plain = type(array) is types.Array and array.layout == "C" and array.aligned and not _config.BOUNDSCHECK
    is_whole = [isinstance(axis, types.Integer) for axis in _members(index)]
    return is_plain and isinstance(array.dtype, _NUMBERS) and is_whole == [True] * array.ndim


def _read_element(typing: Any, array: Any, index: Any) -> Any:
    return (array.dtype(array, index), _access_element) if _is_element(array, index) else None


def _set_element(typing: Any, array: Any, index: Any, value: Any) -> Any:
    if _is_element(array, index) and array.mutable and isinstance(value, _NUMBERS):
        return types.none(array, index, array.dtype), _access_element
    return None


STAND_INS: dict[Any, Callable[..., Any]] = {
    min: _extreme(operator.lt),
    max: _extreme(operator.gt),
    int: _whole_number,
    len: _length,
    operator.getitem: _read_element,
    operator.setitem: _set_element,
    np.empty: _new_array(),
    np.zeros: _new_array(0),
    np.ones: _new_array(1),
    np.full: _new_array(takes_value=True),
}
