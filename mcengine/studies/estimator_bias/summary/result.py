"""The labelled result of an estimator study, and what deserves a warning in it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from mcengine.engine.plan import StageResult, Summary
from mcengine.estimators.status import failed
from mcengine.estimators.variables import long_name
from mcengine.studies.estimator_bias.design import LEFT_OUT, ON_REQUEST, Design, Quantity
from mcengine.studies.estimator_bias.firms import true_parameter
from mcengine.studies.estimator_bias.summary.idle_keys import idle_keys
from mcengine.studies.estimator_bias.summary.passes import PAIRED, Figures, Measurement, first_tracebacks
from mcengine.studies.estimator_bias.summary.performance import MEASURES
from mcengine.studies.estimator_bias.summary.ranking import RANK_MEASURES
from mcengine.studies.estimator_bias.truths.ending import unlikely_endings
from mcengine.studies.shared.grid import Grid

STATISTICS = ["mean", "median", "std", "bias", "bias_se", "rmse", "coverage"]
_MOST_FIRST_REPLICATIONS, _MOST_INTERVALS = 400, 1 << 20

_COUNTS = {
    "failure_rate": "share of the samples whose fit failed; no statistic includes them",
    "flag_rate": "share of the samples whose fit is flagged, but keeps its values",
    "rejection_rate": "share of the fits whose likelihood ratio test rejects GBM at 5%",
    "fits": "number of fits behind the statistics",
    "survival_rate": "share of the replications that are kept as samples",
}


def summarise(design: Design, draws: StageResult) -> Summary:
    truths = {quantity: _truth(design, quantity) for quantity in design.quantities}
    codes = np.array(design.per_fit["status"].attrs["flag_values"])
    shape = tuple(map(len, design.dims.values()))
    found: Figures = {}
    # The interval of a PD or of the assets is far from its estimate and standard error alone.
    intervals = [one for one in truths if one.standard_error in design.per_fit and one.output not in ("asset", "pd")]
    first = int(np.clip(_MOST_INTERVALS // (np.prod(shape) * max(len(intervals), 1)), 1, _MOST_FIRST_REPLICATIONS))
    for place, parts in draws.each_row(Measurement(tuple(design.dims), truths, codes, intervals, first).of_row):
        for key, values in parts.items():
            if key not in found:
                found[key] = np.empty(shape + values.shape[len(shape) :], values.dtype)
            found[key][place] = values
    root = _root(design, found, {quantity.name: truth for quantity, truth in truths.items()})
    tracebacks = _first_tracebacks(design, draws) if design.runs_own_code else {}
    root.attrs = {"replications": draws.stage.sizes["replication"]} | ({"tracebacks": tracebacks} if tracebacks else {})
    groups = {"histograms": _histograms(design, found)}
    if intervals:
        groups["intervals"] = _intervals(design, found, intervals)
    return Summary(root, groups, list(_warnings(design, root, found, tracebacks)))


def row_coordinates(grid: Grid, rows: list[Mapping[str, Any]]) -> dict[str, tuple[str, list[float]]]:
    """Each number that some row sets. Where a row does not, it is the scenario's, or NaN if the models differ in it."""

    def value(place: int, name: str) -> float:
        cells = [grid.cells[number] for number in grid.index[:, place].reshape(len(grid.index), -1)[:, 0]]
        found = {cell.values[name] if name in cell.values else true_parameter(cell, name) for cell in cells}
        known = [one for one in found if one is not None and not np.isnan(one)]
        return float(rows[place].get(name, known[0] if len(known) == 1 else np.nan))

    names = dict.fromkeys(name for row in rows for name in row if name != "label")
    return {name: ("row", [value(place, name) for place in range(len(rows))]) for name in names}


def _truth(design: Design, quantity: Quantity) -> ndarray:
    """Over (model, 1, *swept)."""
    by_cell = [0.0 if quantity.is_error else true_parameter(cell, quantity.output) for cell in design.grid.cells]
    return design.grid.spread(np.array(by_cell))[:, None]


def _by_quantity(design: Design, found: Figures, name: str) -> ndarray:
    return np.stack([found[quantity.name, name] for quantity in design.quantities])


