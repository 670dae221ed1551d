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
from mcengine.tables.wording import counted

_METHODS = {"mle": default_counts.by_likelihood, "moments": default_counts.by_moments}
_KNOWN = {
    "defaults": spellings("defaulted, default count, number of defaults, defaulters"),
    "obligors": spellings("firms, issuers, borrowers, rated, cohort size, number of obligors, count, n"),
    "rating": spellings("grade, pool, class, segment, sector, group"),
}
_FEWEST_PERIODS = 3
_MOST_POOLS = 10_000


def risk_measures(losses: Any, levels: Any = (0.99, 0.999), weights: Any = None) -> xr.Dataset:
    r"""Return the expected loss, value at risk and expected shortfall of a sample of losses.

    Use it on losses that you simulated yourself. The value at risk (VaR) is the quantile of the loss :math:`L` at
    the level :math:`\alpha`. The expected shortfall is in the form of Rockafellar and Uryasev (2002), which stays
    right when many losses are equal:

    .. math::

        \mathrm{ES} = \mathrm{VaR} + \frac{\mathrm{E}[\max(L - \mathrm{VaR}, 0)]}{1 - \alpha}.

    A level with fewer than ten losses in its tail gets a `mc.ResultWarning`.

    Parameters
    ----------
    losses : array
        One loss for each independent path, in any unit of money. A gain is a negative loss.
    levels : float or array, default (0.99, 0.999)
        The confidence levels, above 0 and below 1.
    weights : array, optional
        Under importance sampling, each path's likelihood ratio. Their mean should be about 1.

    Returns
    -------
    xarray.Dataset
        These variables, in the unit of the losses. Beside each, `NAME_se` is its standard error.

        - `expected_loss` and `loss_deviation`: the mean and the standard deviation.
        - `value_at_risk` and `expected_shortfall`, over `level`.
        - `economic_capital`, over `level`: the VaR less the expected loss.

    Examples
    --------
    >>> import mcengine as mc
    >>> measures = mc.risk_measures(losses=range(1, 1001), levels=[0.9, 0.95])
    >>> measures[["value_at_risk", "expected_shortfall", "economic_capital"]].to_pandas().round(1)
           value_at_risk  expected_shortfall  economic_capital
    level
    0.90           900.0               950.5             399.5
    0.95           950.0               975.5             449.5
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
        message = f"Level {level} is too far out for {counted(len(losses), 'loss', 'losses')}: the tail is too thin."
        warnings.warn(f"{message} It needs {THIN_TAIL} of them or more.", ResultWarning, stacklevel=2)
    return xr.Dataset(variables, {"level": levels})


def fit_asset_correlation(defaults: Any, obligors: Any = None, method: str = "mle") -> xr.Dataset:
    r"""Estimate a pool's PD and asset correlation from its history of default counts.

    The model is Vasicek's. Each period has its own independent normal factor :math:`Z`. Given that factor, each
    obligor in a pool with the PD :math:`p` and the asset correlation :math:`\rho` defaults with the probability

    .. math::

        N\left(\frac{N^{-1}(p) - \sqrt{\rho} \, Z}{\sqrt{1 - \rho}}\right).

    With few periods or few defaults the estimate of the correlation runs low, so go by its interval.

    Parameters
    ----------
    defaults : array, DataFrame, dict or path
        The number of defaults in each of at least three periods, which lie along the last axis. It may instead be a
        table or a file with the columns `defaults` and `obligors`, and `rating` if it holds several pools.
    obligors : int or array, optional
        The number of obligors at the start of each period. Leave it out if `defaults` is a table.
    method : {"mle", "moments"}, default "mle"
        "mle" maximises the binomial likelihood, integrated over the factor. "moments" matches the rates at which
        single firms and pairs of firms default.

    Returns
    -------
    xarray.Dataset
        These variables, with a value for each pool:

        - `pd` and `asset_correlation`, with the standard errors `pd_se` and `asset_correlation_se`. The PD is for
          one period.
        - `asset_correlation_low` and `asset_correlation_high`: a 95% interval, from the profile likelihood or, for
          the moments, from the jackknife.
        - `default_correlation`: that of two obligors in the pool.
        - `log_likelihood`, from "mle" only.

    Examples
    --------
    >>> import mcengine as mc
    >>> fit = mc.fit_asset_correlation(defaults=[2, 9, 1, 14, 4, 0, 6, 3], obligors=400)
    >>> fit[["pd", "asset_correlation", "asset_correlation_low", "asset_correlation_high"]].to_pandas().round(3)
    pd                        0.012
    asset_correlation         0.097
    asset_correlation_low     0.021
    asset_correlation_high    0.347
    dtype: float64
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
        table.warn(f"{counted(blanks, 'row lacks a count, and is', 'rows lack a count, and are')} left out.")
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
        periods = counted(len(defaults), "period")
        raise InputError(f"{name} has {periods} with two obligors or more, and needs {_FEWEST_PERIODS}.")
    if 0 < defaults.sum() < obligors.sum():
        return _METHODS[method](defaults, obligors)
    message = f"{name} has no {'survivors' if defaults.any() else 'defaults'}, so its correlation is unknown."
    warnings.warn(message, ResultWarning, stacklevel=2)
    return {"pd": float(defaults.any())}
