"""What decides a result's bits besides its scenario: the code, the libraries and the kind of CPU."""

import hashlib
import json
import platform
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

from mcengine._version import __version__

_NUMERICAL = ("numba", "llvmlite", "numpy", "scipy")
_OTHER = ("pandas", "xarray", "zarr", "dask", "distributed")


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
    from llvmlite.binding import get_host_cpu_name

    numerical = {name: library_versions()[name] for name in _NUMERICAL}
    return json.dumps({"cpu": f"{platform.machine()} {get_host_cpu_name()}", "code": code_digest(), **numerical})
