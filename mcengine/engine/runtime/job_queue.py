"""Workers in SLURM or PBS jobs, through dask-jobqueue. The scheduler runs in this process."""

import contextlib
import logging
import os
import shlex
import shutil
import signal
import socket
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from distributed.core import Status
from distributed.utils import get_ip_interface

from mcengine.engine.runtime.clusters import (
    CLOSING_SECONDS,
    SILENT,
    WORKER_SETTINGS,
    closing,
    deaf_to_ctrl_c,
    own_cluster,
    quiet_dask,
)
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.runtime.health import Patience
from mcengine.engine.runtime.network import (
    LOOPBACK,
    LOOPBACK_HTTP,
    Tls,
    in_files,
    is_loopback,
    security_for,
    warn_if_exposed,
)
from mcengine.engine.runtime.scaling import Size
from mcengine.errors import InputError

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


@contextlib.contextmanager
def batch_workers(system: BatchSystem) -> Iterator[ClusterExecutor]:
    host = _scheduler_host(system)
    cluster_class = _cluster_class(system.kind)
    advice = f"The jobs may still be queued. If they have started, see their logs in {system.log_directory}."
    if is_loopback(host):
        advice += " Jobs on other hosts cannot join until the profile gives an interface or a host."
    submissions = _Submissions()
    with quiet_dask(), contextlib.ExitStack() as stack:
        try:
            os.makedirs(system.log_directory, exist_ok=True)
            options = _options(system, host, stack.enter_context(in_files(system.tls, system.log_directory)))
            with deaf_to_ctrl_c():
                cluster = cluster_class(job_cls=submissions.watched(cluster_class.job_cls), **options)
                stack.enter_context(closing(cluster, CLOSING_SECONDS))
        except (OSError, RuntimeError) as error:
            raise InputError(f"The scheduler cannot start: {error}. Check port and log_directory.") from None
        warn_if_exposed(cluster.scheduler_address, host)
        cluster.sync(submissions.first, cluster)
        _log.info("Submitting %s jobs; their logs go to %s.", system.kind.upper(), system.log_directory)
        yield stack.enter_context(own_cluster(cluster, system.size, Patience(system.wait, advice)))


def _cluster_class(kind: str) -> Any:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(f'kind = "{kind}" needs dask-jobqueue. Install mcengine with its cluster extra.') from None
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
        "cores": system.size.workers_each,
        "processes": system.size.workers_each,
        "job_name": "mcengine",
        "python": python,
        "job_script_prologue": [*exports, *system.prologue],
        "worker_extra_args": arguments,
        "interface": "" if is_loopback(host) else system.interface or "",
        "log_directory": system.log_directory,
        "security": security_for(tls),
        "scheduler_options": {
            "host": host,
            "port": system.port,
            "dashboard_address": LOOPBACK_HTTP,
            "dashboard": False,
        },
        "silence_logs": SILENT,
        **system.request,
    }


class _Submissions:
    """dask-jobqueue only logs a refused job, and then counts it as queued for ever."""

    def __init__(self) -> None:
        self._refusals: list[str] = []
        self._accepted = 0

    def watched(self, job_class: Any) -> type:
        submissions = self

        class Job(job_class):
            refused = False
            """The scaler replaces such a job after a while."""

            async def start(self) -> None:
                try:
                    await super().start()
                except (RuntimeError, ValueError, OSError) as error:
                    self.refused, self.status = True, Status.running
                    submissions._refused(str(error).rpartition("stderr:")[2].strip() or str(error))
                else:
                    submissions._accepted += 1

        return Job

    async def first(self, cluster: Any) -> None:
        """One job goes ahead, so that a wrong queue or account stops the run at once."""
        cluster.scale(jobs=1)
        await cluster
        if not self._accepted:
            raise InputError(f"The batch system refused the job: {self._refusals[0]}\nCheck the profile.")

    def _refused(self, reason: str) -> None:
        if self._accepted and reason not in self._refusals:
            _log.warning(f"The batch system refused a job, which will be submitted again: {reason}")
        if reason not in self._refusals:
            self._refusals.append(reason)
