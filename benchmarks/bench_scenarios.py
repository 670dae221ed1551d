"""Each bundled scenario as a whole command on one thread, and the peak memory of the largest promised runs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.bench_calibration import FIRMS, write_panel
from benchmarks.bench_portfolio import FACTORS, holdings
from benchmarks.timing import Measurement, in_new_process
from mcengine.studies.shared.loading import bundled, load_scenario

COMMAND = "import sys; from mcengine.cli import app; app(sys.argv[1:], standalone_mode=False)"


def _large_runs(folder: Path) -> Iterator[tuple[str, object, str]]:
    yield (
        "A million replications of estimator-bias",
        load_scenario("estimator-bias")[0] | {"replications": 10**6},
        "1 GB",
    )
    gbm = {"gbm": {"drift": 0.08, "volatility": 0.25}}
    paths = {"study": "default_probability", "paths": 10**9, "firm": {"asset": 100, "debt": 70}, "models": gbm}
    yield "A billion GBM paths at maturity", paths, "500 MB"
    panel = {
        key: str(value) if isinstance(value, Path) else value for key, value in write_panel(folder, 10 * FIRMS).items()
    }
    yield f"Daily KMV and MLE windows of {10 * FIRMS} firms", panel | {"estimators": ["kmv", "mle"]}, "2 GB"
    holdings(True, 100_000).to_csv(folder / "loans.csv", index=False)
    book = {"study": "portfolio", "paths": 10**6, "holdings": str(folder / "loans.csv"), "factors": FACTORS}
    yield "100,000 firms by a million paths", book, "2 GB"


def measure() -> Iterator[Measurement]:
    for name in bundled():
        with tempfile.TemporaryDirectory() as folder:
            runs = (["run", name, "--threads", "1", "--out", f"{folder}/{turn}.zarr"] for turn in range(2))
            seconds = min(in_new_process(COMMAND, *arguments).cpu_seconds for arguments in runs)
        yield Measurement(f"mcengine run {name}", seconds, "run")
    with tempfile.TemporaryDirectory() as folder:
        for work, scenario, target in _large_runs(Path(folder)):
            cost = in_new_process(f"import mcengine as mc; mc.run({scenario!r}, '{folder}/x.zarr', overwrite=True)")
            yield Measurement(f"{work}, stored: {cost.peak_bytes / 1e6:.0f} MB", cost.cpu_seconds, "run", target=target)
