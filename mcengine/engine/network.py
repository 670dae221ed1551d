"""Who can reach a cluster. Whoever reaches a scheduler's port can run code on all its workers."""

import ipaddress
import logging
import ssl
from dataclasses import dataclass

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
            raise InputError("tls = true needs cryptography. Install mcengine with its cluster extra.") from None
    own = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return usable(Security(require_encryption=True, tls_ca_file=tls.ca_file, **own))


def usable(security: Security) -> Security:
    try:
        security.get_connection_args("client")
    except (OSError, ssl.SSLError) as error:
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
