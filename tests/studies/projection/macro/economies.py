"""An invented economy whose links are known."""

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import ndtr

import mcengine as mc

JOBLESS, SHARES, FEAR = "Unemployment rate", "Share prices", "Volatility index"
DRIVERS = {JOBLESS: "change", SHARES: "log_change"}
SLOPES, PERSISTENCE, DEVIATION = np.array([0.2, -0.5]), 0.8, 0.05
"""Of the rate's probit."""


def economy(quarters=100, seed=1):
    """The history, which ends in 2023, and its default rates."""
    random, dates = np.random.default_rng(seed), pd.date_range(end="2023-12-31", periods=quarters, freq="QE")
    changes = random.normal(size=(quarters, 2)) * [0.3, 0.08]
    history = pd.DataFrame(
        {
            "Date": dates,
            JOBLESS: 6 + changes[:, 0].cumsum() - changes[:, 0].sum(),
            SHARES: 100 * np.exp(changes[:, 1].cumsum() - changes[:, 1].sum()),
            FEAR: 20 * np.exp(0.3 * random.normal(size=quarters)),
        }
    )
    probits = -2.3 + signal.lfilter([1], [1, -PERSISTENCE], changes @ SLOPES + DEVIATION * random.normal(size=quarters))
    return history, pd.DataFrame({"date": dates, "rate": ndtr(probits)})


def table(jobless=0.4, shares=-0.1, fear=40.0, quarters=4, start="2024-03-31"):
    """With the same changes in every quarter."""
    steps = np.arange(1, quarters + 1)
    dates = pd.date_range(start, periods=quarters, freq="QE")
    return pd.DataFrame(
        {"Date": dates, JOBLESS: 6 + jobless * steps, SHARES: 100 * np.exp(np.multiply(shares, steps)), FEAR: fear}
    )


def scenario(stress=None, **macro):
    history, rates = economy()
    macro = {"history": history, "credit_history": rates, "drivers": DRIVERS} | macro
    return {
        "study": "projection",
        "paths": 2000,
        "periods": 4,
        "levels": [0.9],
        "holdings": pd.DataFrame({"firm": list("abcd"), "exposure": 100, "lgd": 0.5, "pd": 0.04}),
        "asset_correlation": 0.1,
        "macro": {key: value for key, value in macro.items() if value is not None},
        "stresses": {"bad": {"macro": table() if stress is None else stress}},
    }


def run(scenario, **options):
    return mc.run(scenario, threads=1, **options)


def warned(result, words):
    return [warning for warning in result.attrs["warnings"] if words in warning]
