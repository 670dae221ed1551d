"""Plots of a calibration: histories or a ranking, scores against defaults, and the law of asset returns."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from mcengine.errors import InputError
from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.plots.source import Source
from mcengine.report.views.calibration import BASELINE, MAPS

_LEAST_PD = 1e-12
_MOST_RANKED = 25
_MOST_DOTS = 400
_GREY = "#999999"
_MEASURES = {"pd": "PD", "distance_to_default": "distance to default"}


def plots(source: Source) -> Iterator[Plot]:
    summary = source.summary
    if summary["pd"].isnull().all():
        return
    firms = _riskiest_first(summary)
    if summary.sizes["date"] == 1:
        yield _ranking(summary, firms)
    else:
        if len(firms) > canvas.MOST_PANELS:
            yield _panel(summary)
        yield from (_histories(summary, firms, name) for name in _MEASURES)
    if "auc" in summary and summary["auc"].notnull().any():
        yield _power_curves(summary)
        if "baseline_auc" in summary:
            yield _against_baseline(summary)
        yield _reliability(summary)
    yield from _quantiles(source, firms)


def _riskiest_first(summary: xr.Dataset) -> np.ndarray:
    """The firms that have a fit. Distance breaks ties between PDs of 0 or 1."""
    others = ["estimator", "date"]
    worst, nearest = summary["pd"].fillna(-1).max(others), summary["distance_to_default"].fillna(np.inf).min(others)
    order = np.lexsort((nearest.values, -worst.values))
    return order[worst.values[order] >= 0]


def _estimators(summary: xr.Dataset, **changes: str) -> Iterator[tuple[xr.Dataset, dict]]:
    for position, name in enumerate(summary.indexes["estimator"]):
        style = canvas.line(position) | {"label": canvas.series(canvas.text(name))} | changes
        yield summary.isel(estimator=position), style


def _drawn(fits: xr.Dataset, name: str) -> xr.DataArray:
    return fits[name].clip(min=_LEAST_PD) if name == "pd" else fits[name].where(np.isfinite(fits[name]))


def _off_scale(fits: xr.Dataset, *names: str) -> str:
    floored = "pd" in names and bool((fits["pd"] < _LEAST_PD).any())
    infinite = "distance_to_default" in names and bool(np.isinf(fits["distance_to_default"]).any())
    return (
        f" PDs below {_LEAST_PD:g} are drawn at that level." * floored
        + " A firm with no debt has an infinite distance, which is not drawn." * infinite
    )


def _date_axis(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=2, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))


def _left_out(shown: int, firms: np.ndarray) -> str:
    more = f" The {shown} riskiest of {len(firms):,} firms; mc.plots can select others."
    return more if len(firms) > shown else ""


def _histories(summary: xr.Dataset, firms: np.ndarray, name: str) -> Plot:
    shown = firms[: canvas.MOST_PANELS]
    sheet, grid = canvas.panels(len(shown), height=1.7 if len(shown) > 3 else 2.4, sharex=True)
    for axes, firm in zip(grid, shown, strict=True):
        for fits, style in _estimators(summary.isel(firm=firm)):
            values = _drawn(fits, name)
            axes.plot(fits["date"], values, marker="." if values.count() < 15 else "", linewidth=1.1, **style)
        if name == "pd":
            canvas.log_scale(axes)
        axes.set_title(canvas.text(summary.indexes["firm"][firm]))
        _date_axis(axes)
    caption = "A gap is a date with no fit." + _off_scale(summary.isel(firm=shown), name) + _left_out(len(shown), firms)
    return Plot(
        f"{name}_history", f"History of the {_MEASURES[name]}", canvas.finish(sheet, y=_MEASURES[name]), caption
    )


def _panel(summary: xr.Dataset) -> Plot:
    sheet, grid = canvas.panels(2, height=2.4)
    for axes, (name, words) in zip(grid, _MEASURES.items(), strict=True):
        for fits, style in _estimators(summary):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # dates on which no firm has a fit
                low, middle, high = _drawn(fits, name).quantile([0.1, 0.5, 0.9], "firm").values
            axes.fill_between(fits["date"].values, low, high, color=style["color"], alpha=0.13, linewidth=0)
            axes.plot(fits["date"], middle, **style)
        axes.set_ylabel(words)
        _date_axis(axes)
    canvas.log_scale(grid[0])
    caption = f"The median firm, and the band that holds the central 80% of firms.{_off_scale(summary, *_MEASURES)}"
    return Plot("all_firms", "All firms", canvas.finish(sheet), caption)


def _ranking(summary: xr.Dataset, firms: np.ndarray) -> Plot:
    shown = summary.isel(firm=firms[:_MOST_RANKED], date=0)
    rows = shown.sizes["firm"]
    sheet, grid = canvas.panels(2, height=0.22 * rows + 0.2, sharey=True)
    for axes, (name, words) in zip(grid, _MEASURES.items(), strict=True):
        for position, (fits, style) in enumerate(_estimators(shown, linestyle="", marker="o")):
            axes.plot(_drawn(fits, name), canvas.dodged(rows, position, shown.sizes["estimator"]), **style)
        canvas.name_rows(axes, [canvas.text(firm) for firm in shown.indexes["firm"]])
        axes.grid(True, axis="y")
        axes.set_xlabel(words)
    canvas.log_scale(grid[0], "x")
    caption = "The riskiest first." + _off_scale(shown, *_MEASURES) + _left_out(rows, firms)
    return Plot("ranking", "Firms by risk", canvas.finish(sheet), caption)


def _power_curves(summary: xr.Dataset) -> Plot:
    sheet, (roc, cap) = canvas.panels(2, height=3)
    for scores, style in _estimators(summary):
        style["label"] += f": AUC {float(scores['auc']):.3f}, accuracy ratio {float(scores['accuracy_ratio']):.3f}"
        roc.plot(scores["false_alarm_rate"], scores["hit_rate"], **style)
        cap.plot(scores["alarm_rate"], scores["hit_rate"], **style)
    if "baseline_auc" in summary:
        auc, ratio = float(summary["baseline_auc"]), float(summary["baseline_accuracy_ratio"])
        style = {"color": _GREY, "zorder": 1.9, "label": f"{BASELINE}: AUC {auc:.3f}, accuracy ratio {ratio:.3f}"}
        roc.plot(summary["baseline_false_alarm_rate"], summary["baseline_hit_rate"], **style)
        cap.plot(summary["baseline_alarm_rate"], summary["baseline_hit_rate"], **style)
    for axes, title, flagged in ((roc, "ROC", "survivors"), (cap, "CAP", "all rows")):
        axes.plot([0, 1], [0, 1], color=canvas.INK, linewidth=0.8, linestyle="--")
        axes.set(title=title, xlabel=f"share of {flagged} flagged", ylabel="share of defaults flagged")
    caption = "Rows are flagged from the riskiest down. The diagonal is a ranking by chance."
    return Plot("roc_and_cap", "ROC and CAP", canvas.finish(sheet), caption)


def _against_baseline(summary: xr.Dataset) -> Plot:
    rows = {"own PD, all rows": (summary, "auc", "auc_over_baseline")}
    if "out_of_time_auc" in summary and summary["out_of_time_auc"].notnull().any():
        rows["own PD, the maps' rows"] = (summary.isel(empirical_map=0), "out_of_time_estimator_auc", "")
        for kind in summary["empirical_map"].values:
            scores = summary.sel(empirical_map=kind)
            rows[f"{MAPS[kind]}, out of time"] = (scores, "out_of_time_auc", "out_of_time_auc_over_baseline")
    count = summary.sizes["estimator"] + 1
    sheet, grid = canvas.panels(2, height=0.18 * count * len(rows) + 0.4, sharey=True)

    def draw(axes: Axes, scores: xr.Dataset, name: str, row: int, position: int, style: dict) -> None:
        height = canvas.dodged(len(rows), position, count)[row]
        axes.hlines(height, float(scores[f"{name}_low"]), float(scores[f"{name}_high"]), style["color"], linewidth=1)
        axes.plot(float(scores[name]), height, **style)

    for row, (scores, auc, gain) in enumerate(rows.values()):
        for position, (one, style) in enumerate(_estimators(scores, linestyle="", marker="o")):
            draw(grid[0], one, auc, row, position, style)
            if gain:
                draw(grid[1], one, gain, row, position, style)
        style = {"color": _GREY, "linestyle": "", "marker": "s", "label": BASELINE}
        draw(
            grid[0],
            scores.isel(estimator=0),
            "out_of_time_baseline_auc" if row else "baseline_auc",
            row,
            count - 1,
            style,
        )
    grid[1].axvline(0, color=_GREY, linewidth=1)
    for axes, words in zip(grid, ("AUC", f"AUC less that of {BASELINE}"), strict=True):
        canvas.name_rows(axes, list(rows))
        axes.set_xlabel(words)
    caption = (
        "Lines are 95% intervals. The differences are paired, on the same rows: one whose line crosses 0 is not shown "
        "to rank better or worse than equity over debt."
    )
    if len(rows) > 1:
        caption += (
            " Out of time, a map learns only from earlier outcomes, and the grey mark is on the first estimator's rows."
        )
    return Plot("against_baseline", "Against equity over debt", canvas.finish(sheet), caption)


def _reliability(summary: xr.Dataset) -> Plot:
    sheet, (axes,) = canvas.panels(1)
    for bands, style in _estimators(summary, linestyle="", marker="o"):
        rate, low, high = (bands[f"band_default_rate{end}"].values for end in ("", "_low", "_high"))
        errors = np.maximum([rate - low, high - rate], 0)
        axes.errorbar(bands["band_pd"].clip(min=1e-6), rate, errors, linewidth=1, **style)
    axes.set_xscale("log")
    equal = np.geomspace(axes.get_xlim()[0], 1, 100)
    axes.plot(equal, equal, color=canvas.INK, linewidth=0.8, linestyle="--")
    caption = "Each dot is a band of PDs, with its 95% interval. True forecasts would lie on the dashed curve."
    figure = canvas.finish(sheet, "mean forecast PD (at least 1e-6)", "observed default rate")
    return Plot("reliability", "Forecast against outcome", figure, caption)


def _quantiles(source: Source, firms: np.ndarray) -> Iterator[Plot]:
    from mcengine.estimators.diagnostics import LAWS, diagnose_returns

    estimator, date, returns = _asset_returns(source, firms)
    if not returns:
        return
    sheet, grid = canvas.panels(len(returns))
    for axes, (firm, values) in zip(grid, returns.items(), strict=True):
        found = diagnose_returns(values, lags=1, resamples=0, seed=0)
        ranks = np.arange(len(values))
        in_tails = np.minimum(ranks, ranks[::-1]) < _MOST_DOTS // 4
        dots = in_tails | (ranks % -(-len(values) // (_MOST_DOTS // 2)) == 0)
        for position, law in enumerate(LAWS):
            fitted, sample = found["fitted_quantile"][position][dots], found["sample_quantile"][dots]
            axes.plot(fitted, sample, ".", markersize=3, color=canvas.colour(position), label=law)
        axes.axline((0, 0), slope=1, color=canvas.INK, linewidth=0.8)
        axes.set_title(canvas.text(firm))
    caption = (
        f"Returns of the assets that {estimator} implies in the window to {date}, over the root of their time step, "
        "against two fitted laws. Dots that bend away from the line show fatter tails than the law's. "
    )
    caption += (
        "The returns are net of borrowing, and of new shares where their count is known."
        if source.summary.attrs["estimators"][estimator].get("debt_changes") == "financing"
        else "A new balance sheet moves the implied assets at a stroke, and can show as an outlier."
    )
    yield Plot("quantiles", "Q-Q plots of asset returns", canvas.finish(sheet, "fitted law", "returns"), caption)


def _asset_returns(source: Source, firms: np.ndarray) -> tuple[str, str, dict[str, np.ndarray]]:
    """Those of a few risky firms, by the first estimator, on the last date on which it has a fit."""
    from mcengine.studies.calibration.firms import calibrated_firms

    summary = source.summary
    fitted = summary["pd"].isel(estimator=0).notnull().any("firm")
    if source.store is None or not fitted.any():
        return "", "", {}
    estimator, date = summary.indexes["estimator"][0], summary.indexes["date"][fitted.values][-1]
    try:
        found = calibrated_firms(source.store, None if summary.indexes["date"].hasnans else date.date(), estimator)
        names = [name for name in summary.indexes["firm"][firms] if name in found.fits.index][:6]
        returns = {name: found.scaled_returns(name) for name in names}
    except InputError:  # a snapshot has no returns
        return "", "", {}
    return estimator, canvas.text(date), {name: values for name, values in returns.items() if len(values) >= 10}
