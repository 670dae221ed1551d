"""Workers on this machine, and what every cluster that we start or reach has in common."""

import contextlib
import importlib.machinery
import importlib.util
import logging
import math
import os
import signal
import socket
import sys
from collections.abc import Iterator
from functools import partial, wraps
from multiprocessing import resource_tracker
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Nanny
from distributed.deploy import SpecCluster

from mcengine.engine.runtime.dispatch.failing_workers import Roster
from mcengine.engine.runtime.distributed import ClusterExecutor, Demand
from mcengine.engine.runtime.health import Patience, forwarded_messages, on_loop
from mcengine.engine.runtime.network import LOOPBACK, LOOPBACK_HTTP, Tls, security_for
from mcengine.engine.runtime.open_files import FILES_PER_LOCAL_WORKER, within_limit
from mcengine.engine.runtime.scaling import Lost, Size, kept_sized
from mcengine.engine.runtime.worker import LocalWorker
from mcengine.errors import InputError

LOCAL_WAIT_SECONDS = 120.0
CLOSING_SECONDS = 60
SILENT = logging.CRITICAL + 1
WORKER_SETTINGS = {
    # Both would wake up many times a second, and take the interpreter's lock from the block being computed.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # A worker's memory is code and blocks in hand, which no pause frees. The batch system holds the job to its total.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")},
}
_UNWATCHED_SETTINGS = {
    # With no dashboard to feed, these would be most of what an idle scheduler and its nannies do.
    **{f"distributed.admin.{clock}": "10s" for clock in ("system-monitor.interval", "tick.interval", "tick.cycle")},
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.client.scheduler-info-interval": "1h",
}
_HEARTBEAT_SECONDS = 15.0
_DASHBOARD_PORT = 8787
_JOINING_SECONDS = 30.0

_log = logging.getLogger("mcengine")


def cluster_settings(dashboard: bool) -> dict[str, Any]:
    """Dask's settings for a scheduler that a run starts in its own process."""
    return WORKER_SETTINGS | ({} if dashboard else _UNWATCHED_SETTINGS)


def quieten(cluster: Any, dashboard: bool = False) -> None:
    """Set the clocks that Dask has no setting for. A dead worker is noticed by its connection, not by these."""
    scheduler = cluster.scheduler
    for name, callback in getattr(scheduler, "periodic_callbacks", {}).items():
        if name in ("idle-timeout", "no-workers-timeout"):  # four times a second, even where none is set
            cluster.loop.add_callback(callback.stop)
        elif name == "worker-ttl":  # once in each time limit, so a frozen worker would get up to twice that
            cluster.loop.add_callback(_hasten, callback)
    if dashboard or not (answer := getattr(scheduler, "handlers", {}).get("heartbeat_worker")):
        return
    least = min(_HEARTBEAT_SECONDS, (getattr(scheduler, "worker_ttl", None) or math.inf) / 10)

    @wraps(answer)
    def answer_heartbeat(**message: Any) -> Any:
        """The answer tells the worker when to send its next, which would be in half a second."""
        reply = answer(**message)
        if isinstance(reply, dict) and "heartbeat-interval" in reply:
            reply["heartbeat-interval"] = max(reply["heartbeat-interval"], least)
        return reply

    scheduler.handlers["heartbeat_worker"] = answer_heartbeat


def _hasten(callback: Any) -> None:
    callback.stop()
    callback.callback_time = min(callback.callback_time, 1000 * _HEARTBEAT_SECONDS)
    callback.start()


