"""The warnings about fits whose series cannot all be loaded.

A warning counts the fits of some kind, and names a few. So each part reports its fits' kinds, the few are loaded, and
every other fit gets a loaded one of its own kind to stand in for it. `doubts` then says what it would of the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.fit_warnings.messages import Names, doubts
from mcengine.estimators.fit_warnings.selection import DOUBTFUL, MOST_MEASURED
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.estimators.status import failed

# More than any warning names or measures.
_KEPT_OF_A_KIND = MOST_MEASURED + 8


def doubts_by_stand_ins(
    estimator: Estimator,
    load: Callable[[ndarray], Sample],
    options: Options,
    found: Estimates,
    seen: Estimates,
    names: Names,
) -> Iterator[str]:
    """`seen` is the `evidence` of all fits, and `load` gives the sample of some."""
    if seen["kind"].max() < DOUBTFUL:  # only the statuses have anything to say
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
