"""The asset returns of calibrated firms over all the days in their store, summed by period.

Borrowing, repaying, issuing shares and changes of the rate move the implied assets, but are no return on them.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcengine.engine.store.reading import load
from mcengine.errors import InputError
from mcengine.estimators.base import Options
from mcengine.estimators.driver import asset_returns, estimate
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample
from mcengine.studies.calibration.blocks import share_of
from mcengine.studies.calibration.firms import CalibratedFirms
from mcengine.studies.calibration.fitters import inputs_for

_ROWS_AT_A_TIME = 2**20
_LEAST_COVER, _MOST_COVER = 0.5, 1.25
"""Of a period, by a firm's returns. The last weeks of a firm that fails must count."""


@dataclass(frozen=True)
class AssetHistory:
    firms: list[str]
    returns: np.ndarray
    """Log returns over (firm, period), with NaN where a firm's days do not cover the period."""
    variances: np.ndarray
    """The sums of their steps' squares."""
    window: tuple[np.datetime64, ...]
    """The first and the last day of the usual firm's calibration."""
    checksum: str
    """Of the store's inputs."""


def asset_history(calibrated: CalibratedFirms, edges: np.ndarray, until: Any = None) -> AssetHistory:
    """Each period runs from the day after one of the rising `edges` through the next.

    The calibration's own parameters imply the assets. If they rest on days after the day `until`, or hold only near the
    assets of their own window, every firm of the store is fitted anew on its days up to then.
    """
    group, cells = _stored_inputs(calibrated)
    inputs = {str(name): values.values for name, values in group.data_vars.items() if values.dims == ("row",)}
    checksum = hashlib.sha256(b"".join(inputs[name].tobytes() for name in sorted(inputs))).hexdigest()
    inputs["day"] = days = inputs["day"].astype("datetime64[D]")
    root = load(calibrated._store)
    offsets = _offsets(group, days, root.date.values[-1])
    is_local = "barrier" in calibrated.parameters or calibrated.model == "cev"
    until = days.max() if until is None else until
    is_refitted = is_local or min(calibrated.date.to_datetime64(), days.max()) > until
    places = np.arange(len(offsets) - 1) if is_refitted else cells[0]
    start, stop = offsets[places], offsets[places + 1]
    # A user's own estimator is not in the store. It fits Merton's model, as KMV does.
    estimator = find_estimator(
        "mle_adjusted" if is_refitted else calibrated.kind if calibrated.kind in NAMES else "kmv"
    )
    inputs = inputs_for(estimator, "financing", inputs)
    sums = np.full((2, len(places), len(edges) - 1), np.nan)
    listed = np.flatnonzero(stop > start + 1)
    size = max(1, _ROWS_AT_A_TIME // (stop - start).max(initial=1))
    for batch in (listed[first : first + size] for first in range(0, len(listed), size)):
        share = share_of(inputs, start[batch], stop[batch])
        sample = share.data()
        assert isinstance(sample, Sample)
        if is_refitted:
            early = np.append(0, np.cumsum(share.inputs["day"] <= until))
            known = replace(share, stop=share.start + early[share.stop] - early[share.start])
            found = estimate(estimator, known.data(), Options())
        else:
            found = {name: values.to_numpy()[batch] for name, values in calibrated.fits.items()}
        steps = asset_returns(estimator, sample, found, "financing", hold_rate=True)
        for firm, returns, first, last in zip(batch, steps, share.start, share.stop, strict=True):
            sums[:, firm] = _by_period(returns[: last - first], share.inputs["day"][first:last], edges)
    return AssetHistory(root.firm.values[places].tolist(), sums[0], sums[1], _window(group, cells), checksum)


def usual_window(calibrated: CalibratedFirms) -> tuple[np.datetime64, ...]:
    """The `window` of its history."""
    return _window(*_stored_inputs(calibrated))


def _stored_inputs(calibrated: CalibratedFirms) -> tuple[xr.Dataset, tuple[np.ndarray, int]]:
    if calibrated._cells is None:
        raise InputError(
            f"{calibrated._store} was calibrated from a snapshot, so it has no asset returns. Calibrate on series."
        )
    return load(calibrated._store, "inputs"), calibrated._cells


def _window(group: xr.Dataset, cells: tuple[np.ndarray, int]) -> tuple[np.datetime64, ...]:
    ends = np.sort(group.day.values[[group.start.values[cells], group.stop.values[cells] - 1]].astype("datetime64[D]"))
    return tuple(ends[:, ends.shape[1] // 2])


def _offsets(group: xr.Dataset, days: np.ndarray, last_date: np.datetime64) -> np.ndarray:
    """Each firm's first row. A store has only the windows, and between two firms' windows the days start again."""
    earliest, latest = group.stop.values.max(1)[:-1], group.start.values.min(1)[1:]
    restarts = np.append(np.flatnonzero(days[1:] <= days[:-1]) + 1, len(days))
    # The rows of a firm that starts after the last date lie under no window, and its start is its first row.
    found = restarts[np.searchsorted(restarts, earliest)]
    found = np.where(found <= latest, found, earliest)
    found = np.where(days[np.minimum(latest, len(days) - 1)] > last_date, latest, found)
    return np.concatenate([[0], found, [len(days)]])


def _by_period(returns: np.ndarray, days: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sums of one firm's returns and of their squares."""
    count, rows = len(edges) - 1, np.flatnonzero(~np.isnan(returns))
    spans = np.diff(days[np.append(rows[:1] - 1, rows)]).astype(float)
    periods = np.searchsorted(edges, days[rows])
    cover, *sums = (
        np.bincount(periods, values, count + 2)[1:-1] for values in (spans, returns[rows], returns[rows] ** 2)
    )
    cover = cover / np.diff(edges).astype(float)
    return np.where((cover >= _LEAST_COVER) & (cover <= _MOST_COVER), sums, np.nan)
