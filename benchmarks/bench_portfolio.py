"""Portfolio losses through `mc.run`, from a file and with contributions, against plain NumPy and R's GCPM."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import mcengine as mc
from benchmarks.baselines import copula_losses, migration_losses
from benchmarks.timing import Measurement, best_cpu_seconds, in_new_process

FIRMS, PATHS, BASELINE_PATHS, GCPM_PATHS = 3000, 500_000, 10_000, 20_000
FACTORS = ["A", "B", "C"]
UNIT = "firm and path"
FEW_FIRMS, MANY_PATHS, FEW_PATHS = 600, 1_000_000, 200_000
_TABLES = Path(__file__).parents[1] / "scenarios"
_RUN = "import json, sys, mcengine; mcengine.run(json.loads(sys.argv[1]), sys.argv[2], threads=1)"

_GCPM = """
suppressMessages(library(GCPM))
given <- read.csv(commandArgs(TRUE)[1]); paths <- as.integer(commandArgs(TRUE)[2])
book <- data.frame(Number = seq_len(nrow(given)), Name = given$firm, Business = "all", Country = "all",
                   EAD = given$exposure, LGD = given$lgd, PD = given$pd, Default = "Bernoulli", given[c("A", "B", "C")])
draws <- matrix(rnorm(3 * paths), paths, dimnames = list(NULL, c("A", "B", "C")))
model <- init(model.type = "simulative", link.function = "CM", N = paths, seed = 1, loss.unit = 0.01,
              random.numbers = draws, LHR = rep(1, paths), loss.thr = 1e9, max.entries = 1e4)
spent <- system.time(analyze(model, book))
cat("\\nseconds", spent[["user.self"]] + spent[["sys.self"]], "\\n")
"""


def holdings(loadings_differ: bool, firms: int = FIRMS) -> pd.DataFrame:
    """PDs that average 1%. Each firm loads on one sector, or in its own way on all three factors."""
    rng = np.random.default_rng(0)
    pds = rng.lognormal(0, 1, firms)
    by_sector = 0.2**0.5 * (np.arange(firms)[:, None] % 3 == np.arange(3))
    loadings = rng.uniform(0.1, 0.4, (firms, 3)) if loadings_differ else by_sector
    columns = {"exposure": rng.lognormal(0, 0.5, firms), "lgd": 0.45, "pd": 0.01 * pds / pds.mean()}
    return pd.DataFrame(
        {"firm": [f"F{n}" for n in range(firms)]} | columns | dict(zip(FACTORS, loadings.T, strict=True))
    )


def gcpm_seconds(file: Path) -> float | None:
    """For a firm and a path, without contributions; None where R or GCPM is not installed."""
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", _GCPM, str(file), str(GCPM_PATHS)], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout.split()[-1]) / (FIRMS * GCPM_PATHS)


def compare(work: str, book: pd.DataFrame, file: Path) -> Iterator[Measurement]:
    book.to_csv(file, index=False)
    scenario = {"study": "portfolio", "seed": 1, "paths": PATHS, "holdings": str(file), "factors": FACTORS}
    arrays = ndtri(book["pd"].to_numpy()), (book.exposure * book.lgd).to_numpy(), book[FACTORS].to_numpy().T.copy()
    seconds = best_cpu_seconds(
        {
            "ours": lambda: mc.run(scenario, threads=1),
            "baseline": lambda: copula_losses(np.random.default_rng(1), BASELINE_PATHS, *arrays),
        }
    )
    ours = seconds["ours"] / (FIRMS * PATHS)
    yield Measurement(work, ours, UNIT, "copula_losses", seconds["baseline"] / (FIRMS * BASELINE_PATHS), "25")
    if (theirs := gcpm_seconds(file)) is not None:
        yield Measurement(work, ours, UNIT, "GCPM", theirs)


def against(work: str, scenario: dict, rival: Callable, arrays: tuple, target: str = "") -> Iterator[Measurement]:
    """In a long run, and in one where the set-up tells."""
    seconds = best_cpu_seconds(
        {
            "long": lambda: mc.run(scenario | {"paths": MANY_PATHS}, threads=1),
            "short": lambda: mc.run(scenario | {"paths": FEW_PATHS}, threads=1),
            "baseline": lambda: rival(np.random.default_rng(1), BASELINE_PATHS, *arrays),
        },
        rounds=3,
    )
    theirs = seconds["baseline"] / (FEW_FIRMS * BASELINE_PATHS)
    yield Measurement(work, seconds["long"] / (FEW_FIRMS * MANY_PATHS), UNIT, rival.__name__, theirs, target)
    short = seconds["short"] / (FEW_FIRMS * FEW_PATHS)
    yield Measurement(f"{work}, {FEW_PATHS:,} paths", short, UNIT, rival.__name__, theirs)


def memory(work: str, scenario: dict, folder: Path) -> Measurement:
    """The peak of a run into a store, as the paths grow fourfold."""
    peaks = [
        in_new_process(_RUN, json.dumps(scenario | {"paths": paths}), str(folder / f"{work} {paths}.zarr"))
        for paths in (MANY_PATHS, 4 * MANY_PATHS)
    ]
    megabytes = " and ".join(f"{cost.peak_bytes / 2**20:.0f}" for cost in peaks)
    return Measurement(f"{work}, 1 and 4 million paths in {megabytes} MB", peaks[1].cpu_seconds, "longer run")


def importance_sampling(folder: Path) -> Iterator[Measurement]:
    book, file = holdings(False, FEW_FIRMS), folder / "sampled.csv"
    book.to_csv(file, index=False)
    scenario = {"study": "portfolio", "seed": 1, "holdings": str(file), "factors": FACTORS, "sampling": "importance"}
    arrays = ndtri(book["pd"].to_numpy()), (book.exposure * book.lgd).to_numpy(), book[FACTORS].to_numpy().T.copy()
    yield from against("importance sampling", scenario, copula_losses, arrays, "6")
    student = scenario | {"copula": "t", "degrees_of_freedom": 5}
    yield from against("importance sampling, t copula", student, copula_losses, arrays)
    yield memory("importance sampling", scenario, folder)


def migration(folder: Path) -> Iterator[Measurement]:
    """Bonds spread evenly over the seven ratings above default, of which 17% move in a year."""
    rng, file = np.random.default_rng(0), folder / "bonds.csv"
    tables = {name: str(_TABLES / f"simulated_{name}.csv") for name in ("transitions", "curves")}
    matrix = pd.read_csv(tables["transitions"], index_col=0)
    book = holdings(False, FEW_FIRMS).drop(columns="pd")
    book = book.assign(rating=np.resize(matrix.index, FEW_FIRMS), coupon=0.05, maturity=rng.integers(2, 8, FEW_FIRMS))
    book.to_csv(file, index=False)
    scenario = {"study": "portfolio", "seed": 1, "holdings": str(file), "factors": FACTORS} | tables
    cumulative = matrix.loc[book.rating].to_numpy()[:, :0:-1].cumsum(axis=1)
    arrays = ndtri(np.minimum(cumulative, 1)), rng.random((FEW_FIRMS, 8)), book[FACTORS].to_numpy().T.copy()
    yield from against("migration", scenario, migration_losses, arrays, "8")
    yield memory("migration", scenario, folder)


def measure() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        yield from compare("portfolio, three sectors", holdings(False), Path(folder, "sectors.csv"))
        yield from compare("portfolio, loadings by firm", holdings(True), Path(folder, "firms.csv"))
        yield from migration(Path(folder))
        yield from importance_sampling(Path(folder))
