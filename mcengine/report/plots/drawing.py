"""A result's plots, as matplotlib figures in the project's style."""

from importlib import import_module

import matplotlib as mpl

from mcengine.report.plots.canvas import STYLE, Plot
from mcengine.report.plots.source import Source


def draw(source: Source) -> list[Plot]:
    with mpl.rc_context(STYLE):
        return list(import_module(f"mcengine.report.plots.{source.summary.attrs['study']}").plots(source))
