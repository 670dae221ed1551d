"""Forecasts to score, from a calibration, a table or an array."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.errors import InputError
from mcengine.settings.locations import url_scheme
from mcengine.studies.calibration.inputs.columns import KNOWN
from mcengine.tables import open_table
from mcengine.tables.histories import UNDATED, keys_of
from mcengine.tables.names import DATE, FIRM, spellings
from mcengine.tables.table import Table

_KNOWN = {
    "firm": FIRM,
    "date": DATE,
    "pd": spellings("probability of default, default probability, edf"),
    "distance_to_default": spellings("dd, dtd, distance"),
    "estimator": spellings("model, method"),
    "equity": KNOWN["equity"],
    "debt": KNOWN["debt"],
}
DIMS = ("estimator", "firm", "date")
_MOST_CELLS_PER_ROW, _FEW_CELLS = 20, 1_000_000


@dataclass(frozen=True)
class Rows:
    """`pd`, `distance` and `status` are over (estimator, row), with NaN where there is none."""

    labels: list[str]
    pd: np.ndarray
    distance: np.ndarray
    firms: Sequence[Any]
    firm: np.ndarray
    day: np.ndarray | None = None
    last_day: np.datetime64 = UNDATED
    horizon: float = 1.0
    warnings: list[str] = field(default_factory=list)
    status: np.ndarray | None = None
    equity: np.ndarray | None = None
    debt: np.ndarray | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The covariates that the fits hold themselves, of those that were asked for."""
    offered: Sequence[str] = ()
    """The names that could have been asked for."""
    usual_covariates: Sequence[str] = ()
    grid: Mapping[str, np.ndarray] | None = None
    """The labels of firm and date, where the rows are all their pairs."""
    is_whole_calibration: bool = False
    looks_ahead: bool = False

    def __post_init__(self) -> None:
        if (outside := (self.pd < 0) | (self.pd > 1)).any():
            raise InputError(f"pd = {self.pd[outside][0]:g} is not a probability. Give fractions from 0 to 1.")

    @property
    def are_named(self) -> bool:
        return self.labels != [""]

    @cached_property
    def first_day(self) -> np.datetime64:
        return UNDATED if self.day is None else self.day.min()

    @cached_property
    def equity_over_debt(self) -> np.ndarray | None:
        """Infinite for a firm with no debt."""
        if self.equity is None or self.debt is None:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((self.equity >= 0) & (self.debt >= 0), self.equity / np.abs(self.debt), np.nan)

    def on_grid(self, values: np.ndarray) -> xr.DataArray | None:
        """From (estimator, row) to (estimator, firm, date), unless the firms share too few dates for a grid."""
        if self.grid is not None:
            return xr.DataArray(values.reshape(len(values), len(self.firms), -1), dict(self.grid), DIMS)
        assert self.day is not None
        dates, place = np.unique(self.day, return_inverse=True)
        if len(self.firms) * len(dates) > max(_FEW_CELLS, _MOST_CELLS_PER_ROW * len(place)):
            return None
        cells = np.full((len(values), len(self.firms), len(dates)), np.nan)
        cells[:, self.firm, place] = values
        return xr.DataArray(cells, {"firm": np.array(self.firms, object), "date": dates.astype("M8[s]")}, DIMS)


def read_rows(fits: Any, firm: Any, covariates: Sequence[str] | None) -> Rows:
    if isinstance(fits, str | os.PathLike) and (os.path.isdir(fits) or url_scheme(os.fspath(fits))):
        from mcengine.engine.store.reading import load

        fits = load(fits)
    if isinstance(fits, xr.DataArray) and {"firm", "date"} <= set(fits.coords):
        fits = fits.to_dataset(name="pd")
    if not isinstance(fits, xr.Dataset | pd.DataFrame | Mapping | str | os.PathLike):
        if covariates:
            raise InputError("covariates names columns, and fits is an array. Give a table with firm, date and pd.")
        return _rows_of_array(fits, firm)
    if firm is not None:
        raise InputError("firm is only for an array of PDs, and fits names its own firms. Leave it out.")
    if isinstance(fits, xr.Dataset):
        return rows_of_dataset(fits, UNDATED, covariates)
    return _rows_of_table(fits, covariates or ())


