"""Who can reach a cluster. Whoever reaches a scheduler's port can run code on all its workers."""

import contextlib
import ipaddress
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Security

from mcengine.errors import InputError

LOOPBACK = "127.0.0.1"
LOOPBACK_HTTP = f"{LOOPBACK}:0"

_log = logging.getLogger("mcengine")


@dataclass(frozen=True)
class Certificates:
    ca_file: str
    cert: str
    key: str


Tls = bool | Certificates
"""True stands for certificates made for one run."""


def security_for(tls: Tls) -> Security | None:
    if tls is False:
        return None
    if tls is True:
        try:
            return Security.temporary()
        except ImportError:
            raise InputError(
                "tls = true needs cryptography, from mcengine's cluster extra. Run `pip install cryptography`."
            ) from None
    own = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return usable(Security(require_encryption=True, tls_ca_file=tls.ca_file, **own))


@contextlib.contextmanager
def in_files(tls: Tls, folder: str) -> Iterator[Tls]:
    """Other hosts read one run's certificates from a shared folder, where only this user can, while the run lasts."""
    if tls is not True:
        yield tls
        return
    made: Any = security_for(True)
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=folder) as private:
        cert, key = Path(private, "cert.pem"), Path(private, "key.pem")
        cert.write_text(made.tls_worker_cert, encoding="ascii")
        key.write_text(made.tls_worker_key, encoding="ascii")
        yield Certificates(str(cert), str(cert), str(key))


def usable(security: Security) -> Security:
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"The TLS files cannot be used: {error}. Give a CA file, a certificate and its key, in PEM."
        ) from None
    return security


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def warn_if_exposed(address: str, host: str) -> None:
    if not address.startswith(("tls://", "wss://")) and not is_loopback(host):
        _log.warning(
            f"The scheduler at {address} uses plain TCP: anyone on the network can read the data and run code as you. "
            "Use TLS unless the network is yours alone."
        )
