"""Where a study's blocks run."""

import contextlib
import numbers
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcengine.engine.runtime.limits import MOST_LOCAL
from mcengine.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from mcengine.engine.tasks import Executor


@dataclass(frozen=True)
class Placement:
    """At most one field is set. With none, blocks run on a thread for each core."""

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | os.PathLike[str] | None = None
    client: "Client | None" = None

    def __post_init__(self) -> None:
        given = [self._spelt(name) for name, value in vars(self).items() if value is not None]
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

    def executor(self) -> contextlib.AbstractContextManager["Executor"]:
        """A profile is checked now. Nothing starts until the context is entered."""
        if self.client is not None:
            from mcengine.engine.runtime.distributed import ClusterExecutor

            return ClusterExecutor(self.client).checked()
        if self.cluster is not None:
            from mcengine.engine.runtime.profiles import read_profile

            return read_profile(self.cluster).executor()
        if self.scheduler is not None:
            from mcengine.engine.runtime.scheduler import scheduler_workers

            return scheduler_workers(self.scheduler)
        if self.workers is not None:
            from mcengine.engine.runtime.clusters import local_workers
            from mcengine.engine.runtime.scaling import Size

            return local_workers(Size(int(self.workers), int(self.workers)))
        from mcengine.engine.runtime.threads import ThreadExecutor

        return contextlib.nullcontext(ThreadExecutor(self.threads))


def _check_client(client: "Client") -> None:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client = {client!r} is not a distributed.Client. Pass Client(address) or Client(cluster).")
    if client.status != "running":
        raise InputError(f"The client is {client.status}, not running. Connect a new one.")
    if client.asynchronous:
        raise InputError("The client is asynchronous, and a run would block its event loop. Pass an ordinary one.")
