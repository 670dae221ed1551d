"""One of the processes that share out some jobs. `studies/shared/compilers.py` starts them."""

import json
import logging
import os
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

from numba.core import event

from mcengine.rehearsals.jobs import jobs_for
from mcengine.studies.shared.compilers import JobReport, is_kernel


class _Counter(event.Listener):
    count = 0

    def on_start(self, started: Any) -> None:
        self.count += is_kernel(started.data["dispatcher"])

    def on_end(self, ended: Any) -> None:
        pass


def _end_with_parent(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(1)


def _claim(folder: Path, number: int) -> bool:
    try:
        (folder / str(number)).mkdir()
    except FileExistsError:
        return False
    return True


def main(folder: Path, request: dict[str, Any]) -> None:
    # On Windows, a library that looks at standard input as it loads would wait for the read to end.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_parent, args=(pipe,), daemon=True).start()
    warnings.simplefilter("ignore")
    logging.disable()
    reports, sys.stdout = sys.stdout, sys.stderr
    for number, (title, work) in enumerate(jobs_for(**request).items()):
        if _claim(folder, number):
            counter, start, error = _Counter(), time.monotonic(), ""
            with event.install_listener("numba:compile", counter):
                try:
                    work()
                except Exception:
                    error = traceback.format_exc()
            print(
                json.dumps(JobReport(title, counter.count, time.monotonic() - start, error)), file=reports, flush=True
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
