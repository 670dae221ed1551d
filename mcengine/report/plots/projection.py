"""Plots of a projection."""

from collections.abc import Iterator

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.plots.portfolio import distinct_cases
from mcengine.report.plots.source import Source


def plots(source: Source) -> Iterator[Plot]:
    loss = source.summary["expected_loss"]
    cases, note = distinct_cases(source.summary.isel(period=0), canvas.MOST_SERIES)
    sheet, (axes,) = canvas.panels(1)
    for position, (place, name) in enumerate(cases):
        axes.plot(loss["years"], loss[place], marker="o", label=canvas.series(name), **canvas.line(position))
    caption = f"The mean loss up to the end of each period.{note}"
    yield Plot("expected_loss", "Expected loss", canvas.finish(sheet, "years", "cumulative loss"), caption)
