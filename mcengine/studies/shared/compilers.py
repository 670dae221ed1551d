"""Processes that compile kernels into the cache. Threads cannot do it, as numba compiles under one lock."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from mcengine.errors import RunError


class JobReport(NamedTuple):
    title: str
    kernels: int
    """How many it compiled."""
    seconds: float
    error: str


def is_kernel(dispatcher: Any) -> bool:
    """Whether this function of numba's is one of ours that the cache keeps."""
    return dispatcher.py_func.__module__.startswith("mcengine.") and dispatcher.stats.cache_path is not None


def check_cache(folder: str) -> None:
    """Raises `OSError` if what is compiled could not be kept there."""
    os.makedirs(folder, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


class Compilers(contextlib.ExitStack):
    """They share out the jobs of `rehearsals.jobs.jobs_for(**request)`, and end when this is closed."""

    def __init__(self, count: int, request: Mapping[str, Any], *, quiet: bool = False) -> None:
        super().__init__()
        with contextlib.ExitStack() as started:
            claims = started.enter_context(tempfile.TemporaryDirectory(prefix="mcengine-", ignore_cleanup_errors=True))
            command = [sys.executable, "-P", "-m", "mcengine.rehearsals", claims, json.dumps(request)]
            options: dict[str, Any] = {
                "env": os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                "stdin": subprocess.PIPE,  # they end when it closes, even if this process is killed
                "stdout": subprocess.PIPE,
                "stderr": subprocess.DEVNULL if quiet else None,
                "start_new_session": True,  # Ctrl-C is for this process to handle
                "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
            }
            self._processes = []
            for _ in range(count):
                self._processes.append(started.enter_context(subprocess.Popen(command, **options)))
                started.callback(self._processes[-1].kill)
            self.push(started.pop_all())

    def reports(self) -> Iterator[JobReport]:
        """As the jobs end."""
        lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

        def forward(output: Any) -> None:
            with contextlib.suppress(ValueError):  # closed on an interruption
                for line in output:
                    lines.put(line)
            lines.put(None)

        for process in self._processes:
            threading.Thread(target=forward, args=(process.stdout,), daemon=True).start()
        for _ in self._processes:
            yield from (JobReport(*json.loads(line)) for line in iter(lines.get, None))
        if failed := [status for process in self._processes if (status := process.wait())]:
            raise RunError(
                f"A compiling process ended with status {failed[0]}. Each needs about 500 MB, so try fewer with "
                "--processes. The kernels compiled so far are kept."
            )
