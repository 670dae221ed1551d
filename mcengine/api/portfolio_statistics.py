"""Portfolio figures from data that users already hold: a sample of losses, or a history of default counts."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.api.portfolio_formulas import LEVEL, default_correlation
from mcengine.errors import InputError, ResultWarning, suggest
from mcengine.models.domains import FINITE, NOT_NEGATIVE, as_floats
from mcengine.portfolio import default_counts
from mcengine.portfolio.measures import THIN_TAIL, Distribution, Questions
from mcengine.portfolio.quantiles import Chunk, InMemory
from mcengine.portfolio.standard_errors import squared_influences, standard_errors
from mcengine.studies.portfolio.variables import describe
from mcengine.tables import open_table
from mcengine.tables.names import spellings

_METHODS = {"mle": default_counts.by_likelihood, "moments": default_counts.by_moments}
_KNOWN = {
    "defaults": spellings("defaulted, default count, number of defaults, defaulters"),
    "obligors": spellings("firms, issuers, borrowers, rated, cohort size, number of obligors, count, n"),
    "rating": spellings("grade, pool, class, segment, sector, group"),
}
_FEWEST_PERIODS = 3
_MOST_POOLS = 10_000


def risk_measures(losses: Any, levels: Any = (0.99, 0.999), weights: Any = None) -> xr.Dataset:
    """Expected loss, deviation, VaR, expected shortfall and economic capital of a sample, each with `NAME_se`.

    Shortfall is VaR + E[(loss - VaR)+] / (1 - level), which is right on ties. `weights` are likelihood ratios,
    with a mean of about 1.
    """
    for name, values, domain in (("losses", losses, FINITE), ("levels", levels, LEVEL)):
        domain.check(name, values)
    NOT_NEGATIVE.check("weights", 1.0 if weights is None else weights)
    levels = np.array(levels, float, ndmin=1)
    given = _paired(losses=losses) if weights is None else _paired(losses=losses, weights=weights)
    losses, weights = given["losses"], given.get("weights", np.ones(given["losses"].shape))
    if losses.ndim != 1 or weights.shape != losses.shape or levels.ndim != 1 or not losses.size or not levels.size:
        raise InputError("losses and levels must be flat and not empty, and weights as long as losses.")
    if np.isnan(losses + weights).any() or np.isnan(levels).any() or not weights.any():
        raise InputError("losses, levels and weights must have no missing value, and some weight must be above 0.")
    chunk = Chunk(losses, weights)
    found = Distribution(InMemory([chunk]), Questions(levels.tolist()))
    errors, _ = standard_errors(found, found, squared_influences(found, chunk))
    variables = {}
    for name, values in found.figures().items():
        for label, array in ((name, values), (f"{name}_se", errors[name])) if len(values) else ():
            dims, words = describe(label, [])
            variables[label] = (dims, array if dims else array[0], {"long_name": words})
    for level in (level for level, tail in zip(levels, found.tails, strict=True) if tail.is_thin):
        message = f"Level {level} is too far out for {len(losses):,} losses: the tail is too thin."
        warnings.warn(f"{message} It needs {THIN_TAIL} of them or more.", ResultWarning, stacklevel=2)
    return xr.Dataset(variables, {"level": levels})


def fit_asset_correlation(defaults: Any, obligors: Any = None, method: str = "mle") -> xr.Dataset:
    """The PD and asset correlation of a pool, from its defaults period by period, under one Gaussian factor.

    Parameters
    ----------
    defaults, obligors
        Counts, with the periods along the last axis. Or `defaults` alone is a file or DataFrame with those two
        columns, and a column `rating` if it holds several pools.
    method
        "mle" maximises the likelihood; "moments" matches the rates at which firms and pairs default.
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method = {method!r} is not a method. {suggest(method, _METHODS)}")
    is_table = obligors is None and isinstance(defaults, str | os.PathLike | Mapping | pd.DataFrame)
    pools, labels = _pools_of_table(defaults) if is_table else _pools_of_arrays(defaults, obligors)
    if len(pools) > _MOST_POOLS:
        raise InputError(f"There are {len(pools):,} pools, and the limit is {_MOST_POOLS:,}. Fit fewer at a time.")
    fits = pd.DataFrame([_fit(name, counts, method) for name, counts in pools.items()], columns=default_counts.OUTPUTS)
    fits["default_correlation"] = default_correlation(fits["pd"], fits["pd"], fits["asset_correlation"])
    if method == "moments":
        del fits["log_likelihood"]
    return xr.Dataset(
        {name: labels.copy(data=values.to_numpy().reshape(labels.shape)) for name, values in fits.items()}
    )


