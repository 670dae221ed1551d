"""Cluster profiles: TOML files that say which workers to start, or which scheduler to reach."""

import contextlib
import os
from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import platformdirs
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from mcengine.engine.runtime.clusters import LOCAL_WAIT_SECONDS, local_workers
from mcengine.engine.runtime.job_queue import BatchSystem, batch_workers, workers_for
from mcengine.engine.runtime.limits import MOST_JOBS, MOST_LOCAL
from mcengine.engine.runtime.network import Certificates, Tls
from mcengine.engine.runtime.scaling import Size
from mcengine.engine.runtime.scheduler import SCHEDULER_WAIT_SECONDS, scheduler_workers
from mcengine.engine.tasks import Executor
from mcengine.errors import InputError, suggest
from mcengine.settings.schema import Positive, Section, Whole, parse
from mcengine.settings.toml_files import read_toml

_LEAST_BYTES_PER_CORE = 500e6
_LOCAL_WORTHWHILE_SECONDS = 5.0


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("it must be one line of text")
    return text


def _amount(text: str) -> str:
    try:
        parse_bytes(text)
    except (ValueError, KeyError, IndexError):
        raise ValueError('it must be an amount such as "32GB"') from None
    return text


Line = Annotated[str, AfterValidator(_one_line)]


class TlsFiles(Section):
    ca_file: Line
    cert: Line
    key: Line


class _Profile(Section):
    tls: bool | TlsFiles = False
    _folder: Path = PrivateAttr()

    @abstractmethod
    def executor(
        self, python_code: bool = False, dashboard: bool = False
    ) -> contextlib.AbstractContextManager[Executor]:
        """Nothing starts until the context is entered. `python_code` is whether blocks run users' own Python."""

    def _path(self, written: str) -> str:
        return os.path.normpath(self._folder / os.path.expanduser(written))

    def _tls(self) -> Tls:
        if isinstance(self.tls, bool):
            return self.tls
        files = {name: self._path(written) for name, written in self.tls}
        for name, file in files.items():
            if not os.path.isfile(file):
                raise InputError(f"tls.{name}: there is no file {file}. Paths are relative to the profile.")
        return Certificates(**files)


def _size(name: str, count: int, minimum: int | None, **options: Any) -> Size:
    if minimum is not None and minimum > count:
        raise InputError(f"minimum_{name} = {minimum} is more than {name} = {count}. Lower it.")
    return Size(count if minimum is None else minimum, count, **options)


class Local(_Profile):
    kind: Literal["local"]
    workers: Annotated[Whole, Field(ge=1, le=MOST_LOCAL)] = CPU_COUNT
    minimum_workers: Annotated[Whole, Field(ge=0)] | None = None
    wait: Positive = LOCAL_WAIT_SECONDS
    dashboard: bool = False

    def executor(
        self, python_code: bool = False, dashboard: bool = False
    ) -> contextlib.AbstractContextManager[Executor]:
        size = _size("workers", self.workers, self.minimum_workers, worthwhile_seconds=_LOCAL_WORTHWHILE_SECONDS)
        return local_workers(size, self._tls(), self.wait, dashboard or self.dashboard)


class Scheduler(_Profile):
    kind: Literal["scheduler"]
    address: Line
    wait: Positive = SCHEDULER_WAIT_SECONDS

    def executor(
        self, python_code: bool = False, dashboard: bool = False
    ) -> contextlib.AbstractContextManager[Executor]:
        tls = self._tls()
        if tls is True:
            raise InputError("tls = true: a running scheduler has its own CA. Give [tls] with ca_file, cert and key.")
        return scheduler_workers(
            self.address if ":" in self.address else self._path(self.address), tls or None, self.wait
        )


class Batch(_Profile):
    kind: Literal["slurm", "pbs"]
    jobs: Annotated[Whole, Field(ge=1, le=MOST_JOBS)]
    minimum_jobs: Annotated[Whole, Field(ge=0)] | None = None
    cores: Annotated[Whole, Field(ge=1, le=MOST_LOCAL)]
    processes: Annotated[Whole, Field(ge=1, le=MOST_LOCAL)] | None = None
    memory: Annotated[Line, AfterValidator(_amount)]
    walltime: Line = "01:00:00"
    queue: Line | None = None
    account: Line | None = None
    directives: list[Line] = Field(default=[])
    skip_directives: list[Line] = Field(default=[])
    prologue: list[str] = Field(default=[])
    python: Line | None = None
    log_directory: Line | None = None
    interface: Line | None = None
    host: Line | None = None
    port: Annotated[Whole, Field(ge=0, lt=2**16)] = 0
    tls: bool | TlsFiles = True
    wait: Positive = 86_400.0
    dashboard: bool = False

    @model_validator(mode="after")
    def _has_memory(self) -> Self:
        if parse_bytes(self.memory) < self.cores * _LEAST_BYTES_PER_CORE:
            raise ValueError(f"memory = {self.memory!r} is for a whole job, and needs 500MB for each of its cores")
        return self

    @model_validator(mode="after")
    def _shares_cores(self) -> Self:
        if self.processes and self.cores % self.processes:
            raise ValueError(f"processes = {self.processes} must divide cores = {self.cores}, or some would be idle")
        return self

    def executor(
        self, python_code: bool = False, dashboard: bool = False
    ) -> contextlib.AbstractContextManager[Executor]:
        logs, tls = self._path(self.log_directory or platformdirs.user_log_dir("mcengine")), self._tls()
        for path in [logs, *(vars(tls).values() if isinstance(tls, Certificates) else ())]:
            if len(path.split()) > 1:
                raise InputError(f"{path} has a space in it, which a job script cannot take. Use another folder.")
        request = self.model_dump(include={"memory", "walltime", "queue", "account"})
        request |= {"job_extra_directives": self.directives, "job_directives_skip": self.skip_directives}
        workers = self.processes or (self.cores if python_code else workers_for(self.cores))
        size = _size("jobs", self.jobs, self.minimum_jobs, workers_each=workers, threads_each=self.cores // workers)
        python = self.python and os.path.expanduser(self.python)
        reach = self.model_dump(include={"interface", "host", "port", "prologue"})
        reach["dashboard"] = dashboard or self.dashboard
        return batch_workers(
            BatchSystem(self.kind, size, logs, self.wait, tls, python=python, request=request, **reach)
        )


KINDS: dict[str, type[_Profile]] = {"local": Local, "scheduler": Scheduler, "slurm": Batch, "pbs": Batch}


def read_profile(file: str | os.PathLike[str]) -> _Profile:
    if not isinstance(file, str | os.PathLike) or not os.path.isfile(os.path.expanduser(file)):
        raise InputError(
            f"There is no cluster profile {file}. Give a TOML file with kind = one of: {', '.join(KINDS)}."
        )
    path = Path(file).expanduser()
    values = read_toml(path)
    kind = values.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        found = "kind is missing" if kind is None else f"kind = {kind!r} is not a kind of cluster"
        raise InputError(f"In the profile {file}: {found}. {suggest(kind or '', KINDS)}")
    try:
        if isinstance(values.get("tls"), dict):
            parse(TlsFiles, values["tls"], "tls")
        profile = parse(KINDS[kind], values)
    except InputError as error:
        fault = str(error).removeprefix("The scenario: ").replace("the scenario", "the profile")
        raise InputError(f"In the profile {file}: {fault}") from None
    profile._folder = path.absolute().parent
    return profile
