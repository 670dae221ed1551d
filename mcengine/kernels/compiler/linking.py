"""A kernel is optimised and turned into machine code once, as a whole, with the routines that it calls.

Left to itself, numba gives each routine a Python wrapper, optimises it and makes its machine code, and then does the
last two again in every caller up the chain. Here a routine is a *part*: plain LLVM code that waits for its kernel.

A kernel's copies of its routines are private to it. Were they weak, as numba leaves them, a process could call another
kernel's copy, in which other multiplies and adds are fused, and the bits would depend on what it had loaded before.

All this rests on classes that numba keeps private. Where those have changed, a kernel is compiled without the savings
of `shortcuts.py`, or failing that in numba's own way, which is slower still, and last bits may then differ.
"""

import contextlib
import functools
import gc
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from enum import IntEnum
from typing import Any

import numba
from llvmlite.binding import Linkage

_OURS, _WRAPPERS = "_ZN8mcengine", "_ZN7cpython"
_MOST_UNSWEPT = 2_000_000
"""Objects that compiling may leave to the next full collection. They take up to about 100 MB."""


class _Way(IntEnum):
    """Each rests on more of numba's private classes than the one before."""

    PLAIN = 0
    IN_PARTS = 1
    SHORTENED = 2


_way: ContextVar[_Way] = ContextVar("way", default=_Way.PLAIN)
_unswept = 0
_log = logging.getLogger("mcengine")


def dispatcher(function: Callable[..., Any], options: dict[str, Any], *, as_part: bool, cache: bool) -> Any:
    """Like `numba.njit`. With `as_part`, kernels that call it take it in as a part."""
    with contextlib.suppress(Exception):
        whole, routine = _dispatcher_classes()
        made = (routine if as_part else whole).of(function, options)
        if cache:
            made.enable_caching()
        return made
    return numba.njit(cache=cache, **options)(function)


@contextlib.contextmanager
def _compiling(way: _Way) -> Iterator[None]:
    """The collector rests meanwhile: it would spend a tenth of the time on the compiler's live objects."""
    token, collecting = _way.set(way), gc.isenabled()
    if collecting:
        gc.disable()
    try:
        yield
    finally:
        _way.reset(token)
        if collecting:
            _put_off_sweeping()
            gc.enable()


def _put_off_sweeping() -> None:
    """Move what a compilation made to the oldest generation, so that a short run never pays to sweep it."""
    global _unswept
    made = gc.get_count()[0]
    if _unswept + made < _MOST_UNSWEPT and not gc.get_freeze_count():
        _unswept += made
        gc.freeze()
        gc.unfreeze()


@functools.cache
def _dispatcher_classes() -> tuple[Any, Any]:
    from numba.core.registry import CPUDispatcher

    whole_compiler, part_compiler = _compiler_classes()
    base: Any = CPUDispatcher

    class Whole(base):
        """What Python calls."""

        @classmethod
        def of(cls, function: Callable[..., Any], options: dict[str, Any]) -> Any:
            return cls(function, targetoptions=options | {"nopython": True}, pipeline_class=whole_compiler)

        def compile(self, signature: Any) -> Any:
            for way in (_Way.SHORTENED, _Way.IN_PARTS):
                try:
                    with _compiling(way):
                        return super().compile(signature)
                except Exception:
                    _log.debug("%s is compiled in a slower way.", self.py_func.__name__, exc_info=True)
            with _compiling(_Way.PLAIN):
                return super().compile(signature)

    class Routine(Whole):
        @property
        def _numba_type_(self) -> Any:
            return self.part._numba_type_ if _way.get() else super()._numba_type_

        @functools.cached_property
        def part(self) -> Any:
            return Part(self.py_func, targetoptions=self.targetoptions, pipeline_class=part_compiler)

    class Part(base):
        """It has no machine code, so Python never sees it."""

        def add_overload(self, compiled: Any) -> None:
            self.targetctx.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
            self.overloads[tuple(compiled.signature.args)] = compiled

        def get_call_template(self, arguments: Any, keywords: Any) -> Any:
            """numba would compile anew for each constant argument, which LLVM folds anyway where it inlines."""
            if self.targetoptions.get("forceinline") and not keywords:
                with contextlib.suppress(numba.TypingError):
                    return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)
            return super().get_call_template(arguments, keywords)

    return Whole, Routine


def _compiler_classes() -> tuple[type, type]:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    library: Any = JITCodeLibrary
    compiler: Any = Compiler

    class Library(library):
        def _optimize_functions(self, module: Any) -> None:
            """numba also builds a pipeline for each function that is only declared."""
            if _way.get() < _Way.SHORTENED:
                return super()._optimize_functions(module)
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:
                    passes, builder = self._codegen._function_pass_manager()
                    passes.run(function, builder)
            return None

    class WholeLibrary(Library):
        def add_ir_module(self, module: Any) -> None:
            """The wrapper that unpacks Python's arguments is long, and spends its time in the functions it calls."""
            for function in module.functions:
                if _way.get() is _Way.SHORTENED and function.name.startswith(_WRAPPERS):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            super()._optimize_final_module()
            for function in self._final_module.functions:
                if function.linkage == Linkage.linkonce_odr and function.name.startswith(_OURS):
                    function.linkage = Linkage.internal

    class PartLibrary(Library):
        is_separate = False

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if self.is_separate and function.blocks and function.name.startswith(_OURS):
                    function.attributes.add("noinline")
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            """Left to the kernel."""

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

    class ShortCompiler(compiler):
        def define_pipelines(self) -> Any:
            pipelines = super().define_pipelines()
            if _way.get() is _Way.SHORTENED:
                from mcengine.kernels.compiler.shortcuts import shorten  # a warm cache needs none of it

                shorten(pipelines[0], self.state)
            return pipelines

    class WholeCompiler(ShortCompiler):
        def compile_extra(self, function: Any) -> Any:
            with contextlib.suppress(AttributeError, TypeError):
                made = WholeLibrary(self.state.targetctx.codegen(), function.__qualname__)
                made.enable_object_caching()
                if self.state.library is None and hasattr(made, "_final_module"):
                    self.state.library = made
            return super().compile_extra(function)

    class PartCompiler(ShortCompiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.is_separate = getattr(function, "is_separate", False)
            return super().compile_extra(function)._replace(entry_point=object())  # only a key to find it by

        def define_pipelines(self) -> Any:
            """Flags that are set this late do not reach numba's own library, which would be compiled again for them."""
            self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
            return super().define_pipelines()

    return WholeCompiler, PartCompiler
