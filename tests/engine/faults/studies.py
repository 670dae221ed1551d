"""A study of each kind with a few dozen blocks, which takes a second or two."""

import numpy as np
import pandas as pd

SCENARIOS = {
    "default_probability": """
        paths = 1_500_000
        seed = 5
        default = "monitored"
        steps_per_year = 1000
        firm = {asset = 100, debt = [60, 80], horizon = 1}
        models.gbm = {drift = 0.05, volatility = 0.3}
    """,
    "estimator_bias": """
        replications = 45_000
        seed = 6
        estimators = ["kmv", "mle"]
        firm = {asset = 100, debt = [50, 70], rate = 0.03, maturity = 1}
        sample = {years = 1, steps_per_year = 250}
        models.gbm = {drift = 0.05, volatility = 0.3}
    """,
    "calibration": """
        estimators = ["kmv", "mle"]
        equity = "equity.csv"
        debt = 70
        rate = 0.03
        window = 250
        every = "day"
        periods_per_year = 250
    """,
    "portfolio": """
        paths = 2_000_000
        seed = 7
        levels = [0.99, 0.999]
        holdings = "loans.csv"
        factors = ["market"]
    """,
    "projection": """
        paths = 400_000
        seed = 7
        periods = 3
        persistence = 0.5
        levels = [0.99]
        holdings = "loans.csv"
        factors = ["market"]
        stresses.slump.factor_path.market = [-2]
    """,
}


def write_inputs(folder, firms=132, days=1250, loans=1000):
    """The panel is just large enough for workers to write a calibration's result in two tiles."""
    random = np.random.default_rng(3)
    prices = 50 * np.exp(np.cumsum(random.normal(0, 0.02, (days, firms)), axis=0))
    dates = pd.bdate_range("2015-01-01", periods=days, name="date")
    pd.DataFrame(prices, dates, [f"firm{n}" for n in range(firms)]).round(2).to_csv(folder / "equity.csv")
    columns = {"exposure": (1, 100), "lgd": (0.2, 0.8), "pd": (0.002, 0.05), "market": (0.2, 0.6)}
    book = pd.DataFrame({name: random.uniform(*span, loans) for name, span in columns.items()})
    book.round(4).rename(index="loan{}".format).to_csv(folder / "loans.csv", index_label="firm")


def write_scenario(kind, folder):
    write_inputs(folder)
    (folder / "study.toml").write_text(f'study = "{kind}"\n{SCENARIOS[kind]}')
    return folder / "study.toml"
