"""Running a study, and holding its simulation to its closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.studies.default_probability.studies import run


def simulated(kind, parameters, firm, **keys):
    return run({kind: parameters}, firm, **{"paths": 65_536} | keys)


def assert_agrees(result, *names, errors=4.0):
    """Every named estimate lies within `errors` standard errors of its exact value, and is precise enough to tell."""
    for name in names or ("pd",):
        value, error, exact = (result[name + suffix].values for suffix in ("", "_se", "_exact"))
        assert np.isfinite(exact).all()
        assert (np.abs(value - exact) <= errors * error + 1e-11 * np.abs(exact)).all(), (name, value, exact, error)
        assert (error <= 0.1 * np.abs(exact)).all(), (name, error, exact)


def reference(name):
    return pd.read_csv(Path(__file__).parents[1] / "reference" / f"{name}.csv")


def tabulated(kind):
    """(quantity, parameters, value) for each of a model's rows among the closed forms."""
    rows = reference("closed_forms").query("model == @kind")
    return [(row.quantity, json.loads(row.parameters), row.value) for row in rows.itertuples()]


def close(expected, rel):
    """Relative only, so that it tells in the far tail too."""
    return pytest.approx(expected, rel=rel, abs=0)
