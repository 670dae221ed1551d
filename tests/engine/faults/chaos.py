"""Run a study to its end through a list of faults, each struck at a seeded moment."""

import collections
import contextlib
import re
import shutil
import signal
import time

import psutil
import xarray as xr
from typer.testing import CliRunner

from mcengine.cli import app
from mcengine.engine.reductions import Reducer, done_blocks
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.manifest import read_manifest
from mcengine.engine.store.stages import StoredStage
from tests.engine.faults.processes import blocks_stored, until
from tests.engine.toy import files_of

PLACES = {
    "kill a worker": ("workers", "scheduler"),
    "kill all workers": ("workers", "scheduler"),
    "kill the scheduler": ("scheduler",),
    "kill the client": ("threads", "workers", "scheduler"),
    "press Ctrl-C": ("threads", "workers", "scheduler"),
    "damage a file": (),
}
"""Where a run must be for each fault to befall it. Files are damaged between runs."""


class Chaos:
    def __init__(self, processes, scenario, expected, random):
        self.struck = collections.Counter()
        self.stores_compared = 0
        self._processes, self._scenario, self._expected, self._random = processes, scenario, expected, random
        self._store = processes.folder / "x.zarr"
        self._run = self._place = self._scheduler = None
        self._workers, self._sound = [], {}

    def strike(self, fault, place=None):
        """A run that ends before the fault can strike is compared, and the study begins anew."""
        if fault == "damage a file":
            return self._damage()
        while True:
            if self._run and self._place not in PLACES[fault]:
                self.strike("kill the client")
            if self._run is None:
                self._start(place or self._random.choice(PLACES[fault]))
            self._run.await_blocks(self._store, blocks_stored(self._store) + self._random.randint(1, 3))
            time.sleep(self._random.uniform(0, 0.05))
            if not self._run.running or self._complete():
                self.finish()
            elif self._befall(fault):
                self.struck[fault] += 1
                return None

    def finish(self):
        if self._run is None:
            arguments = ["run", str(self._scenario), "--out", str(self._store), "--threads", "2"]
            resumed = CliRunner().invoke(app, arguments, catch_exceptions=False)  # a new process would take seconds
            assert resumed.exit_code == 0, resumed.output
            self._stopped(resumed.stderr)
        else:
            self._stopped(self._run.ends(0).err)
        assert files_of(self._store) == self._expected
        self.stores_compared += 1
        shutil.rmtree(self._store)
        self._sound = {}

    def _complete(self):
        return read_manifest(open_storage(self._store)).complete

    def _start(self, place):
        if place == "scheduler" and self._scheduler is None:
            self._scheduler = self._processes.scheduler()
            self._workers = [self._processes.worker(self._scheduler) for _ in range(2)]
        where = self._scheduler.file if place == "scheduler" else 2
        self._place = place
        self._run = self._processes.mcengine("run", self._scenario, "--out", self._store, f"--{place}", where)
        # Until it has the claim, new blocks may be those of an earlier run's workers.
        until(lambda: " blocks" in self._run.err or not self._run.running, "the run to begin")

    def _befall(self, fault):
        run = self._run
        if "worker" in fault:
            return self._kill_workers(everyone=fault == "kill all workers")
        run.family()
        if fault == "kill the scheduler":
            for started in (self._scheduler, *self._workers):
                started.kill()
            self._scheduler, status, saying = None, 1, "The connection to the scheduler"
        elif fault == "kill the client":
            run.popen.kill()
            status, saying = -signal.SIGKILL, ""
        else:
            run.press_ctrl_c()
            status, saying = 130, "Interrupted. Finished blocks are kept"
        until(lambda: not run.running, "the run to stop")
        if self._complete():  # the fault came too late to count
            run.kill()
            self._run = None
            self.finish()
            return False
        run.ends(status, saying)
        assert not xr.open_zarr(self._store).data_vars
        self._stopped(run.err)
        return True

    def _kill_workers(self, everyone):
        victims = self._run.local_workers() if self._place == "workers" else self._workers
        victims = victims if everyone or not victims else [self._random.choice(victims)]
        for victim in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()
        if self._place == "scheduler":  # under --workers, nannies replace them
            self._workers = [one if one.running else self._processes.worker(self._scheduler) for one in self._workers]
        return bool(victims)

    def _stopped(self, messages):
        """The run must have taken up every block that was sound when it began."""
        for stage, count in self._sound.items():
            if first_line := re.search(rf"^{stage}: ([\d,]+) of", messages, re.MULTILINE):
                assert int(first_line[1].replace(",", "")) >= count, messages
        self._run = None
        self._count_sound()

    def _count_sound(self):
        storage = open_storage(self._store)
        stages = [StoredStage(storage, name, layout) for name, layout in read_manifest(storage).layouts.items()]
        self._sound = {one.stage.name: done_blocks(storage, one, Reducer()).sum() for one in stages}

    def _damage(self):
        if self._run is not None or not self._store.exists():
            self.strike("kill the client", "threads")
        files = sorted(file for file in self._store.glob("[!.]*/**/*") if file.is_file())
        file = self._random.choice(files)
        data = bytearray(file.read_bytes() or b"0")
        if self._random.random() < 0.5:
            del data[self._random.randrange(len(data)) :]
        else:
            data[self._random.randrange(len(data))] ^= 1 << self._random.randrange(8)
        file.write_bytes(data)
        self._count_sound()
        self.struck["damage a file"] += 1
