"""The commands that present a finished store."""

import logging
import sys
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import xarray as xr

StorePath = Annotated[str, typer.Argument(metavar="X.zarr", help="A store that `mcengine run` wrote.")]


def show(
    store: StorePath,
    csv: Annotated[bool, typer.Option("--csv", help="Tidy rows at full precision, for a spreadsheet.")] = False,
) -> None:
    """Print what a study read, and its summary."""
    from mcengine.engine.store.reading import load

    summary = load(store)
    if not csv:
        print_reading(summary.attrs.get("reading", []))
    print_summary(summary, csv)


def report(
    store: StorePath,
    out: Annotated[str | None, typer.Option(metavar="X.html", help="By default, the store's name with .html.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is not a report.")] = False,
) -> None:
    """Write a store's plots and tables as one self-contained page."""
    from mcengine.report.page import write_page

    print(write_page(store, out, overwrite))


def print_reading(lines: list[str]) -> None:
    from mcengine.report.terminal import render_reading

    if lines:
        print(render_reading(lines), end="\n\n", flush=True)


def print_summary(summary: "xr.Dataset", csv: bool = False) -> None:
    from mcengine.report.cells import printable
    from mcengine.report.spreadsheet import write_csv
    from mcengine.report.terminal import render
    from mcengine.report.view import view_of

    if csv:
        write_csv(view_of(summary).tidy(summary), sys.stdout)
    else:
        print(render(view_of(summary).tables(summary)))
    sys.stdout.flush()
    for warning in summary.attrs["warnings"]:
        logging.getLogger("mcengine").warning("%s", printable(warning))
