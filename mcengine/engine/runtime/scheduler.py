"""Reaching a scheduler that someone else started."""

import contextlib
import json
import os
import re
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import PureWindowsPath
from typing import TypeVar

from distributed import Client, Security

from mcengine.engine.runtime.clusters import closing, quiet_dask
from mcengine.engine.runtime.distributed import ClusterExecutor
from mcengine.engine.runtime.health import Patience
from mcengine.engine.runtime.network import Certificates, security_for, usable, warn_if_exposed
from mcengine.errors import InputError

SCHEDULER_WAIT_SECONDS = 600.0
_STARTING_SECONDS = 3.0
_CONNECT_SECONDS = 8
_MOST_FILE_BYTES = 16 * 2**20
_ADDRESS = re.compile(r"(?:(tcp|tls)://)?(?:\[([0-9A-Fa-f:.]+)\]|(\w[\w.-]*)):([0-9]{1,5})/?")

T = TypeVar("T")


@contextlib.contextmanager
def scheduler_workers(
    scheduler: str, certificates: Certificates | None = None, wait: float = SCHEDULER_WAIT_SECONDS
) -> Iterator[ClusterExecutor]:
    """`scheduler` is an address, or the file that a scheduler wrote. Without certificates, Dask's settings apply."""
    security = security_for(certificates or False) or usable(Security())
    address, host, port = _parsed(_address_of(scheduler), security)
    warn_if_exposed(address, host)
    with quiet_dask(), closing(_connected(address, host, port, security), 2) as client:
        patience = Patience(wait, f"Start some with `dask worker {address}`.")
        with ClusterExecutor(client, patience).checked() as executor:
            yield executor


def _while_starting(attempt: Callable[[], T], *passing: type[Exception]) -> T:
    """A script may start the scheduler just before the run."""
    deadline = time.monotonic() + _STARTING_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(*passing):
            return attempt()
        time.sleep(0.2)
    return attempt()


def _address_of(scheduler: str) -> str:
    path = os.path.expanduser(scheduler)
    if ":" in scheduler and not PureWindowsPath(scheduler).is_absolute() and not os.path.exists(path):
        return scheduler

    def read() -> bytes:
        with open(path, "rb") as file:
            return file.read(_MOST_FILE_BYTES)

    try:
        return json.loads(_while_starting(read, FileNotFoundError))["address"].strip()
    except OSError as error:
        raise InputError(
            f"The scheduler file {scheduler} cannot be read: {error.strerror}. "
            "Give the file that `dask scheduler --scheduler-file` wrote, or an address like tcp://host:8786."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{scheduler} is not a scheduler file: JSON with an address. "
            "Give the file that `dask scheduler --scheduler-file` wrote."
        ) from None


def _parsed(address: str, security: Security) -> tuple[str, str, int]:
    found = _ADDRESS.fullmatch(address.strip())
    if not found or not 0 < int(found[4]) < 2**16:
        shown = re.sub(r"[^/]*@", "", address)
        raise InputError(f"The scheduler address {shown!r} must be like tcp://host:8786 or tls://host:8786.")
    files = security.get_tls_config_for_role("client")
    certified = bool(files["ca_file"] and files["cert"])
    scheme = found[1] or ("tls" if certified else "tcp")
    if scheme == "tls" and not certified:
        raise InputError(
            f"The scheduler at {address} uses TLS, and this client has no certificate. Give ca_file, cert and key in "
            'the [tls] table of a --cluster profile with kind = "scheduler", or set distributed.comm.tls in Dask.'
        )
    if scheme == "tcp" and security.require_encryption:
        raise InputError(f"The scheduler address {address} is plain TCP, but TLS is required. Use tls://.")
    return f"{scheme}://{found[3] or f'[{found[2]}]'}:{found[4]}", found[3] or found[2], int(found[4])


def _connected(address: str, host: str, port: int, security: Security) -> Client:
    try:
        # Dask would keep trying a closed port for its whole timeout.
        _while_starting(lambda: socket.create_connection((host, port), 2).close(), ConnectionError, TimeoutError)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"No scheduler answers at {address}: {getattr(error, 'strerror', None) or error}. "
            "Check the address, and that the scheduler is running."
        ) from None
    try:
        return Client(address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        secure = address.startswith("tls")
        doubt = (
            "that its CA signed this client's certificate" if secure else "whether it wants tls:// and a certificate"
        )
        raise InputError(
            f"The scheduler at {address} turned this client away, or is no Dask scheduler ({type(error).__name__}). "
            f"Check the port, and {doubt}."
        ) from None
