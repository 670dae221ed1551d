"""One run of firms: its fits laid out by estimator, firm and date, and what the summary needs to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcengine.engine.plan import StageReader
from mcengine.engine.store.tiles import Canvas
from mcengine.estimators.status import Status, failed
from mcengine.studies.calibration.covariates import past_return, without_new_shares
from mcengine.studies.calibration.fit_warnings import FitDoubts, fit_doubts
from mcengine.studies.calibration.fitters import POOL, Fitter
from mcengine.studies.calibration.parts import Part, Parts
from mcengine.tables.histories import UNDATED

SCORED = ("pd", "distance_to_default", "status", "equity", "debt", "last_day", "past_return")


@dataclass(frozen=True)
class Layout:
    """What every tile is made from."""

    parts: Parts
    canvas: Canvas
    fitters: Sequence[Fitter]
    results: Sequence[StageReader]
    """Each fitter's stage, unless nothing was tried."""
    outputs: Sequence[str]
    last_inputs: Sequence[str]
    is_scored: bool


@dataclass(frozen=True)
class Tally:
    """Of one estimator's fits."""

    counts: np.ndarray
    """By status."""
    unfitted: list[str]
    """The firms with no fit on any date."""
    raised: list[tuple[int, int]]
    """The rows of the first window on which it raised, if any."""
    doubts: FitDoubts

    def __add__(self, other: "Tally") -> "Tally":
        raised, doubts = self.raised or other.raised, self.doubts + other.doubts
        return Tally(self.counts + other.counts, self.unfitted + other.unfitted, raised, doubts)


Tile = tuple[list[Tally], dict[str, np.ndarray]]
"""Each estimator's tally, and the arrays that scoring needs."""


def stamps(days: np.ndarray) -> np.ndarray:
    return np.where(days == UNDATED, np.datetime64("NaT", "D"), days).astype("datetime64[ns]")


def make_tile(layout: Layout, firms: slice, names: Sequence[str], fits: slice) -> Tile:
    """`fits` are the firms' places in a stage."""
    part = layout.parts.part(firms)
    part = replace(part, market=replace(part.market, firms=list(names)))
    with layout.canvas.tile(firms) as blank:
        arrays = {name: blank(name) for name in layout.outputs}
        tallies = [
            _lay_out(layout, part, place, {name: values[place] for name, values in arrays.items()}, firms, fits)
            for place in range(len(layout.fitters))
        ]
        for name, values in _of_the_market(layout, part).items():
            arrays[name] = blank(name)
            arrays[name][...] = values
    return tallies, {name: arrays[name] for name in SCORED if layout.is_scored}


def _stored(layout: Layout, place: int, firms: slice, fits: slice, tried: np.ndarray) -> dict[str, np.ndarray]:
    """One estimator's outputs where it was tried."""
    result = layout.results[place]
    if POOL in layout.parts.by_estimator[place]:
        return {name: result.read(name, firm=firms).reshape(-1)[tried] for name in result.stage.variables}
    return {name: result.read(name, fit=fits) for name in result.stage.variables}


def _lay_out(layout: Layout, part: Part, place: int, cells: dict[str, np.ndarray], firms: slice, fits: slice) -> Tally:
    fitter, windows, tried = layout.fitters[place], part.windows, part.tried
    untried = {"status": windows.status, "observations": windows.stop - windows.start}
    found = _stored(layout, place, firms, fits, tried) if tried.size else {}
    is_tried = windows.status == Status.OK
    for name, values in cells.items():
        if name in found and tried.size == values.size:
            values[...] = found[name].reshape(values.shape)
        else:
            values[...] = untried.get(name, np.nan)
            if name in found:
                values[is_tried] = found[name]
    status, first = cells["status"], part.rows.start
    raised = np.flatnonzero(status == Status.ESTIMATOR_RAISED)[:1]
    return Tally(
        np.bincount(status.reshape(-1), minlength=max(Status) + 1),
        [part.market.firms[firm] for firm in np.flatnonzero(failed(status).all(axis=1))],
        [(first + windows.start.flat[cell], first + windows.stop.flat[cell]) for cell in raised],
        fit_doubts(fitter, part.inputs(place), part.market, part.spans, found, status.shape[1] > 1)
        if found
        else FitDoubts(),
    )


def _of_the_market(layout: Layout, part: Part) -> dict[str, np.ndarray]:
    market, windows = part.market, part.windows
    is_listed = windows.stop > windows.start
    last = windows.stop[is_listed] - 1

    def on_grid(values: np.ndarray, unlisted: object = np.nan) -> np.ndarray:
        cells = np.full(is_listed.shape, unlisted, values.dtype)
        cells[is_listed] = values
        return cells

    found = {name: on_grid(market.inputs[name][last]) for name in layout.last_inputs}
    found["last_day"] = on_grid(stamps(market.day[last]), "NaT")
    if layout.is_scored:
        found["past_return"] = on_grid(past_return(without_new_shares(market), market.firm[last], market.day[last]))
    if not market.is_snapshot:
        found |= {"inputs/start": windows.start + part.rows.start, "inputs/stop": windows.stop + part.rows.start}
    return found
