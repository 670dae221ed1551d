"""The one place for numba's options.

There is no ``reassoc`` and no full ``fastmath``: the first makes a sum depend on the vector width, and the second
breaks ``isnan``. There is no ``parallel``: Dask owns the cores.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mcengine.kernels.cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    attach_cache(dispatcher)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small function that LLVM always inlines, so that a loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
