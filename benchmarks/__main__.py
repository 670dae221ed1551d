"""Run the benchmarks: `python -m benchmarks` for all, or `python -m benchmarks NAME ...` for `bench_NAME.py`."""

import argparse
import importlib
import os
import platform
import warnings
from pathlib import Path

from benchmarks.timing import Measurement
from mcengine.errors import ResultWarning

# numba reads these when it is first imported. With no features listed, it takes those of the named CPU.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def _duration(seconds: float) -> str:
    scale, unit = next((pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0]), (1e-9, "ns"))
    return f"{seconds / scale:.3g} {unit}"


def _row(found: Measurement) -> str:
    beside = f"{found.rival} {_duration(found.theirs)} | {found.theirs / found.ours:.3g}" if found.theirs else " | "
    return f"| {found.work} | {_duration(found.ours)} per {found.unit} | {beside} | {found.target} |"


def _arguments() -> argparse.Namespace:
    everything = sorted(file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print a table of speeds.")
    parser.add_argument("names", nargs="*", default=everything, metavar="NAME", help=", ".join(everything))
    parser.add_argument("--avx2", action="store_true", help="compile the kernels for AVX2; rivals keep the whole CPU")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - set(everything)):
        parser.error(f"there is no benchmark {', '.join(unknown)}. Choose from: {', '.join(everything)}")
    if arguments.avx2 and not _has_avx2():
        parser.error("this CPU has no AVX2. Leave out --avx2")
    return arguments


def _has_avx2() -> bool:
    from llvmlite.binding import get_host_cpu_features

    return get_host_cpu_features().get("avx2", False)


def _brand() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def main() -> None:
    arguments = _arguments()
    if arguments.avx2:
        os.environ.update(AVX2)
    from llvmlite.binding import get_host_cpu_name

    warnings.simplefilter("ignore", ResultWarning)  # they would break up the table
    target = "AVX2" if arguments.avx2 else os.environ.get("NUMBA_CPU_NAME", "this CPU")
    print(f"{_brand()} ({get_host_cpu_name()}), with kernels compiled for {target}\n")
    print("| Work | mcengine | Beside | Times faster | Target |\n|---|---|---|---|---|")
    for name in arguments.names:
        for measurement in importlib.import_module(f"benchmarks.bench_{name}").measure():
            print(_row(measurement), flush=True)


if __name__ == "__main__":
    main()
