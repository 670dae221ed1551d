"""Plots of a portfolio study: the loss tail, stresses side by side, and who causes the tail."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot, positive
from mcengine.report.plots.macro_link import percent_axis
from mcengine.report.plots.source import Source
from mcengine.report.views.cases import Place, at_places, distinct_places, fixed_by, is_distinct, name_along
from mcengine.report.words import joined, level_words, quoted, spaced

_MOST_CASES_SIDE_BY_SIDE = 30
_MOST_CONTRIBUTORS = 15
_Z = 1.96


def plots(source: Source) -> Iterator[Plot]:
    summary = source.summary
    if (summary["exceedance_probability"] > 0).any():
        yield _loss_tail(summary)
    top = summary.sel(level=summary["level"].max())
    yield _side_by_side(top)
    if "shortfall_contribution" in summary:
        yield from (_contributors(top, dim) for dim in ["firm", *summary.attrs["groupings"]][:4])
    if "default_count_probability" in summary:
        yield _default_counts(summary)


def distinct_cases(
    summary: xr.Dataset, most: int, by: str = "expected_shortfall"
) -> tuple[list[tuple[Place, str]], str]:
    """Each distinct case with its name. If they are thinned, the one with the greatest `by` stays."""
    sweeps, stresses = summary.attrs["sweeps"], summary.indexes["stress"]
    found, note = canvas.places(is_distinct(summary), most, "cases")
    every = distinct_places(summary)
    sizes = at_places(summary[by], every).reshape(len(every), -1).max(axis=1)
    if (worst := every[int(sizes.argmax())]) not in found:
        found = sorted([*found[:-1], worst], key=every.index)
    names = []
    for place in found:
        stress = stresses[place["stress"]]
        own = canvas.place_name(summary, {dim: at for dim, at in place.items() if dim in sweeps[stress]}, 80)
        names.append(", ".join(filter(None, [canvas.text(stress), own])))
    return list(zip(found, names, strict=True)), note


def _tick_room(axes: Axes) -> int:
    return 4 if axes.get_position().width < 0.4 else 7


def money_axis(axes: Axes) -> None:
    if not 1e-3 < max(np.abs(axes.get_xlim())) < 1e4:  # a common power of ten would collide with the axis's label
        axes.xaxis.set_major_formatter(ticker.FuncFormatter(short_money))
    axes.locator_params(axis="x", nbins=_tick_room(axes), steps=[1, 2, 5, 10])


def short_money(value: float, _position: int) -> str:
    scale, unit = next(
        (pair for pair in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")) if abs(value) >= pair[0]), (1, "")
    )
    return f"{value / scale:g}{unit}"


def to_shares_and_back(exposure: float) -> tuple[Any, Any]:
    return lambda loss: loss / exposure, lambda share: share * exposure


def share_axis(axes: Axes, summary: xr.Dataset) -> None:
    """Above a scale of money, its share of the exposure."""
    if exposure := float(summary["total_exposure"]):
        top = axes.secondary_xaxis("top", to_shares_and_back(exposure))
        percent_axis(top.xaxis)
        top.xaxis.set_major_locator(ticker.MaxNLocator(_tick_room(axes), steps=[1, 2, 5, 10]))
        top.set_xlabel("share of the exposure")


def _mark_capital(axes: Axes, summary: xr.Dataset) -> None:
    """Unless it is so far off that the losses would shrink to nothing."""
    capital = summary.attrs["scenario"].get("capital")
    if capital is not None and capital <= 2 * axes.get_xlim()[1]:
        axes.axvline(capital, color="#222222", linewidth=1.2, linestyle=":", label="capital")


def _conditional(summary: xr.Dataset, cases: list[tuple[Place, str]]) -> str:
    shown = dict.fromkeys(summary.indexes["stress"][place["stress"]] for place, _ in cases)
    names = joined(quoted(stress) for stress in shown if fixed_by(summary, stress))
    return f" The figures of {names} are conditional on what is fixed there." * bool(names)


def _loss_tail(summary: xr.Dataset) -> Plot:
    cases, note = distinct_cases(summary, canvas.MOST_SERIES)
    sheet, (axes,) = canvas.panels(1, height=3.2)
    floor = (1 - float(summary["level"].max())) / 30
    for position, (place, name) in enumerate(cases):
        case, colour = summary.isel(place), canvas.colour(position)
        loss, chance = case["exceedance_loss"].values, case["exceedance_probability"].values
        error = _Z * case["exceedance_probability_se"].values
        shown = np.arange(len(loss)) <= np.count_nonzero(chance >= floor)
        loss, chance, error = loss[shown], chance[shown], error[shown]
        axes.plot(loss, positive(chance), color=colour, label=canvas.series(name))
        low = np.maximum(chance - error, floor / 10)
        axes.fill_between(loss, low, positive(chance + error), color=colour, alpha=0.2, linewidth=0)
    for level in summary["level"].values:
        axes.axhline(1 - level, color=canvas.INK, linewidth=0.7, linestyle="--")
        axes.annotate(level_words(level), (1, 1 - level), xycoords=("axes fraction", "data"), ha="right", va="bottom")
    axes.set(yscale="log", ylim=(floor, 1.2))
    _mark_capital(axes, summary)
    money_axis(axes)
    share_axis(axes, summary)
    caption = f"With 95% bands. A curve crosses a dashed line at its value at risk for that level.{note}"
    caption += _conditional(summary, cases)
    return Plot("loss_tail", "The loss tail", canvas.finish(sheet, "loss", "probability of a greater loss"), caption)


def _bars(axes: Axes, values: np.ndarray, errors: np.ndarray, names: list[str], position: int = 0) -> None:
    style = {"ecolor": canvas.INK, "elinewidth": 1}
    axes.barh(range(len(names)), values, 0.65, xerr=_Z * errors, color=canvas.colour(position), error_kw=style)
    canvas.name_rows(axes, names)
    money_axis(axes)


def _side_by_side(top: xr.Dataset) -> Plot:
    cases, note = distinct_cases(top, _MOST_CASES_SIDE_BY_SIDE)
    level = f"at {level_words(top['level'])}"
    titles = {
        "expected_loss": "expected loss",
        "value_at_risk": f"value at risk {level}",
        "expected_shortfall": f"expected shortfall {level}",
    }
    sheet, grid = canvas.panels(len(titles), height=0.26 * len(cases) + 0.4, sharey=True)
    for position, (axes, (name, title)) in enumerate(zip(grid, titles.items(), strict=True)):
        values, errors = (np.array([top[one].isel(place) for place, _ in cases]) for one in (name, f"{name}_se"))
        _bars(axes, values, errors, [name for _, name in cases], position)
        _mark_capital(axes, top)
        share_axis(axes, top)
        axes.set_xlabel(title)
    caption = f"With 95% intervals. All cases share their random numbers, so differences are more precise.{note}"
    caption += _conditional(top, cases)
    return Plot("stresses", "Stresses side by side", canvas.finish(sheet), caption)


def _contributors(top: xr.Dataset, dim: str) -> Plot:
    """In the worst case, and in the base at the same horizon."""
    name = name_along("shortfall_contribution", dim)
    cases, _ = distinct_cases(top, top["expected_loss"].size)
    worst = int(np.argmax([top["expected_shortfall"].isel(place) for place, _ in cases]))
    first = [place.get("horizon") for place, _ in cases].index(cases[worst][0].get("horizon"))
    shown = [cases[position] for position in sorted({first, worst})]
    rows = min(top.sizes[dim], _MOST_CONTRIBUTORS)
    sheet, grid = canvas.panels(len(shown), height=0.22 * rows)
    for position, (axes, (place, title)) in enumerate(zip(grid, shown, strict=True)):
        values, errors = top[name].isel(place).values, top[f"{name}_se"].isel(place).values
        largest = np.argsort(-values, kind="stable")[:rows]
        _bars(axes, values[largest], errors[largest], [canvas.text(one) for one in top.indexes[dim][largest]], position)
        axes.set_title(title)
    caption = f"Contributions to the expected shortfall at {level_words(top['level'])}, with 95% intervals."
    caption += " On the right is the case with the greatest shortfall." * (len(shown) > 1)
    caption += f" The largest {rows} of {top.sizes[dim]:,}." * (top.sizes[dim] > rows)
    figure = canvas.finish(sheet, "contribution to expected shortfall")
    return Plot(f"contributors_by_{dim}", f"Largest contributors, by {spaced(dim)}", figure, caption)


def _default_counts(summary: xr.Dataset) -> Plot:
    cases, note = distinct_cases(summary, canvas.MOST_SERIES)
    sheet, (axes,) = canvas.panels(1)
    for position, (place, name) in enumerate(cases):
        chances = summary["default_count_probability"].isel(place).values
        at_least = positive(np.cumsum(chances[::-1])[::-1])
        style = canvas.line(position) | {"label": canvas.series(name), "marker": "." * (len(chances) < 30)}
        axes.plot(summary["defaults"], at_least, drawstyle="steps-pre", **style)  # type: ignore[arg-type]
    canvas.log_scale(axes)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    figure = canvas.finish(sheet, "firms in default", "probability of at least so many")
    return Plot("default_counts", "Number of defaults", figure, f"As far as the paths reach.{note}")
