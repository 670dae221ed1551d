"""The one place for numba's options.

There is no ``reassoc`` and no full ``fastmath``: the first makes a sum depend on the vector width, and the second
breaks ``isnan``. There is no ``parallel``: Dask owns the cores.
"""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba

from mcengine.kernels.cache import with_cache
from mcengine.kernels.compiler.linking import dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

_config: Any = numba.config
_log = logging.getLogger("mcengine")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return cast(Function, with_cache(function, _jit))


def routine(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return cast(Function, _jit(function, as_part=True))


def separate(function: Function) -> Function:
    """Compile a routine that LLVM never inlines, as its loops would run slower among those of its caller."""
    vars(function)["is_separate"] = True
    return routine(function)


def inline(function: Function) -> Function:
    """Compile a small function that LLVM always inlines, so that a loop around it can vectorise."""
    return cast(Function, _jit(function, as_part=True, forceinline=True))


def _jit(function: Callable[..., Any], as_part: bool = False, cache: bool = False, **options: Any) -> Any:
    """Kernels are compiled even under NUMBA_DISABLE_JIT, as they use instructions that mean nothing in Python."""
    if not (_switch.users or _config.DISABLE_JIT):
        return dispatcher(function, _OPTIONS | options, as_part=as_part, cache=cache)
    _note_still_compiled()
    with _switch.jit_enabled():
        compiled = dispatcher(function, _OPTIONS | options, as_part=as_part, cache=cache)
    compiled.compile = _switch.jit_enabled()(compiled.compile)  # numba's own library is compiled on the way
    return compiled


class _Switch:
    def __init__(self) -> None:
        self.users = 0
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def jit_enabled(self) -> Iterator[None]:
        """Until the last thread that needs it is done."""
        with self._lock:
            self.users += 1
            _config.DISABLE_JIT = 0
        try:
            yield
        finally:
            with self._lock:
                _config.DISABLE_JIT = int(self.users == 1)
                self.users -= 1


_switch = _Switch()


@functools.cache
def _note_still_compiled() -> None:
    _log.warning("NUMBA_DISABLE_JIT holds for your own functions. mcengine's kernels are still compiled.")
