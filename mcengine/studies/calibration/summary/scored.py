"""A calibration's scores against defaults, as tasks that follow its tiles."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcengine.engine.calls import later
from mcengine.engine.store.tiles import Canvas
from mcengine.scoring.outcomes import Outcome
from mcengine.scoring.resampling import Later, Tasks
from mcengine.studies.calibration.covariates import BUILT_IN, covariate
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.forecasts import DIMS, Rows, rows_of_dataset
from mcengine.studies.calibration.scores import Brief, Observed, dated_outcomes, later_scores, mapped_pd
from mcengine.studies.calibration.summary.tiles import SCORED, Tile

_RESAMPLED_ROWS_A_TASK = 10**8
_MOST_PARTS = 64


class Scored(NamedTuple):
    variables: dict[str, xr.DataArray | dict[str, Any]]
    """Of those that are on the canvas, only the attributes."""
    attributes: dict[str, Any]
    warnings: list[str]


def _brief(study: Design) -> Brief:
    return Brief.of(study.settings, [fitter.choice.label for fitter in study.fitters], list(BUILT_IN))


def scored_arrays(study: Design) -> dict[str, tuple[tuple[str, ...], str]]:
    """The dimensions and dtypes of those that scoring puts on the canvas."""
    by_estimator = dict.fromkeys(["empirical_pd", *_brief(study).mapped_names], (DIMS, "float64"))
    return {"leverage": (DIMS[1:], "float64"), "outcome": (DIMS[1:], "int8"), **by_estimator}


def later_scored(study: Design, tiles: list[Later], coords: Mapping[str, np.ndarray], canvas: Canvas) -> Later:
    """A `Scored`."""
    settings, brief = study.settings, _brief(study)
    scenario = {key: study.scenario[key] for key in ("covariates", "interpolation") if key in study.scenario}
    attributes = {"scenario": scenario, "horizon": settings.horizon}
    rows = later(_rows, tiles, coords, attributes, study.last_day, settings.covariates)
    dated = later(dated_outcomes, rows, study.default_days, settings.horizon, settings.observed_until)
    observed, assumed = (later(operator.itemgetter(place), dated) for place in range(2))
    work = len(coords["firm"]) * len(coords["date"]) * max(settings.resamples, 1000)
    scores = later_scores(rows, observed, brief, Tasks(later, min(-(-work // _RESAMPLED_ROWS_A_TASK), _MOST_PARTS)))
    return later(_painted, canvas, rows, observed, scores, assumed)


def _rows(
    tiles: Sequence[Tile],
    coords: Mapping[str, np.ndarray],
    attributes: dict[str, Any],
    last_day: np.datetime64,
    covariates: Sequence[str] | None,
) -> Rows:
    arrays = {name: np.concatenate([columns[name] for _, columns in tiles], axis=-2) for name in SCORED}
    fits = xr.Dataset({name: (DIMS[-values.ndim :], values) for name, values in arrays.items()}, coords, attributes)
    # Counts that cover every row mark a whole calibration, and not a selection from one.
    fits.attrs["status_counts"] = {label: {"any": arrays["equity"].size} for label in coords["estimator"]}
    return rows_of_dataset(fits, last_day, covariates)


def _painted(
    canvas: Canvas, rows: Rows, observed: Observed, scored: tuple[xr.Dataset, list[str]], assumed: list[str]
) -> Scored:
    (scores, notes), distance = scored, rows.on_grid(rows.distance)
    assert distance is not None
    flags = {"flag_values": list(map(int, Outcome)), "flag_meanings": " ".join(one.name.lower() for one in Outcome)}
    by_row: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "leverage": (covariate(rows, "leverage"), {"long_name": BUILT_IN["leverage"]}),
        "outcome": (observed.outcome, {"long_name": "what followed", **flags}),
    }
    variables = {
        name: xr.DataArray(values.reshape(distance.shape[1:]), dims=DIMS[1:], attrs=attributes)
        for name, (values, attributes) in by_row.items()
    }
    variables["empirical_pd"] = mapped_pd(distance, scores)
    variables |= {str(name): array for name, array in scores.data_vars.items()}
    large = {name: array for name, array in variables.items() if name in canvas.chunk_shapes}
    for first in range(0, len(rows.firms), canvas.length):
        firms = slice(first, min(first + canvas.length, len(rows.firms)))
        with canvas.tile(firms) as blank:
            for name, array in large.items():
                blank(name)[...] = array.values[..., firms, :]
    return Scored(variables | {name: array.attrs for name, array in large.items()}, scores.attrs, [*assumed, *notes])
