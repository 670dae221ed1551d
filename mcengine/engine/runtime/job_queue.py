"""Workers in SLURM or PBS jobs, through dask-jobqueue. The scheduler runs in this process."""

import contextlib
import logging
import math
import os
import re
import shlex
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.config
from distributed.utils import get_ip_interface

from mcengine.engine.runtime.clusters import (
    CLOSING_SECONDS,
    SILENT,
    WORKER_SETTINGS,
    closing,
    cluster_settings,
    dashboard_options,
    deaf_to_ctrl_c,
    own_cluster,
    quiet_dask,
)
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.runtime.health import Patience
from mcengine.engine.runtime.jobs import JobWatch
from mcengine.engine.runtime.network import (
    LOOPBACK,
    LOOPBACK_HTTP,
    Tls,
    in_files,
    is_loopback,
    security_for,
    warn_if_exposed,
)
from mcengine.engine.runtime.open_files import FILES_PER_WORKER, within_limit
from mcengine.engine.runtime.scaling import Size
from mcengine.errors import InputError

_THREADS_PER_WORKER = 8
"""Kernels release the GIL, but the Python between them does not, so a large job has several workers."""
_OTHER_CLUSTER = re.compile(r"(^|\s)(-M|--cluster)|@")

_log = logging.getLogger("mcengine")


@dataclass(frozen=True)
class BatchSystem:
    kind: str
    size: Size
    log_directory: str
    wait: float
    tls: Tls = True
    interface: str | None = None
    host: str | None = None
    port: int = 0
    python: str | None = None
    prologue: list[str] = field(default_factory=list)
    request: Mapping[str, Any] = field(default_factory=dict)
    """What each job asks for, under dask-jobqueue's names."""
    dashboard: bool = False


def workers_for(cores: int) -> int:
    """How many workers share a job's cores evenly, with about `_THREADS_PER_WORKER` each."""
    shares = [threads for threads in range(1, cores + 1) if cores % threads == 0]
    return cores // min(shares, key=lambda threads: abs(math.log(threads / _THREADS_PER_WORKER)))


@contextlib.contextmanager
def batch_workers(system: BatchSystem) -> Iterator[ClusterExecutor]:
    host = _scheduler_host(system)
    cluster_class = _cluster_class(system.kind)
    advice = f"The jobs may still be queued. If they have started, see their logs in {system.log_directory}."
    if is_loopback(host):
        advice += " Jobs on other hosts cannot join until the profile gives an interface or a host."
    size = within_limit(system.size, FILES_PER_WORKER, "jobs")
    routes = [system.request.get("queue") or "", *system.request.get("job_extra_directives", ())]
    listable = not any(map(_OTHER_CLUSTER.search, routes))
    with quiet_dask(), dask.config.set(cluster_settings(system.dashboard)), contextlib.ExitStack() as stack:
        try:
            os.makedirs(system.log_directory, exist_ok=True)
            options = _options(system, host, stack.enter_context(in_files(system.tls, system.log_directory)))
            marks = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".jobs-", dir=system.log_directory, ignore_cleanup_errors=True)
            )
            watch = JobWatch(system.kind, size.maximum, marks, system.log_directory, listable)
            with deaf_to_ctrl_c():
                cluster = cluster_class(job_cls=watch.watched(cluster_class.job_cls), **options)
                stack.enter_context(closing(cluster, CLOSING_SECONDS))
                stack.callback(setattr, watch, "stopping", True)
        except (OSError, RuntimeError) as error:
            raise InputError(f"The scheduler cannot start: {error}. Check port and log_directory.") from None
        warn_if_exposed(cluster.scheduler_address, host)
        cluster.sync(watch.first, cluster)
        _log.info("Submitting %s jobs; their logs go to %s.", system.kind.upper(), system.log_directory)
        patience = Patience(system.wait, advice, watch.give_up_if_hopeless)
        yield stack.enter_context(own_cluster(cluster, size, patience, system.dashboard, watch.lost))


def _cluster_class(kind: str) -> Any:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(f'kind = "{kind}" needs the cluster extra. Run `pip install dask-jobqueue`.') from None
    if signal.getsignal(signal.SIGINT) is not on_ctrl_c:  # the import makes Ctrl-C exit with status 0
        signal.signal(signal.SIGINT, on_ctrl_c)
    cluster_class = getattr(dask_jobqueue, f"{kind.upper()}Cluster")
    if not shutil.which(command := cluster_class.job_cls.submit_command):
        raise InputError(f'kind = "{kind}" needs the command {command}, which is not on the PATH. Run on a login node.')
    return cluster_class


def _scheduler_host(system: BatchSystem) -> str:
    """Always one address, never every interface."""
    if system.host is None:
        try:
            return get_ip_interface(system.interface) if system.interface else LOOPBACK
        except ValueError as error:
            raise InputError(f"interface = {system.interface!r}: {error}") from None
    try:
        address = socket.gethostbyname(system.host)
        if address == "0.0.0.0":
            raise OSError("it stands for every interface")
        with socket.socket() as probe:
            probe.bind((address, 0))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"host = {system.host!r} must be one address of this machine that jobs reach: {error}."
        ) from None
    return address


def _options(system: BatchSystem, host: str, tls: Tls) -> dict[str, Any]:
    python = shlex.quote(system.python or sys.executable)
    arguments = ["--no-dashboard", "--dashboard-address", LOOPBACK_HTTP]
    if is_loopback(host):
        arguments += ["--host", LOOPBACK]
    elif not system.interface:  # or else a worker would listen on every interface
        facing = f"from distributed.utils import get_ip; print(get_ip({host!r}))"
        arguments += ["--host", f'"$({python} -c {shlex.quote(facing)})"']
    exports = [
        f"export DASK_{key.upper().replace('.', '__')}={shlex.quote(str(value))}"
        for key, value in WORKER_SETTINGS.items()
    ]
    return {
        "cores": system.size.cores_each,
        "processes": system.size.workers_each,
        "job_name": "mcengine",
        "python": python,
        "job_script_prologue": [*exports, *system.prologue],
        "worker_extra_args": arguments,
        "interface": "" if is_loopback(host) else system.interface or "",
        "log_directory": system.log_directory,
        "security": security_for(tls),
        "scheduler_options": {"host": host, "port": system.port, **dashboard_options(system.dashboard)},
        "silence_logs": SILENT,
        **system.request,
    }
