"""The commands that present a finished store."""

import logging
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from mcengine.errors import InputError
from mcengine.tables.wording import counted

if TYPE_CHECKING:
    import xarray as xr

StorePath = Annotated[str, typer.Argument(metavar="X.zarr", help="A store that `mcengine run` wrote.")]

_log = logging.getLogger("mcengine")


def show(
    store: StorePath,
    csv: Annotated[bool, typer.Option("--csv", help="Print the main table, or the variables named, as CSV.")] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a .csv, .xlsx, .parquet, .nc or .tex file instead.")
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this variable, or GROUP/NAME of the stored draws. Can be repeated."),
    ] = None,
    list_variables: Annotated[bool, typer.Option("--list", help="List the variables that the store has.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Let --out replace a file.")] = False,
) -> None:
    """Print a store's summary, or export it to a file."""
    from mcengine.engine.store.reading import load

    if list_variables and (csv or out is not None or variable):
        raise InputError("--list only prints the variables' names. Give it without --csv, --out and --variable.")
    if csv and out is not None and not out.lower().endswith(".csv"):
        raise InputError(f"--csv asks for CSV, but --out names {out}. Leave --csv out: the suffix gives the format.")
    if overwrite and out is None:
        _log.warning("--overwrite does nothing without --out.")
    summary = load(store)
    if list_variables:
        _print_catalogue(summary)
    elif out is not None:
        _write(summary, out, variable or [], overwrite)
    elif variable:
        _print_variables(summary, variable, csv)
    elif csv:
        _print_main_table(summary)
    else:
        print_reading(summary.attrs.get("reading", []))
        print_summary(summary)


def report(
    store: StorePath,
    out: Annotated[str | None, typer.Option(metavar="X.html", help="By default, the store's name with .html.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is not a report.")] = False,
) -> None:
    """Write a store's plots and tables as one self-contained page."""
    from mcengine.report.page import write_page

    path = write_page(store, out, overwrite)
    print(path)
    if path.suffix.lower() in (".pdf", ".docx", ".xlsx"):
        _log.warning(f"{path} holds HTML, whatever its name. Call it {path.stem}.html. A browser can print it to PDF.")


def print_reading(lines: list[str]) -> None:
    from mcengine.report.terminal import render_reading

    if lines:
        print(render_reading(lines), end="\n\n", flush=True)


def print_summary(summary: "xr.Dataset") -> None:
    from mcengine.report.terminal import render
    from mcengine.report.view import view_of

    print(render(view_of(summary).tables(summary)))
    _warn(summary.attrs["warnings"])


def _print_main_table(summary: "xr.Dataset") -> None:
    from mcengine.report.cells import printable
    from mcengine.report.spreadsheet import main_table, write_csv

    frame, missing = main_table(summary)
    write_csv(frame, sys.stdout)
    _warn(summary.attrs["warnings"])
    if missing:
        _log.info(
            f"This table leaves out {printable(', '.join(missing))}. "
            "Add --variable NAME for any of them, or use --out FILE.csv for the whole summary."
        )


def _print_variables(summary: "xr.Dataset", names: list[str], csv: bool) -> None:
    from mcengine.exports.csv_file import write_rows
    from mcengine.exports.readable import variable_tables
    from mcengine.exports.selection import select
    from mcengine.exports.tidy import tidy_tables
    from mcengine.report.terminal import MOST_ROWS, render

    selection = select(summary, names)
    if csv:
        write_rows(tidy_tables(selection), sys.stdout.buffer)
    else:
        print(render(variable_tables(selection, MOST_ROWS)))
    _warn(summary.attrs["warnings"])


def _print_catalogue(summary: "xr.Dataset") -> None:
    from mcengine.exports.selection import catalogue
    from mcengine.report.cells import printable

    for (dims, count), rows in catalogue(summary).groupby(["dimensions", "values"], sort=False):
        print(printable(f"By {dims}: {counted(count, 'value')} each" if dims else "Single values"))
        for name, meaning in rows["meaning"].items():
            print(printable(f"  {name:<{max(map(len, rows.index))}}  {meaning}").rstrip())


def _write(summary: "xr.Dataset", out: str, names: list[str], overwrite: bool) -> None:
    from mcengine.exports.files import write_file

    path, warnings = write_file(summary, out, names, overwrite)
    print(path)
    _warn([*summary.attrs["warnings"], *warnings])


def _warn(warnings: list[str]) -> None:
    from mcengine.report.cells import printable

    sys.stdout.flush()
    for warning in warnings:
        _log.warning("%s", printable(warning))
