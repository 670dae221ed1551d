"""Forecasts to score, from a calibration, a table or an array."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.errors import InputError
from mcengine.tables import open_table
from mcengine.tables.histories import UNDATED, keys_of
from mcengine.tables.names import DATE, FIRM, spellings

_KNOWN = {
    "firm": FIRM,
    "date": DATE,
    "pd": spellings("probability of default, default probability, edf"),
    "distance_to_default": spellings("dd, dtd, distance"),
    "estimator": spellings("model, method"),
}


@dataclass(frozen=True)
class Rows:
    """`pd` and `distance` are over (estimator, row), with NaN where there is none."""

    labels: list[str]
    pd: np.ndarray
    distance: np.ndarray
    firms: list[str]
    firm: np.ndarray
    day: np.ndarray | None = None
    last_day: np.datetime64 = UNDATED
    horizon: float = 1.0
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if (outside := (self.pd < 0) | (self.pd > 1)).any():
            raise InputError(f"pd = {self.pd[outside][0]:g} is not a probability. Give fractions from 0 to 1.")

    @property
    def are_named(self) -> bool:
        return self.labels != [""]


def read_rows(fits: Any, firm: Any) -> Rows:
    if isinstance(fits, str | os.PathLike) and (os.path.isdir(fits) or "://" in os.fspath(fits)):
        from mcengine.engine.store.reading import load

        fits = load(fits)
    if isinstance(fits, xr.DataArray) and {"firm", "date"} <= set(fits.coords):
        fits = fits.to_dataset(name="pd")
    if not isinstance(fits, xr.Dataset | pd.DataFrame | Mapping | str | os.PathLike):
        return _rows_of_array(fits, firm)
    if firm is not None:
        raise InputError("firm is only for an array of PDs, and fits names its own firms. Leave it out.")
    return rows_of_dataset(fits) if isinstance(fits, xr.Dataset) else _rows_of_table(fits)


def rows_of_dataset(fits: xr.Dataset, last_day: np.datetime64 = UNDATED) -> Rows:
    """One row for each firm and date, in that order."""
    dims = ("estimator", "firm", "date")
    if "pd" not in fits or not {"firm", "date"} <= set(fits.coords) or set(fits.pd.dims) - set(dims):
        raise InputError("fits must have pd over firm and date, and perhaps estimator, as a calibration's result has.")
    fits = fits[[name for name in ("pd", "distance_to_default", "last_day") if name in fits]]
    fits = fits.expand_dims([dim for dim in dims[1:] if dim not in fits.dims])
    if fits.date.dtype.kind != "M" or fits.date.isnull().any():
        raise InputError("fits has no dates, so its defaults cannot be timed. Calibrate with dates.")
    labels = list(map(str, np.ravel(fits.estimator))) if "estimator" in fits.dims else [""]
    firms, dates = list(map(str, fits.firm.values)), fits.date.values.astype("datetime64[D]")
    day = np.tile(dates, len(firms))
    if len(dates) == 1 and "last_day" in fits:  # a whole series ends on its own last day
        own = fits.last_day.values.ravel().astype("datetime64[D]")
        day = np.where(np.isnat(own), day, own)
    probability, distance = (
        values.transpose(*dims, missing_dims="ignore").values.reshape(len(labels), -1)
        for values in (fits.pd, fits.get("distance_to_default", fits.pd * np.nan))
    )
    firm, horizon = np.repeat(np.arange(len(firms)), len(dates)), fits.attrs.get("horizon", 1.0)
    return Rows(labels, probability, distance, firms, firm, day, max(last_day, day.max()), horizon)


def _rows_of_table(value: Any) -> Rows:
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
    probability, distance = np.full((2, len(labels), len(first)), np.nan)
    probability[estimator, row] = table.fractions(table.require("pd"), doubt_above=1.0)
    if measured:
        distance[estimator, row] = table.numbers(measured, infinite=True)
    return Rows(labels, probability, distance, firms, firm[first], day[first], day.max(), warnings=table.warnings)


def _rows_of_array(values: Any, firm: Any) -> Rows:
    try:
        probability = np.asarray(values, float).reshape(1, -1)
    except (TypeError, ValueError):
        raise InputError(f"fits = {values!r:.60} is not a calibration, a table or an array of PDs.") from None
    count = probability.size
    codes = np.arange(count) if firm is None else pd.factorize(np.ravel(firm))[0]
    if len(codes) != count or (codes < 0).any():
        raise InputError(f"firm has {(codes >= 0).sum():,} labels for {count:,} PDs. Give one for each.")
    return Rows([""], probability, np.full_like(probability, np.nan), [], codes)
