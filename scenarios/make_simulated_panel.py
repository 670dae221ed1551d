"""Simulate the panel of the bundled `calibration` scenario. No firm in it is real.

Assets follow geometric Brownian motions with a common factor, equity is Merton's call with a rolling maturity of a
year, and a firm defaults on the first day that its assets are below its liabilities.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import mcengine as mc

FOLDER = Path(__file__).parent
# A store holds the checksum of these files, so a new label would stop stores of this scenario from resuming.
LABEL = "# Simulated by scripts/make_simulated_panel.py. No firm is real.\n"
FIRMS, DRIFT, CORRELATION, STEP = 30, 0.06, 0.25, 1 / 261


def simulate(random: np.random.Generator) -> dict[str, pd.DataFrame]:
    days = pd.bdate_range("2021-01-01", "2024-12-31", name="date")
    names = pd.Index([f"SIM{number:02}" for number in range(1, FIRMS + 1)], name="firm")
    volatility = random.uniform(0.15, 0.4, FIRMS)
    common, own = random.standard_normal((len(days), 1)), random.standard_normal((len(days), FIRMS))
    shocks = np.sqrt(CORRELATION) * common + np.sqrt(1 - CORRELATION) * own
    growth = np.cumsum((DRIFT - volatility**2 / 2) * STEP + volatility * np.sqrt(STEP) * shocks, axis=0)
    size = random.uniform(500, 5000, FIRMS)
    assets = pd.DataFrame(size * np.exp(growth), days, names)

    quarters = pd.date_range("2020-12-31", "2024-09-30", freq="QE", name="date")
    borrowing = np.cumsum(random.normal(0.005, 0.01, (len(quarters), FIRMS)), axis=0)
    liabilities = pd.DataFrame(size * random.uniform(0.3, 0.65, FIRMS) * np.exp(borrowing), quarters, names).round(1)
    rates = pd.DataFrame({"rate": np.linspace(0.01, 0.04, len(quarters)).round(4)}, quarters)

    debt, rate = (table.reindex(days, method="ffill").to_numpy() for table in (liabilities, rates))
    equity = mc.GBM(volatility=volatility).equity(assets.to_numpy(), debt, 1.0, rate)
    gone = (assets < debt).cummax()
    return {
        "equity": pd.DataFrame(equity, days, names).mask(gone).round(1),
        "liabilities": liabilities.T.stack().to_frame("liabilities"),
        "rates": rates,
        "defaults": gone.idxmax()[gone.any()].to_frame("default_date"),
    }


if __name__ == "__main__":
    for name, table in simulate(np.random.default_rng(19)).items():
        (FOLDER / f"simulated_{name}.csv").write_text(LABEL + table.to_csv(lineterminator="\n"), newline="\n")