def dashboard_options(shown: bool) -> dict[str, Any]:
    """For a scheduler. Without an address it would serve HTTP on every interface, even with no dashboard."""
    if shown and importlib.util.find_spec("bokeh") is None:
        raise InputError("The dashboard needs bokeh, from mcengine's dashboard extra. Run `pip install bokeh`.")
    if shown:
        with contextlib.suppress(OSError), socket.create_server((LOOPBACK, _DASHBOARD_PORT)):
            return {"dashboard": True, "dashboard_address": f"{LOOPBACK}:{_DASHBOARD_PORT}"}
    return {"dashboard": shown, "dashboard_address": LOOPBACK_HTTP}


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for faults that the run either survives or explains itself."""
    names = ("distributed", "distributed.client", "dask_jobqueue", "tornado", "tornado.application", "asyncio")
    loggers = [logging.getLogger(name) for name in names]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate


@contextlib.contextmanager
def closing(resource: Client | SpecCluster, seconds: float) -> Iterator[Any]:
    """Trouble in closing must not hide a result, or the fault that ended the run."""
    try:
        yield resource
    finally:
        with contextlib.suppress(Exception):
            resource.close(timeout=seconds)


@contextlib.contextmanager
def own_cluster(
    cluster: SpecCluster, size: Size, patience: Patience, dashboard: bool, lost: Lost | None = None
) -> Iterator[ClusterExecutor]:
    """Work starts at once; workers join as they come."""
    demand = Demand()
    quieten(cluster, dashboard)
    if dashboard:
        port = cluster.scheduler_info["services"]["dashboard"]
        level = logging.INFO if port == _DASHBOARD_PORT else logging.WARNING  # a script shows only warnings
        _log.log(level, f"The dashboard is at http://{LOOPBACK}:{port}/status while the run lasts.")
    with (
        closing(Client(cluster, set_as_default=False), 5) as client,
        forwarded_messages(client),
        kept_sized(cluster, size, demand, lost),
    ):
        roster = Roster(partial(_retire, client), _JOINING_SECONDS, size.maximum * size.workers_each)
        yield ClusterExecutor(client, patience, demand, roster, size.minimum * size.cores_each)


def _retire(client: Client, worker: str) -> None:
    """A local worker is then replaced, as is a job once all its workers have gone."""

    async def retire() -> None:
        await client.retire_workers([worker])

    on_loop(client, retire())


@contextlib.contextmanager
def local_workers(
    size: Size, tls: Tls = False, wait: float = LOCAL_WAIT_SECONDS, dashboard: bool = False
) -> Iterator[ClusterExecutor]:
    """One-thread worker processes on loopback. They end with this process, however it ends."""
    patience = Patience(wait, "Check that this machine has memory to spare, or use threads.")
    set_by_nannies = ["PYTHONHASHSEED", *dask.config.get("distributed.nanny.pre-spawn-environ")]
    size, http = within_limit(size, FILES_PER_LOCAL_WORKER, "workers"), dashboard_options(dashboard)
    _start_resource_tracker()
    settings = cluster_settings(dashboard)
    with quiet_dask(), dask.config.set(settings), _script_not_rerun(), _variables_restored(*set_by_nannies):
        with deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                worker_class=_PromptNanny,
                host=LOOPBACK,
                security=security_for(tls),
                dashboard_address=http["dashboard_address"],
                scheduler_kwargs=http,
                memory_limit=0,
                silence_logs=SILENT,
                scheduler_sync_interval=60,
            )
        with closing(cluster, CLOSING_SECONDS), own_cluster(cluster, size, patience, dashboard) as executor:
            yield executor


class _PromptNanny(Nanny):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["worker_class"] = LocalWorker
        super().__init__(*arguments, **options)

    async def kill(self, timeout: float = 5, reason: str = "nanny-kill") -> None:
        """Without waiting for a block in hand: its writes are atomic, and the run is over."""
        try:
            if self.process is not None and self.process.is_alive():
                await self.process.process.kill()  # type: ignore[union-attr]
                await self.process.stopped.wait()
        except AttributeError:  # these are not Dask's public names
            await super().kill(timeout=timeout, reason=reason)


@contextlib.contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Threads started here, and the processes that they start, leave Ctrl-C to this one, which ends them in order."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _script_not_rerun() -> Iterator[None]:
    """A spawned process imports the main script, unless that goes by the name ``__main__``. So it needs no guard."""
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextlib.contextmanager
def _variables_restored(*names: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _start_resource_tracker() -> None:
    """Started later, it would unblock Ctrl-C. It tidies up after a killed run, and need not say so."""
    if os.name == "posix":
        with _variables_restored("PYTHONWARNINGS"):
            os.environ["PYTHONWARNINGS"] = "ignore"
            resource_tracker.ensure_running()
