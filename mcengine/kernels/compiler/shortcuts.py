"""Work that numba's front end can be spared on the plain loops that kernels are made of. None changes the arithmetic.

This rests on classes that numba keeps private. If it raises, `linking.py` compiles the kernel without it.
"""

import contextlib
import functools
import inspect
import operator
from collections.abc import Iterator
from typing import Any

from numba import TypingError, types
from numba.core import ir, typed_passes, untyped_passes
from numba.core.compiler_machinery import LoweringPass, register_pass
from numba.core.extending import _Intrinsic, models, register_model
from numba.core.targetconfig import ConfigStack

from mcengine.kernels.compiler.stand_ins import STAND_INS

_Function: Any = types.Function
_Pass: Any = LoweringPass


def shorten(pipeline: Any, state: Any) -> None:
    """Edit a pipeline of numba's, and the state that it is about to run on."""
    state.typingctx = _Typing(state.typingctx)
    state.targetctx = state.targetctx.subtarget(typing_context=state.typingctx)
    idle = {untyped_passes.WithLifting, typed_passes.NopythonRewrites, typed_passes.AnnotateTypes}
    if not any(map(inspect.iscode, state.func_id.code.co_consts)):
        idle.add(untyped_passes.InlineClosureLikes)
    pipeline.passes = [
        (_CountOnlyIfOwning if step is typed_passes.IRLegalization else step, title)
        for step, title in pipeline.passes
        if step not in idle
    ]
    pipeline.finalize()


class _Typing:
    """numba's typing context during one compilation, but its functions remember their signatures."""

    def __init__(self, context: Any) -> None:
        self.plain = context
        self._builtins: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def resolve_value_type(self, value: Any) -> Any:
        if not inspect.isbuiltin(value):
            return _remembering(self.plain.resolve_value_type(value))
        if value not in self._builtins:  # not for longer, as a later import may extend an operator
            self._builtins[value] = _remembering(self.plain.resolve_value_type(value))
        return self._builtins[value]

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        return _remembering(self.plain.resolve_getattr(owner, name))

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        kind = self.resolve_value_type(function) if inspect.isbuiltin(function) else function
        if isinstance(kind, _Remembering):
            with contextlib.suppress(TypingError):  # numba has more ways to try, and explains a failure
                return kind.get_call_type(self.plain, arguments, keywords)
        return self.plain.resolve_function_type(function, arguments, keywords)

    def resolve_setitem(self, *kinds: Any) -> Any:
        return self.resolve_function_type(operator.setitem, kinds, {})


class _Remembering(_Function):
    """A function that looks for each signature once. numba tries its templates at every call, in every round."""

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._found: dict[Any, Any] = {}

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        key = tuple(arguments), tuple(dict(keywords).items()), ConfigStack().top().forceinline
        if key not in self._found:
            self._found[key] = self._find(getattr(context, "plain", context), arguments, keywords)
        signature, implementation = self._found[key]
        self._impl_keys[signature.args] = implementation
        return signature

    def _find(self, context: Any, arguments: Any, keywords: Any) -> Any:
        stand_in = None if keywords else STAND_INS.get(self.typing_key)
        if stand_in and (found := stand_in(context, *map(types.unliteral, arguments))):
            return found
        signature = super().get_call_type(context, arguments, keywords)
        return signature, self.get_impl_key(signature)


register_model(_Remembering)(models.OpaqueModel)
_twin = functools.cache(_Remembering)


def _remembering(kind: Any) -> Any:
    return _twin(kind.templates) if type(kind) is _Function else kind


@register_pass(mutates_CFG=True, analysis_only=False)
class _CountOnlyIfOwning(_Pass):
    """A function that only borrows its caller's arrays needs no reference counts, and no ends to its variables."""

    _name = "mcengine_count_only_if_owning"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        owning = set(_owning_steps(state))
        if not owning:
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
            vars(state.targetctx).pop("nrt", None)
            return True
        if owning & {"binop", "unary"}:  # arithmetic on whole arrays, which numba fuses into one loop
            typed_passes.NopythonRewrites().run_pass(state)
        return bool(typed_passes.IRLegalization().run_pass(state))


def _owning_steps(state: Any) -> Iterator[str]:
    """Those that could make, keep or hand back a counted value. All others view the arguments or constants."""

    @functools.cache
    def is_counted(kind: Any) -> bool:
        return bool(state.targetctx.data_model_manager[kind].contains_nrt_meminfo())

    def type_of(variable: Any) -> Any:
        return state.typemap[variable.name]

    def is_view(value: Any) -> bool:
        match value.op:
            case "build_tuple" | "cast" | "iternext" | "pair_first":
                return True
            case "getitem" if is_counted(type_of(value.index)):
                return False
            case "static_getitem" if value.index_var and is_counted(type_of(value.index_var)):
                return False
            case "exhaust_iter" | "getiter" | "getitem" | "static_getitem":
                return isinstance(type_of(value.value), types.Array | types.BaseTuple)
            case "getattr":
                return isinstance(type_of(value.value), types.BaseTuple)
            case "call":  # an intrinsic that allocated would raise
                called = type_of(value.func)
                is_intrinsic = isinstance(getattr(called, "typing_key", None), _Intrinsic)
                return is_intrinsic or isinstance(called, types.NamedTupleClass)
        return False

    if state.func_ir.is_generator or is_counted(state.return_type):
        yield "return"
    for block in state.func_ir.blocks.values():
        for step in block.body:
            if isinstance(step, ir.SetItem | ir.StaticSetItem | ir.SetAttr) and is_counted(type_of(step.value)):
                yield "store"
            is_expression = isinstance(step, ir.Assign) and isinstance(step.value, ir.Expr)
            if is_expression and is_counted(type_of(step.target)) and not is_view(step.value):
                yield step.value.op
