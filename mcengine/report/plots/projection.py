"""Plots of a projection."""

from collections.abc import Iterator

import xarray as xr

from mcengine.report.plots import canvas
from mcengine.report.plots.canvas import Plot
from mcengine.report.plots.source import Source


def plots(source: Source) -> Iterator[Plot]:
    loss = source.summary["expected_loss"]
    places, note = canvas.places(xr.ones_like(loss.isel(period=0), bool), canvas.MOST_SERIES, "cases")
    sheet, (axes,) = canvas.panels(1)
    for position, place in enumerate(places):
        name = canvas.series(canvas.place_name(loss, place) or "base")
        axes.plot(loss["years"], loss[place], marker="o", label=name, **canvas.line(position))
    caption = f"The mean loss up to the end of each period.{note}"
    yield Plot("expected_loss", "Expected loss", canvas.finish(sheet, "years", "cumulative loss"), caption)