def rows_of_dataset(fits: xr.Dataset, last_day: np.datetime64, covariates: Sequence[str] | None) -> Rows:
    """One row for each firm and date, in that order."""
    if "pd" not in fits or not {"firm", "date"} <= set(fits.coords) or set(fits.pd.dims) - set(DIMS):
        raise InputError("fits must have pd over firm and date, and perhaps estimator, as a calibration's result has.")
    offered = [
        str(name)
        for name, values in fits.data_vars.items()
        if values.dtype.kind in "biuf" and set(values.dims) <= set(fits.pd.dims)
    ]
    scenario = fits.attrs.get("scenario", {})
    has_inputs = all(name in offered and "estimator" not in fits[name].dims for name in ("equity", "debt"))
    usual = scenario.get("covariates", ["past_return", "leverage"]) if has_inputs else []
    named = [name for name in (usual if covariates is None else covariates) if name in offered]
    read = {"pd", "distance_to_default", "status", *named, *(("equity", "debt") if has_inputs else ())} & set(offered)
    fits = fits[sorted(read | ({"last_day"} & set(map(str, fits.data_vars))))]
    fits = fits.expand_dims([dim for dim in DIMS[1:] if dim not in fits.dims])
    if fits.date.dtype.kind != "M" or fits.date.isnull().any():
        raise InputError("fits has no dates, so its defaults cannot be timed. Calibrate with dates.")
    labels = list(map(str, np.ravel(fits.estimator))) if "estimator" in fits.dims else [""]
    firms, dates = list(map(str, fits.firm.values)), fits.date.values.astype("datetime64[D]")
    day = np.tile(dates, len(firms))
    if len(dates) == 1 and "last_day" in fits:  # a whole series ends on its own last day
        own = fits.last_day.values.ravel().astype("datetime64[D]")
        day = np.where(np.isnat(own), day, own)
    flat = {name: _by_row(fits[name], len(firms), len(dates)) for name in read}
    shape, counted = (len(labels), len(day)), fits.attrs.get("status_counts", {})
    is_calibration = bool(counted) and "status" in flat and flat["status"].dtype.kind == "i"
    return Rows(
        labels,
        np.broadcast_to(flat["pd"], shape),
        np.broadcast_to(flat.get("distance_to_default", np.nan), shape),
        firms,
        np.repeat(np.arange(len(firms)), len(dates)),
        day,
        max(last_day, day.max()),
        fits.attrs.get("horizon", 1.0),
        status=np.broadcast_to(flat["status"], shape) if is_calibration else None,
        equity=flat["equity"][0] if has_inputs else None,
        debt=flat["debt"][0] if has_inputs else None,
        columns={name: flat[name].astype(float) for name in named},
        offered=offered,
        usual_covariates=usual,
        grid={dim: fits[dim].values for dim in DIMS[1:]},
        is_whole_calibration=any(sum(counts.values()) == len(day) for counts in counted.values()),
        looks_ahead=scenario.get("interpolation") == "linear",
    )


def _by_row(values: xr.DataArray, firms: int, dates: int) -> np.ndarray:
    """Over (estimator, row), with one estimator where the values have none."""
    cells = values.variable.set_dims(DIMS).values
    return np.broadcast_to(cells, (len(cells), firms, dates)).reshape(len(cells), -1)


def _rows_of_table(value: Any, covariates: Sequence[str]) -> Rows:
    table = open_table(value, "fits", known=_KNOWN)
    (firm, firms), day = table.labels(table.require("firm")), table.dates(table.require("date"))
    if np.isnat(day).any():
        raise InputError(f"{table.where(int(np.isnat(day).argmax()))} has no date. Give every row one.")
    named, measured = table.find("estimator"), table.find("distance_to_default")
    estimator, labels = table.labels(named) if named else (np.zeros(len(table), int), [""])
    _, first, row = np.unique(keys_of(firm, day), return_index=True, return_inverse=True)
    if (again := pd.Series(estimator * len(first) + row).duplicated()).any():
        raise InputError(
            f"{table.where(int(again.argmax()))} repeats a firm and date. Delete it, or name the column that tells "
            "such rows apart in fits.columns.estimator."
        )

    def by_row(values: np.ndarray | float) -> np.ndarray:
        cells = np.full((len(labels), len(first)), np.nan)
        cells[estimator, row] = values
        return cells

    headings = {name: table.column(name) for name in covariates}
    money = {name: np.fmax.reduce(by_row(values)) for name, values in _money(table).items()}
    return Rows(
        labels,
        by_row(table.fractions(table.require("pd"), doubt_above=1.0)),
        by_row(table.numbers(measured, infinite=True) if measured else np.nan),
        firms,
        firm[first],
        day[first],
        day.max(),
        equity=money.get("equity"),
        debt=money.get("debt"),
        columns={name: by_row(_numbers(table, heading)) for name, heading in headings.items() if heading},
        offered=table.names,
        warnings=table.warnings,
    )


def _numbers(table: Table, name: str) -> np.ndarray:
    """True and false count as 1 and 0."""
    if table.variety(name) <= 3:
        codes, texts = table.labels(name)
        flags = [{"true": 1.0, "false": 0.0, "": np.nan}.get(text.casefold()) for text in texts]
        if None not in flags:
            return np.array(flags)[codes]
    return table.numbers(name, infinite=True)


def _money(table: Table) -> dict[str, np.ndarray]:
    """Equity and debt, where the table has them. The PDs can be scored without."""
    found = {}
    try:
        for ours in ("equity", "debt"):
            if name := table.find(ours):
                found[ours] = table.money(name)
    except InputError as error:
        table.warn(f"there is no baseline of equity over debt. {error}")
    else:
        if len(found) == 1:
            lacking = "debt" if "equity" in found else "equity"
            table.warn(f"there is no baseline of equity over debt. Name a column in fits.columns.{lacking} for one.")
    return found


def _rows_of_array(values: Any, firm: Any) -> Rows:
    try:
        probability = np.asarray(values, float).reshape(1, -1)
    except (TypeError, ValueError):
        raise InputError(f"fits = {values!r:.60} is not a calibration, a table or an array of PDs.") from None
    count = probability.size
    codes, firms = (np.arange(count), range(count)) if firm is None else pd.factorize(np.ravel(firm))
    if len(codes) != count or (codes < 0).any():
        raise InputError(f"firm has {(codes >= 0).sum():,} labels for {count:,} PDs. Give one for each.")
    return Rows([""], probability, np.full_like(probability, np.nan), firms, codes)
