"""A calibration's tables: each firm's latest fit, the scores if any, and a count of the fits by how they ended."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.estimators.status import Status, failed
from mcengine.report.view import Table
from mcengine.report.words import spaced
from mcengine.tables.wording import listed

BASELINE = "equity / debt"
MAPS = {"distance": "map of distance", "covariates": "map with covariates"}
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
_DIFFERENCE = _INTERVAL | {"": "difference", "_p": "p"}
_MOST_NAMED = 100
REASONS = {
    "at_bound": "the fit is kept, with a parameter at its bound",
    "not_identified": "the fit is kept, but the data do not pin a parameter down, or it is implausible",
    "missing_equity": "no equity value near the date",
    "too_few_observations": "fewer returns than a fit needs",
    "missing_debt": "no balance sheet early enough",
    "missing_rate": "no rate early enough",
    "bad_equity": "a negative equity value",
    "bad_debt": "a negative default point",
    "missing_payout": "no payout for the firm",
    "missing_fixed": "no fixed value for the firm",
    "bad_total_assets": "total assets below the liabilities",
    "bad_other_liabilities": "negative other liabilities, or more debt than liabilities",
    "bad_payout": "a payout outside 0 to 1",
    "bad_fixed": "a fixed value out of range",
    "bad_shares": "a count of shares that is not above 0",
}


def tables(summary: xr.Dataset) -> list[Table]:
    found = [_latest(summary.sel(estimator=label), label) for label in summary.estimator.values]
    if "auc" in summary:
        found += [_scores(summary), *_unscored(summary), *_pairs(summary), _bands(summary)]
    if "out_of_time_auc" in summary and summary.out_of_time_auc.notnull().any():
        found += _out_of_time(summary)
    if "covariate_intercept" in summary and summary.covariate_intercept.notnull().any():
        found.append(_coefficients(summary))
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
    return Table(title, frame[~lost].rename(columns=lambda name: _LATEST.get(name, spaced(name))), notes=notes)


def _scores(summary: xr.Dataset) -> Table:
    from mcengine.studies.calibration.scores import out_of_time_doubts

    rows = {
        (label, shown): [summary[name + suffix].sel(estimator=label).item() for suffix in _INTERVAL]
        for label in summary.estimator.values
        for name, shown in _SCORES.items()
    }
    rows |= {
        (BASELINE, shown): [summary[f"baseline_{name}{suffix}"].item() for suffix in _INTERVAL]
        for name, shown in _SCORES.items()
        if f"baseline_{name}" in summary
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
    if "baseline_auc" in summary:
        notes.append(f"{BASELINE} is the baseline: it ranks the same rows with no model, and gives no PD.")
    if "unscored_reason" in summary and summary.sizes["defaulter"] and not summary.unscored_defaulters.any():
        notes.append(f"Every defaulter of the {summary.sizes['defaulter']:,} listed was scored.")
    if "out_of_time_auc" in summary and summary.out_of_time_auc.isnull().all():
        notes += out_of_time_doubts(summary)
    return Table("Scores against the defaults", frame, dict.fromkeys(frame, ".4f"), notes)


def _unscored(summary: xr.Dataset) -> Iterator[Table]:
    if "unscored_reason" not in summary or not summary.unscored_defaulters.any():
        return
    lost = summary.unscored_reason.to_series().loc[lambda reasons: reasons != ""].rename("reason").reset_index()
    frame = lost.groupby(["estimator", "reason"], sort=False).defaulter.agg(list)
    notes = [f"{label}, {reason}: {listed(firms, _MOST_NAMED)}." for (label, reason), firms in frame.items()]
    title = f"Defaulters with no score, of the {summary.sizes['defaulter']:,} listed"
    yield Table(title, frame.map(len).to_frame("firms"), notes=notes)


def _pairs(summary: xr.Dataset) -> Iterator[Table]:
    labels = summary.estimator.values
    rows: dict[tuple, dict[str, float]] = {}
    for place, label in enumerate(labels):
        one = summary.sel(estimator=label)
        rows |= {(label, other): _gain(one.sel(versus=other), "auc_difference") for other in labels[place + 1 :]}
        if "auc_over_baseline" in summary:
            rows[label, BASELINE] = _gain(one, "auc_over_baseline")
    if rows:
        yield _table("AUC compared in pairs, on the same rows and resamples", rows, ["estimator", "versus"])


def _gain(scores: xr.Dataset, name: str) -> dict[str, float]:
    return {shown: scores[name + suffix].item() for suffix, shown in _DIFFERENCE.items()}


def _table(title: str, rows: dict[tuple, dict[str, float]], names: list[str], *notes: str) -> Table:
    frame = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=names))
    return Table(title, frame, dict.fromkeys(frame, ".4f"), notes)


def _out_of_time(summary: xr.Dataset) -> list[Table]:
    """An estimator's maps serve the same rows."""
    from mcengine.studies.calibration.scores import out_of_time_doubts

    scores, gains, counts = {}, {}, []
    for label in summary.estimator.values:
        maps = {kind: summary.sel(estimator=label, empirical_map=kind) for kind in summary.empirical_map.values}
        first = next(iter(maps.values()))
        shown = [(MAPS[kind], one, "") for kind, one in maps.items()]
        for name, one, whose in [*shown, ("its own PD", first, "estimator_"), (BASELINE, first, "baseline_")]:
            auc, brier = f"out_of_time_{whose}auc", f"out_of_time_{whose}brier"
            scores[label, name] = {text: one[auc + end].item() for end, text in (_INTERVAL | {"": "AUC"}).items()}
            scores[label, name]["Brier"] = one[brier].item() if brier in one else np.nan
        for kind, one in maps.items():
            for versus, rival in (("its own PD", "estimator"), (BASELINE, "baseline")):
                gains[label, kind, versus] = _gain(one, f"out_of_time_auc_over_{rival}")
        is_early = (first.out_of_time_unscored_reason != "") & (first.unscored_reason == "")
        early = listed(first.defaulter.values[is_early.values], _MOST_NAMED)
        rows, firms = first.out_of_time_scored_rows.item(), first.out_of_time_defaulted_firms.item()
        left_out = f" Left out, as they had no map yet: {early}." if early else ""
        counts.append(f"{label}: {rows:,} rows, with {firms:,} defaulted firms.{left_out}")
    method = "Each date's map is fitted on the horizons that ended before it. All are scored on the rows that have one."
    notes = [method, *counts, *out_of_time_doubts(summary)]
    return [
        _table("The empirical maps out of time", scores, ["estimator", "forecast"], *notes),
        _table("AUC out of time, compared in pairs", gains, ["estimator", "map", "versus"]),
    ]


def _coefficients(summary: xr.Dataset) -> Table:
    from mcengine.studies.calibration.covariates import map_doubts

    columns = {"covariate_coefficient": "coefficient", "covariate_coefficient_se": "standard error"}
    frame = summary[list(columns)].to_dataframe(["estimator", "term"]).rename(columns=columns)
    title = "The map with covariates on all finished horizons: log odds of default per unit"
    return Table(title, frame, notes=list(map_doubts(summary)))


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
    notes = [f"{name}: {REASONS[name]}." for name in counts.index if name in REASONS]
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
