"""The tables of an `estimator_bias` study: one for each estimated quantity, then the comparisons and the failures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.cells import label
from mcengine.report.view import Table
from mcengine.report.words import capitalised, quantity_title, spaced

_PARAMETER_COLUMNS = ["mean", "median", "std", "bias", "bias_se", "rmse", "coverage"]
_ERROR_COLUMNS = ["mean", "median", "std", "bias_se", "rmse", "coverage"]
_RATES = ["failure_rate", "flag_rate", "rejection_rate", "survival_rate"]
# Beside all the statistics, in 80 columns. Wider labels leave the median and std to the spreadsheet.
_ROOM_FOR_LABELS = 20
_FIRST = ["volatility_hat", "volatility_error", "drift_hat", "asset_error", "pd_error"]
_PERFORMANCE = {"relative_bias": ".4f", "std_se": ".1e", "rmse_se": ".1e", "coverage_se": ".3f", "model_se": ".4f"}
_RANKING = ["spearman", "spearman_se", "auc", "auc_se", "auc_loss"]
_CAPITALS = {"rmse": "RMSE", "auc": "AUC", "pd": "PD", "spearman": "Spearman", "se": "s.e."}


def tables(summary: xr.Dataset) -> list[Table]:
    names = [name for name in dict.fromkeys([*_FIRST, *summary["quantity"].values]) if name in summary]
    found = [*_rows(summary), *_ranking(summary), *(_statistics(summary, name) for name in names)]
    found += [*_performance(summary, names[0]), _paired(summary, names[0]), _outcomes(summary)]
    return [_readable(table) for table in found if len(table.frame)]


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    columns = [*summary["quantity"].values, *_RATES, "fits"]
    table = summary[columns]
    if "ranking" in summary:
        table = table.merge(summary["ranking"].to_dataset("rank_measure"), compat="override")
    for name in summary["quantity"].values if "performance" in summary else ():
        found = summary["performance"].sel(quantity=name, drop=True).dropna("measure", how="all")
        table = table.assign({f"{name}_{one}": found.sel(measure=one, drop=True) for one in found["measure"].values})
    return table.to_dataframe([*summary["fits"].dims, "statistic"]).reset_index()


def interval_levels(summary: xr.Dataset) -> list[float]:
    """Those that the estimators were asked for."""
    return sorted(set(levels_by_estimator(summary)))


def levels_by_estimator(summary: xr.Dataset) -> list[float]:
    entries = summary.attrs["scenario"]["estimators"]
    return [entry.get("level", 0.95) if isinstance(entry, dict) else 0.95 for entry in entries]


def _heading(name: str) -> str:
    return " ".join(_CAPITALS.get(word, word) for word in spaced(name).split())


def _readable(table: Table) -> Table:
    formats = {_heading(name): form for name, form in table.formats.items()}
    return Table(table.title, table.frame.rename(columns=_heading), formats, table.notes)


def _rows(summary: xr.Dataset) -> Iterator[Table]:
    if "row" in summary.dims:
        numbers = {str(name): one.values for name, one in summary["row"].coords.items() if name != "row" and one.ndim}
        yield Table(
            "The rows of the design", pd.DataFrame(numbers, summary.indexes["row"]), dict.fromkeys(numbers, "g")
        )


def _ranking(summary: xr.Dataset) -> Iterator[Table]:
    if "ranking" in summary:
        columns = {name: summary["ranking"].sel(rank_measure=name) for name in _RANKING}
        frame, title = _frame(summary, columns).dropna(how="all"), "How well the estimated PDs rank the true ones"
        note = "AUC loss is how far the AUC falls short of that of the true PDs."
        yield Table(title, frame, dict.fromkeys(frame, ".4f"), [note])


def _performance(summary: xr.Dataset, name: str) -> Iterator[Table]:
    if "performance" not in summary:  # an older store
        return
    found = summary["performance"].sel(quantity=name)
    frame = _frame(summary, {one: found.sel(measure=one) for one in _PERFORMANCE})
    frame = frame.dropna(how="all").dropna(axis="columns", how="all")
    formats = dict(_PERFORMANCE)
    notes = ["The result's variable performance has these for every quantity."]
    if "model_se" in frame:
        frame["std"], formats["std"] = _frame(summary, {"std": summary[name].sel(statistic="std")})["std"], ".4f"
        notes.insert(0, "model s.e. is the root mean square of the fits' own errors. It should be near the std.")
    yield Table(f"{capitalised(quantity_title(name))}: relative bias and Monte Carlo errors", frame, formats, notes)


def _frame(summary: xr.Dataset, columns: dict[str, xr.DataArray]) -> pd.DataFrame:
    """One row for each cell and estimator. A single model needs no column."""
    dims = [*(dim for dim in summary["fits"].dims if dim != "estimator"), "estimator"]
    values = {
        name: column.broadcast_like(summary["fits"]).transpose(*dims).values.ravel() for name, column in columns.items()
    }
    frame = pd.DataFrame(values, pd.MultiIndex.from_product([summary[dim].values for dim in dims], names=dims))
    return frame.droplevel("model") if summary.sizes["model"] == 1 else frame


def _statistics(summary: xr.Dataset, name: str) -> Table:
    is_error = name.endswith("_error")
    columns = {one: summary[name].sel(statistic=one) for one in (_ERROR_COLUMNS if is_error else _PARAMETER_COLUMNS)}
    frame = _frame(summary, columns).dropna(how="all").dropna(axis="columns", how="all")
    if not is_error and "std" in frame and (frame["std"] < 1e-12).all():
        frame = frame.iloc[:0]  # fixed in every estimator
    if _label_width(frame) > _ROOM_FOR_LABELS:
        frame = frame.drop(columns=["median", "std"], errors="ignore")
    title = capitalised(quantity_title(name)) + " (estimate less truth)" * is_error
    truth = np.unique(summary["true_value"].sel(quantity=name))
    if not is_error and np.isfinite(truth).sum() == 1:
        title += f" (true value {truth[0]:g})"
    formats = {} if is_error else dict.fromkeys(frame, _decimals(frame))
    if not is_error and "bias_se" in frame and (frame["bias_se"].between(1e-12, 1e-4)).any():
        formats["bias_se"] = ".1e"
    if name == "volatility_error":
        formats = dict.fromkeys(frame, ".4f")
    if name in ("pd_error", "spread_error"):
        formats = dict.fromkeys(frame, ".2e") | {"bias_se": ".1e"}
    return Table(title, frame, formats | {"coverage": ".3f"})


def _label_width(frame: pd.DataFrame) -> int:
    levels = frame.index.to_frame()
    return sum(2 + max(len(label(one)) for one in (name, *levels[name].unique())) for name in levels)


def _decimals(frame: pd.DataFrame) -> str:
    """Four places for a fraction, and fewer for a larger parameter."""
    largest = np.nanmax(np.abs(frame.to_numpy()), initial=1)
    return ".4f" if largest < 10 else ".2f" if largest < 1e3 else ".4g"


def _paired(summary: xr.Dataset, volatility: str) -> Table:
    """Against the estimator with the least error in volatility, among those that have results in the most cells."""
    errors = _frame(summary, {"rmse": summary[volatility].sel(statistic="rmse")})["rmse"]
    best = (
        errors.groupby("estimator")
        .agg(["count", "mean"])
        .sort_values(["count", "mean"], ascending=[False, True])
        .index[0]
    )
    columns: dict[str, xr.DataArray] = {}
    for name in (volatility, "pd_error"):
        pair = summary.sel(quantity=name, versus=best)
        output = name.partition("_")[0]
        columns |= {output: pair["paired_difference"], f"{output} se": pair["paired_difference_se"]}
    frame = _frame(summary, columns)
    frame = frame[frame.index.get_level_values("estimator") != best].dropna(how="all")
    formats = dict.fromkeys(["volatility se", "pd se"], ".1e")
    return Table(f"Mean difference from {best} on the same samples, with its standard error", frame, formats)


def _outcomes(summary: xr.Dataset) -> Table:
    frame = _frame(summary, {name: summary[name] for name in ("fits", *_RATES)}).dropna(axis="columns", how="all")
    if "failure_rate" in frame:
        frame = frame[frame["failure_rate"].notna() | (frame["survival_rate"] == 0)]  # the pairs that were asked for
    levels = " or ".join(f"{100 * level:g}%" for level in interval_levels(summary))
    notes = [
        f"bias s.e. is the Monte Carlo standard error of the mean and the bias. coverage is the share of {levels} "
        "intervals that hold the truth. Statistics include flagged fits, but not failed ones."
    ]
    if "rejection_rate" in frame:
        notes.append("The rejection rate is that of GBM without noise, by the likelihood ratio test at 5%.")
    title = f"{summary.attrs['replications']:,} replications a cell"
    if (frame["survival_rate"] == 1).all():
        frame = frame.drop(columns="survival_rate")
        if not frame.drop(columns="fits").to_numpy().any():
            frame = frame.groupby("estimator", sort=False).first()
    return Table(title, frame, dict.fromkeys(frame.columns[1:], ".4f"), notes)
