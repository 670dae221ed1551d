"""The fits laid out by estimator, firm and date, with what the run has to say about them."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcengine.engine.calls import later
from mcengine.engine.plan import Results, Summary
from mcengine.estimators.base import USUAL_LEVEL
from mcengine.estimators.status import Status, failed
from mcengine.estimators.variables import attributes, limit_name
from mcengine.studies.calibration.blocks import WHOLE_OUTPUTS, fit_share
from mcengine.studies.calibration.covariates import BUILT_IN
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.forecasts import DIMS
from mcengine.studies.calibration.shares import share_of
from mcengine.studies.calibration.summary.scored import Scored, later_scored, scored_arrays
from mcengine.studies.calibration.summary.tiles import Layout, Tally, Tile, make_tile, stamps
from mcengine.tables.wording import listed

_LAST_DAY = {
    "equity": "market value of equity on the last day",
    "debt": "default point on the last day",
    "rate": "riskless rate on the last day",
    "maturity": "years that the debt has left on the last day",
    "equity_volatility": "equity volatility per year",
    "payout": "share of the assets that is paid out a year, on the last day",
}
_WINDOWS = {"start": "the first row of the window", "stop": "the row after the window's last"}
_OUTSIDE_THE_SERIES = (Status.MISSING_EQUITY, Status.TOO_FEW_OBSERVATIONS)
_MOST_BLOCKS_A_TILE = 500

_Described = dict[str, tuple[tuple[str, ...], str, dict[str, Any]]]
"""Arrays' dimensions, dtypes and attributes."""


def summarize(study: Design, results: Results) -> Summary:
    market, workshop, is_scored = study.market, study.workshop, study.settings.defaults is not None
    coords = {
        "estimator": np.array([fitter.choice.label for fitter in study.fitters], object),
        "firm": np.array(market.firms, object),
        "date": stamps(study.dates),
    }
    fits, last = _fits(study), _last_inputs(study)
    described = fits | last
    if is_scored:
        described["past_return"] = DIMS[1:], "float64", {"long_name": BUILT_IN["past_return"]}
    arrays = {name: (dims, dtype) for name, (dims, dtype, _) in described.items()}
    arrays |= scored_arrays(study) if is_scored else {}
    arrays |= {f"inputs/{name}": (DIMS[1:], "int64") for name in _WINDOWS if not market.is_snapshot}

    before = study.tried.before
    stages = [results[name] for name in study.stage_names() if before[-1]]
    blocks = max(sum(one.stage.block_count for one in stages), 1)
    length = study.parts.firms_a_part(len(study.fitters), _MOST_BLOCKS_A_TILE * len(market.firms) / blocks)
    shapes = {name: (tuple(len(coords[dim]) for dim in dims), dtype) for name, (dims, dtype) in arrays.items()}
    canvas = workshop.canvas(shapes, length)
    outputs, inputs = [name for name in fits if name not in last], [name for name in last if name in market.inputs]
    layout = later(Layout, study.parts, canvas, study.fitters, stages, outputs, inputs, is_scored)
    tiles = [
        later(make_tile, layout, firms, tuple(market.firms[firms]), slice(before[firms.start], before[firms.stop]))
        for firms in study.parts.runs(length)
    ]
    scoring = later_scored(study, tiles, coords, canvas) if is_scored else None
    tallies, scored = workshop.evaluate("summary", later(_gathered, tiles, scoring))

    def variable(path: str, attributes: dict[str, Any]) -> xr.Variable:
        return xr.Variable(arrays[path][0], workshop.values(canvas, path), attributes)

    root = xr.Dataset({name: variable(name, one[2]) for name, one in described.items()}, coords, _attributes(study))
    root.attrs["status_counts"] = {
        label: _by_name(tally.counts) for label, tally in zip(coords["estimator"], tallies, strict=True)
    }
    doubts = (text for one, tally in zip(study.fitters, tallies, strict=True) for text in tally.doubts.worded(one))
    warnings = [*study.warnings, *_failures(study, tallies), *dict.fromkeys(doubts)]
    if scored:
        added = {name: variable(name, one) if isinstance(one, dict) else one for name, one in scored.variables.items()}
        root = root.assign(added).assign_attrs(scored.attributes)
        warnings += scored.warnings
    if market.is_snapshot:
        return Summary(root, {}, warnings)
    windows = {name: variable(f"inputs/{name}", {"long_name": text}) for name, text in _WINDOWS.items()}
    return Summary(root, {"inputs": study.input_rows.assign(windows)}, warnings)


def _gathered(tiles: Sequence[Tile], scored: Scored | None) -> tuple[list[Tally], Scored | None]:
    by_estimator = zip(*(tallies for tallies, _ in tiles), strict=True)
    return [functools.reduce(operator.add, tallies) for tallies in by_estimator], scored


def _attributes(study: Design) -> dict[str, object]:
    described: dict[str, dict[str, object]] = {}
    for fitter in study.fitters:
        choice, one = fitter.choice, fitter.choice.estimator()
        described[choice.label] = {"kind": choice.kind, "model": one.model, "parameters": list(one.parameters)}
        if fitter.takes_financing:
            described[choice.label]["debt_changes"] = "financing"
        if choice.correction:
            described[choice.label]["correction"] = choice.correction
        if choice.level:
            described[choice.label]["level"] = choice.level
    return {
        "horizon": study.settings.horizon,
        "default": study.settings.default,
        "estimators": described,
        "reading": study.reading,
    }


def _fits(study: Design) -> _Described:
    outputs = [fitter.choice.estimator().outputs for fitter in study.fitters]
    described: _Described = {}
    for name in dict.fromkeys(name for names in outputs for name in names):
        levels = {
            one.choice.level or USUAL_LEVEL for one, names in zip(study.fitters, outputs, strict=True) if name in names
        }
        dtype = WHOLE_OUTPUTS.get(name, "float64")
        described[name] = DIMS, dtype, attributes(name) | {"long_name": limit_name(name, levels)}
    return described


def _last_inputs(study: Design) -> _Described:
    names = {name: ("float64", text) for name, text in _LAST_DAY.items() if name in study.market.inputs}
    names["last_day"] = "datetime64[ns]", "the last day of equity in the fit"
    return {name: (DIMS[1:], dtype, {"long_name": text}) for name, (dtype, text) in names.items()}


def _by_name(counts: np.ndarray) -> dict[str, int]:
    return {Status(code).name.lower(): int(counts[code]) for code in np.flatnonzero(counts).tolist()}


def _failures(study: Design, tallies: Sequence[Tally]) -> Iterator[str]:
    """The dates before a firm's first full window, and after its last day, are expected and need no warning."""
    for fitter, inputs, tally in zip(study.fitters, study.inputs, tallies, strict=True):
        lost, label = tally.counts * failed(np.arange(len(tally.counts))), fitter.choice.label
        if tally.unfitted or np.delete(lost, _OUTSIDE_THE_SERIES).any():
            reasons = ", ".join(f"{count:,} {name}" for name, count in _by_name(lost).items())
            never = f" There is none for {listed(tally.unfitted)}." if tally.unfitted else ""
            yield f"{label} has no fit for {lost.sum():,} of {tally.counts.sum():,} firm-dates: {reasons}.{never}"
        for start, stop in tally.raised:
            tracebacks: list[str] = []
            fit_share(fitter, share_of(inputs, np.array([start]), np.array([stop])), tracebacks.append)
            yield f"{label} first raised for {study.market.describe(stop - 1)}:\n{''.join(tracebacks)}"
