"""From firms and their models to a simulator of asset paths: the checks, and the dates that all firms share."""

import dataclasses

import numpy as np

from mcengine.errors import InputError
from mcengine.models.process import AssetProcess
from mcengine.models.registry import sampler_class
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.structural.cev_firms import CEVFirms, suits_kernel
from mcengine.portfolio.losses.structural.passage import BrownianFirms, is_brownian
from mcengine.portfolio.losses.structural.paths import AssetPaths, CommonJumps
from mcengine.portfolio.losses.structural.stepwise import StepwiseFirms, walker
from mcengine.portfolio.losses.structural.strides import Strides
from mcengine.simulation.sampler import Dates
from mcengine.simulation.time_grid import MAX_STEPS, check_paths, dates_for

_REVISION = "asset paths 1"
_FEWEST_STEPS = 32
"""Before a date that counts, under first passage. The error in joint defaults falls as one over the steps."""
_ALIKE = 0.25
"""Firms whose parameters differ by less than this in logs need much the same steps."""
_SMALL = 0.05
"""Below it, a parameter is told apart by its size and not by its log."""


def asset_paths(
    dependence: Dependence,
    groups: list[FirmGroup],
    jump_loadings: np.ndarray,
    jumps: CommonJumps | None,
    horizons: np.ndarray,
    ends: np.ndarray,
    steps_per_year: int,
) -> AssetPaths:
    """Every firm belongs to one of the groups. `ends` is over (firm, rung): the times by which its default counts.

    The paths reach the last of `horizons`. On a grid they stop at the others too, and so extend the paths to those.
    """
    horizon, jumps = float(horizons[-1]), jumps if jump_loadings.any() else None
    for group in groups:
        _check_model(group, jump_loadings)
    others = [group for group in groups if not is_brownian(group)]
    needs_grid = bool(others) or any(group.rule != "maturity" for group in groups)
    stops = np.union1d(horizons if needs_grid else horizon, ends)
    brownian = BrownianFirms.of([*filter(is_brownian, groups)], dependence, np.searchsorted(stops, ends))
    for group in filter(is_brownian, groups):
        for row in _extremes(brownian, group):
            check_paths(walker(group, row, stops[-1:])[0], horizon, steps_per_year)
    walkers = [walker(group, row, ends[group.index[row]]) for group in others for row in _kinds(group)]
    for process, _ in walkers:
        check_paths(process, horizon, steps_per_year)
    dates = dates_for(stops, steps_per_year if needs_grid else None)
    if any(group.rule == "first_passage" for group in groups):
        dates = _with_fewest_steps(dates, stops)
    for process, cases in walkers:  # all firms share the factors' steps, and so any further dates that one needs
        dates = process.refine(cases, dates, False)
    found = ((type(process).__name__, process.revision(cases[0].rule, False)) for process, cases in walkers)
    revisions = frozenset({_REVISION} | {f"{sampler} {revision}" for sampler, revision in found if revision})
    strides = Strides.of(dates.times, np.searchsorted(dates.times, stops), dates.monitored)
    if jumps:
        brownian = _struck(brownian, jumps, jump_loadings[brownian.table["index"]], horizon)
    split = [(group, suits_kernel(group, dates)) for group in others]
    cev = CEVFirms.of([group.of(np.flatnonzero(own)) for group, own in split if own.any()], dependence, ends, dates)
    rest = [group.of(np.flatnonzero(~own)) for group, own in split if not own.all()]
    stepwise = StepwiseFirms(rest, dependence, ends, dates)
    return AssetPaths(dependence, dates, strides, brownian, cev, stepwise, revisions, jumps)


def _check_model(group: FirmGroup, jump_loadings: np.ndarray) -> None:
    make, name = sampler_class(group.model), type(group.model).__name__
    # A model that reads its paths in its own way may walk on dates of its own, where the factors have no steps.
    if not issubclass(make, AssetProcess) or make.experiment is not AssetProcess.experiment:
        raise InputError(f'The structural mode cannot simulate {name}. Use its PDs under mode = "default".')
    if jump_loadings[group.index].any() and not is_brownian(group):
        raise InputError(f"common_jumps cannot strike firms under {name}. Give those firms a jump_loading of 0.")


def _extremes(firms: BrownianFirms, group: FirmGroup) -> set[int]:
    """The rows of a group that fail a sampler's checks if any does."""
    rows = np.searchsorted(firms.table["index"], group.index)
    table = firms.table[rows]
    sizes = firms.drift[rows, 0] - table["barrier_growth"], table["volatility"], firms.jumps["rate"][rows]
    return {int(pick(values)) for values in sizes for pick in (np.argmin, np.argmax)}


def _kinds(group: FirmGroup) -> np.ndarray:
    """One row for each kind of firm, and those with the least and the most of each parameter."""
    numbers = group.model._numbers() | {"barrier_growth": group.arguments["barrier_growth"]}
    if "reference_asset" in numbers:  # CEV's steps go by today's local volatility, and by the distance from GBM
        leverage = numbers["elasticity"] = 1 - numbers["elasticity"]
        with np.errstate(over="ignore"):
            local = (numbers.pop("reference_asset") / group.arguments["asset"]) ** leverage
        numbers["volatility"] = numbers["volatility"] * local
    values = np.column_stack([*numbers.values()])
    _, rows = np.unique(np.round(np.arcsinh(values / _SMALL) / _ALIKE), axis=0, return_index=True)
    return np.unique(np.concatenate([rows, values.argmin(0), values.argmax(0)]))


def _with_fewest_steps(dates: Dates, stops: np.ndarray) -> Dates:
    """Cut each step that is too long for the next stop into equal parts."""
    longest = stops[np.searchsorted(stops, dates.times[1:])] / _FEWEST_STEPS
    places = np.append(0, np.cumsum(np.maximum(np.ceil(np.diff(dates.times) / longest - 1e-9), 1).astype(int)))
    return dates.within(np.interp(np.arange(places[-1] + 1), places, dates.times))


def _struck(firms: BrownianFirms, jumps: CommonJumps, loadings: np.ndarray, horizon: float) -> BrownianFirms:
    """With the common jumps, compensated so that each firm's expected return stays the same."""
    if jumps.rate * horizon > MAX_STEPS:
        raise InputError(
            f"common_jumps.jump_rate = {jumps.rate:g} over horizon = {horizon:g} makes about "
            f"{jumps.rate * horizon:,.0f} jumps a path, and the limit is {MAX_STEPS:,}. Lower it or the horizon."
        )
    law = firms.jumps.copy()
    law["loading"] = loadings
    drag = jumps.rate * np.expm1(loadings * jumps.mean + (loadings * jumps.volatility) ** 2 / 2)
    return dataclasses.replace(firms, jumps=law, drift=firms.drift - drag[:, None])