def _root(design: Design, found: Figures, truths: dict[str, ndarray]) -> xr.Dataset:
    dims, cell_dims = tuple(design.dims), tuple(design.grid.dims)
    variables = {
        one.name: ((*dims, "statistic"), found[one.name, "statistics"], one.long_name) for one in design.quantities
    }
    variables |= {name: (dims, found["", name], about) for name, about in _COUNTS.items()}
    variables["survival_rate"] = (cell_dims, found["", "survival_rate"].max(axis=1), _COUNTS["survival_rate"])
    for name in design.per_fit:
        if name.endswith(ON_REQUEST):
            variables[name] = (dims, found["", name], f"mean over the samples of the {long_name(name)}")
    true_values = np.stack([truth[:, 0] for truth in truths.values()])
    variables["true_value"] = (("quantity", *cell_dims), true_values, "what the bias is measured from")
    for name, about in PAIRED.items():
        variables[name] = (("quantity", *dims, "versus"), _by_quantity(design, found, name), about)
    labels = {"statistic": STATISTICS, "quantity": list(truths), "versus": design.dims["estimator"]}
    about = "Monte Carlo errors, relative bias, and the fits' own standard errors"
    variables["performance"] = (("quantity", *dims, "measure"), _by_quantity(design, found, "performance"), about)
    labels["measure"] = MEASURES
    if design.population:
        about = "how well the estimated PDs rank the true ones"
        variables["ranking"] = ((*dims, "rank_measure"), found["", "ranking"], about)
        labels["rank_measure"] = RANK_MEASURES
    return _dataset(variables, design.dims | labels)


def _intervals(design: Design, found: Figures, quantities: list[Quantity]) -> xr.Dataset:
    dims, both = ("quantity", *design.dims, "replication"), np.stack([found[one.name, "first"] for one in quantities])
    variables = {
        "value": (dims, both[..., 0, :], "the quantity in the first replications"),
        "standard_error": (dims, both[..., 1, :], "the fit's own standard error of it"),
    }
    return _dataset(variables, design.dims | {"quantity": [one.name for one in quantities]})


def _histograms(design: Design, found: Figures) -> xr.Dataset:
    dims = ("quantity", *design.dims)
    variables = {
        "count": ((*dims, "bin"), _by_quantity(design, found, "count"), "draws in each equal bin from low to high"),
        "low": (dims, _by_quantity(design, found, "low"), "0.5% quantile of the draws"),
        "high": (dims, _by_quantity(design, found, "high"), "99.5% quantile of the draws"),
    }
    return _dataset(variables, design.dims | {"quantity": [quantity.name for quantity in design.quantities]})


def _dataset(variables: dict[str, tuple[tuple[str, ...], ndarray, str]], labels: dict[str, list]) -> xr.Dataset:
    return xr.Dataset(
        {name: (dims, values, {"long_name": about}) for name, (dims, values, about) in variables.items()}, labels
    )


def _first_tracebacks(design: Design, draws: StageResult) -> dict[str, str]:
    first: dict[str, str] = {}
    for model, texts in draws.each_row(first_tracebacks):
        keys = [*(f"estimators.{one.label}" for one in design.choices), f"models.{design.dims['model'][model]}"]
        for place, text in texts.items():
            first.setdefault(keys[place], text)
    return first


def _warnings(design: Design, root: xr.Dataset, found: Figures, tracebacks: dict[str, str]) -> Iterator[str]:
    flags = design.per_fit["status"].attrs
    codes, meanings = np.array(flags["flag_values"]), flags["flag_meanings"].split()
    distinct = np.unique(design.grid.index, return_index=True)[1]
    for place, choice in enumerate(design.choices):
        counts = found["", "by_code"][:, place].reshape(-1, len(codes))[distinct].sum(axis=0)
        failures, samples = counts[failed(codes)].sum(), counts[codes != LEFT_OUT].sum()
        if causes := [f"{counts[i]:,} {meanings[i]}" for i in np.flatnonzero(failed(codes) & (counts > 0))]:
            yield (
                f"{choice.label}: {failures:,} of {samples:,} fits failed "
                f"({', '.join(causes)}). Its statistics describe the rest, which may flatter it; see failure_rate."
            )
        yield from choice.unused()
        if (request := choice.request) and request.correction:
            mean, fits = (found["", name][:, place].ravel()[distinct] for name in ("failed_resamples", "resampled"))
            if lost := round(np.nansum(mean * fits)):
                yield request.failure_warning(choice.label, lost, fits.sum())
    for key, text in tracebacks.items():
        lines = text.strip().splitlines()
        yield f'{key} raised. {lines[0]} {lines[-1]} (The traceback is in the attribute "tracebacks".)'
    if (root["survival_rate"] == 0).any():
        yield "In some cells no firm survives, so their statistics are NaN. Lower the debt, or add replications."
    if design.grid.cells[0].values["survivors_only"] and (root["survival_rate"] == 1).all():
        yield "sample.survivors_only left out no firm, because none defaulted within its sample."
    yield from unlikely_endings(design.grid.cells)
    yield from idle_keys(design)
