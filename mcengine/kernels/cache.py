"""A disk cache for compiled kernels that cannot go stale.

numba stamps a cached function with its own file alone, so it misses a change in a callee. Here a kernel's folder is
named by a hash of its module and of every module of this package that it imports, directly or not. numba's own
index adds the CPU and the signature. Any fault in the cache costs a compilation and nothing more.

The cache is built on classes that numba keeps private. Where those have changed, numba's public cache takes its place
in the same folder. That one is slower to start, has no locks, and is not shared between two copies of the package.
"""

import contextlib
import hashlib
import logging
import os
import re
import shutil
import socket
import sys
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs

_PACKAGE = Path(__file__).parents[1]
_COMPILER = _PACKAGE / "kernels" / "compiler"
_IMPORT = re.compile(r"^(?:from|import) mcengine\.?([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_COMPILER_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DISABLE_INTEL_SVML")
_COMPILING_SECONDS = 600.0
_SAVING_SECONDS = 20.0

_locks: ContextVar[contextlib.ExitStack] = ContextVar("locks")
"""Those to release when the present compilation ends, however it ends."""
_compiling: set[tuple[str, str]] = set()
_log = logging.getLogger("mcengine")


def with_cache(function: Any, jit: Any) -> Any:
    """`jit(function)`, cached if it can be. Functions from outside this package are not."""
    if function.__module__.startswith("mcengine."):
        for cached in (_with_own_cache, _with_numbas_cache):
            with contextlib.suppress(Exception):
                dispatcher, folder = cached(function, jit), _folder_of(function)
                if Path(dispatcher.stats.cache_path).is_relative_to(folder):  # anywhere else, it could go stale
                    return dispatcher
    return jit(function)


def cache_root() -> str:
    """The folder of all cached kernels."""
    return os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mcengine")


def _folder_of(function: Any) -> str:
    return os.path.join(cache_root(), f"{function.__module__}-{source_digest(Path(function.__code__.co_filename))}")


@cache
def _imported_files(file: Path) -> frozenset[Path]:
    found: set[Path] = set()
    source = file.read_text(encoding="utf-8")
    if file.is_relative_to(_COMPILER):  # it defers imports that shape the machine code
        source = "\n".join(map(str.lstrip, source.splitlines()))
    for module, names in _IMPORT.findall(source):
        stem = _PACKAGE.joinpath(*module.split("."))
        candidates = [stem.with_suffix(".py"), stem / "__init__.py"]
        candidates += [stem / f"{name}.py" for name in re.findall(r"\w+", names)]
        found.update(candidate for candidate in candidates if candidate.is_file())
    return frozenset(found)


@cache
def source_digest(file: Path) -> str:
    """A hash of a module, of the modules that it imports at top level, and of the compiler."""
    files, waiting = {file}, [file]
    while waiting:
        new = _imported_files(waiting.pop()) - files
        files |= new
        waiting += new
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {sys.version}".encode())
    digest.update(repr([getattr(numba.config, name, None) for name in _COMPILER_SETTINGS]).encode())
    for source in sorted(files):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _with_own_cache(function: Any, jit: Any) -> Any:
    dispatcher = jit(function)
    dispatcher._cache, compile_for = _cache_class()(function), dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with contextlib.ExitStack() as locks:
            locks.callback(_locks.reset, _locks.set(locks))
            return compile_for(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def _with_numbas_cache(function: Any, jit: Any) -> Any:
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, _folder_of(function)
    try:
        dispatcher = jit(function, cache=True)
    finally:
        config.CACHE_DIR = before
    compile_for = dispatcher.compile

    def compile_despite_faults(signature: Any) -> Any:
        try:
            return compile_for(signature)
        except numba.NumbaError:
            raise
        except Exception:  # a damaged file; or a failed save, after which the compiled code is at hand
            shutil.rmtree(dispatcher.stats.cache_path, ignore_errors=True)
            return compile_for(signature)

    dispatcher.compile = compile_despite_faults
    return dispatcher


class _Locator:
    """Tells numba where a function's files go."""

    def __init__(self, function: Any, file: str) -> None:
        self._py_file = file
        self._line = function.__code__.co_firstlineno
        self._folder = _folder_of(function)

    def ensure_cache_path(self) -> None:
        os.makedirs(self._folder, exist_ok=True)

    def get_cache_path(self) -> str:
        return self._folder

    def get_source_stamp(self) -> str:
        return os.path.basename(self._folder)

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)


@cache
def _cache_class() -> type:
    from numba.core import caching

    class Files(caching.CompileResultCacheImpl):
        _locator_classes = [_Locator]  # noqa: RUF012

    class KernelCache(caching.FunctionCache):
        _impl_class = Files

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self.kernel_name = function.__name__

        def load_overload(self, *arguments: Any, **options: Any) -> Any:
            loaded = self._loaded(*arguments, **options)
            if loaded is None:
                _announce_compiling()
                _await_turn(self.cache_path, self.kernel_name)
                loaded = self._loaded(*arguments, **options)
            return loaded

        def _loaded(self, *arguments: Any, **options: Any) -> Any:
            try:
                return super().load_overload(*arguments, **options)
            except Exception:
                with contextlib.suppress(Exception):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any, **options: Any) -> None:
            """Two unlocked savers can give one data file to two signatures."""
            with contextlib.suppress(Exception), _locked(self.cache_path, "saving", _SAVING_SECONDS):
                super().save_overload(*arguments, **options)

    return KernelCache


def _await_turn(folder: str, kernel: str) -> None:
    """One process on a host compiles a kernel, which takes much memory, and the others then load it.

    One that has waited keeps no lock. If nothing could be saved, all would otherwise compile one after another.
    """
    if (folder, kernel) in _compiling:  # it calls itself with other types
        return
    with contextlib.suppress(Exception), contextlib.ExitStack() as turn:
        locks = _locks.get()
        if not turn.enter_context(_locked(folder, f"{kernel}-{socket.gethostname()}", _COMPILING_SECONDS)):
            locks.enter_context(turn.pop_all())
            _compiling.add((folder, kernel))
            locks.callback(_compiling.discard, (folder, kernel))


def _locked(folder: str, name: str, seconds: float) -> contextlib.AbstractContextManager[bool]:
    from mcengine.kernels.locks import locked  # filelock is slow to import, and a warm cache needs no lock

    return locked(os.path.join(folder, f"{name}.lock"), seconds)


@cache
def _announce_compiling() -> None:
    _log.info("Compiling kernels for this machine; later runs reuse them.")
