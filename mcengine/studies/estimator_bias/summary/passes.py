"""The passes over a row of draws: all replications of the cells that share their blocks. They run on the workers."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.engine.plan import Block, Row, StageReader
from mcengine.estimators.status import Status, failed
from mcengine.studies.estimator_bias.design import LEFT_OUT, NO_INTERVAL, ON_REQUEST, Quantity
from mcengine.studies.estimator_bias.summary.performance import performance
from mcengine.studies.estimator_bias.summary.ranking import cohort_sums, rank_measures
from mcengine.studies.estimator_bias.summary.ranks import Brackets, Counts, Search, order_statistics, ranks_of
from mcengine.studies.estimator_bias.summary.streaming import Moments, Ratio, Shape, histogram
from mcengine.studies.shared.sums import added_by_key

BINS = 40
_OUTSIDE_HISTOGRAM = 0.005
_SLAB_VALUES = 1 << 17

PAIRED = {
    "paired_difference": "mean of the estimator's value less that of versus, over the samples that both fitted",
    "paired_difference_se": "Monte Carlo standard error of the paired difference",
    "paired_mse_difference": "mean of the estimator's squared error less that of versus, over the same samples",
    "paired_mse_difference_se": "Monte Carlo standard error of the paired difference in squared error",
}

Figures = dict[tuple[str, str], ndarray]
"""By quantity, or "" for the fits as a whole, and by name. Each is over (model, estimator, *swept, ...)."""


@dataclass(frozen=True)
class Measurement:
    """What to measure. It travels to the workers, so it holds no more of the design than this."""

    dims: tuple[str, ...]
    truths: dict[Quantity, ndarray]
    """Each over (model, 1, *swept)."""
    codes: ndarray
    intervals: list[Quantity]
    first_replications: int
    """Of these, the values and standard errors of the `intervals` are kept."""

    def place(self, row: Row) -> tuple[slice, ...]:
        return tuple(row.place.get(dim, slice(None)) for dim in self.dims)

    def of_row(self, row: Row) -> tuple[tuple[slice, ...], Figures]:
        truths = {quantity: truth[self.place(row)] for quantity, truth in self.truths.items()}
        sums = row.reduce(partial(_first_pass, replace(self, truths=truths)), added_by_key)
        names, shape = [quantity.name for quantity in truths], sums["by_code"].shape[:-1]
        counts = np.stack([sums[name, "shape"].moments.count for name in names]).ravel()
        ranked = order_statistics(
            sums["brackets"],
            ranks_of(counts, _OUTSIDE_HISTOGRAM),
            lambda search: row.reduce(partial(_count_in_brackets, names, search), operator.add),
        ).reshape(len(names), *shape, -1)
        bins = row.reduce(partial(_histograms, names, ranked[..., 2], ranked[..., 3]), operator.add)
        with np.errstate(all="ignore"):
            found = {("", name): values for name, values in _rates(sums, self.codes).items()}
            for (quantity, truth), own, count in zip(truths.items(), ranked, bins, strict=True):
                measures = _measures(sums, quantity, truth, own) | {"count": count}
                found |= {(quantity.name, name): values for name, values in measures.items()}
        for one in self.intervals:
            found[one.name, "first"] = np.concatenate(sums[one.name, "first"], axis=-1)
        if "ranking" in sums:
            found["", "ranking"] = rank_measures(sums["ranking"])
        return self.place(row), found


def _first_pass(wanted: Measurement, draws: StageReader, blocks: list[Block]) -> dict[Any, Any]:
    sums = _first_sums(wanted.truths, wanted.codes, draws, blocks)
    start, stop = blocks[0]["replication"].start, min(blocks[-1]["replication"].stop, wanted.first_replications)
    for one in wanted.intervals if start < stop else ():
        early = blocks[0] | {"replication": slice(start, stop)}
        both = [draws.read(name, **early) for name in (one.name, one.standard_error)]
        sums[one.name, "first"] = [np.stack(both, axis=-2)]
    return sums | ({"ranking": cohort_sums(draws, blocks)} if "pd" in draws.stage.variables else {})


def _runs(draws: StageReader, blocks: list[Block], name: str) -> Iterator[list[Block]]:
    """Pieces that stay in the processor's cache."""
    stage = draws.stage
    size = math.prod(stage.split.get(dim, stage.sizes[dim]) for dim in stage.variables[name].dims)
    length = max(1, _SLAB_VALUES // size)
    return (blocks[first : first + length] for first in range(0, len(blocks), length))


def _slabs(draws: StageReader, blocks: list[Block], name: str) -> Iterator[ndarray]:
    return (_read(draws, run, name) for run in _runs(draws, blocks, name))


def _read(draws: StageReader, blocks: list[Block], name: str) -> ndarray:
    span = slice(blocks[0]["replication"].start, blocks[-1]["replication"].stop)
    return draws.read(name, **blocks[0] | {"replication": span})


def _series(draws: StageReader, blocks: list[Block], names: list[str]) -> ndarray:
    values = np.stack([_read(draws, blocks, name) for name in names])
    return values.reshape(-1, values.shape[-1])


@np.errstate(all="ignore")
def _first_sums(
    truths: dict[Quantity, ndarray], codes: ndarray, draws: StageReader, blocks: list[Block]
) -> dict[Any, Any]:
    status = _read(draws, blocks, "status")
    sums: dict[Any, Any] = {"by_code": np.stack([np.count_nonzero(status == code, axis=-1) for code in codes], axis=-1)}
    if "likelihood_ratio_p" in draws.stage.variables:
        p_value = _read(draws, blocks, "likelihood_ratio_p")
        sums["rejects"] = np.count_nonzero([p_value <= 0.05, ~np.isnan(p_value)], axis=-1)
    for name in draws.stage.variables:
        if name.endswith(ON_REQUEST):
            sums[name] = Moments.of(_read(draws, blocks, name))
    for quantity, truth in truths.items():
        if quantity.covered in draws.stage.variables:
            covered = _read(draws, blocks, quantity.covered)
            sums[quantity.covered] = np.count_nonzero([covered == 1, covered != NO_INTERVAL], axis=-1)
        for run in _runs(draws, blocks, quantity.name):
            sums = added_by_key(
                sums, {(quantity.name, key): part for key, part in _moments(draws, run, quantity, truth)}
            )
    names = [quantity.name for quantity in truths]
    return sums | {"brackets": Brackets.of(_series(draws, blocks, names), _OUTSIDE_HISTOGRAM)}


def _moments(
    draws: StageReader, run: list[Block], quantity: Quantity, truth: ndarray
) -> Iterator[tuple[str | int, Any]]:
    """Of the draws; then for each estimator, of the later ones' values and squared errors less its own."""
    values = _read(draws, run, quantity.name)
    yield "shape", Shape.of(values)
    if quantity.is_error:
        yield "to_truth", Ratio.of(values, _read(draws, run, quantity.truth)[:, None])
    if quantity.standard_error in draws.stage.variables:
        yield "variances", Moments.of(np.square(_read(draws, run, quantity.standard_error)))
    both = np.stack([values, np.square(values - truth[..., None])])
    for one in range(values.shape[1]):
        yield one, Moments.of(both[:, :, one:] - both[:, :, one : one + 1])


def _count_in_brackets(names: list[str], search: Search, draws: StageReader, blocks: list[Block]) -> Counts:
    return search.counts_in(_series(draws, blocks, names))


@np.errstate(all="ignore")
def _histograms(names: list[str], low: ndarray, high: ndarray, draws: StageReader, blocks: list[Block]) -> ndarray:
    ranges = zip(names, low, high, strict=True)
    return np.stack([histogram(_slabs(draws, blocks, name), start, stop, BINS) for name, start, stop in ranges])


def _share(sums: dict[Any, Any], key: str) -> ndarray:
    """Hits over trials, of a variable that not every study has."""
    return np.divide(*sums[key]) if key in sums else np.full(sums["by_code"].shape[:-1], np.nan)


def _rates(sums: dict[Any, Any], codes: ndarray) -> dict[str, ndarray]:
    by_code = sums["by_code"]
    samples, failures, good = (
        np.sum(by_code, axis=-1, where=which) for which in (codes != LEFT_OUT, failed(codes), codes == Status.OK)
    )
    return {
        "failure_rate": failures / samples,
        "flag_rate": (samples - failures - good) / samples,
        "fits": samples - failures,
        "survival_rate": samples / np.sum(by_code, axis=-1),
        "rejection_rate": _share(sums, "rejects"),
        "by_code": by_code,
        **{name: sums[name].mean for name in sums if isinstance(name, str) and name.endswith(ON_REQUEST)},
        **({"resampled": sums["failed_resamples"].count} if "failed_resamples" in sums else {}),
    }


def _measures(sums: dict[Any, Any], quantity: Quantity, truth: ndarray, ranked: ndarray) -> dict[str, ndarray]:
    shape, further = sums[quantity.name, "shape"], [sums.get((quantity.name, key)) for key in ("to_truth", "variances")]
    moments = shape.moments
    below, above, low, high = np.moveaxis(ranked, -1, 0)
    bias = moments.mean - truth
    bias_se = np.where(np.isnan(bias), np.nan, moments.standard_error)
    statistics = [moments.mean, (below + above) / 2, moments.std, bias, bias_se, moments.root_mean_square(truth)]
    return {
        "statistics": np.stack([*statistics, _share(sums, quantity.covered)], axis=-1),
        "performance": performance(shape, truth, sums.get(quantity.covered), *further),
        "low": low,
        "high": high,
        **_paired([sums[quantity.name, one] for one in range(bias.shape[1])]),
    }


def _paired(differences: list[Moments]) -> dict[str, ndarray]:
    """Each with `versus` as its last axis."""
    mean, error = np.empty((2, *differences[0].count.shape, len(differences)))
    for one, moments in enumerate(differences):
        for table, values, sign in ((mean, moments.mean, -1), (error, moments.standard_error, 1)):
            table[:, :, one, ..., one:] = sign * np.moveaxis(values, 2, -1)
            table[:, :, one:, ..., one] = values
    return dict(zip(PAIRED, (mean[0], error[0], mean[1], error[1]), strict=True))


def first_tracebacks(row: Row) -> tuple[int, dict[int, str]]:
    """The row's model, and the first text of each estimator and then of the process, by its place."""
    return row.place["model"].start, row.reduce(_tracebacks_in, _earlier)


def _tracebacks_in(draws: StageReader, blocks: list[Block]) -> dict[int, str]:
    first: dict[int, str] = {}
    for block in blocks:
        for place, text in enumerate(draws.read_block("traceback", block)):
            if text[0] and place not in first:
                first[place] = text.tobytes().rstrip(b"\0").decode(errors="ignore")
    return first


def _earlier(first: dict[int, str], later: dict[int, str]) -> dict[int, str]:
    return first | {place: text for place, text in later.items() if place not in first}
