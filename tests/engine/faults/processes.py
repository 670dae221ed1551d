"""Real mcengine and Dask processes, each ended by its id when the test is over."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import mcengine
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.status import status_of
from mcengine.errors import InputError

PATIENCE = 150
"""Seconds. It only ends a test that hangs, so it allows for a crowded machine that is compiling kernels."""
PACKAGE = Path(mcengine.__file__).parent
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def blocks_stored(store):
    try:
        return sum(done for done, _ in status_of(open_storage(store)).stages.values())
    except InputError:
        return 0


def listening(processes):
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {one.laddr for one in process.net_connections() if one.status == psutil.CONN_LISTEN}
    return found


class Started:
    def __init__(self, command, log, **options):
        self._out, self._err = log.with_suffix(".out"), log.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.popen = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True, **options
            )
        self._family = {psutil.Process(self.popen.pid)}

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    @property
    def running(self):
        return self.popen.poll() is None

    def family(self):
        """The process, and all its descendants seen so far, that still live."""
        for member in list(filter(alive, self._family)):
            with contextlib.suppress(psutil.NoSuchProcess):
                self._family.update(member.children(recursive=True))
        return list(filter(alive, self._family))

    def local_workers(self):
        found = []
        for member in self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                found += [member] if "--multiprocessing-fork" in member.cmdline() else []
        return sorted(found, key=lambda member: member.pid)

    def await_blocks(self, store, count):
        until(lambda: blocks_stored(store) >= count or not self.running, f"{count} blocks")

    def press_ctrl_c(self):
        """As a terminal does: to the whole process group."""
        self.family()
        os.killpg(self.popen.pid, signal.SIGINT)

    def ends(self, status=0, saying=""):
        """Wait for an exit without a traceback, and for every descendant to go too."""
        self.family()
        found = self.popen.wait(PATIENCE)
        assert found == status and "Traceback" not in self.err, f"exit status {found}:\n{self.err}"
        assert saying in self.err, self.err
        until(lambda: not self.family(), "orphans to end")
        return self

    def kill(self):
        for member in self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        self.popen.wait()


class Processes:
    def __init__(self, folder):
        if os.name != "posix":
            pytest.skip("this needs POSIX signals and process groups")
        self.folder = folder
        self._started = []
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # in a background job; children would inherit it
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(self, *command, within=(), cwd=None, **variables):
        """`within` is a command that runs another, say in a namespace."""
        paths = {"PYTHONPATH": str(PACKAGE.parent), "DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        paths["PYTHONDONTWRITEBYTECODE"] = ""  # or else each of some dozens of processes compiles the package anew
        started = Started(
            [*map(str, within), *map(str, command)],
            self.folder / f"process-{len(self._started)}",
            cwd=cwd or self.folder,
            env=os.environ | paths | {name: str(value) for name, value in variables.items()},
        )
        self._started.append(started)
        return started

    def python(self, *arguments, **options):
        return self.start(sys.executable, *arguments, **options)

    def mcengine(self, *arguments, **options):
        return self.python("-m", "mcengine", *arguments, **options)

    def scheduler(self, *arguments, host="127.0.0.1", program=("-m", "distributed.cli.dask_scheduler"), **options):
        """The result has the scheduler's `file` and `address`."""
        file = self.folder / f"scheduler-{len(self._started)}.json"
        where = ("--host", host, "--port", 0, "--scheduler-file", file)
        started = self.python(*program, *where, *NO_DASHBOARD, *arguments, **options)
        until(lambda: not started.running or (file.exists() and file.read_text().endswith("}")), "the scheduler")
        assert started.running, started.err
        started.file, started.address = file, json.loads(file.read_text())["address"]
        return started

    def worker(self, scheduler, *arguments, host="127.0.0.1", program=("-m", "distributed.cli.dask_worker"), **options):
        own = ("--host", host, "--nthreads", 1, "--no-nanny")
        return self.python(*program, scheduler.address, *own, *NO_DASHBOARD, *arguments, **options)

    def close(self):
        for started in self._started:
            started.kill()


def joined(worker):
    until(lambda: "Registered to" in worker.err or not worker.running, "the worker to join")
    assert worker.running, worker.err
    return worker
