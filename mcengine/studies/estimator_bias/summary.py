"""Statistics of the draws, a few cells at a time and in slabs, so that the draws need not fit in memory."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy import ndarray

from mcengine.engine.plan import StageResult, Summary
from mcengine.estimators.status import Status, failed
from mcengine.studies.estimator_bias.design import LEFT_OUT, NO_INTERVAL, Design, Quantity
from mcengine.studies.estimator_bias.firms import true_parameter
from mcengine.studies.estimator_bias.ranks import order_statistics
from mcengine.studies.estimator_bias.streaming import Moments, Slabs, histogram

STATISTICS = ["mean", "median", "std", "bias", "bias_se", "rmse", "coverage"]
BINS = 40
_OUTSIDE_HISTOGRAM = 0.005
_SLAB_VALUES = 1 << 17
_MOST_VALUES_IN_MEMORY = 1 << 22

_PAIRED = {
    "paired_difference": "mean of the estimator's value less that of versus, over the samples that both fitted",
    "paired_difference_se": "Monte Carlo standard error of the paired difference",
    "paired_mse_difference": "mean of the estimator's squared error less that of versus, over the same samples",
    "paired_mse_difference_se": "Monte Carlo standard error of the paired difference in squared error",
}
_COUNTS = {
    "failure_rate": "share of the samples whose fit failed; no statistic includes them",
    "flag_rate": "share of the samples whose fit is flagged, but keeps its values",
    "rejection_rate": "share of the fits whose likelihood ratio test rejects GBM at 5%",
    "fits": "number of fits behind the statistics",
    "survival_rate": "share of the replications that are kept as samples",
}


@dataclass(frozen=True)
class _Column:
    """All replications of the cells that share their blocks. Arrays are over (model, estimator, *swept, ...)."""

    draws: StageResult
    where: dict[str, slice]
    series: int

    @property
    def in_memory(self) -> bool:
        return self.series * self.draws.stage.sizes["replication"] <= _MOST_VALUES_IN_MEMORY

    def read(self, name: str) -> Iterator[ndarray]:
        block = self.draws.stage.split["replication"]
        length = block * max(1, _SLAB_VALUES // (self.series * block))
        for start in range(0, self.draws.stage.sizes["replication"], length):
            yield self.draws.read(name, **self.where, replication=slice(start, start + length))

    def slabs(self, name: str) -> Slabs:
        kept = list(self.read(name)) if self.in_memory else None
        return lambda: kept or self.read(name)


def summarise(design: Design, draws: StageResult) -> Summary:
    truths = {quantity.name: _truth(design, quantity) for quantity in design.quantities}
    shape = tuple(map(len, design.dims.values()))
    found: dict[tuple[str, str], ndarray] = {}
    with np.errstate(all="ignore"):
        for column in _columns(design, draws):
            place = tuple(column.where.get(dim, slice(None)) for dim in design.dims)
            parts = {("", name): values for name, values in _counts(column).items()}
            for quantity in design.quantities:
                truth = truths[quantity.name][place]
                parts |= {(quantity.name, name): values for name, values in _measures(column, quantity, truth).items()}
            for key, values in parts.items():
                if key not in found:
                    found[key] = np.empty(shape + values.shape[len(shape) :], values.dtype)
                found[key][place] = values
    root = _root(design, found, truths)
    tracebacks = _first_tracebacks(design, draws) if design.runs_own_code else {}
    root.attrs = {"replications": draws.stage.sizes["replication"]} | ({"tracebacks": tracebacks} if tracebacks else {})
    return Summary(root, {"histograms": _histograms(design, found)}, list(_warnings(design, root, found, tracebacks)))


def _truth(design: Design, quantity: Quantity) -> ndarray:
    """Over (model, 1, *swept)."""
    by_cell = [0.0 if quantity.is_error else true_parameter(cell, quantity.output) for cell in design.grid.cells]
    return design.grid.spread(np.array(by_cell))[:, None]


def _columns(design: Design, draws: StageResult) -> Iterator[_Column]:
    split = {dim: length for dim, length in draws.stage.split.items() if dim != "replication"}
    series = math.prod(split.get(dim, len(labels)) for dim, labels in design.dims.items())
    for starts in itertools.product(*(range(0, draws.stage.sizes[dim], length) for dim, length in split.items())):
        where = {dim: slice(start, start + split[dim]) for dim, start in zip(split, starts, strict=True)}
        yield _Column(draws, where, series)


def _counts(column: _Column) -> dict[str, ndarray]:
    codes = np.array(column.draws.stage.variables["status"].attrs["flag_values"])
    by_code = sum(
        np.stack([np.count_nonzero(status == code, axis=-1) for code in codes], axis=-1)
        for status in column.read("status")
    )
    samples, failures, good = (
        np.sum(by_code, axis=-1, where=which) for which in (codes != LEFT_OUT, failed(codes), codes == Status.OK)
    )
    return {
        "failure_rate": failures / samples,
        "flag_rate": (samples - failures - good) / samples,
        "fits": samples - failures,
        "survival_rate": samples / np.sum(by_code, axis=-1),
        "rejection_rate": np.broadcast_to(_share(column, "likelihood_ratio_p", _rejects), samples.shape),
        "by_code": np.asarray(by_code),
    }


def _measures(column: _Column, quantity: Quantity, truth: ndarray) -> dict[str, ndarray]:
    slabs = column.slabs(quantity.name)
    moments = Moments.over(slabs())
    last = np.maximum(moments.count - 1, 0)
    edge = (last * _OUTSIDE_HISTOGRAM).astype(np.int64)
    ranks = np.stack([last // 2, (last + 1) // 2, edge, last - edge], axis=-1)
    ranked = order_statistics(slabs, moments.count, ranks, _MOST_VALUES_IN_MEMORY)
    below, above, low, high = np.moveaxis(ranked, -1, 0)
    bias = moments.mean - truth
    bias_se = np.where(np.isnan(bias), np.nan, moments.standard_error)
    coverage = _share(column, quantity.covered, _covers)
    statistics = [moments.mean, (below + above) / 2, moments.std, bias, bias_se, moments.root_mean_square(truth)]
    return {
        "statistics": np.stack([*statistics, np.broadcast_to(coverage, bias.shape)], axis=-1),
        "count": histogram(slabs(), low, high, BINS),
        "low": low,
        "high": high,
        **_paired(slabs, truth),
    }


def _share(column: _Column, name: str, judge: Callable[[ndarray], list[ndarray]]) -> ndarray | float:
    """`judge` tells the hits and the trials among the draws of a variable that not every study has."""
    if name not in column.draws.stage.variables:
        return np.nan
    counts = (np.count_nonzero(judge(slab), axis=-1) for slab in column.read(name))
    hits, trials = sum(counts, next(counts))
    return hits / trials


def _covers(covered: ndarray) -> list[ndarray]:
    return [covered == 1, covered != NO_INTERVAL]


def _rejects(p_value: ndarray) -> list[ndarray]:
    return [p_value <= 0.05, ~np.isnan(p_value)]


def _paired(slabs: Slabs, truth: ndarray) -> dict[str, ndarray]:
    """Each with `versus` as its last axis."""
    totals: list[Moments] = []
    for values in slabs():
        both = np.stack([values, np.square(values - truth[..., None])])
        parts = [Moments.of(both[:, :, one:] - both[:, :, one : one + 1]) for one in range(values.shape[1])]
        totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts
    mean, error = np.empty((2, *both.shape[:-1], len(totals)))
    for one, moments in enumerate(totals):
        for table, values, sign in ((mean, moments.mean, -1), (error, moments.standard_error, 1)):
            table[:, :, one, ..., one:] = sign * np.moveaxis(values, 2, -1)
            table[:, :, one:, ..., one] = values
    return dict(zip(_PAIRED, (mean[0], error[0], mean[1], error[1]), strict=True))


def _by_quantity(design: Design, found: dict[tuple[str, str], ndarray], name: str) -> ndarray:
    return np.stack([found[quantity.name, name] for quantity in design.quantities])


def _root(design: Design, found: dict[tuple[str, str], ndarray], truths: dict[str, ndarray]) -> xr.Dataset:
    dims, cell_dims = tuple(design.dims), tuple(design.grid.dims)
    variables = {
        one.name: ((*dims, "statistic"), found[one.name, "statistics"], one.long_name) for one in design.quantities
    }
    variables |= {name: (dims, found["", name], about) for name, about in _COUNTS.items()}
    variables["survival_rate"] = (cell_dims, found["", "survival_rate"].max(axis=1), _COUNTS["survival_rate"])
    true_values = np.stack([truth[:, 0] for truth in truths.values()])
    variables["true_value"] = (("quantity", *cell_dims), true_values, "what the bias is measured from")
    for name, about in _PAIRED.items():
        variables[name] = (("quantity", *dims, "versus"), _by_quantity(design, found, name), about)
    labels = {"statistic": STATISTICS, "quantity": list(truths), "versus": design.dims["estimator"]}
    return _dataset(variables, design.dims | labels)


def _histograms(design: Design, found: dict[tuple[str, str], ndarray]) -> xr.Dataset:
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
    for block in draws.stage.blocks():
        keys = [f"estimators.{one.label}" for one in design.choices]
        keys.append(f"models.{design.dims['model'][block['model'].start]}")
        for key, text in zip(keys, draws.read_block("traceback", block), strict=True):
            if text[0] and key not in first:
                first[key] = text.tobytes().rstrip(b"\0").decode(errors="ignore")
    return first


def _warnings(
    design: Design, root: xr.Dataset, found: dict[tuple[str, str], ndarray], tracebacks: dict[str, str]
) -> Iterator[str]:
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
    for key, text in tracebacks.items():
        lines = text.strip().splitlines()
        yield f'{key} raised. {lines[0]} {lines[-1]} (The traceback is in the attribute "tracebacks".)'
    if (root["survival_rate"] == 0).any():
        yield "In some cells no firm survives, so their statistics are NaN. Lower the debt, or add replications."
    moves = any(cell.values["debt_growth"] or cell.values["debt_volatility"] for cell in design.grid.cells)
    if design.grid.cells[0].values["debt_reports_per_year"] and not moves:
        yield "sample.debt_reports_per_year does nothing to constant debt. Set firm.debt_growth or debt_volatility."
