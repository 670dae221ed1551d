"""`python -m tests.models.assets.heston_bias` prints the manual's table of Heston's step bias, in % of the PD."""

import numpy as np
from scipy.optimize import brentq

from tests.models.assets.test_heston import MODEL, ROUGH, run

PATHS = 2**20


def _bias(found, exact, error=0.0):
    return f"{100 * (found.pd / exact - 1).item():+.2f} ± {100 * (np.hypot(found.pd_se, error) / exact).item():.2f}"


if __name__ == "__main__":
    for model in (MODEL, ROUGH):
        for pd, sampling in ((0.05, "sobol"), (1e-4, "importance"), (1e-12, "importance")):
            debt = np.exp(brentq(lambda x, m=model, p=pd: np.log(m.default_probability(100, np.exp(x)) / p), -20, 5))
            keys = {"sampling": sampling, "paths": PATHS}
            row = [_bias(run(model, debt, steps_per_year=steps, **keys), pd) for steps in (1, 252)]
            if sampling == "sobol":
                coarse, fine = (run(model, debt, steps_per_year=n, default="first_passage", **keys) for n in (1, 512))
                row.append(_bias(coarse, fine.pd, fine.pd_se))
            print(model.volatility_of_variance, pd, *row, sep=" | ", flush=True)
