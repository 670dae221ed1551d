"""The worker's side of a cluster run. Tasks reach it by name and carry bytes, so a scheduler needs no mcengine."""

import contextlib
import ctypes
import functools
import logging
import os
import pickle
import signal
import threading
import traceback
from typing import TYPE_CHECKING, Any

from distributed import Worker, get_worker

from mcengine.engine.provenance import code_identity

if TYPE_CHECKING:
    from mcengine.engine.tasks import Job, Outcome

TOPIC = "mcengine"
_DASK_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


_loading = threading.Lock()
"""One thread imports and unpickles a job, and the worker's others share it."""


class LocalWorker(Worker):
    """It leaves Ctrl-C to the client, which ends it. Windows has no signal mask for it to inherit."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        super().__init__(*arguments, **options)


def run(client_code: str, job: bytes, batch: bytes) -> "Outcome":
    _begin(client_code)
    with _loading:
        from mcengine.engine.tasks import Laden, Outcome, run_batch

    blocks = pickle.loads(batch)
    try:
        with _loading:
            loaded = _unpickled(job)
    except Exception:  # this worker may lack a library that the others have
        outcome = Outcome(failures=dict.fromkeys(blocks.indices, traceback.format_exc()), unstarted=True)
    else:
        outcome = run_batch(loaded, blocks)
    outcome.worker = get_worker().address
    return Laden(**vars(outcome)) if outcome.unwritten or outcome.loose else outcome


def call(client_code: str, function: bytes, *arguments: bytes) -> bytes:
    """A leaf or a merge of a reduction."""
    _begin(client_code)
    return pickle.dumps(pickle.loads(function)(*map(pickle.loads, arguments)), protocol=5)


def _begin(client_code: str) -> None:
    """Every task checks the code, as a worker may join at any time."""
    if client_code != code_identity():
        raise RuntimeError(f"this worker has other mcengine code: {code_identity()}, not {client_code}")
    _forward_messages(get_worker())
    _reuse_memory()


@functools.lru_cache(maxsize=2)
def _unpickled(job: bytes) -> "Job":
    return pickle.loads(job)


@functools.cache
def _reuse_memory() -> None:
    """Dask's nanny has glibc map every array afresh, and the page faults slow blocks by up to a half.

    These are the limits that glibc reaches by itself without that setting.
    """
    if os.name == "posix" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_TRIM_THRESHOLD:
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


class _Forwarder(logging.Handler):
    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.log_event(TOPIC, (record.levelno, record.getMessage()))


@functools.cache
def _forward_messages(worker: Worker) -> None:
    """Such as the notice that kernels are being compiled. A worker in the client's process shares its logger."""
    if not worker.address.startswith("inproc"):
        logger = logging.getLogger("mcengine")
        logger.addHandler(_Forwarder(worker))
        logger.setLevel(logging.INFO)
