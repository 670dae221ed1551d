"""From a scenario's value to a table."""

import hashlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.formats import files, frames
from mcengine.tables.formats.decoding import as_utf8
from mcengine.tables.formats.delimited import read_delimited, unfolded
from mcengine.tables.layout import Body, Survey
from mcengine.tables.names import Known, stem
from mcengine.tables.reshaping import stacked, turned, with_whole_date
from mcengine.tables.source import TableSource, read_source
from mcengine.tables.table import Origin, Table


def open_table(value: Any, key: str, folder: Path = Path(), known: Known | None = None, dated: bool = False) -> Table:
    """Read the path, DataFrame or table of settings that a scenario has under `key`.

    Paths are relative to `folder`. `known` holds the columns that may be asked for, with their other spellings.
    A `dated` table may also have its dates along the header, or its firms side by side.
    """
    source, known = read_source(value, key), known or {}
    if isinstance(source.file, pd.DataFrame | pd.Series):
        name = f"the {key} DataFrame"
        body = _of_frame(source.file, name)
        origin = Origin(key, name, "<DataFrame>", frames.body_checksum(body))
    else:
        name = os.fspath(source.file)
        data = files.read_bytes(_path(name, key, folder), name, key)
        spelled = [*known, *(other for others in known.values() for other in others), *source.columns.values()]
        body, shown, delimiter = _read(files.unpacked(data, name), source, set(map(stem, spelled)), name, key)
        origin = Origin(key, shown, name, hashlib.sha256(data).hexdigest(), delimiter)
    if dated:
        body = with_whole_date(turned(stacked(body), source.columns.get("firm")))
    return Table(body, origin, source, known)


def _path(name: str, key: str, folder: Path) -> Path:
    if "\0" in name or "://" in name:
        raise InputError(f"{key} = {name!r} is not a path. Save the table as a file, and give that.")
    path = folder / os.path.expanduser(name)
    return path if os.path.lexists(path) else folder / os.path.expanduser(name.replace("\\", "/"))


def _of_frame(frame: pd.DataFrame | pd.Series, name: str) -> Body:
    if frame.empty:
        raise InputError(f"{name} has no rows of data. Give a table with at least one.")
    return frames.body_of_frame(frame, name)


def _read(data: bytes, source: TableSource, names: set[str], name: str, key: str) -> tuple[Body, str, str]:
    """The table, what to call it, and its delimiter."""
    if files.is_workbook(data):
        from mcengine.tables.formats.workbooks import read_sheet

        grid, sheet = read_sheet(data, source.sheet, lambda one: Survey(one, names).holds_data(), name, key)
        name = f"{name}, sheet {sheet!r}"
        return Survey(unfolded(grid, name), names).body(source.header_row, name, key), name, ""
    if source.sheet is not None:
        raise InputError(f"{key}.sheet = {source.sheet!r}, but {name} is not a workbook. Leave sheet out.")
    if files.is_parquet(data):
        return _of_frame(frames.read_parquet(data, name), name), name, ""
    text, guessed = as_utf8(data, source.encoding, name, key)
    grid = unfolded(read_delimited(text, source.delimiter, name), name)
    body = Survey(grid, names).body(source.header_row, name, key)
    if guessed:
        body.notes.append(f"text is taken as {guessed} (set {key}.encoding if names look wrong)")
    return body, name, grid.delimiter
