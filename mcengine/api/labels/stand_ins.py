"""The warnings about fits whose series cannot all be loaded.

A warning counts the fits of some kind, and names a few. So each part reports its fits' kinds, the few are loaded, and
every other fit gets a loaded one of its own kind to stand in for it. `doubts` then says what it would of the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import LEVEL, Estimates, Estimator, Options
from mcengine.estimators.driver import screened
from mcengine.estimators.fit_warnings.debt_steps import debt_steps
from mcengine.estimators.fit_warnings.messages import MUCH_OF_THE_VARIANCE, Names, doubts
from mcengine.estimators.fit_warnings.plausibility import MODELS, implausible
from mcengine.estimators.fit_warnings.share_counts import has_share_counts, lacks_counts, splits_with_jumps
from mcengine.estimators.merton.solver import Method, solve
from mcengine.estimators.risk import has_high_barrier
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.estimators.status import Status, failed
from mcengine.models.assets.gbm.model import GBM

# More than any warning names or measures.
_KEPT_OF_A_KIND = 40
# The bits of a kind below this one raise no doubt by themselves.
_DOUBTFUL = 4


def evidence(estimator: Estimator, data: Sample, options: Options, found: Estimates) -> Estimates:
    """Each fit's `kind`, and the two measures by which warnings choose the fits that they name."""
    lost, rows = failed(found["status"]), np.flatnonzero(~failed(found["status"]))
    kind = lost + 2 * (found["observations"] < data.observations)
    measures = {"steps": np.zeros(len(data)), "touch": np.zeros(len(data))}
    if not rows.size:
        return measures | {"kind": kind}
    sample, found = screened(estimator, data, options.debt_changes)[1].take(rows), {n: found[n][rows] for n in found}
    has_barrier, volatility, marks = "barrier" in estimator.parameters, found["volatility"], []
    counted = estimator.fits_asset_returns and not sample.financing
    if counted and (estimator.model in MODELS or has_barrier or "volatility" in options.fixed):
        volatility = solve(sample, Method.KMV)["volatility"]
    for name in ("debt", *estimator.needs):
        rough, suspect = debt_steps(sample.replace(debt=sample.inputs[name]), volatility, exact=False)
        marks.append(suspect >= 0)
        if counted:
            measures["steps"][rows] = np.nan_to_num(rough)
            marks += [rough > MUCH_OF_THE_VARIANCE / 2, rough > MUCH_OF_THE_VARIANCE]
    if has_share_counts(sample):
        marks += [lacks_counts(sample), splits_with_jumps(sample) >= 0]
    if has_barrier and options.default == "maturity":
        model = GBM(drift=found["drift"], volatility=found["volatility"], payout=sample.payout)
        firm = found["asset"], sample.last("debt"), options.take(rows).horizon
        ended = model.default_probability(*firm)
        touched = model.default_probability(*firm, "first_passage", barrier=found["barrier"])
        measures["touch"][rows] = touched - ended
        marks += [has_high_barrier(estimator, found, firm[1]), touched > 1.1 * ended]
        marks.append(found["likelihood_ratio_p"] > LEVEL)
    if estimator.model in MODELS:
        marks += list(implausible(sample, found) & (found["status"] != Status.OK))
    kind[rows] += _DOUBTFUL * (2 ** np.arange(len(marks)) @ np.array(marks))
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
        return doubts(estimator, Snapshot(*np.ones((5, 1))), options, found, names)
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
