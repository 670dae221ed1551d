"""What becomes of batch jobs. dask-jobqueue counts one that was refused, or died unjoined, as queued for ever."""

import asyncio
import contextlib
import getpass
import logging
import os
import re
import shlex
import subprocess
import time
import uuid
from pathlib import Path
from typing import Any

from distributed import Status

from mcengine.errors import InputError, RunError

_SUBMISSION_GAP_SECONDS = 0.1
_CANCELLED_AT_ONCE = 8
_RESUBMIT_SECONDS = 60.0
_MOST_DELAY_SECONDS = 300.0
_JOINING_SECONDS = 180.0
_LISTING_SECONDS = (5.0, 60.0)
"""The queue is listed soon after a submission, and then ever more seldom."""
_LOG_SECONDS = 3.0
_LEAST_DEATHS, _MOST_DEATHS = 3, 10
_LOG_LINES, _LOG_BYTES = 15, 8192
_ENDLESS_WAIT = re.compile(r"Partition(TimeLimit|NodeLimit|Config)|PerJob|BadConstraints|Invalid|NotAllowed|Never")
"""SLURM may accept a job that its limits will never let run, and give such a reason in its queue."""

_log = logging.getLogger("mcengine")


class JobWatch:
    """Submits jobs one at a time, and tells the scaler which to replace.

    A job's script leaves a mark in `marks` as it starts, launches its workers and ends. A job that is killed outright,
    or never runs its script, is missed from the batch system's own list.
    """

    def __init__(self, kind: str, most_jobs: int, marks: str, logs: str, listable: bool = True) -> None:
        self.stopping = False
        self._kind, self._marks, self._logs, self._listable = kind, marks, logs, listable
        self._most_deaths = min(_LEAST_DEATHS - 1 + most_jobs, _MOST_DEATHS)
        self._submitting, self._cancelling = asyncio.Lock(), asyncio.Semaphore(_CANCELLED_AT_ONCE)
        self._refusals: list[str] = []
        self._explained: set[str] = set()
        self._accepted = self._deaths = 0
        self._last_death: Any = None
        self._some_starting = False
        self._listed_at, self._listing_gap = time.monotonic(), _LISTING_SECONDS[0]

    def watched(self, job_class: Any) -> type:
        watch = self

        class Job(job_class):
            launched_at: float | None = None
            replace_at: float | None = None
            joined = False

            def __init__(self, *arguments: Any, job_script_prologue: list[str], **options: Any) -> None:
                self.mark = uuid.uuid4().hex
                started, launched, ended = (
                    f"touch {shlex.quote(os.path.join(watch._marks, f'{self.mark}.{step}'))} 2>/dev/null || true"
                    for step in ("started", "launched", "ended")
                )
                lines = [f"trap {shlex.quote(ended)} EXIT", started, *job_script_prologue, launched]
                super().__init__(*arguments, job_script_prologue=lines, **options)

            async def start(self) -> None:
                async with watch._submitting:
                    if not watch.stopping:
                        await watch._submit(self, super().start)
                    self.status = Status.running

            async def close(self) -> None:
                async with watch._cancelling:
                    await super().close()

        return Job

    async def _submit(self, job: Any, start: Any) -> None:
        try:
            await start()
        except (RuntimeError, ValueError, OSError) as error:
            job.replace_at = time.monotonic() + _RESUBMIT_SECONDS
            reason = str(error).rpartition("stderr:")[2].strip() or str(error)
            if reason not in self._refusals:
                self._refusals.append(reason)
                if self._accepted:
                    _log.warning(f"The batch system refused a job, which will be submitted again: {reason}")
        else:
            self._accepted += 1
            self._listing_gap = _LISTING_SECONDS[0]
        await asyncio.sleep(_SUBMISSION_GAP_SECONDS)

    async def first(self, cluster: Any) -> None:
        """One job goes ahead, so that a wrong queue or account stops the run at once."""
        cluster.scale(jobs=1)
        await cluster
        if not self._accepted:
            raise InputError(f"The batch system refused the job: {self._refusals[0]}\nCheck the profile.")

    async def lost(self, jobs: dict[Any, Any], joined: set[Any], gone: list[Any]) -> list[Any]:
        """The names of jobs that will never join, each once it is time to try again."""
        for name in jobs.keys() & gone:
            _log.warning(
                f"The workers of job {jobs[name].job_id} have gone, as at its wall time or if it is cancelled. "
                "Another job takes its place if there is work for one."
            )
        for name in joined & jobs.keys():
            if not jobs[name].joined:
                jobs[name].joined, self._deaths = True, 0
        absent = {name: job for name, job in jobs.items() if not job.joined}
        awaited = [job for job in absent.values() if job.replace_at is None and job.job_id]
        marks, listed = await asyncio.to_thread(self._look) if awaited else (set(), None)
        now, starting = time.monotonic(), False
        for job in awaited:
            if f"{job.mark}.launched" in marks:
                job.launched_at = job.launched_at or now
            silent = job.launched_at is not None and now - job.launched_at > _JOINING_SECONDS
            if silent or f"{job.mark}.ended" in marks or (listed is not None and job.job_id not in listed):
                self._died(job, now)
            else:
                starting |= f"{job.mark}.started" in marks
                self._explain_wait(job, (listed or {}).get(job.job_id, ""))
        self._some_starting = starting
        return [name for name, job in absent.items() if job.replace_at is not None and job.replace_at <= now]

    def _explain_wait(self, job: Any, reason: str) -> None:
        if _ENDLESS_WAIT.search(reason) and reason not in self._explained:
            self._explained.add(reason)
            _log.warning(
                f"SLURM holds job {job.job_id} for the reason {reason}, which waiting does not mend. Check walltime, "
                "cores, memory, queue and account in the profile against the cluster's limits."
            )

    def _died(self, job: Any, now: float) -> None:
        self._deaths, self._last_death = self._deaths + 1, job
        job.replace_at = now + min(2.0 ** min(self._deaths - 1, 16), _MOST_DELAY_SECONDS)
        if self._deaths == 1:
            _log.warning(f"Job {job.job_id} ended before its workers joined, and will be replaced. See {self._logs}.")

    def _look(self) -> tuple[set[str], dict[str, str] | None]:
        marks, listed = set(), None
        with contextlib.suppress(OSError):
            marks = set(os.listdir(self._marks))
        if self._listable and time.monotonic() - self._listed_at > self._listing_gap:
            listed = listed_jobs(self._kind)
            self._listed_at, self._listing_gap = time.monotonic(), min(2 * self._listing_gap, _LISTING_SECONDS[1])
        return marks, listed

    def give_up_if_hopeless(self) -> None:
        """For a run without workers. While some work, a node that kills its jobs only delays their replacements."""
        if self._deaths >= self._most_deaths and not self._some_starting:
            deaths, job_id = self._deaths, self._last_death.job_id
            time.sleep(_LOG_SECONDS)  # a batch system may deliver the log after the job has ended
            raise RunError(
                f"{deaths} jobs in a row ended before their workers joined, so the run has stopped. "
                f"Check python, prologue and interface or host in the profile.\n{_end_of_log(self._logs, job_id)}"
            )


