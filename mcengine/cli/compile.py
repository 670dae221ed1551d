"""`mcengine compile`."""

import logging
import os
import time
from typing import Annotated

import typer

from mcengine.cli.checks import print_rows
from mcengine.errors import InputError, RunError, suggest
from mcengine.tables.wording import counted

_MOST_PROCESSES = 8
"""Unless more are asked for. They would mostly wait for one another."""

_log = logging.getLogger("mcengine")


def compile_kernels(
    studies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="STUDY",
            help="A kind of study, or a scenario's name or file, which stands for its kind. By default, all.",
            show_default=False,
        ),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(min=1, max=64, help="How many compile at once. By default, one a core, up to 8.")
    ] = None,
) -> None:
    """Compile kernels ahead of time, for an image or a shared home."""
    from dask.system import CPU_COUNT

    from mcengine.kernels.cache import cache_root
    from mcengine.studies.registry import KINDS
    from mcengine.studies.shared.compilers import Compilers, check_cache

    kinds, start = list(dict.fromkeys(map(_kind_of, studies or KINDS))), time.monotonic()
    try:
        check_cache(cache_root())
    except OSError as error:
        raise InputError(
            f"The cache {cache_root()} cannot be written: {error.strerror}. Set NUMBA_CACHE_DIR to a folder that can, "
            "both here and for the runs."
        ) from None
    reports = []
    with Compilers(processes or min(CPU_COUNT, _MOST_PROCESSES), {"studies": kinds}) as compilers:
        for report in compilers.reports():
            reports.append(report)
            if report.kernels:
                kernels = counted(report.kernels, "kernel")
                _log.info("Compiled %s for %s in %.0f s.", kernels, report.title, report.seconds)
    if failed := [report for report in reports if report.error]:
        raise RunError(
            f"{failed[0].error}\nThe small run for {', '.join(report.title for report in failed)} failed. The other "
            "kernels are kept, and a run compiles any that it lacks."
        )
    count = sum(report.kernels for report in reports)
    seconds = time.monotonic() - start
    done = f"{counted(count, 'kernel')} in {seconds:.0f} s" if count else "nothing, as the cache had them all"
    print_rows({"Studies": ", ".join(kinds), "Compiled": done, "Cache": cache_root(), "CPU": _target()})
    print(_other_cpus())


def _kind_of(name: str) -> str:
    from mcengine.studies.registry import KINDS, kind_of
    from mcengine.studies.shared.loading import bundled, load_scenario

    if not os.path.isfile(name) and name.replace("-", "_") in KINDS:
        return name.replace("-", "_")
    if name in bundled() or name.endswith(".toml") or os.path.exists(os.path.expanduser(name)):
        return kind_of(load_scenario(name)[0])
    choices = list(dict.fromkeys([*KINDS, *bundled()]))
    raise InputError(f"{name!r} is not a kind of study, a bundled scenario or a file. {suggest(name, choices)}")


def _target() -> str:
    import numba
    from llvmlite.binding import get_host_cpu_name

    named = getattr(numba.config, "CPU_NAME", None)
    return f"{named}, as NUMBA_CPU_NAME asks" if named else f"{get_host_cpu_name()}, this machine's"


def _other_cpus() -> str:
    import numba

    if getattr(numba.config, "CPU_NAME", None) and getattr(numba.config, "CPU_FEATURES", None) is not None:
        return (
            "Runs use these kernels if they have the same NUMBA_CPU_NAME and NUMBA_CPU_FEATURES.\n"
            "Their CPUs must then have every instruction of that one."
        )
    return (
        "A machine with another kind of CPU compiles its own kernels on its first run, and keeps them beside these.\n"
        'For one set that serves all CPUs with AVX2, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES="", both here\n'
        "and for the runs."
    )
