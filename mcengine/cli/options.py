"""The options that every command which runs a study shares, and where they send the work."""

import logging
from pathlib import PurePath
from typing import Annotated

import typer

from mcengine.engine.runtime import placement

_WRITERS = dict.fromkeys((".csv", ".xlsx", ".parquet", ".nc", ".tex"), "show") | {".html": "report"}


def _warn_of_a_files_name(out: str | None) -> str | None:
    """`show` and `report` have an --out too, which does write a file."""
    if out and (command := _WRITERS.get(suffix := PurePath(out).suffix.lower())):
        logging.getLogger("mcengine").warning(
            f"--out names the study's store, so {out} will be a folder of arrays. For a {suffix} file, follow the run "
            f"with `mcengine {command} STORE --out FILE{suffix}`."
        )
    return out


Out = Annotated[
    str | None,
    typer.Option(
        metavar="X.zarr",
        help="The store to write or resume: a folder, or an s3://, gs:// or az:// URL. By default, named as the input.",
        callback=_warn_of_a_files_name,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario, such as seed=2. Can be repeated."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the mcengine store that is there.")]
AllowCode = Annotated[bool, typer.Option("--allow-code", help="Let the scenario import the code that it names.")]
Threads = Annotated[
    int | None, typer.Option(min=1, max=placement.MOST_LOCAL, metavar="N", help="Threads. By default, one a core.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, max=placement.MOST_LOCAL, metavar="N", help="Local worker processes.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS_OR_FILE", help="A running Dask scheduler.")]
Cluster = Annotated[str | None, typer.Option(metavar="FILE.toml", help="A cluster profile to start.")]
Dashboard = Annotated[
    bool, typer.Option("--dashboard", help="Serve Dask's dashboard on loopback, for --workers or --cluster.")
]


class Placement(placement.Placement):
    def _spelt(self, name: str) -> str:
        return f"--{name}"
