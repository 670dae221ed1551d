"""The summary of a portfolio study."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcengine.portfolio.contributions import Defaults, Estimate, Shares
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.variables import as_labels, describe
from mcengine.studies.shared.grid import Grid

RATINGS = "firm_rating"


def known_defaults(portfolio: Portfolio, case: Case, owners: int, heaviest: float) -> Defaults:
    """Over the firms, then the groups, then the rest of the owners."""
    (chance, loss), firm = case.loan_defaults(), case.book.loans.firm
    loans, table, start = case.book.loans, np.zeros((4, owners)), 0
    moves = np.diff(case.rough[:, loans.early :], append=1)[firm, : loans.cost.shape[1] - 1]
    mean = chance * loss + (moves * loans.cost[:, 1:]).sum(axis=1)
    for codes in (firm, *(grouping.codes for grouping in portfolio.groupings)):
        # A firm's loans within one owner are lost together.
        pairs, pair = np.unique(codes * len(firm) + firm, return_inverse=True)
        owner, size = start + pairs // len(firm), np.bincount(pair, abs(loss) * (chance > 0))
        expected = np.bincount(pair, abs(loss) * chance)
        np.maximum.at(table[0], owner, size)
        table[3] += np.bincount(start + codes, mean, owners)
        table[1:3] += [np.bincount(owner, values, owners) for values in (expected, expected * size)]
        start += codes.max() + 1
    return Defaults(table[0], table[1], table[2], table[3], heaviest)


def shared_out(portfolio: Portfolio, case: Case, shares: Shares) -> dict[str, np.ndarray]:
    """Contributions by firm and by group, and the factors and the common scale behind the tail."""
    factors, has_scale = len(portfolio.dependence.names), portfolio.scenario.copula == "t"
    suffixes = ["", *(f"_by_{grouping.dim}" for grouping in portfolio.groupings)]
    edges = np.cumsum([0, len(portfolio.holdings.firms), *(len(grouping.labels) for grouping in portfolio.groupings)])
    values, squares = (slice(start, start + factors) for start in (edges[-1], edges[-1] + factors + has_scale))
    found: dict[str, np.ndarray] = {}

    def add(name: str, estimate: Estimate, owners: slice) -> None:
        found[name], found[f"{name}_se"] = estimate.value[:, owners], estimate.error[:, owners]

    for measure in portfolio.scenario.contributions:
        estimate = getattr(shares, measure)()
        for suffix, start, stop in zip(suffixes, edges, edges[1:], strict=False):
            add(f"{measure}_contribution{suffix}", estimate, slice(start, stop))
    tail = shares.shortfall()
    for name, estimate in (("tail", tail), ("threshold", shares.beyond())):
        add(f"{name}_factor", estimate, values)
        if has_scale:
            # Cutoffs are linear in the radius, so it is the radius whose mean stands beside those of the factors.
            radius, error = estimate.value[:, values.stop], estimate.error[:, values.stop]
            scale = (case.common_scale or 1.0) / radius
            found[f"{name}_common_scale"], found[f"{name}_common_scale_se"] = scale, scale * error / radius
    found["tail_factor_deviation"] = np.sqrt(np.maximum(tail.value[:, squares] - tail.value[:, values] ** 2, 0))
    return found


def exposures_by_group(portfolio: Portfolio, dims: Container[str]) -> dict[str, Any]:
    """Of the unstressed book, along those groupings that are among `dims`."""
    held = portfolio.holdings.exposure * portfolio.held
    return {
        f"exposure_by_{dim}": (dim, np.bincount(codes, held, len(groups)), {"long_name": f"exposure, by {dim}"})
        for dim, groups, codes in portfolio.groupings
        if dim in dims and f"exposure_by_{dim}" not in dims
    }


def firm_rating(holdings: Holdings, dims: Container[str]) -> dict[str, Any]:
    """That of each firm's largest rated loan. It is only shown, so loans that differ in it are not refused."""
    headers = [name for name in holdings.table.headings.candidates("rating") if not holdings.is_loading(name)]
    if not headers or RATINGS in dims:
        return {}
    codes, texts = holdings.table.spellings(headers[0])
    by_loan = np.array(texts, object)[codes[holdings.order]]
    firms = holdings.firm_of_row[holdings.order]
    ratings = by_loan[np.lexsort((-holdings.exposure, by_loan == "", firms))[holdings.first[:-1]]]
    return {RATINGS: ("firm", ratings, {"long_name": "rating in the holdings"})}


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
    variables["exposure"] = ("firm", portfolio.exposure, {"long_name": "exposure"})
    used = {dim for name in variables if name != "exposure" for dim in variables[name][0]}
    variables |= exposures_by_group(portfolio, used) | firm_rating(holdings, used)
    coords = {dim: as_labels(values) for dim, values in labels.items() if dim in used}
    reading = portfolio.inputs.reading
    sweeps = {cell.label: list(cell.swept) for cell in grid.cells}
    attributes = {"groupings": [dim for dim in groupings if dim in used], "sweeps": sweeps, "reading": reading}
    root = xr.Dataset(variables, coords, attributes)
    return root.merge(portfolio.loadings.dataset(), join="exact") if portfolio.loadings else root
