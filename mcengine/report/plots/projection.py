"""Plots of a projection: fans by stress, the rating mix, sums by group and credit losses."""

from collections.abc import Iterator

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.plots.macro_link import link_plots, percent_axis
from mcengine.report.plots.portfolio import distinct_cases, money_axis, share_axis, short_money, to_shares_and_back
from mcengine.report.plots.source import Source
from mcengine.report.views.cases import best, exposure_note
from mcengine.report.views.projection import CREDIT_LOSSES, DISCOUNTING
from mcengine.report.words import period_noun, spaced

_MOST_GROUPINGS, _MOST_GROUPS, _MOST_CASES_BY_GROUP = 4, 12, 5
_MOST_MARKERS = 24

Cases = list[tuple[xr.Dataset, str]]


def plots(source: Source) -> Iterator[Plot]:
    summary = source.summary.sortby(["period", "quantile"])
    yield _loss_fan(summary)
    yield _default_rate_fan(summary)
    yield _expected_loss(summary)
    if "rating_share" in summary:
        yield _rating_mix(summary)
    yield from (_groups(summary, dim) for dim in summary.attrs["groupings"][:_MOST_GROUPINGS])
    yield _credit_losses(summary)
    yield from link_plots(summary)


def _cases(summary: xr.Dataset, most: int = canvas.MOST_SERIES) -> tuple[Cases, str]:
    found, note = distinct_cases(summary.isel(period=-1), most, "expected_loss")
    return [(summary.isel(place), name) for place, name in found], note


def _marker(summary: xr.Dataset) -> str:
    return "o" * (summary.sizes["period"] <= _MOST_MARKERS)


def _period_axis(axes: Axes) -> None:
    axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 3, 4, 6, 10], min_n_ticks=1))


def _loss_axes(axes: Axes, summary: xr.Dataset, is_labelled: bool = True) -> None:
    """Money on the left, and its share of the exposure on the right."""
    axes.set_ylim(bottom=0)
    if axes.get_ylim()[1] >= 1e4:
        axes.yaxis.set_major_formatter(ticker.FuncFormatter(short_money))
    if is_labelled and (exposure := float(summary["total_exposure"])):
        right = axes.secondary_yaxis("right", to_shares_and_back(exposure))
        percent_axis(right.yaxis)
        right.set_ylabel("of the exposure")


