"""Portfolio losses through `mc.run`, from a file and with contributions, against plain NumPy and R's GCPM."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import mcengine as mc
from benchmarks.baselines import copula_losses
from benchmarks.timing import Measurement, best_cpu_seconds

FIRMS, PATHS, BASELINE_PATHS, GCPM_PATHS = 3000, 500_000, 10_000, 20_000
FACTORS = ["A", "B", "C"]
UNIT = "firm and path"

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


def measure() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        yield from compare("portfolio, three sectors", holdings(False), Path(folder, "sectors.csv"))
        yield from compare("portfolio, loadings by firm", holdings(True), Path(folder, "firms.csv"))
