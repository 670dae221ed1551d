"""The labelled result of a default-probability study."""

import numpy as np
import xarray as xr

from mcengine.studies.default_probability.design import Design
from mcengine.studies.default_probability.estimates import Estimates
from mcengine.studies.default_probability.running_sums import RunningSums

_LONG_NAMES = {
    "pd": "Simulated probability of default",
    "pd_se": "Standard error of pd",
    "pd_low": "Lower end of the 95% interval of pd",
    "pd_high": "Upper end of the 95% interval of pd",
    "pd_exact": "Probability of default by closed form",
    "z_score": "pd less pd_exact, in standard errors",
    "defaults": "Paths that defaulted",
    "paths": "Paths simulated",
    "lgd": "Simulated loss given default, as a share of the debt",
    "lgd_se": "Standard error of lgd",
    "lgd_exact": "Loss given default by closed form",
    "risk_neutral_pd": "Simulated probability of default under the pricing measure",
    "risk_neutral_pd_se": "Standard error of risk_neutral_pd",
    "risk_neutral_pd_exact": "Probability of default under the pricing measure by closed form",
    "spread": "Simulated credit spread a year",
    "spread_se": "Standard error of spread",
    "spread_exact": "Credit spread a year by closed form",
}
_PHYSICAL = (
    "pd",
    "pd_se",
    "pd_low",
    "pd_high",
    "pd_exact",
    "z_score",
    "defaults",
    "paths",
    "lgd",
    "lgd_se",
    "lgd_exact",
)
_PRICING = {f"risk_neutral_{name}": name for name in ("pd", "pd_se", "pd_exact")}
_PRICING |= {name: name for name in ("spread", "spread_se", "spread_exact")}


def figures_by_question(design: Design, found: Estimates, exact: np.ndarray) -> dict[str, np.ndarray]:
    pd_exact, lgd_exact, spread_exact = exact.T
    horizon = np.array([question.case.horizon for question in design.questions])
    certain_loss = np.array([question.sampler.certain_loss(question.case) for question in design.questions])
    low, high = (np.where(design.certain, found.pd, end) for end in found.interval())
    figures = {"pd": found.pd, "pd_se": found.pd_se, "pd_low": low, "pd_high": high, "pd_exact": pd_exact}
    figures |= {"z_score": found.z_score(pd_exact), "defaults": found.defaults, "paths": found.paths}
    figures |= {"lgd": found.lgd, "lgd_se": found.lgd_se(certain_loss), "lgd_exact": lgd_exact}
    spread_se = found.spread_se(horizon, design.certain, certain_loss)
    return figures | {"spread": found.spread(horizon), "spread_se": spread_se, "spread_exact": spread_exact}


def root_dataset(design: Design, figures: dict[str, np.ndarray]) -> xr.Dataset:
    variables = {name: design.spread(figures[name]) for name in _PHYSICAL}
    if design.grid.cells[0].values["rate"] is not None:
        variables |= {name: design.spread(figures[source], pricing=True) for name, source in _PRICING.items()}
    return _labelled(variables, design.dims)


def convergence_dataset(design: Design, totals: RunningSums) -> xr.Dataset:
    counts = sorted(totals.history)
    history = design.spread(np.stack([totals.history[count] for count in counts], axis=1))
    return _labelled({"pd": history[..., 0], "pd_se": history[..., 1]}, {**design.dims, "paths": counts})


def _labelled(variables: dict[str, np.ndarray], dims: dict[str, list]) -> xr.Dataset:
    attrs = {name: {"long_name": _LONG_NAMES[name]} for name in variables}
    described = {name: (list(dims), values, attrs[name]) for name, values in variables.items()}
    return xr.Dataset(described, dims)
