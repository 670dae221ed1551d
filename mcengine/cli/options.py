"""The options that every command which runs a study shares, and where they send the work."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from mcengine.errors import InputError

if TYPE_CHECKING:
    from mcengine.engine.driver import Executor

Out = Annotated[
    str | None,
    typer.Option(metavar="X.zarr", help="The store to write or resume. By default, one here named after the input."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario value: a dotted key and a TOML value."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the mcengine store that is there.")]
AllowCode = Annotated[bool, typer.Option("--allow-code", help="Let the scenario import the code that it names.")]
Threads = Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Threads. By default, one a core.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Local worker processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS_OR_FILE", help="A running Dask scheduler.")]
Cluster = Annotated[str | None, typer.Option(metavar="FILE.toml", help="A cluster profile to start.")]


@dataclass(frozen=True)
class Placement:
    """Where blocks run. At most one field is set."""

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        given = [f"--{name}" for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")

    @contextlib.contextmanager
    def executor(self) -> Iterator["Executor"]:
        if self.workers is None and self.scheduler is None and self.cluster is None:
            from mcengine.engine.threads import ThreadExecutor

            yield ThreadExecutor(self.threads)
            return
        from mcengine.engine import clusters
        from mcengine.engine.distributed import ClusterExecutor

        opening = (
            clusters.local_client(self.workers) if self.workers else clusters.scheduler_client(self.scheduler or "")
        )
        with opening as client:
            yield ClusterExecutor(client)
