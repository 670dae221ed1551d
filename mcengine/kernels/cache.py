"""A disk cache for compiled kernels that cannot go stale.

numba stamps a cached function with its own file alone, so it misses a change in a callee. Here a kernel's folder is
named by a hash of its module and of every module of this package that it imports, directly or not. numba's own
index adds the CPU and the signature. Any fault in the cache costs a compilation and nothing more.
"""

import contextlib
import hashlib
import logging
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^(?:from|import) mcengine\.?([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_log = logging.getLogger("mcengine")


def attach_cache(dispatcher: Any) -> None:
    """Give a numba dispatcher the cache. Functions from outside this package get none."""
    if dispatcher.py_func.__module__.startswith("mcengine."):
        with contextlib.suppress(OSError, RuntimeError):
            dispatcher._cache = _KernelCache(dispatcher.py_func)


@cache
def _imported_files(file: Path) -> frozenset[Path]:
    found: set[Path] = set()
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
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
    for source in sorted(files):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, file: str) -> None:
        self._py_file = file
        self._line = function.__code__.co_firstlineno
        self._digest = source_digest(Path(file))
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mcengine")
        self._folder = os.path.join(root, f"{function.__module__}-{self._digest}")

    def get_cache_path(self) -> str:
        return self._folder

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)


class _KernelCacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _KernelCache(caching.FunctionCache):
    _impl_class = _KernelCacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            _announce_compiling()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception), _locked(self.cache_path):
            super().save_overload(sig, data)


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Two unlocked savers can give one data file to two signatures."""
    os.makedirs(folder, exist_ok=True)
    with open(os.path.join(folder, "lock"), "w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@cache
def _announce_compiling() -> None:
    _log.info("Compiling kernels for this machine; later runs reuse them.")
