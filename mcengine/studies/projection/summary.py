"""The summary of a projection: each variable's dimensions and long name, and the dataset."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcengine.studies.portfolio import variables
from mcengine.studies.portfolio.summary import exposures_by_group, firm_rating
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.studies.shared.grid import Grid

_VARIABLES = {
    "pd": ("period firm", "cumulative probability of default"),
    "default_rate": ("period", "default rate of the period"),
    "default_rate_quantile": ("period quantile", "quantile of the default rate of the period"),
    "loss_quantile": ("period quantile", "quantile of the cumulative loss"),
    "rating_share": ("period rating", "share of the rated firms"),
    "credit_loss_12_month": ("firm", "discounted expected loss from defaults within 12 months"),
    "credit_loss_lifetime": ("firm", "discounted expected loss from defaults before maturity"),
    "credit_loss": ("firm", "12-month or lifetime credit loss, by each loan's stage"),
}
_SUFFIX = re.compile(r"(.*?)((?:_difference)?(?:_se|_exact|_low|_high)?)")


def _describe(name: str, groupings: Sequence[str]) -> tuple[list[str], str]:
    found = _SUFFIX.fullmatch(name)
    assert found
    (figure, _, group), suffix = found[1].partition("_by_"), found[2]
    if figure in _VARIABLES:
        dims, words = _VARIABLES[figure][0].split(), _VARIABLES[figure][1]
    else:
        dims, words = variables.describe(figure, [])
        dims, words = ["period", *dims], f"{words}, up to the period's end"
    if group in groupings:
        dims, words = [*(dim for dim in dims if dim != "firm"), group], f"{words}, by {group}"
    for part in re.findall(r"_[a-z]+", suffix):
        words = variables.SUFFIXES[part].format(words)
    return dims, words


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Zeros that are never written take no memory, and exact PDs have a large array of them for their errors."""
    values = np.zeros((len(parts), *parts[0].shape), np.result_type(*{part.dtype for part in parts}))
    for place, part in enumerate(parts):
        if part.any():
            values[place] = part
    return values


def root_dataset(
    portfolio: ProjectedPortfolio, grid: Grid, by_case: Sequence[Mapping[str, np.ndarray]], weights: np.ndarray | None
) -> xr.Dataset:
    scenario, holdings, transitions = portfolio.scenario, portfolio.holdings, portfolio.marginals.transitions
    case_dims = {"stress" if dim == "model" else dim: labels for dim, labels in grid.dims.items()}
    labels: dict[str, Any] = case_dims | {
        "period": np.arange(1, scenario.periods + 1),
        "level": scenario.levels,
        "quantile": scenario.quantiles,
        "firm": holdings.firms,
        "rating": transitions.ratings[::-1] if transitions else (),
        "threshold": scenario.thresholds,
        "tranche": list(scenario.tranches),
        **{grouping.dim: grouping.labels for grouping in portfolio.groupings},
    }
    groupings = [grouping.dim for grouping in portfolio.groupings]
    found: dict[str, Any] = {}
    for name, example in by_case[0].items():
        if not example.size or (name.endswith(("_difference", "_difference_se")) and len(by_case) == 1):
            continue
        dims, words = _describe(name, groupings)
        values = _stacked([by_case[case][name] for case in grid.index.flat])
        values = values.reshape(*grid.index.shape, *example.shape[: len(dims)])
        found[name] = ([*case_dims, *dims], values, {"long_name": words})
        if weights is not None and name.startswith("credit_loss"):
            weighted = sum(weight * part for weight, part in zip(weights, values, strict=True) if weight)
            found[f"weighted_{name}"] = (
                found[name][0][1:],
                weighted,
                {"long_name": f"{words}, weighted over stresses"},
            )
    if weights is not None:
        found["weight"] = ("stress", weights, {"long_name": "weight of the stress"})
    found["exposure"] = ("firm", portfolio.exposure, {"long_name": "exposure"})
    found |= exposures_by_group(portfolio, groupings) | firm_rating(holdings, groupings)
    used = {dim for dims, *_ in found.values() for dim in np.atleast_1d(dims)}
    coords: dict[str, Any] = {dim: variables.as_labels(values) for dim, values in labels.items() if dim in used}
    coords["years"] = (
        "period",
        labels["period"] / scenario.periods_per_year,
        {"long_name": "years to the period's end"},
    )
    sweeps = {cell.label: list(cell.swept) for cell in grid.cells}
    root = xr.Dataset(found, coords, {"groupings": groupings, "sweeps": sweeps, "reading": portfolio.inputs.reading})
    return root.merge(portfolio.loadings.dataset(), join="exact") if portfolio.loadings else root
