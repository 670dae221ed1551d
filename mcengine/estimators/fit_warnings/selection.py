"""The rules by which the warnings choose their fits, and each fit's `evidence` under all of them."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import LEVEL, NOISE, Estimates, Estimator, Options
from mcengine.estimators.driver import screened
from mcengine.estimators.fit_warnings.closing import barrier_is_share
from mcengine.estimators.fit_warnings.plausibility import MODELS, implausible
from mcengine.estimators.fit_warnings.share_counts import has_share_counts, lacks_counts, splits_with_jumps
from mcengine.estimators.risk import has_high_barrier
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import OK, Status, failed
from mcengine.models.registry import model_class

# This share of the variance overstates the volatility by an eighth.
MUCH_OF_THE_VARIANCE = 0.2
# A rough share above this picks out the fits, and so many of the highest are then measured exactly.
WORTH_MEASURING, MOST_MEASURED = MUCH_OF_THE_VARIANCE / 2, 32
# The bits of a kind below this one raise no doubt by themselves.
DOUBTFUL = 4


def stepping_inputs(estimator: Estimator, sample: Sample) -> list[str]:
    """Those of the debt and the balance sheet that are series."""
    return [name for name in ("debt", *estimator.needs) if sample.inputs[name].shape[1] > 1]


def counts_steps(estimator: Estimator, sample: Sample) -> bool:
    """Whether a step in debt adds to the fitted volatility."""
    return estimator.fits_asset_returns and not sample.financing


def needs_plain_fit(estimator: Estimator, options: Options) -> bool:
    """Whether its own volatility is not that of the returns, so that steps are set against `plain_volatility`."""
    return estimator.model in MODELS or "barrier" in estimator.parameters or "volatility" in options.fixed


def plain_volatility(sample: Sample) -> ndarray:
    from mcengine.estimators.merton.solver import Method, solve

    return solve(sample, Method.KMV)["volatility"]


def weighs_barriers(estimator: Estimator, options: Options) -> bool:
    return "barrier" in estimator.parameters and estimator.likelihood and options.default == "maturity"


def is_flagged(found: Estimates) -> ndarray:
    """Of fits that have values."""
    return found["status"] != OK


class Barriers(NamedTuple):
    """For each fit, what its barrier means for a PD at maturity."""

    at_maturity: ndarray
    touched: ndarray
    counted: ndarray
    """Its PD counts a touch."""
    ignored: ndarray
    """Its PD does not, and would be clearly higher if it did."""
    unproven: ndarray

    @classmethod
    def of(cls, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> Self:
        gbm: Any = model_class("gbm")
        model = gbm(drift=found["drift"], volatility=found["volatility"], payout=sample.payout)
        firm = found["asset"], sample.last("debt"), options.horizon
        at_maturity = model.default_probability(*firm)
        touched = model.default_probability(*firm, "first_passage", barrier=found["barrier"])
        counted = has_high_barrier(estimator, found, firm[1]) & options.count_high_barrier
        ignored = ~counted & (touched > 1.1 * at_maturity)
        return cls(at_maturity, touched, counted, ignored, found["likelihood_ratio_p"] > LEVEL)


def evidence(estimator: Estimator, data: Sample, options: Options, found: Estimates) -> Estimates:
    """Each fit's `kind`, a bit for each rule above; and the two measures by which warnings rank the fits of a kind."""
    from mcengine.estimators.fit_warnings.debt_steps import debt_steps

    lost, rows = failed(found["status"]), np.flatnonzero(~failed(found["status"]))
    kind = lost + 2 * (found["observations"] < data.observations)
    measures = {"steps": np.zeros(len(data)), "touch": np.zeros(len(data))}
    if not rows.size:
        return measures | {"kind": kind}
    sample, found = screened(estimator, data, options.debt_changes)[1].take(rows), {n: found[n][rows] for n in found}
    counted, marks = counts_steps(estimator, sample), []
    volatility = plain_volatility(sample) if counted and needs_plain_fit(estimator, options) else found["volatility"]
    for name in stepping_inputs(estimator, data):
        rough, suspect = debt_steps(sample.replace(debt=sample.inputs[name]), volatility, exact=False)
        marks.append(suspect >= 0)
        if counted:
            measures["steps"][rows] = np.nan_to_num(rough)
            marks += [rough > WORTH_MEASURING, rough > MUCH_OF_THE_VARIANCE]
    if has_share_counts(sample):
        marks += [lacks_counts(sample), splits_with_jumps(sample) >= 0]
    if weighs_barriers(estimator, options):
        barriers = Barriers.of(estimator, sample, options.take(rows), found)
        measures["touch"][rows] = barriers.touched - barriers.at_maturity
        marks += [barriers.counted, barriers.ignored, barriers.unproven]
    if estimator.model in MODELS:
        marks += list(implausible(sample, found) & is_flagged(found))
    if estimator.usual_default or NOISE in estimator.parameters:
        marks += [found["status"] == Status.NOT_IDENTIFIED, barrier_is_share(sample, options.take(rows))]
    for bit, mark in enumerate(marks):
        kind[rows] += (DOUBTFUL << bit) * mark
    return measures | {"kind": kind}
