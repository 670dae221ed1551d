"""Stands in for sbatch, scancel, qsub and qdel. A job is a process group, and its id that of its leader."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil

if __name__ == "__main__":
    jobs, command, argument = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
    if command in ("scancel", "qdel"):
        if (jobs / f"{argument}.sh").exists():
            (jobs / f"{argument}.cancelled").touch()
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                if psutil.Process(int(argument)).cwd() == os.getcwd():  # or else the id has been reused
                    os.killpg(int(argument), signal.SIGKILL)
    elif "nowhere" in Path(argument).read_text():
        sys.exit("error: invalid partition specified: nowhere")
    else:
        script = shutil.copy(argument, jobs / f"script-{os.getpid()}")
        with open(f"{script}.log", "w") as log:
            job = subprocess.Popen(["bash", script], stdout=log, stderr=log, start_new_session=True)
        shutil.copy(script, jobs / f"{job.pid}.sh")
        print(f"Submitted batch job {job.pid}" if command == "sbatch" else f"{job.pid}.server")
