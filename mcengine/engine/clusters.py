"""Getting a `distributed` client: start local workers, or reach a scheduler."""

import contextlib
import logging
import os
from collections.abc import Iterator

from distributed import Client, LocalCluster

from mcengine.errors import InputError

_CONNECT_SECONDS = 4


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """One-thread worker processes on loopback."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # None would still serve HTTP on every interface
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextlib.contextmanager
def scheduler_client(scheduler: str) -> Iterator[Client]:
    """`scheduler` is an address, or the JSON file that a scheduler wrote."""
    if not os.path.isfile(scheduler) and ":" not in scheduler:
        raise InputError(f"--scheduler {scheduler} is neither a scheduler file nor an address like tcp://host:8786.")
    where = {"scheduler_file" if os.path.isfile(scheduler) else "address": scheduler}
    try:
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"No scheduler answers at {scheduler} ({error}). Check the address, and that the scheduler is running."
        ) from None
    with client:
        yield client