def _pools_of_table(source: Any) -> tuple[dict[str, np.ndarray], xr.DataArray]:
    table = open_table(source, "defaults", known=_KNOWN)
    headers = [table.require(name) for name in ("defaults", "obligors")]
    counts = np.array([table.numbers(header) for header in headers])
    if (bad := _impossible(*counts)).any():
        raise InputError(f"{table.where(int(bad.argmax()))}: {_fault(*counts[:, bad.argmax()])}")
    if blanks := np.isnan(counts).any(0).sum():
        table.warn(f"{blanks:,} rows lack a count, and are left out.")
    for warning in table.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=3)
    if (header := table.find("rating")) is None:
        return {table.name: counts}, xr.DataArray(0.0)
    codes, names = table.labels(header)
    pools = {f"Rating {name!r}": counts[:, codes == code] for code, name in enumerate(names)}
    return pools, xr.DataArray(np.zeros(len(names)), {"rating": names})


def _pools_of_arrays(defaults: Any, obligors: Any) -> tuple[dict[str, np.ndarray], xr.DataArray]:
    if obligors is None:
        raise InputError(
            "obligors is missing. Give the size of the pool in each period, or a table in place of defaults."
        )
    for name, values in (("defaults", defaults), ("obligors", obligors)):
        NOT_NEGATIVE.check(name, values)
    given = _paired(defaults=defaults, obligors=obligors)
    try:
        counts = np.array(np.broadcast_arrays(*given.values()))
    except ValueError:
        raise InputError("defaults and obligors differ in shape. Give one count of each for every period.") from None
    if (bad := _impossible(*counts)).any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(f"defaults{place}: {_fault(*counts[:, *place])}")
    shape = counts.shape[1:-1]
    pools = {f"Pool {list(place)}" if place else "The pool": counts[:, *place] for place in np.ndindex(shape)}
    if isinstance(defaults, xr.DataArray) and defaults.shape[:-1] == shape:
        return pools, defaults.isel({defaults.dims[-1]: 0}, drop=True).drop_attrs().astype(float)
    return pools, xr.DataArray(np.zeros(shape), dims=["pool"] if len(shape) == 1 else None)


def _paired(**arguments: Any) -> dict[str, np.ndarray]:
    """Plain arrays, with NaN for what is masked. Labelled arguments are put in the order of the first one's labels."""
    first, *_ = arguments.values()
    for name, other in list(arguments.items())[1:]:
        if type(other) is not type(first) or not _labels(other) or not _labels(other).items() <= _labels(first).items():
            continue
        arguments[name] = other.reindex_like(first)
        if isinstance(first, xr.DataArray):
            arguments[name] = arguments[name].broadcast_like(first).transpose(*first.dims, ...)
    return {name: np.array(as_floats(name, values), ndmin=1) for name, values in arguments.items()}


def _labels(values: Any) -> dict[Any, frozenset]:
    """Along each axis whose labels are all different."""
    axes = values.indexes if isinstance(values, xr.DataArray) else dict(enumerate(getattr(values, "axes", ())))
    return {axis: frozenset(index) for axis, index in axes.items() if index.is_unique}


def _impossible(defaults: np.ndarray, obligors: np.ndarray) -> np.ndarray:
    return (defaults < 0) | (defaults > obligors) | (defaults % 1 > 0) | (obligors % 1 > 0)


def _fault(defaults: float, obligors: float) -> str:
    return (
        f"{defaults:g} defaults among {obligors:g} obligors. Both must be whole numbers, with defaults from 0 up to "
        "obligors. Give counts, not rates."
    )


def _fit(name: str, counts: np.ndarray, method: str) -> dict[str, float]:
    defaults, obligors = counts[:, (counts[1] >= 2) & ~np.isnan(counts[0])]
    if len(defaults) < _FEWEST_PERIODS:
        raise InputError(f"{name} has {len(defaults)} periods with two obligors or more, and needs {_FEWEST_PERIODS}.")
    if 0 < defaults.sum() < obligors.sum():
        return _METHODS[method](defaults, obligors)
    message = f"{name} has no {'survivors' if defaults.any() else 'defaults'}, so its correlation is unknown."
    warnings.warn(message, ResultWarning, stacklevel=2)
    return {"pd": float(defaults.any())}
