"""The labelled result of a default-probability study, and what deserves a warning in it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mcengine.studies.default_probability.design import Design
from mcengine.studies.default_probability.estimates import FEW, Estimates
from mcengine.studies.default_probability.running_sums import RunningSums
from mcengine.studies.default_probability.scenario import Scenario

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


def root_dataset(design: Design, found: Estimates, exact: np.ndarray, certain: np.ndarray) -> xr.Dataset:
    pd_exact, lgd_exact, spread_exact = exact.T
    low, high = (np.where(certain, found.pd, end) for end in found.interval)
    physical = {"pd": found.pd, "pd_se": found.pd_se, "pd_low": low, "pd_high": high, "pd_exact": pd_exact}
    physical |= {"z_score": found.z_score(pd_exact), "defaults": found.defaults, "paths": found.paths}
    physical |= {"lgd": found.lgd, "lgd_se": found.lgd_se, "lgd_exact": lgd_exact}
    variables = {name: design.spread(values) for name, values in physical.items()}
    if design.grid.cells[0].values["rate"] is not None:
        spread, spread_se = found.spread(np.array([question.case.horizon for question in design.questions]))
        pricing = {"risk_neutral_pd": found.pd, "risk_neutral_pd_se": found.pd_se, "risk_neutral_pd_exact": pd_exact}
        pricing |= {"spread": spread, "spread_se": spread_se, "spread_exact": spread_exact}
        variables |= {name: design.spread(values, pricing=True) for name, values in pricing.items()}
    return _labelled(variables, design.dims)


def convergence_dataset(design: Design, totals: RunningSums) -> xr.Dataset:
    counts = sorted(totals.history)
    history = design.spread(np.stack([totals.history[count] for count in counts], axis=1))
    return _labelled({"pd": history[..., 0], "pd_se": history[..., 1]}, {**design.dims, "paths": counts})


def _labelled(variables: dict[str, np.ndarray], dims: dict[str, list]) -> xr.Dataset:
    described = {name: (list(dims), values, {"long_name": _LONG_NAMES[name]}) for name, values in variables.items()}
    return xr.Dataset(described, dims)


def warnings_for(scenario: Scenario, design: Design, found: Estimates, certain: np.ndarray) -> Iterator[str]:
    def where(flags: np.ndarray) -> str:
        first = design.questions[int(np.argmax(flags))]
        return f"one cell ({first})" if flags.sum() == 1 else f"{flags.sum():,} cells (first: {first})"

    remedy = "Raise paths" + ("." if scenario.sampling == "importance" else ', or set sampling = "importance".')
    unseen = (found.defaults == 0) & ~certain
    if unseen.any():
        yield f"No defaults were seen in {where(unseen)}, so only the upper end of the interval says anything. {remedy}"
    lopsided = (found.effective_defaults < FEW) & (found.defaults >= 10 * FEW)
    if lopsided.any():
        yield f"A few paths carry most of the weight in {where(lopsided)}, so the standard error is rough. {remedy}"
    if scenario.target_relative_error is not None:
        short = ~found.reaches(scenario.target_relative_error) & ~certain
        if short.any():
            yield (
                f"target_relative_error = {scenario.target_relative_error:g} was not reached with "
                f"{scenario.paths:,} paths in {where(short)}. {remedy}"
            )
    yield from _unmet_wishes(scenario, design)


def _unmet_wishes(scenario: Scenario, design: Design) -> Iterator[str]:
    firm = scenario.firm
    if (firm.barrier is not None or firm.barrier_growth) and design.rules == ["maturity"]:
        yield 'The barrier has no effect under default = "maturity". Add "first_passage" or "monitored".'
    for label, sampler in {question.cell.label: question.sampler for question in design.questions}.items():
        if firm.rate is not None and sampler.why_no_spread:
            yield f"models.{label} has no spread: {sampler.why_no_spread}"
        if scenario.sampling == "importance" and not sampler.can_tilt:
            yield f"models.{label} cannot be tilted, so its paths were sampled plainly."
