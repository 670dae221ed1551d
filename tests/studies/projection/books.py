"""Small books, and the projection worked out by hand."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tests.studies.key_walk import run_quietly

RATINGS = ["A", "B", "C", "D"]
QUARTERLY = np.array([[0.95, 0.04, 0.008, 0.002], [0.03, 0.91, 0.05, 0.01], [0.005, 0.06, 0.875, 0.06], [0, 0, 0, 1]])
YEARLY = np.linalg.matrix_power(QUARTERLY, 4)


def project(holdings, **keys):
    usual = {"study": "projection", "seed": 1, "paths": 20_000, "periods": 4, "levels": [0.99]}
    dependence = {} if keys.keys() & {"factors", "correlation"} else {"asset_correlation": 0.2}
    return run_quietly(usual | dependence | {"holdings": pd.DataFrame(holdings)} | keys)


def rated(matrix=YEARLY):
    return {"transitions": pd.DataFrame(matrix, RATINGS, RATINGS).rename_axis("from").reset_index()}


def book(count, **columns):
    return pd.DataFrame({"firm": [f"F{n}" for n in range(count)], "exposure": 100.0, "lgd": 0.5} | columns)


def conditional(matrix, factor, correlation=0.2):
    """The best rating comes first, and default last."""
    worse = np.minimum(np.cumsum(matrix[:, :0:-1], axis=1)[:, ::-1], 1)
    worse = ndtr((ndtri(worse) - correlation**0.5 * factor) / (1 - correlation) ** 0.5)
    return -np.diff(worse, prepend=1, append=0)


def of_pd(pd):
    return np.array([[1 - pd, pd], [0, 1]])


def products(matrices):
    found = [matrices[0]]
    for matrix in matrices[1:]:
        found.append(found[-1] @ matrix)
    return np.array(found)


def assert_near(result, name, truth=None, errors=4.2):
    truth = result[f"{name}_exact"] if truth is None else truth
    assert (abs(result[name] - truth) <= errors * result[f"{name}_se"] + 1e-12).all(), name


def assert_all_near(result):
    names = [name.removesuffix("_exact") for name in result.data_vars if name.endswith("_exact")]
    assert {"expected_loss", "default_rate"} <= set(names)
    for name in names:
        assert_near(result, name)
