"""`replay`: the data of one replication, simulated again from its index."""

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import existing_root
from mcengine.errors import InputError, RunError, suggest
from mcengine.models.assets.custom.model import ProcessRaised
from mcengine.settings.locations import url_scheme
from mcengine.settings.schema import plain
from mcengine.studies.estimator_bias.cells import read_grid
from mcengine.studies.estimator_bias.firms import (
    Firms,
    simulate_assets,
    simulate_firms,
    times_of,
    true_parameter,
    true_payout,
)
from mcengine.studies.estimator_bias.scenario import MAX_REPLICATIONS, read_scenario
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.grid import Cell, Grid, model_checksums
from mcengine.studies.shared.loading import Source, load_scenario

_SERIES = {
    "equity": "observed market value of equity",
    "debt": "face value of the debt, as last reported",
    "maturity": "years that the debt has left",
    "true_asset": "true market value of assets",
    "true_equity": "value of equity without trading noise",
    "true_debt": "true face value of the debt",
    "true_default_point": "true debt and share of the other liabilities",
    "other_liabilities": "liabilities beside the debt, as last reported",
    "total_assets": "book value of the assets",
    "proceeds": "what borrowing added to the assets since the day before",
}


def replay(source: "Source | xr.Dataset", replication: int, *, allow_code: bool = False, **labels: Any) -> xr.Dataset:
    """Simulate one replication of an estimator study again, and return its data.

    Use it to look into a replication that an estimator got badly wrong. It gives the series that the estimators of
    an `estimator_bias` study saw, and the truth behind them. See `docs/studies/estimator_bias.md`.

    Parameters
    ----------
    source : path, str, dict or Dataset
        The study's scenario, in any form that `mc.run` takes, or its store, or its result.
    replication : int
        The number of the replication, counted from 0.
    allow_code : bool, default False
        Whether the scenario may import a process that it names.
    **labels : float or str
        The cell of the study, such as `model="kou", debt=5000`. A dimension that leaves no choice may be left out.

    Returns
    -------
    xarray.Dataset
        The data over `time`, in years. Its attribute `periods_per_year` is the one to give to `mc.fit`.

        - `equity`, `debt`, `maturity` and `rate`: what the estimators saw.
        - `true_asset`, `true_equity` and `true_debt`: the truth on each day.
        - `true_pd` and `survived`: the true PD on the last day, and whether the firm survived the sample.

        Some designs add `proceeds`, `other_liabilities`, `total_assets`, `true_default_point`, `payout`,
        `true_volatility` or `true_state`.

    Examples
    --------
    >>> import mcengine as mc
    >>> data = mc.replay("estimator-bias", replication=7, debt=5000)
    >>> firm = mc.fit(data.equity, data.debt, data.rate, data.maturity, periods_per_year=data.periods_per_year)
    >>> round(firm.asset.item()), round(data.true_asset[-1].item())
    (11999, 11999)
    """
    if (
        isinstance(replication, bool)
        or not isinstance(replication, Integral)
        or not 0 <= int(replication) < MAX_REPLICATIONS
    ):
        raise InputError(
            f"replication = {replication!r}: it must be a whole number from 0 to {MAX_REPLICATIONS - 1:,}."
        )
    values, folder, checksums = _scenario_of(source)
    if values.get("study") != "estimator_bias":
        raise InputError(
            f"study = {values.get('study')!r} has no replications to replay. Give an estimator_bias study."
        )
    scenario = read_scenario(values)
    models, grid = read_grid(scenario, Context(folder, allow_code))
    for key, checksum in model_checksums(models).items():
        if checksums.get(key, checksum) != checksum:
            raise InputError(f"The code of {key} has changed since the run, so it cannot replay it. Restore that code.")
    cell, which = _chosen(grid, plain(labels)), range(int(replication), int(replication) + 1)
    try:
        firms = simulate_firms(cell, scenario.seed, which, simulate_assets(cell, scenario.seed, which))
        return _dataset(firms, scenario.default, which.start)
    except ProcessRaised as error:
        raise RunError(f"The process raised in replication {replication} of {cell}:\n{error}") from None


def _scenario_of(source: "Source | xr.Dataset") -> tuple[Mapping[str, Any], Path, Mapping[str, str]]:
    """A scenario, its folder, and the checksums of the code that a past run of it used."""
    if isinstance(source, xr.Dataset):
        attributes = source.attrs
    elif isinstance(source, str | os.PathLike) and _is_store(os.fspath(source)):
        attributes = existing_root(open_storage(source))["attributes"]
    else:
        values, folder = load_scenario(source)
        return plain(values), folder, {}
    if "scenario" not in attributes:
        raise InputError("The dataset has no attribute scenario. Give the result of a run, or the path of its store.")
    return attributes["scenario"], Path.cwd(), attributes["input_checksums"]


def _is_store(name: str) -> bool:
    has_metadata = os.path.exists(os.path.join(os.path.expanduser(name), "zarr.json"))
    return has_metadata or bool(url_scheme(name)) or name.rstrip("/").endswith(".zarr")


def _chosen(grid: Grid, labels: Mapping[str, Any]) -> Cell:
    for dim, label in labels.items():
        if dim not in grid.dims:
            raise InputError(f"{dim} is not a dimension of the study's grid. {suggest(dim, grid.dims)}")
        if label not in grid.dims[dim]:
            raise InputError(f"{dim} = {label!r} is not in the study. {suggest(label, map(str, grid.dims[dim]))}")
    places = grid.index
    for axis, (dim, known) in enumerate(grid.dims.items()):
        if dim in labels:
            places = places.take([known.index(labels[dim])], axis)
    for axis, (dim, known) in enumerate(grid.dims.items()):
        if np.ptp(places, axis=axis).any():
            raise InputError(f"The study has {len(known)} values of {dim}. Choose one, such as {dim}={known[0]!r}.")
    return grid.cells[places.flat[0]]


def _dataset(firms: Firms, default: str, replication: int) -> xr.Dataset:
    cell = firms.cell
    found = vars(firms) | dict(firms.balance_sheet)
    if not firms.balance_sheet:
        del found["true_default_point"]
    if cell.values["debt_changes"]:
        found["proceeds"] = np.append(0.0, firms.opening[0] - firms.true_asset[0, :-1])
    series: dict[str, Any] = {
        name: ("time", found[name].ravel(), {"long_name": about}) for name, about in _SERIES.items() if name in found
    }
    if firms.true_state is not None:
        dims = ("time", *(f"state_{axis}" for axis in range(firms.true_state.ndim - 2)))
        series["true_state"] = (dims, firms.true_state[0], {"long_name": "the truth's state, such as its variance"})
    numbers = {"rate": cell.values["rate"], "true_pd": firms.true_pd(default)[0], "survived": firms.survived[0]}
    if cell.values["population"]:
        numbers["true_volatility"] = np.ravel(true_parameter(cell, "volatility"))[0]
    if cell.values["payout_known"]:
        numbers["payout"] = true_payout(cell)
    attributes = {"model": cell.label, "replication": replication, "periods_per_year": cell.values["steps_per_year"]}
    return xr.Dataset(
        {**series, **numbers}, {"time": ("time", times_of(cell.values), {"long_name": "years"})}, attributes
    )
