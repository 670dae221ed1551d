"""TLS, schedulers that are not there, and links that break."""

import contextlib
import socket
import ssl
import time

import pytest
from distributed import Security

from mcengine.engine.runtime.network import warn_if_exposed
from mcengine.engine.runtime.scheduler import scheduler_workers
from mcengine.errors import InputError
from tests.engine.faults.hosts import Network, own_mounts
from tests.engine.faults.processes import blocks_stored, joined, until
from tests.engine.toy import files_of


def certificate(folder, name):
    """A self-signed certificate, as a profile's table and as Dask's options."""
    pytest.importorskip("cryptography")
    made, cert, key = Security.temporary(), folder / f"{name}.pem", folder / f"{name}.key"
    cert.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    return cert, key, ("--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key)


def profile(folder, address, ca_file, cert, key):
    tls = f'ca_file = "{ca_file.name}"\ncert = "{cert.name}"\nkey = "{key.name}"'
    (folder / f"{cert.stem}.toml").write_text(f'kind = "scheduler"\naddress = "{address}"\n[tls]\n{tls}')
    return folder / f"{cert.stem}.toml"


def test_tls_lets_in_only_a_client_with_the_right_certificate(processes, undisturbed, tmp_path):
    scenario, expected = undisturbed()
    cert, key, options = certificate(tmp_path, "ours")
    scheduler = processes.scheduler(*options)
    processes.worker(scheduler, *options)
    port = int(scheduler.address.rpartition(":")[2])
    trusting = ssl.create_default_context(cafile=cert)
    with (
        pytest.raises((ssl.SSLError, ConnectionError)),
        trusting.wrap_socket(
            socket.create_connection(("127.0.0.1", port), 60), server_hostname="dask-internal"
        ) as bare,
    ):
        if not bare.recv(1):  # a scheduler greets those whom it lets in
            raise ConnectionResetError
    with pytest.raises(InputError, match="has no certificate"), scheduler_workers(scheduler.address):
        pass
    stranger = profile(tmp_path, scheduler.address, cert, *certificate(tmp_path, "theirs")[:2])
    refused = [
        processes.mcengine("run", scenario, "--out", store, *where)
        for store, *where in (("y.zarr", "--cluster", stranger), ("z.zarr", "--scheduler", f"tcp://127.0.0.1:{port}"))
    ]
    ours = profile(tmp_path, scheduler.file.name, cert, cert, key)
    processes.mcengine("run", scenario, "--out", "x.zarr", "--cluster", ours).ends()
    for run in refused:
        run.ends(2, "turned this client away")
    assert files_of(tmp_path / "x.zarr") == expected
    assert not (tmp_path / "y.zarr").exists() and not (tmp_path / "z.zarr").exists()


@pytest.mark.parametrize(
    ("address", "host", "warned"),
    [
        ("tcp://head.example:8786", "head.example", True),
        ("tcp://192.0.2.1:8786", "192.0.2.1", True),
        ("tcp://127.example:8786", "127.example", True),
        ("tls://head.example:8786", "head.example", False),
        ("tcp://127.0.0.2:8786", "127.0.0.2", False),
        ("tcp://[::1]:8786", "::1", False),
        ("tcp://localhost:8786", "localhost", False),
    ],
)
def test_plain_tcp_to_another_host_earns_a_warning(address, host, warned, caplog):
    warn_if_exposed(address, host)
    assert ("plain TCP" in caplog.text) == warned


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (None, "cannot be read: No such file"),
        (b"", "not a scheduler file"),
        (b"\xff\x00", "not a scheduler file"),
        (b"[1]", "not a scheduler file"),
        (b'{"address": 5}', "not a scheduler file"),
        (b'{"address": "127.0.0.1"}', "must be like tcp://host:8786"),
        (b'{"address": "http://127.0.0.1:99999"}', "must be like tcp://host:8786"),
        (b'{"address": "tcp://127.0.0.1:PORT"}', "No scheduler answers.*refused"),
    ],
)
def test_a_bad_scheduler_file_is_bad_input(tmp_path, monkeypatch, content, named):
    monkeypatch.setattr("mcengine.engine.runtime.scheduler._STARTING_SECONDS", 0)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if content is not None:
            (tmp_path / "s.json").write_bytes(content.replace(b"PORT", b"%d" % deaf.getsockname()[1]))
        with pytest.raises(InputError, match=named), scheduler_workers(str(tmp_path / "s.json")):
            pass


@contextlib.contextmanager
def cut(network, host):
    network.set_link(host, "down")
    yield
    network.set_link(host, "up")


@pytest.mark.slow
def test_three_hosts_with_links_cut_and_restored(processes, undisturbed, tmp_path):
    """The client and scheduler are on one host, and a worker that cannot see the store on each of the others."""
    scenario, _ = undisturbed()
    command = ("run", scenario, "--set", "paths=8e6", "--out")
    (tmp_path / "disk").mkdir()
    store, quick = tmp_path / "disk/x.zarr", {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s"}
    with Network(3).made() as network:

        def start_worker(host):
            within = (*network.within(host), *own_mounts(f"mount -t tmpfs none {store.parent}"))
            return joined(processes.worker(scheduler, host=network.addresses[host], within=within, **quick))

        scheduler = processes.scheduler(host=network.addresses[0], within=network.within(0), **quick)
        workers = {host: start_worker(host) for host in (1, 2)}
        run = processes.mcengine(*command, store, "--scheduler", scheduler.file, within=network.within(0))
        run.await_blocks(store, 4)
        with cut(network, 1), cut(network, 2):  # briefly: the connections outlive it
            time.sleep(1.5)
            stalled = blocks_stored(store)
            time.sleep(2)
            assert blocks_stored(store) == stalled
        run.await_blocks(store, stalled + 4)
        with cut(network, 1), cut(network, 2):  # until the scheduler has given both workers up
            until(lambda: "has had no workers" in run.err or not run.running, "the workers to be given up")
        assert run.running
        for host, worker in workers.items():
            worker.kill()
            start_worker(host)
        run.ends(0, "uses plain TCP")
    processes.mcengine(*command, "y.zarr").ends()
    assert files_of(store) == files_of(tmp_path / "y.zarr")