def _fans(summary: xr.Dataset, name: str, mean: str) -> tuple[canvas.Figure, list[Axes], Cases, str]:
    """A panel for each case. The quantiles pair off from the outside, and a middle one is a line."""
    cases, note = _cases(summary)
    sheet, grid = canvas.panels(len(cases), sharex=True, sharey=True)
    periods, levels = summary["period"].values, [f"{100 * level:.10g}%" for level in summary["quantile"].values]
    across = periods if len(periods) > 1 else periods + np.array([-0.3, 0.3])
    for position, (axes, (case, title)) in enumerate(zip(grid, cases, strict=True)):
        values, colour = case[name].transpose("quantile", "period").values, canvas.colour(position)
        for outer in range(len(levels) // 2):
            axes.fill_between(across, values[outer], values[-1 - outer], color=colour, alpha=0.2, linewidth=0)
        if len(levels) % 2:
            axes.plot(across, values[len(levels) // 2] + 0 * across, color=colour, linewidth=0.8)
        axes.plot(periods, best(case, mean), color=colour, linewidth=2, marker=_marker(summary), markersize=3)
        if position:
            first = {"color": canvas.INK, "linestyle": ":", "label": f"mean of {cases[0][1]}"}
            axes.plot(across, best(cases[0][0], mean).values + 0 * across, **first)  # type: ignore[arg-type]
        axes.set_title(title)
        _period_axis(axes)
    bands = " and ".join(f"{levels[outer]} to {levels[-1 - outer]}" for outer in range(len(levels) // 2))
    words = "The thick line is the mean." + f" The bands hold the quantiles from {bands}." * bool(bands)
    words += f" The thin line is the quantile at {levels[len(levels) // 2]}." * (len(levels) % 2)
    return sheet, grid, cases, words + note


def _loss_fan(summary: xr.Dataset) -> Plot:
    sheet, grid, cases, caption = _fans(summary, "loss_quantile", "expected_loss")
    level = float(summary["level"].min())
    style = {"color": canvas.INK, "linewidth": 0.9, "linestyle": "--", "marker": "_" * (summary.sizes["period"] == 1)}
    for axes, (case, _) in zip(grid, cases, strict=True):
        words = f"value at risk at {100 * level:.10g}%"
        axes.plot(case["period"], case["value_at_risk"].sel(level=level), label=words, **style)  # type: ignore[arg-type]
    for axes in grid:
        _loss_axes(axes, summary, axes.get_subplotspec().is_last_col())  # type: ignore[union-attr]
    figure = canvas.finish(sheet, period_noun(summary), "cumulative loss")
    return Plot("loss_fan", "Cumulative loss under each stress", figure, caption)


def _default_rate_fan(summary: xr.Dataset) -> Plot:
    sheet, grid, _, caption = _fans(summary, "default_rate_quantile", "default_rate")
    grid[0].set_ylim(bottom=0)
    percent_axis(grid[0].yaxis)
    noun = period_noun(summary)
    caption = f"Each {noun}'s defaults, as a share of the firms still alive. {caption}"
    figure = canvas.finish(sheet, noun, f"default rate of the {noun}")
    return Plot("default_rate_fan", "Default rate under each stress", figure, caption)


def _expected_loss(summary: xr.Dataset) -> Plot:
    cases, note = _cases(summary)
    sheet, (axes,) = canvas.panels(1)
    for position, (case, name) in enumerate(cases):
        style = {"marker": _marker(summary), "label": canvas.series(name), **canvas.line(position)}
        axes.plot(case["period"], best(case, "expected_loss"), **style)
    _period_axis(axes)
    _loss_axes(axes, summary)
    figure = canvas.finish(sheet, period_noun(summary), "cumulative loss")
    return Plot("expected_loss", "Expected losses side by side", figure, f"Losses are not discounted.{note}")


def _rating_mix(summary: xr.Dataset) -> Plot:
    cases, note = _cases(summary)
    sheet, grid = canvas.panels(len(cases), height=2.0, sharex=True, sharey=True)
    ratings = summary.indexes["rating"]
    colours = [*mpl.colormaps["RdYlBu"](np.linspace(0.95, 0.1, len(ratings) - 1)), "#222222"]
    for axes, (case, title) in zip(grid, cases, strict=True):
        shares = best(case, "rating_share").transpose("rating", "period").values
        edges = np.append(case["period"][0] - 1, case["period"]) + 0.5
        tops = shares[::-1].cumsum(axis=0)[::-1]
        for top, share, rating, colour in zip(tops, shares, ratings, colours, strict=True):
            axes.stairs(
                top, edges, baseline=top - share, fill=True, color=colour, label=canvas.series(canvas.text(rating))
            )
        axes.set(title=title, ylim=(0, 1), xlim=edges[[0, -1]])
        _period_axis(axes)
        percent_axis(axes.yaxis)
    figure = canvas.finish(sheet, period_noun(summary), "share of the rated firms")
    return Plot("rating_mix", "The rating mix", figure, f"At each {period_noun(summary)}'s end, by number.{note}")


def _bars(axes: Axes, rows: np.ndarray, names: list[str], labels: list[str]) -> None:
    """`rows` is over (name, label)."""
    for position, (values, name) in enumerate(zip(rows, names, strict=True)):
        heights = canvas.dodged(len(labels), position, len(names))
        axes.barh(heights, values, 0.7 / len(names), color=canvas.colour(position), label=canvas.series(name))
    canvas.name_rows(axes, labels)


def _groups(summary: xr.Dataset, dim: str) -> Plot:
    cases, note = _cases(summary, _MOST_CASES_BY_GROUP)
    losses = np.array([best(case.isel(period=-1), f"expected_loss_by_{dim}") for case, _ in cases])
    largest = np.argsort(-losses.max(axis=0), kind="stable")[:_MOST_GROUPS]
    losses, exposures = losses[:, largest], canvas.positive(summary[f"exposure_by_{dim}"].values[largest])
    names, labels = [name for _, name in cases], [canvas.text(one) for one in summary.indexes[dim][largest]]
    sheet, (left, right) = canvas.panels(2, height=len(labels) * (0.12 + 0.09 * len(cases)), sharey=True)
    _bars(left, losses, names, labels)
    _bars(right, losses / exposures, names, labels)
    money_axis(left)
    percent_axis(right.xaxis)
    left.set_xlabel("expected loss")
    right.set_xlabel("as a share of the group's exposure")
    caption = f"Up to {period_noun(summary)} {int(summary['period'][-1])}.{note}"
    caption += f" The largest {len(labels)} of {summary.sizes[dim]:,} groups." * (summary.sizes[dim] > len(labels))
    caption = " ".join([caption, *exposure_note(summary)])
    return Plot(f"loss_by_{dim}", f"Expected loss by {spaced(dim)}", canvas.finish(sheet), caption)


def _credit_losses(summary: xr.Dataset) -> Plot:
    cases, note = _cases(summary)
    terms = {name: words for name, words in CREDIT_LOSSES.items() if name in summary}
    totals = [(title, [float(case[name].sum()) for name in terms]) for case, title in cases]
    if "weight" in summary and summary["weighted_credit_loss_lifetime"].ndim == 1:
        totals.append(("(weighted)", [float(summary[f"weighted_{name}"].sum()) for name in terms]))
    sheet, (axes,) = canvas.panels(1, height=0.15 * len(totals) * len(terms) + 0.4)
    _bars(axes, np.array([row for _, row in totals]).T, list(terms.values()), [title for title, _ in totals])
    money_axis(axes)
    share_axis(axes, summary)
    caption = f"The sums over all loans. {DISCOUNTING}"
    caption += " By stage, loans in stage 1 take 12 months, and others their lifetime." * ("credit_loss" in terms)
    figure = canvas.finish(sheet, "expected credit loss")
    return Plot("credit_losses", "12-month and lifetime credit losses", figure, caption + note)
