"""Where a study's blocks run."""

import contextlib
import logging
import numbers
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcengine.engine.runtime.limits import MOST_LOCAL
from mcengine.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from mcengine.engine.plan import Study
    from mcengine.engine.tasks import Executor

_PLACES = ("threads", "workers", "scheduler", "cluster", "client")
_CODE_KEYS = ("models.", "estimators.")
"""Among a study's inputs, these are users' own code."""

_log = logging.getLogger("mcengine")


@dataclass(frozen=True)
class Placement:
    """At most one place is given. With none, blocks run on Dask's default client, or a thread for each core."""

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | os.PathLike[str] | None = None
    client: "Client | None" = None
    dashboard: bool = False

    def __post_init__(self) -> None:
        given = [self._spelt(name) for name in _PLACES if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
        for name, count in {"threads": self.threads, "workers": self.workers}.items():
            whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
            if count is not None and not (whole and 1 <= count <= MOST_LOCAL):
                raise InputError(f"{name} = {count!r}: it must be a whole number from 1 to {MOST_LOCAL}.")
        if self.client is not None:
            _check_client(self.client)

    def _spelt(self, name: str) -> str:
        return name

    def executor(self, study: "Study | None" = None) -> contextlib.AbstractContextManager["Executor"]:
        """A profile is checked now. Nothing starts until the context is entered."""
        if self.cluster is not None:
            from mcengine.engine.runtime.profiles import Scheduler, read_profile

            profile = read_profile(self.cluster)
            if isinstance(profile, Scheduler):
                self._note_no_dashboard()
            python_code = study is not None and any(key.startswith(_CODE_KEYS) for key in study.input_checksums)
            return profile.executor(python_code, self.dashboard)
        if self.workers is not None:
            from mcengine.engine.runtime.clusters import local_workers
            from mcengine.engine.runtime.scaling import Size

            return local_workers(Size(int(self.workers), int(self.workers)), dashboard=self.dashboard)
        self._note_no_dashboard()
        if self.scheduler is not None:
            from mcengine.engine.runtime.scheduler import scheduler_workers

            return scheduler_workers(self.scheduler)
        return self._in_this_process()

    def _in_this_process(self) -> contextlib.AbstractContextManager["Executor"]:
        from mcengine.engine.runtime.default_client import active_client, client_or_threads
        from mcengine.engine.runtime.threads import ThreadExecutor

        client = self.client or (active_client() if self.threads is None else None)
        if client is None:
            return contextlib.nullcontext(ThreadExecutor(self.threads))
        from mcengine.engine.runtime.distributed import ClusterExecutor
        from mcengine.engine.runtime.open_files import raise_limit

        raise_limit()  # its scheduler may be in this process
        return client_or_threads(client) if self.client is None else ClusterExecutor(client).checked()

    def _note_no_dashboard(self) -> None:
        if self.dashboard:
            _log.warning(
                f"{self._spelt('dashboard')} is not used: it is for a cluster that the run starts, as with "
                f"{self._spelt('workers')}. A running scheduler serves its own."
            )


def _check_client(client: "Client") -> None:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client = {client!r} is not a distributed.Client. Pass Client(address) or Client(cluster).")
    if client.status != "running":
        raise InputError(f"The client is {client.status}, not running. Connect a new one.")
    if client.asynchronous:
        raise InputError("The client is asynchronous, and a run would block its event loop. Pass an ordinary one.")
