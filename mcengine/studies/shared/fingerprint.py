"""A checksum of a user's function or object that is the same in every process, and changes when its code does.

A pickle will not serve: it holds file paths, line numbers, random class identifiers and the order of sets.
"""

import dis
import hashlib
import inspect
import random
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcengine.models.released import released_name

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic)
_METHODS = (types.FunctionType, staticmethod, classmethod, property)
# Their state differs from one process to the next. Every SciPy distribution holds NumPy's global generator.
_VOLATILE = (np.random.RandomState, np.random.Generator, random.Random)


def fingerprint(code: Any, is_own: Callable[[str], bool]) -> str:
    """SHA-256 of `code` and of all that it refers to. Modules that are not the user's own count by name alone."""
    digest = hashlib.sha256()
    # Holding the objects keeps their ids from being reused.
    seen: dict[int, tuple[int, Any]] = {}
    waiting = [code]
    while waiting:
        value = waiting.pop()
        if isinstance(value, _ATOMS):
            digest.update(f"{type(value).__name__} {value!r};".encode())
        elif id(value) in seen:
            digest.update(f"again {seen[id(value)][0]};".encode())
        else:
            if not isinstance(value, tuple | frozenset):  # equal constants may or may not be one object
                seen[id(value)] = len(seen), value
            parts = list(_parts(value, is_own))
            digest.update(f"{type(value).__name__} of {len(parts)};".encode())
            waiting += parts
    return digest.hexdigest()


def _parts(value: Any, is_own: Callable[[str], bool]) -> Iterator[Any]:
    if isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, type) and not is_own(value.__module__):
        yield released_name(value)
    elif isinstance(value, types.FunctionType) and not is_own(value.__globals__.get("__name__", "__main__")):
        yield value.__qualname__
        # A library's decorator may hold the user's function and its settings, but also a cache.
        yield from (held for held in _closure(value) if isinstance(held, (types.FunctionType, *_ATOMS)))
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), *_closure(value))
        yield from _globals_used(value, is_own)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, type):
        yield from value.__bases__
        yield from (item for item in sorted(vars(value).items()) if _is_behaviour(*item))
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, set | frozenset):
        yield from sorted(fingerprint(item, is_own) for item in value)
    elif isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
        yield from (value.shape, value.dtype.str, content)
    else:
        yield from _state(value)


def _is_behaviour(name: str, value: Any) -> bool:
    """Special attributes that are not methods describe where and how a class was made."""
    return isinstance(value, _METHODS) if name.startswith(("__", "_abc_")) else True


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        if cell != types.CellType():
            yield cell.cell_contents


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _globals_used(function: types.FunctionType, is_own: Callable[[str], bool]) -> Iterator[Any]:
    """The globals that a function loads, and what it may take from those that are the user's own modules."""
    instructions = list(_instructions(function.__code__))
    loaded = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    named = sorted({one.argval for one in instructions if one.opcode in dis.hasname})
    found = [function.__globals__[name] for name in sorted(loaded & function.__globals__.keys())]
    opened = set()
    for value in found:
        yield value
        if isinstance(value, types.ModuleType) and is_own(value.__name__) and value.__name__ not in opened:
            opened.add(value.__name__)
            found += [vars(value)[name] for name in named if name in vars(value)]


def _state(value: Any) -> Iterator[Any]:
    """Of any other object: what it wraps, as a compiled or cached function does, or else what it would pickle."""
    yield type(value)
    if isinstance(value, _VOLATILE):
        return
    for name in ("__wrapped__", "__func__"):
        if inspect.getattr_static(value, name, None) is not None:
            yield from (getattr(value, name), getattr(value, "__self__", None))
            return
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return
    for part in [reduced] if isinstance(reduced, str) else reduced:
        yield list(part) if isinstance(part, Iterator) else part
