"""`mcengine report`: one HTML page that needs no other file, no network and no script."""

import base64
import io
import os
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import tomli_w
from matplotlib.figure import Figure
from rich.cells import cell_len

from mcengine.engine.store.backends.opening import open_storage
from mcengine.errors import InputError
from mcengine.report.cells import Cells, cells_of, column_groups
from mcengine.report.drafts import drafted
from mcengine.report.findings.opening import findings_of
from mcengine.report.plots.canvas import STYLE
from mcengine.report.plots.drawing import draw
from mcengine.report.plots.source import Source
from mcengine.report.view import view_of

MOST_ROWS = 500
_PRINTED_WIDTH, _LONGEST_UNWRAPPED = 108, 24
"""In characters."""
_MARK = b'<meta name="generator" content="mcengine">'
# Text stays text, so that the reader's own fonts draw names in any script.
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "mcengine"}


def write_page(store: str | os.PathLike[str], out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
    source = Source.of(store, {})
    name = Path(os.path.abspath(open_storage(store).name)).name
    path = Path(os.path.expanduser(out or name.removesuffix(".zarr") + ".html"))
    with drafted(path, f"The report {path}") as draft:
        if not overwrite and path.exists() and not _is_report(path):
            raise InputError(f"{path} exists and is not an mcengine report. Use another path, or --overwrite.")
        draft.write_text(_page(source, name), encoding="utf-8")
    return path


def _is_report(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(500)
    return not start or _MARK in start


def _page(source: Source, name: str) -> str:
    attributes, view = source.summary.attrs, view_of(source.summary)
    tables = [(table.title, cells_of(table, MOST_ROWS, repeat_labels=True)) for table in view.tables(source.summary)]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mcengine.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html").render(
        name=name,
        attributes=attributes,
        scenario=tomli_w.dumps(_without_nulls(_without_empty_tables(attributes["scenario"]))),
        findings=findings_of(source.summary),
        plots=[(plot, _image(plot.figure)) for plot in draw(source)],
        tables=[(title, cells, _parts(cells)) for title, cells in tables],
    )


def _parts(cells: Cells) -> list[list[int]]:
    """Paper cannot scroll, so a wide table is split by columns. Headings and long texts wrap."""
    widths = []
    for index, heading in enumerate(cells.header):
        texts = [*heading.split(), *(row[index] for row in cells.rows)]
        widths.append(min(max(map(cell_len, texts), default=0), _LONGEST_UNWRAPPED) + 2)
    return list(column_groups(widths, cells.labels, _PRINTED_WIDTH))


def _without_empty_tables(scenario: dict[str, Any]) -> dict[str, Any]:
    """Those that are defaults. An empty stress or model is the user's own, and stays."""

    def filled(keys: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in keys.items() if value != {}}

    stresses = {name: filled(keys) for name, keys in scenario.get("stresses", {}).items()}
    return filled(scenario | {"stresses": stresses})


def _without_nulls(value: object) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return ["" if item is None else _without_nulls(item) for item in value] if isinstance(value, list) else value


def _image(figure: Figure) -> str:
    svg = io.BytesIO()
    with mpl.rc_context(STYLE | _SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
