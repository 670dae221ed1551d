"""What both corrections share: fitting again, the figures that a fit's model gives, and the limits of a result."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import RISK, SHARE, Estimates, Estimator, Options
from mcengine.estimators.custom import is_own, reporting_to
from mcengine.estimators.inference.scales import estimated
from mcengine.estimators.risk import Outlook, risk_measures
from mcengine.estimators.sample import Sample


def rows_of(found: Estimates, rows: ndarray | slice) -> Estimates:
    return {name: values[rows] for name, values in found.items()}


def for_refits(estimator: Estimator, least_returns: int) -> Estimator:
    """It spares the intervals, and a user's function that raises only fails."""
    bare = replace(estimator, likelihood=False, finish=None, added=(), min_returns=least_returns)
    return reporting_to(bare, lambda _: None)


def holding(estimator: Estimator, options: Options, found: Estimates) -> Options:
    """Refits keep what a fit was given, such as CEV's reference assets, and any parameter that its group shares."""
    given = [] if is_own(estimator) else [name for name in estimator.extras if name in estimator.fixable]
    if estimator.pooled and (options.groups is not None or options.pooled):
        given.append(estimator.pooled)
    bounds = {name: pair for name, pair in options.bounds.items() if name not in given}
    fixed = {name: found[name] for name in given} | dict(options.fixed)
    return options.with_(fixed=fixed, bounds=bounds, groups=None, pooled={})


def free_parameters(estimator: Estimator, options: Options) -> list[str]:
    given = {*options.fixed, *(("barrier",) if "barrier_is_debt" in estimator.extras else ())}
    return [name for name in estimated(estimator) if name not in given]


def model_figures(outlook: Outlook, found: Estimates) -> Estimates:
    """`found`, with the risk that its model gives at its parameters and its assets."""
    return found | dict.fromkeys(RISK, np.full(len(found["asset"]), np.nan)) | risk_measures(outlook, found)


def within_limits(corrected: Estimates, sample: Sample, options: Options, found: Estimates) -> Estimates:
    """No parameter leaves the user's bounds, and the assets are worth at least the equity."""
    limits: dict[str, Any] = {**options.bounds, "asset": (np.minimum(sample.last("equity"), found["asset"]), np.inf)}
    kept = corrected | {name: np.clip(corrected[name], *limits[name]) for name in limits.keys() & corrected.keys()}
    if SHARE in kept and "default_point" in found:
        kept["default_point"] = sample.last("debt") + kept[SHARE] * sample.last("other_liabilities")
    return kept
