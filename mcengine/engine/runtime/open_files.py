"""The limit on open files. A scheduler that reaches it can accept no worker and fetch no result, and says nothing."""

import contextlib
import dataclasses
import logging
import math

import psutil

from mcengine.engine.runtime.scaling import Size
from mcengine.errors import InputError

FILES_PER_WORKER = 4
"""Its stream, its heartbeats, its nanny, and the scheduler's own call for its results."""
FILES_PER_LOCAL_WORKER = 24
"""Its nanny is in this process too, with its ports and pipes."""
_SPARE_FILES = 128
_AMPLE_FILES = 65_536

_log = logging.getLogger("mcengine")


def raise_limit(needed: int = 0) -> float:
    """Lift the soft limit as far as is useful and allowed, and return it."""
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    soft, hard = (
        math.inf if one == resource.RLIM_INFINITY else one for one in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    wanted = int(min(max(needed, _AMPLE_FILES), hard))
    while wanted > soft:
        with contextlib.suppress(ValueError, OSError):  # macOS has a ceiling below its hard limit
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
            return wanted
        wanted //= 2
    return soft


def within_limit(size: Size, files_per_worker: int, units: str) -> Size:
    """As much of a cluster as a scheduler in this process can serve."""
    open_now = psutil.Process().num_fds() if psutil.POSIX else 0
    each, others = files_per_worker * size.workers_each, open_now + _SPARE_FILES
    needed = others + size.maximum * each
    limit = raise_limit(needed)
    if needed <= limit:
        return size
    most = int(limit - others) // each
    lack = f"{size.maximum:,} {units} need about {needed:,} open files here, and the hard limit is {limit:,}"
    fix = "Have the limit raised (`ulimit -Hn` shows it), or give each worker of a job more threads with `processes`."
    if most < 1:
        raise InputError(f"{lack}. {fix}")
    _log.warning(f"{lack}, so the run uses at most {most:,}. {fix}")
    return dataclasses.replace(size, minimum=min(size.minimum, most), maximum=most)
