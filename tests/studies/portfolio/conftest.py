import numpy as np
import pandas as pd
import pytest

import mcengine as mc


@pytest.fixture(scope="session")
def calibration(tmp_path_factory):
    """The store of four levered firms, by two estimators on two dates."""
    days = pd.bdate_range("2023-01-02", periods=300)
    returns = np.random.default_rng(1).normal(0, 0.02, (300, 4))
    equity = pd.DataFrame(100 * np.exp(returns.cumsum(0)), days, list("ABCD"))
    store = str(tmp_path_factory.mktemp("calibration") / "c.zarr")
    keys = {"estimators": ["kmv", "jmr_rv"], "window": 250, "dates": [days[260], days[-1]]}
    mc.run({"study": "calibration", "equity": equity, "debt": 900, "rate": 0.05} | keys, store=store, threads=1)
    return store
