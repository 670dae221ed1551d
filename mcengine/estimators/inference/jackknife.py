"""The jackknife of Phillips and Yu (2005), over consecutive subsamples.

A bias that goes as one over the length is m times as large in each of m subsamples. So the whole fit's bias is their
mean excess over it, divided by m - 1. Assets and risk are those of the last day, at each subsample's parameters.
"""

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.driver import estimate, implied_assets
from mcengine.estimators.inference.refits import free_parameters, holding, model_figures, rows_of, within_limits
from mcengine.estimators.inference.scales import DERIVED, Scale
from mcengine.estimators.risk import Outlook
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import failed

# The plain formula would often take these below zero.
_ON_THEIR_SCALE = ("pd", "risk_neutral_pd", "spread")


def jackknife(estimator: Estimator, parts: int, sample: Sample, options: Options, found: Estimates) -> Estimates:
    """The corrected figures, with the fit's own intervals. Every subsample must have a fit."""
    options = holding(estimator, options, found)
    free, outlook = free_parameters(estimator, options), Outlook.of(estimator, sample, options, found)

    def figures(parameters: Estimates) -> Estimates:
        values = found | parameters
        return model_figures(outlook, values | {"asset": _last_assets(estimator, sample, values)})

    whole, failures = figures({}), np.zeros(len(sample))
    excess = {name: np.zeros(len(sample)) for name in (*free, *DERIVED) if name in found}
    for part in range(parts):
        first, last = (sample.returns * end // parts for end in (part, part + 1))
        own = options.with_(streams=_streams_of_part(options.streams, part))
        fits = estimate(estimator, sample.between(first, last + 1), own)
        lost = failed(fits["status"])
        failures += lost
        at_part = figures({name: np.where(lost, found[name], fits[name]) for name in free})
        for name, total in excess.items():
            total += (at_part[name] - whole[name]) * (last - first) / sample.returns
    corrected = {}
    for name, total in excess.items():
        scale, plain = Scale(estimator, name), found[name] - total / (parts - 1)
        moved = scale.moved(found[name], whole[name] + total, whole[name], 1 / (parts - 1))
        corrected[name] = moved if name in _ON_THEIR_SCALE else np.where(scale.domain.holds(plain), plain, moved)
    corrected = within_limits(corrected, sample, options, found)
    for name in excess:
        for end, outer in ((f"{name}_low", np.minimum), (f"{name}_high", np.maximum)):
            if end in found:
                # The intervals of the assets and the PD are lopsided, and hold their level only where they are.
                stays = name in ("asset", "pd")
                moved = found[end] if stays else Scale(estimator, name).moved(found[end], found[name], corrected[name])
                corrected[end] = outer(moved, corrected[name])
    return corrected | {"failed_resamples": failures}


def _streams_of_part(streams: ndarray | None, part: int) -> ndarray | None:
    return None if streams is None else streams + np.uint64((part + 1) << 40)


def _last_assets(estimator: Estimator, sample: Sample, found: Estimates) -> ndarray:
    if estimator.implied_assets is None:  # Merton's formula needs no other day
        return implied_assets(estimator, sample.between(sample.returns, sample.observations), found)
    assets, done = np.empty(len(sample)), 0
    for batch in sample.batches():
        rows = slice(done, done := done + len(batch))
        assets[rows] = implied_assets(estimator, batch, rows_of(found, rows))[batch.offsets + batch.returns]
    return assets
