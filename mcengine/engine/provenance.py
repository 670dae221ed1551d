"""What decides a result's bits besides its scenario: the code, the libraries and the kind of CPU."""

import hashlib
import json
import os
import platform
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from mcengine._version import __version__

_NUMERICAL = ("numba", "llvmlite", "numpy", "scipy")
_OTHER = ("pandas", "xarray", "zarr", "dask", "distributed")
_SWITCHES = (
    *("NUMBA_ENABLE_AVX", "NUMBA_OPT", "NUMBA_LOOP_VECTORIZE", "NUMBA_SLP_VECTORIZE", "NUMBA_DISABLE_INTEL_SVML"),
    *("NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES"),
    *("OPENBLAS_CORETYPE", "MKL_CBWR", "MKL_ENABLE_INSTRUCTIONS"),
)
"""Variables that make a library choose other instructions than it would for this CPU."""
_VECTOR_FEATURES = ("sse", "avx", "fma", "neon", "sve")


@cache
def code_digest() -> str:
    """A hash of this package's source. Two checkouts of one version number can differ."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for source in sorted(package.rglob("[!.]*.py")):
        if ".ipynb_checkpoints" in source.parts[len(package.parts) :]:
            continue
        digest.update(source.relative_to(package).as_posix().encode() + source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def has_other_code(kinds: Iterable[Mapping[str, Any]]) -> bool:
    """Whether any of the kinds of machine that a store names ran other code than this."""
    return any(kind.get("code") != code_digest() for kind in kinds)


def code_identity() -> str:
    """What a worker must share with its client. Users' functions travel as bytecode, which binds the Python too."""
    return (
        f"mcengine {__version__} (source {code_digest()}) on Python {sys.version_info.major}.{sys.version_info.minor}"
    )


@cache
def library_versions() -> dict[str, str]:
    own = {"mcengine": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _NUMERICAL + _OTHER}


@cache
def machine_kind() -> str:
    """As JSON, so that a set of them is cheap to keep."""
    numerical = {name: library_versions()[name] for name in _NUMERICAL}
    return json.dumps({"cpu": _cpu(), "features": _features_digest(), "code": code_digest(), **numerical})


def _cpu() -> str:
    """The host, which NumPy and the C library follow whatever numba compiles for, and each switch that is set."""
    import numba
    from llvmlite.binding import get_host_cpu_name

    target = {f"NUMBA_{name}": getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES")}
    switches = [f"{name}={value}" for name, value in target.items() if value is not None]
    switches += [f"{name}={os.environ[name]}" for name in _SWITCHES if os.environ.get(name)]
    switches += [one for one in os.environ.get("GLIBC_TUNABLES", "").split(":") if one.startswith("glibc.cpu.hwcaps")]
    return f"{platform.machine()} {get_host_cpu_name()}" + (f" ({' '.join(switches)})" if switches else "")


def _features_digest() -> str:
    """A virtual machine may hide some of the instructions that its CPU's name implies."""
    from llvmlite.binding import get_host_cpu_features

    try:
        features = get_host_cpu_features()
    except RuntimeError:
        return ""
    present = sorted(name for name, has in features.items() if has and name.startswith(_VECTOR_FEATURES))
    return hashlib.sha256(" ".join(present).encode()).hexdigest()[:8]
