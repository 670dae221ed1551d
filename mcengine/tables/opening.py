"""From a scenario's value to a table."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.arrangements.selection import NoRowsError
from mcengine.tables.cells.kinds import is_heading_date
from mcengine.tables.contents import Origin
from mcengine.tables.formats import files
from mcengine.tables.formats.workbooks import several_sheets
from mcengine.tables.layout import Body
from mcengine.tables.names import Known, stem
from mcengine.tables.parts.gathering import gather
from mcengine.tables.parts.listing import firms_of, list_files
from mcengine.tables.parts.loading import Loader
from mcengine.tables.parts.single_file import Part, make_part
from mcengine.tables.parts.stack import Stack
from mcengine.tables.source import path_texts, read_source
from mcengine.tables.table import Table

_NO_FIRM = re.compile(
    r"(?:sheet|tabelle|feuil|hoja|foglio|planilha|table|data|工作表)\d*|old|new|copy|raw|clean|.*\(\d\)"
    r"|.*(?:annual|yearly|quarterly|monthly|weekly|daily|consolidated|adjusted).*"
)


def open_table(value: Any, key: str, folder: Path = Path(), known: Known | None = None, dated: bool = False) -> Table:
    """Read the path, folder, pattern, list, DataFrame or table of settings that a scenario has under `key`.

    Paths are relative to `folder`. `known` holds the columns that may be asked for, with their other spellings.
    A `dated` table may also have its dates along the header, its firms side by side or its items in rows. Of its
    several files only the known columns are kept, and one with no column of firms is the firm of its name.
    """
    loader = Loader(read_source(value, key), key, known or {}, dated)
    file = loader.source.file
    if isinstance(file, pd.DataFrame | pd.Series):
        bodies = [loader.of_frame(file)]
    else:
        given = path_texts(file)
        listing = list_files(given, key, folder)
        if not listing.is_one_file:
            return gather(listing, given, loader)
        ((name, path),) = listing.files.items()
        bodies = loader.of_file(files.read_bytes(path, name, key), name, *firms_of([path]))
        if len(bodies) > 1:
            return _of_sheets(bodies, name, loader)
    body, origin = bodies[0]
    body, where = loader.arranged(body, origin)
    return loader.table(body, origin, where)


def _of_sheets(bodies: list[tuple[Body, Origin]], name: str, loader: Loader) -> Table:
    is_asked, parts = loader.source.sheet is not None, []
    question = several_sheets([origin.sheet for _, origin in bodies], name, loader.key)
    if not (is_asked or loader.dated):
        raise question
    for body, origin in bodies:
        try:
            with contextlib.suppress(NoRowsError):
                parts.append(make_part(body, origin, loader)[0])
        except InputError:
            if is_asked:
                raise
            raise question from None
    if not parts:
        raise InputError(f"{loader.key}.where = {loader.source.where} keeps no row of {name}. Check its values.")
    if not (is_asked or _are_firms(parts, loader)):
        raise question
    return Stack(parts, replace(bodies[0][1], name=name, firm=""), loader, "sheet")


def _are_firms(parts: list[Part], loader: Loader) -> bool:
    """Whether sheets have the same quantities, and each is plainly about a firm of its own."""
    quantities = {frozenset(filter(part.table.headings.candidates, loader.quantities)) for part in parts}
    if len(quantities) > 1 or not all(quantities) or any(part.is_wide for part in parts):
        return False
    firms = [part.table.labels(name)[1] for part in parts for name in part.table.headings.candidates("firm")[:1]]
    names = {found[0] for found in firms if len(found) == 1}
    return len(names) == len(parts) and not any(
        _NO_FIRM.fullmatch(name.casefold().replace(" ", ""))
        or (is_heading_date(name) and not (name.isdigit() and len(name) == 6))
        or (len(name) > 4 and stem(name) in loader.names)
        for name in names
    )