def listed_jobs(kind: str) -> dict[str, str] | None:
    """This user's jobs that wait or run, by id, with SLURM's reason for a wait. None where the system does not say."""
    try:
        user = getpass.getuser()
        command = ["squeue", "--all", "--noheader", "--format=%i %r", "--user"] if kind == "slurm" else ["qstat", "-u"]
        unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        printed = subprocess.run(
            [*command, user], capture_output=True, text=True, errors="replace", check=True, timeout=30, env=unfiltered
        ).stdout
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    rows = [(re.match(r"\s*(\d+)", line), line.split()) for line in printed.splitlines()]
    if kind == "slurm":
        return {found[1]: " ".join(row[1:]) for found, row in rows if found}
    return {found[1]: "" for found, row in rows if found and row[-2:-1] not in (["C"], ["F"])}  # it lists finished jobs


def _end_of_log(folder: str, job_id: str) -> str:
    parts = []
    for file in sorted(Path(folder).glob(f"*{job_id}*")):
        if re.search(rf"(?<!\d){job_id}(?!\d)", file.name):
            with contextlib.suppress(OSError), file.open("rb") as log:
                log.seek(max(file.stat().st_size - _LOG_BYTES, 0))
                if lines := log.read().decode(errors="replace").strip().splitlines()[-_LOG_LINES:]:
                    parts += [f"The end of {file}:", *(f"  {line}" for line in lines)]
    return "\n".join(parts) or f"Job {job_id} left no log in {folder}. Compute nodes must be able to write there."
