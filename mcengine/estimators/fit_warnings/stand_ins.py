"""The warnings about fits whose series cannot all be loaded.

A warning counts the fits of some kind, and names a few. So each part reports its fits' kinds, the few are loaded, and
every other fit gets a loaded one of its own kind to stand in for it. `doubts` then says what it would of the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import NOISE, Estimates, Estimator, Options
from mcengine.estimators.driver import screened
from mcengine.estimators.fit_warnings.closing import barrier_is_share
from mcengine.estimators.fit_warnings.messages import doubts
from mcengine.estimators.fit_warnings.plausibility import MODELS, implausible
from mcengine.estimators.fit_warnings.selection import (
    MOST_MEASURED,
    MUCH_OF_THE_VARIANCE,
    WORTH_MEASURING,
    Barriers,
    counts_steps,
    is_flagged,
    needs_plain_fit,
    plain_volatility,
    stepping_inputs,
    weighs_barriers,
)
from mcengine.estimators.fit_warnings.share_counts import has_share_counts, lacks_counts, splits_with_jumps
from mcengine.estimators.fit_warnings.wording import Names
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.estimators.status import Status, failed

# The bits of a kind below this one raise no doubt by themselves.
_DOUBTFUL = 4
# More than any warning names or measures.
_KEPT_OF_A_KIND = MOST_MEASURED + 8


def evidence(estimator: Estimator, data: Sample, options: Options, found: Estimates) -> Estimates:
    """Each fit's `kind`, a bit for each rule of `selection`; and two measures that rank the fits of a kind."""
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
        kind[rows] += (_DOUBTFUL << bit) * mark
    return measures | {"kind": kind}


def doubts_by_stand_ins(
    estimator: Estimator,
    load: Callable[[ndarray], Sample],
    options: Options,
    found: Estimates,
    seen: Estimates,
    names: Names,
) -> Iterator[str]:
    """`seen` is the `evidence` of all fits, and `load` gives the sample of some."""
    if seen["kind"].max() < _DOUBTFUL:  # only the statuses have anything to say
        return doubts(estimator, Snapshot(*np.zeros((5, 1))), options, found, names)
    stand_in = _stand_ins(seen)
    loaded, rows = np.unique(stand_in, return_inverse=True)
    sample = load(loaded).take(rows)
    status = np.where(failed(found["status"]), found["status"], found["status"][stand_in])
    theirs = {name: values[stand_in] for name, values in found.items() if values.ndim == 1} | {"status": status}
    return doubts(estimator, sample, replace(options, horizon=options.horizon[stand_in]), theirs, names)


def _stand_ins(seen: Estimates) -> ndarray:
    """For each fit, itself if a warning could name it; else one of its kind that no warning would name sooner."""
    stand_in = np.arange(len(seen["kind"]))
    for kind in np.unique(seen["kind"]):
        members = np.flatnonzero(seen["kind"] == kind)
        ranks = [np.argsort(np.argsort(-seen[name][members], kind="stable")) for name in ("steps", "touch")]
        rest = members[np.min([np.arange(len(members)), *ranks], axis=0) >= _KEPT_OF_A_KIND]
        stand_in[rest] = rest[-1:]
    return stand_in
