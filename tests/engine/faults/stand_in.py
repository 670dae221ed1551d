"""Stands in for SLURM's and PBS's commands. A job is a process group, and its id that of its leader."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil


def lives(job):
    with contextlib.suppress(psutil.Error):
        return psutil.Process(job).cwd() == os.getcwd()  # or else the id has been reused
    return False


def submit(jobs, file):
    """With a file named `hold` in the queue, jobs wait for ever, for the reason in it."""
    began, script = time.time(), shutil.copy(file, jobs / f"script-{os.getpid()}")
    with open(f"{script}.log", "w") as log:
        command = ["sleep", "600"] if (jobs / "hold").exists() else ["bash", script]
        job = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    if (jobs / "keep-logs").exists():
        wanted = re.search(r"#SBATCH -e (\S+)", Path(script).read_text())[1]
        os.rename(log.name, wanted.replace("%J", str(job.pid)))
    shutil.copy(script, jobs / f"{job.pid}.sh")
    (jobs / f"{job.pid}.times").write_text(f"{began} {time.time()}")
    return job.pid


if __name__ == "__main__":
    jobs, command, argument = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
    if command in ("scancel", "qdel"):
        if (jobs / f"{argument}.sh").exists():
            (jobs / f"{argument}.cancelled").touch()
            if lives(int(argument)):
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(int(argument), signal.SIGKILL)
    elif command in ("squeue", "qstat"):
        for job in (int(file.stem) for file in jobs.glob("*.sh")):
            if command == "qstat":
                print(f"{job}.server  me  workq  mcengine  --  1  1  4gb  01:00 {'R' if lives(job) else 'C'} 00:00")
            elif lives(job):
                print(job, (jobs / "hold").read_text() if (jobs / "hold").exists() else "None")
    elif "nowhere" in Path(argument).read_text():
        sys.exit("error: invalid partition specified: nowhere")
    else:
        job = submit(jobs, argument)
        print(f"Submitted batch job {job}" if command == "sbatch" else f"{job}.server")
