"""Simulate the economy and the loan book of the bundled `macro-stress` scenario. No country or firm in them is real.

Three recessions raise unemployment and lower share prices. The probit of the default rate follows its own last value
and both of those, with noise. From 2021, share prices move half as much as the panel that `make_simulated_panel.py`
writes, so that its firms can be linked to this economy too.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import ndtr

FOLDER = Path(__file__).parent
LABEL = "# Simulated by make_simulated_economy.py. No country or firm is real.\n"
JOBLESS, SHARES = "Unemployment rate", "Share prices"
USUAL_PROBIT, PERSISTENCE, SLOPES, NOISE = -2.7, 0.7, np.array([0.22, -0.7]), 0.08
RECESSIONS = {"1991Q1": 0.7, "2005Q3": 1.2, "2021Q4": 0.8}
"""The first quarter of each, and its depth."""
SLUMP = np.array([0.2, 0.6, 1.0, 0.9, 0.6, 0.3, 0.1, -0.1, -0.2, -0.3, -0.3, -0.3])
"""How a recession of depth 1 raises unemployment, quarter by quarter."""
CRASH = np.array([-0.1, -0.18, -0.12, -0.05, 0.0, 0.04, 0.06, 0.07, 0.06, 0.05, 0.04, 0.03])
"""And its log returns of shares."""
FIRMS, RATED, LISTED = 300, 150, 30


def dated(table: pd.DataFrame, quarters: pd.PeriodIndex) -> pd.DataFrame:
    return table.set_axis(pd.Index(quarters.strftime("%Y Q%q"), name="date"))


def history(random: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    quarters = pd.period_range("1985Q1", "2024Q4", freq="Q")
    shocks = random.normal([0, 0.018], [0.13, 0.055], (len(quarters), 2))
    for first, depth in RECESSIONS.items():
        shocks[quarters.get_loc(first) :][: len(SLUMP)] += depth * np.column_stack([SLUMP, CRASH])
    equity = pd.read_csv(FOLDER / "simulated_equity.csv", comment="#", index_col="date", parse_dates=True)
    panel = np.log(equity.sum(axis=1)).diff().resample("QE").sum()
    shocks[-len(panel) :, 1] = 0.02 + 0.5 * panel
    jobless = 5 + signal.lfilter([1], [1, -0.96], shocks[:, 0])
    changes = np.column_stack([np.diff(jobless, prepend=5), shocks[:, 1]])
    probits = signal.lfilter([1], [1, -PERSISTENCE], changes @ SLOPES + random.normal(0, NOISE, len(quarters)))
    economy = pd.DataFrame({JOBLESS: jobless, SHARES: 1000 * np.exp(shocks[:, 1].cumsum())}).round(1)
    counts = pd.DataFrame({"obligors": 20_000, "defaults": random.binomial(20_000, ndtr(USUAL_PROBIT + probits))})
    return dated(economy, quarters), dated(counts, quarters)


def scenarios(today: pd.Series) -> pd.DataFrame:
    quarters, tables = pd.period_range("2025Q1", periods=len(SLUMP), freq="Q"), []
    for name, depth in {"slowdown": 0.4, "recession": 1.0}.items():
        jobless, shares = today[JOBLESS] + depth * SLUMP.cumsum(), today[SHARES] * np.exp(depth * CRASH.cumsum())
        tables.append(dated(pd.DataFrame({"scenario": name, JOBLESS: jobless, SHARES: shares}).round(1), quarters))
    return pd.concat(tables)


def book(random: np.random.Generator) -> pd.DataFrame:
    """First the rated firms, then the listed ones with their balance sheets, and then those with a PD."""
    place = np.arange(FIRMS)
    is_rated, is_scored = place < RATED, place >= RATED + LISTED
    is_listed = ~is_rated & ~is_scored
    rating = random.choice(["A", "BBB", "BB", "B", "CCC"], FIRMS, p=[0.12, 0.35, 0.33, 0.17, 0.03])
    pds = random.lognormal(np.log(0.012), 0.8, FIRMS).round(4)
    is_weak = np.where(is_rated, np.isin(rating, ["B", "CCC"]), is_scored & (pds > 0.03))
    columns = {
        "firm": [f"Sim{number:03}" for number in place + 1],
        "sector": random.choice(["industry", "services", "property", "retail"], FIRMS, p=[0.3, 0.3, 0.25, 0.15]),
        "exposure": random.lognormal(np.where(is_scored, 1.2, 2.0), 0.6).round(1),
        "lgd": random.choice([0.25, 0.45, 0.6], FIRMS),
        "maturity": random.integers(6, 33, FIRMS) / 4,
        "coupon": (random.uniform(0.04, 0.06, FIRMS) + 0.03 * is_weak).round(3),
        "amortisation": random.choice(["bullet", "linear", "annuity"], FIRMS, p=[0.5, 0.2, 0.3]),
        "stage": np.where(is_weak & (random.random(FIRMS) < 0.7), 2, 1),
        "rating": np.where(is_rated, rating, ""),
        "pd": np.where(is_scored, pds, np.nan),
        "asset": np.where(is_listed, 1000, np.nan),
        "debt": np.where(is_listed, random.uniform(350, 600, FIRMS).round(), np.nan),
        "volatility": np.where(is_listed, random.uniform(0.15, 0.28, FIRMS).round(2), np.nan),
    }
    return pd.DataFrame(columns).set_index("firm")


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    past, defaults = history(generator)
    files = {"economy": past, "default_counts": defaults, "outlooks": scenarios(past.iloc[-1]), "book": book(generator)}
    for name, table in files.items():
        (FOLDER / f"simulated_{name}.csv").write_text(LABEL + table.to_csv(lineterminator="\n"), newline="\n")
