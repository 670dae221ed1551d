"""Test hosts on this machine: mounts and networks of their own. Tests skip where those cannot be made."""

import contextlib
import os
import shutil
import subprocess

import pytest


def _works(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def own_mounts(setup):
    """A command that runs another after `setup`, in a mount namespace that ends with it."""
    if not _works("unshare", "--mount", "mount", "-t", "tmpfs", "none", "/tmp"):
        pytest.skip("this needs root and mount namespaces")
    return "unshare", "--mount", "sh", "-c", f'{setup} && exec "$@"', "sh"


class Network:
    """Hosts in namespaces, joined by a bridge in the first. They have no route to anywhere else."""

    def __init__(self, count):
        self._names = [f"mcengine-{os.getpid()}-{host}" for host in range(count)]
        self.addresses = [f"10.99.0.{host + 1}" for host in range(count)]

    def within(self, host):
        return "ip", "netns", "exec", self._names[host]

    def _ip(self, host, arguments):
        subprocess.run(["ip", "-n", self._names[host], *arguments.split()], check=True)

    def listening(self, host):
        table = subprocess.run([*self.within(host), "ss", "-Hltn"], check=True, capture_output=True, text=True).stdout
        return {line.split()[3].rpartition(":")[0] for line in table.splitlines()}

    def set_link(self, host, state):
        self._ip(0, f"link set port{host} {state}")

    @contextlib.contextmanager
    def made(self):
        with contextlib.ExitStack() as stack:
            for host, name in enumerate(self._names):
                if not _works("ip", "netns", "add", name):
                    pytest.skip("this needs root, iproute2 and network namespaces")
                stack.callback(subprocess.run, ["ip", "netns", "delete", name])
                if host:
                    self._ip(0, f"link add port{host} type veth peer name eth0 netns {name}")
                    self._ip(0, f"link set port{host} master eth0 up")
                else:
                    self._ip(0, "link add eth0 address 02:00:00:00:00:01 type bridge")
                for arguments in (
                    f"address add {self.addresses[host]}/24 dev eth0",
                    "link set eth0 up",
                    "link set lo up",
                ):
                    self._ip(host, arguments)
            yield self
