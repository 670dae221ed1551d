"""A calibration's tables: each firm's latest fit, the scores if any, and a count of the fits by how they ended."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.estimators.status import Status, failed
from mcengine.report.view import Table
from mcengine.tables.firms import listed

_DIMS = ["estimator", "firm", "date"]
_LATEST = {
    "asset": "assets",
    "volatility": "volatility",
    "drift": "drift",
    "distance_to_default": "distance",
    "pd": "PD",
}
_SCORES = {
    "auc": "AUC",
    "accuracy_ratio": "accuracy ratio",
    "kolmogorov_smirnov": "K-S",
    "brier": "Brier",
    "matched_auc": "matched AUC",
}
_FIRST = ("status", "pd", "distance_to_default", "asset", "volatility", "drift", "equity", "debt", "rate", "maturity")
_INTERVAL = {"": "value", "_low": "95% from", "_high": "to"}
_REASONS = {
    "at_bound": "the fit is kept, with a parameter at its bound",
    "not_identified": "the fit is kept, but the data do not pin a parameter down",
    "missing_equity": "no equity value near the date",
    "too_few_observations": "fewer returns than a fit needs",
    "missing_debt": "no balance sheet early enough",
    "missing_rate": "no rate early enough",
    "bad_equity": "a negative equity value",
    "bad_debt": "a negative default point",
}


def tables(summary: xr.Dataset) -> list[Table]:
    found = [_latest(summary.sel(estimator=label), label) for label in summary.estimator.values]
    reading = [f"Read {line}" for line in summary.attrs["reading"]]
    found[-1] = dataclasses.replace(found[-1], notes=[*found[-1].notes, *reading])
    if "auc" in summary:
        found += [_scores(summary), *([_pairs(summary)] if "versus" in summary.dims else []), _bands(summary)]
    return [*found, _counts(summary)]


def _latest(fits: xr.Dataset, label: str) -> Table:
    """A firm with no fit at all shows the reason on its last date with equity."""
    merit = 2 * ~failed(fits.status.values) + fits.equity.notnull().values
    last = merit.shape[1] - 1 - merit[:, ::-1].argmax(axis=1)
    further = [name for name in fits.attrs["estimators"][label]["parameters"] if name not in _LATEST]
    names = [*_LATEST, *further, "status", "last_day"]
    frame = pd.DataFrame({name: fits[name].values[np.arange(len(last)), last] for name in names}, fits.indexes["firm"])
    status, days = frame.pop("status"), frame.pop("last_day")
    if days.notna().any():
        frame.insert(0, "date", days.dt.strftime("%Y-%m-%d").fillna("-"))
    lost = failed(status)
    if status[~lost].any():
        frame["status"] = [Status(code).name.lower() for code in status]
    reasons = [f"{firm} ({Status(code).name.lower()})" for firm, code in status[lost].items()]
    notes = [f"No fit for {listed(reasons, 20)}."] if reasons else []
    rule = "by first passage" if fits.attrs["default"] == "first_passage" else "at its end"
    title = f"{label}: each firm's latest fit, with the PD over a {fits.attrs['horizon']:g}-year horizon, {rule}"
    return Table(title, frame[~lost].rename(columns=_LATEST), notes=notes)


def _scores(summary: xr.Dataset) -> Table:
    rows = {
        (label, shown): [summary[name + suffix].sel(estimator=label).item() for suffix in _INTERVAL]
        for label in summary.estimator.values
        for name, shown in _SCORES.items()
    }
    frame = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["estimator", "score"]), list(_INTERVAL.values())
    )
    counts = summary.attrs["outcome_counts"]
    notes = [
        f"{counts['defaulted']:,} rows of {summary.defaulted_firms.max().item():,} firms were followed by a default, "
        f"and {counts['survived']:,} rows were not. Left out: {counts['horizon_not_over']:,} whose horizon is not "
        f"over, and {counts['already_in_default']:,} from the day of default on. Intervals resample firms; that of "
        "the matched AUC spans its samples."
    ]
    return Table("Scores against the defaults", frame, dict.fromkeys(frame, ".4f"), notes)


def _pairs(summary: xr.Dataset) -> Table:
    columns = {
        f"auc_difference{suffix}": shown for suffix, shown in (_INTERVAL | {"": "difference", "_p": "p"}).items()
    }
    frame = summary[list(columns)].to_dataframe(["estimator", "versus"]).rename(columns=columns)
    is_first = np.triu(np.ones(summary.auc_difference.shape, bool), 1).ravel()
    return Table("AUC compared in pairs, on the same rows and resamples", frame[is_first], dict.fromkeys(frame, ".4f"))


def _bands(summary: xr.Dataset) -> Table:
    columns = {"band_rows": "rows", "band_defaults": "defaults", "band_pd": "mean PD"}
    columns |= {f"band_default_rate{suffix}": shown for suffix, shown in (_INTERVAL | {"": "observed"}).items()}
    frame = summary[list(columns)].to_dataframe(["estimator", "band"]).rename(columns=columns)
    return Table(
        "Forecast PD beside the observed default rate",
        frame[frame["rows"] > 0],
        dict.fromkeys(frame.columns[2:], ".4f"),
    )


def _counts(summary: xr.Dataset) -> Table:
    counts = pd.DataFrame(summary.attrs["status_counts"])
    counts = (
        counts.reindex([one.name.lower() for one in Status if one.name.lower() in counts.index]).fillna(0).astype(int)
    )
    notes = [f"{name}: {_REASONS[name]}." for name in counts.index if name in _REASONS]
    title = f"Fits by how they ended (firms: {summary.sizes['firm']:,}, dates: {summary.sizes['date']:,})"
    return Table(title, counts.rename_axis("status"), notes=notes)


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    """One row for each estimator, firm and date, with flags in words."""
    names = [str(name) for name, variable in summary.data_vars.items() if {"firm", "date"} <= set(variable.dims)]
    names = [name for name in _FIRST if name in names] + sorted(set(names) - set(_FIRST))
    frame = summary[names].to_dataframe(_DIMS)
    for name in names:
        if meanings := summary[name].attrs.get("flag_meanings"):
            codes = pd.Index(summary[name].attrs["flag_values"]).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(codes, meanings.split())
    return frame
