"""The summary of a portfolio study, and its warnings."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from mcengine.portfolio.contributions import Estimate, Shares, Weighing
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.measures import THIN_TAIL, just_above
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.figures import Figures
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.variables import describe
from mcengine.studies.shared.grid import Grid

_MOST_CASES_NAMED = 3


def shared_out(portfolio: Portfolio, shares: Shares) -> dict[str, np.ndarray]:
    """Contributions by firm and by group, and the factors behind the tail."""
    factors = len(portfolio.dependence.names)
    suffixes = ["", *(f"_by_{grouping.dim}" for grouping in portfolio.groupings)]
    edges = np.cumsum([0, len(portfolio.holdings.firms), *(len(grouping.labels) for grouping in portfolio.groupings)])
    values, squares = slice(edges[-1], edges[-1] + factors), slice(edges[-1] + factors, None)
    found: dict[str, np.ndarray] = {}

    def add(name: str, estimate: Estimate, owners: slice) -> None:
        found[name], found[f"{name}_se"] = estimate.value[:, owners], estimate.error[:, owners]

    for measure in portfolio.scenario.contributions:
        estimate = getattr(shares, measure)()
        for suffix, start, stop in zip(suffixes, edges, edges[1:], strict=False):
            add(f"{measure}_contribution{suffix}", estimate, slice(start, stop))
    tail = shares.shortfall()
    add("tail_factor", tail, values)
    add("threshold_factor", shares.beyond(), values)
    found["tail_factor_deviation"] = np.sqrt(np.maximum(tail.value[:, squares] - tail.value[:, values] ** 2, 0))
    return found


def root_dataset(portfolio: Portfolio, grid: Grid, by_case: Sequence[Mapping[str, np.ndarray]]) -> xr.Dataset:
    """A closed form that applies to no case is left out, and is NaN in the cases that it does not apply to."""
    scenario, holdings = portfolio.scenario, portfolio.holdings
    case_dims = {"stress" if dim == "model" else dim: labels for dim, labels in grid.dims.items()}
    labels: dict[str, Any] = case_dims | {
        "level": scenario.levels,
        "firm": holdings.firms,
        "factor": list(portfolio.dependence.names),
        "threshold": scenario.thresholds,
        "tranche": list(scenario.tranches),
        "defaults": np.arange(len(holdings.firms) + 1),
        **{grouping.dim: grouping.labels for grouping in portfolio.groupings},
    }
    groupings = [grouping.dim for grouping in portfolio.groupings]
    variables: dict[str, Any] = {}
    for name, example in {name: value for case in by_case for name, value in case.items()}.items():
        if not np.size(example) or ("_difference" in name and not scenario.stresses):
            continue
        dims, words = describe(name, groupings)
        shape = np.shape(example)[np.ndim(example) - len(dims) :]
        values = np.array(
            [np.reshape(case[name], shape) if name in case else np.full(shape, np.nan) for case in by_case]
        )
        variables[name] = ([*case_dims, *dims], grid.spread(values), {"long_name": words})
    variables["exposure"] = ("firm", np.add.reduceat(holdings.exposure, holdings.first[:-1]), {"long_name": "exposure"})
    used = {dim for name in variables if name != "exposure" for dim in variables[name][0]}
    coords = {dim: _labels(values) for dim, values in labels.items() if dim in used}
    reading = [line for table in portfolio.inputs.tables.values() for line in table.reading]
    sweeps = {cell.label: list(cell.swept) for cell in grid.cells}
    attributes = {"groupings": [dim for dim in groupings if dim in used], "sweeps": sweeps, "reading": reading}
    return xr.Dataset(variables, coords, attributes)


def _labels(values: Any) -> np.ndarray:
    return np.array(values, object if isinstance(values[0], str) else None)


def tail_warnings(portfolio: Portfolio, cases: Sequence[Case], figures: Sequence[Figures]) -> Iterator[str]:
    scenario, weighings = portfolio.scenario, [found.weighing for found in figures]
    fix = "Raise paths" + (' or set sampling = "importance".' if scenario.sampling == "plain" else ".")
    for place, level in enumerate(scenario.levels):
        tails = [weighing.tails[place] for weighing in weighings]
        thin = [(case, tail) for case, tail in zip(cases, tails, strict=True) if tail.is_thin]
        if thin:
            yield (
                f"Level {level} is too far out for {scenario.paths:,} paths: the tail is too thin, with "
                f"{min(tail.paths for _, tail in thin):.3g} paths where {THIN_TAIL} is the least"
                f"{_in_cases([case for case, _ in thin], cases)}. Its figures and their errors are unreliable. {fix}"
            )
    for place, threshold in enumerate(scenario.thresholds or ()):
        if far := [case for case, found in zip(cases, figures, strict=True) if _seldom_passes(case, found, place)]:
            yield (
                f"Threshold {threshold:g} is too far out for {scenario.paths:,} paths: fewer than {THIN_TAIL} pass it"
                f"{_in_cases(far, cases)}. Its probability and error are unreliable, and a 0 is not exact. {fix}"
            )
    rare = [case for case, weighing in zip(cases, weighings, strict=True) if _sees_few_losses(case, weighing)]
    if rare:
        yield (
            f"Fewer than {THIN_TAIL} of the {scenario.paths:,} paths have any loss{_in_cases(rare, cases)}, so the "
            f"figures and their errors are unreliable: a 0 does not mean that there is no risk. {fix}"
        )


def horizon_warnings(portfolio: Portfolio, cases: Sequence[Case]) -> Iterator[str]:
    for early, late in pairwise(sorted((case for case in cases if case.is_base), key=lambda case: case.horizon)):
        if (falls := late.cumulative[:, DEFAULT] < early.cumulative[:, DEFAULT] * (1 - 1e-4)).any():
            yield (
                f"The PDs of {falls.sum():,} firms, first {portfolio.holdings.firms[falls.argmax()]!r}, fall from "
                f"horizon {early.horizon:g} to {late.horizon:g}, as their debt is due at each horizon in turn. For "
                'default times, use default = "first_passage".'
            )
            return


def _most_loss(case: Case) -> float:
    """If every firm that can default does, and every random LGD is at its highest."""
    loans = case.book.loans
    drawn = loans.exposure * (loans.random.curve >= 0) * np.minimum(loans.random.scale, 1) if loans.random else 0
    return (loans.by_firm(abs(loans.cost[:, DEFAULT]) + drawn) * (case.rough_pd > 0)).sum()


def _seldom_passes(case: Case, figures: Figures, place: int) -> bool:
    chance, error = (figures.values[name][place] for name in ("threshold_probability", "threshold_probability_se"))
    return chance**2 <= THIN_TAIL * error**2 and just_above(figures.weighing.thresholds[place]) < _most_loss(case)


def _sees_few_losses(case: Case, weighing: Weighing) -> bool:
    lowest = max(weighing.tails, key=lambda tail: tail.probability)
    return lowest.value_at_risk == 0 and lowest.paths_beyond < THIN_TAIL and _most_loss(case) > 0


def _in_cases(some: Sequence[Case], cases: Sequence[Case]) -> str:
    if len(some) == len(cases):
        return ""
    more = f" and {len(some) - _MOST_CASES_NAMED} more" if len(some) > _MOST_CASES_NAMED else ""
    return f" (in {'; '.join(case.label for case in some[:_MOST_CASES_NAMED])}{more})"
