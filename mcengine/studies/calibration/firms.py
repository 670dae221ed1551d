"""Calibrated firms on one date, from a store alone: for portfolios, and for the diagnostics of reports."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.engine.store.reading import load
from mcengine.errors import InputError, suggest
from mcengine.estimators.base import Estimator
from mcengine.estimators.driver import asset_returns, screened
from mcengine.estimators.fit_warnings.plausibility import MODELS, implausible
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status, failed
from mcengine.studies.calibration.fitters import inputs_for
from mcengine.studies.calibration.inputs.banks import BANK_DEBT
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.shares import Share, share_of
from mcengine.studies.calibration.windows import FRESH_DAYS
from mcengine.studies.shared.dates import as_date
from mcengine.tables.wording import counted, listed

NANOSECONDS_A_DAY = 86_400 * 10**9  # a product is several times quicker than numpy's change of unit
_INPUTS = {
    "equity": "market value of equity",
    "debt": "default point",
    "rate": "riskless rate",
    "maturity": "years that the debt has left",
    "step": "years since the firm's previous row",
    "shares": "count of shares",
    "payout": "share of the assets that is paid out a year",
    BANK_DEBT: "short-term debt plus a share of long-term debt",
    "other_liabilities": "liabilities that are neither short-term nor long-term debt",
    "total_assets": "book value of the assets; 0 where it is below the liabilities",
}


def input_rows(market: Market) -> xr.Dataset:
    """What the fits were made from, so that the store can do without the files."""
    days = market.day.astype("datetime64[D]", copy=False).view(np.int64)
    variables = {
        name: ("row", market.inputs[name], {"long_name": text})
        for name, text in _INPUTS.items()
        if name in market.inputs
    }
    stamps = (days * NANOSECONDS_A_DAY).view("datetime64[ns]")
    return xr.Dataset({**variables, "day": ("row", stamps, {"long_name": "the row's day"})})


@dataclass(frozen=True)
class CalibratedFirms:
    fits: pd.DataFrame
    """By firm: every output of the estimator, and the last day's equity, debt, rate, maturity and any payout.

    The debt is the default point of the fit's own PD.
    """
    estimator: str
    kind: str
    model: str
    parameters: tuple[str, ...]
    date: pd.Timestamp
    horizon: float
    default: str
    warnings: list[str]
    _store: str
    _cells: tuple[np.ndarray, int] | None
    """The firms' places and the date's, unless they come from a snapshot."""
    debt_changes: str | None = None
    left_out: str = ""
    """A warning of the firms that have no fit on the date."""
    unfitted: tuple[str, ...] = ()
    """Those firms."""

    @cached_property
    def checksum(self) -> str:
        values = np.ascontiguousarray(self.fits.select_dtypes("number").to_numpy(float))
        return hashlib.sha256(
            repr([self.model, self.horizon, *self.fits.index]).encode() + values.tobytes()
        ).hexdigest()

    def _fitted(self) -> tuple[Estimator, Share, Sample, dict[str, np.ndarray]]:
        """The estimator, the firms' windows, those as a sample, and what was found."""
        if self._cells is None:
            raise InputError(f"{self._store} was calibrated from a snapshot, so it has no asset returns. Use series.")
        # A user's own estimator is not in the store. It fits Merton's model, as KMV does.
        estimator = find_estimator(self.kind if self.kind in NAMES else "kmv")
        group = load(self._store, "inputs")
        inputs = {name: group[name].values for name in (*_INPUTS, "day") if name in group}
        inputs = inputs_for(estimator, self.debt_changes, inputs)
        share = share_of(inputs, group.start.values[self._cells], group.stop.values[self._cells])
        sample, found = share.data(), {name: values.to_numpy() for name, values in self.fits.items()}
        assert isinstance(sample, Sample)
        return estimator, share, sample, found

    def doubts(self, held: Sequence[str]) -> list[str]:
        """The calibration warned of its implausible fits, but whoever builds on its store may not have seen that."""
        flagged = (self.fits["status"] != Status.OK) & self.fits.index.isin(held)
        if self.model not in MODELS or self._cells is None or not flagged.any():
            return []
        estimator, _, sample, found = self._fitted()
        fits = self.fits[flagged & implausible(screened(estimator, sample, self.debt_changes)[1], found).any(axis=0)]
        if fits.empty:
            return []
        cover = (fits["asset"] / fits["debt"]).sort_values()
        return [
            f"In {self._store}, the fits of {listed(cover.index.tolist())} by {self.estimator} on {self.date:%Y-%m-%d} "
            f"are flagged as implausible. The assets of {cover.index[0]} are {cover.iloc[0]:.2f} times its debt. Do "
            'not rely on these firms\' PDs and losses. Calibrate with bounds = "plausible" and debt_changes = '
            '"financing", or use mle_adjusted.'
        ]

    @cached_property
    def _returns(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each firm, over the steps that its fit used: their last days, the asset returns, and their years."""
        estimator, share, sample, found = self._fitted()
        returns = asset_returns(estimator, sample, found, self.debt_changes)
        used = screened(estimator, sample, self.debt_changes)[1]
        rows, steps = (np.split(values, used.offsets[1:]) for values in (used.flat_columns(), used.flat("step")))
        return [
            (share.inputs["day"][own[1:]], values[own[1:] - start], years[1:])
            for values, start, own, years in zip(returns, share.start, rows, steps, strict=True)
        ]

    def asset_returns(self) -> pd.DataFrame:
        """The log asset returns that each fit rests on, so net of whatever it took as financing.

        A row is a day and a column a firm, with NaN where a return is missing.
        """
        returns = [pd.Series(values, days) for days, values, _ in self._returns]
        return pd.concat(returns, axis=1, keys=self.fits.index, sort=True).rename_axis("day")

    def last_fits(self, firms: pd.Index, until: pd.Timestamp) -> pd.DataFrame:
        """Like `fits`, each firm's last good one up to a later date."""
        root = load(self._store)[[name for name in self.fits if name != "debt" or "default_point" not in self.fits]]
        root = root.sel(estimator=self.estimator, drop=True).sel(firm=list(firms), date=slice(self.date, until))
        fits = root.to_dataframe(dim_order=["firm", "date"])
        fits = fits[~failed(fits["status"])].groupby("firm", sort=False).tail(1).droplevel("date")
        return fits.assign(debt=fits["default_point"]) if "default_point" in fits else fits

    def scaled_returns(self, firm: str) -> np.ndarray:
        """One firm's returns over the root of their steps, as `estimators.diagnostics.diagnose_returns` takes them."""
        _, returns, steps = self._returns[self.fits.index.get_loc(firm)]
        return returns / np.sqrt(steps)


def calibrated_firms(
    store: str | os.PathLike[str], date: Any = None, estimator: str | None = None, key: str = "holdings"
) -> CalibratedFirms:
    """The fits of the last date, or the last on or before `date`; by the first estimator unless one is named."""
    root, name = load(store), os.fspath(store)
    if root.attrs["study"] != "calibration":
        raise InputError(f"{key}: {name} holds a {root.attrs['study']} study. Give a store from `mcengine calibrate`.")
    described = root.attrs["estimators"]
    estimator = estimator or str(root.estimator.values[0])
    if estimator not in described:
        raise InputError(f"{key}.estimator = {estimator!r} is not in {name}. {suggest(estimator, described)}")
    place, warnings = _place_of(root.indexes["date"], date, name, key)
    names = [str(one) for one, variable in root.data_vars.items() if {"firm", "date"} <= set(variable.dims)]
    fits = root[names].sel(estimator=estimator, drop=True).isel(date=place, drop=True).to_dataframe()
    day, lost = root.indexes["date"][place], failed(fits["status"])
    reasons = [f"{firm} ({Status(status).name.lower()})" for firm, status in fits["status"][lost].items()]
    when = "" if pd.isna(day) else f" on {day:%Y-%m-%d}"
    if lost.all():
        raise InputError(f"{key}: {name} has no good fit{when}: {listed(reasons)}. Choose another date.")
    firms = counted(len(reasons), "firm, which is", "firms, which are")
    left_out = f"{name} has no fit{when} for {firms} left out: {listed(reasons)}." if reasons else ""
    unfitted = tuple(fits.index[lost])
    fits = fits[~lost].dropna(axis=1, how="all")
    if "default_point" in fits:
        fits["debt"] = fits["default_point"]
    if "bond_maturity" in fits:
        fits["maturity"] = fits["bond_maturity"]
    if "last_day" in fits and (stale := fits.index[day - fits["last_day"] > pd.Timedelta(days=10 * FRESH_DAYS)]).size:
        warnings.append(f"In {name}, the equity of {listed(stale.tolist())} ends long before {day:%Y-%m-%d}.")
    cells = (
        None if "equity_volatility" in names and root.equity_volatility.ndim == 2 else (np.flatnonzero(~lost), place)
    )
    kind, model, parameters = (described[estimator][part] for part in ("kind", "model", "parameters"))
    horizon, default = root.attrs["horizon"], root.attrs["default"]
    way = described[estimator].get("debt_changes")
    return CalibratedFirms(
        fits,
        estimator,
        kind,
        model,
        tuple(parameters),
        day,
        horizon,
        default,
        warnings,
        name,
        cells,
        way,
        left_out,
        unfitted,
    )


def _place_of(dates: pd.DatetimeIndex, date: Any, name: str, key: str) -> tuple[int, list[str]]:
    if date is None:
        return len(dates) - 1, []
    if dates.hasnans:
        return len(dates) - 1, [f"{key}.date is not used, as the fits in {name} have no dates."]
    try:
        wanted = pd.Timestamp(as_date(date))
    except ValueError as error:
        raise InputError(f"{key}.date = {date!r}: {error}.") from None
    place = int(dates.searchsorted(wanted, side="right")) - 1
    if place < 0:
        raise InputError(
            f"{key}.date = {wanted:%Y-%m-%d} is before the first date of {name}, {dates[0]:%Y-%m-%d}. "
            "Choose a later one, or calibrate at that date."
        )
    if wanted - dates[place] <= pd.Timedelta(days=FRESH_DAYS):
        return place, []
    return place, [f"{name} has no fits on {wanted:%Y-%m-%d}, so those of {dates[place]:%Y-%m-%d} are used."]
