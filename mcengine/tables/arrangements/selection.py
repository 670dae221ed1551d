"""The rows that `where` keeps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcengine.errors import InputError, suggest
from mcengine.tables.cells.grid import cell_text, tidy_text
from mcengine.tables.firms import same_label
from mcengine.tables.headings import Headings
from mcengine.tables.layout import Body
from mcengine.tables.wording import listed


class NoRowsError(InputError):
    """No row matches. Among several files, that is no fault of one."""


def selected(body: Body, headings: Headings, where: Mapping[str, Any], name: str, key: str) -> Body:
    """The rows that have one of the given values in every one of the columns."""
    kept = np.ones(len(body.rows), bool)
    for heading, given in where.items():
        if (column := headings.named(heading)) is None:
            raise InputError(f"{key}.where.{heading}: {name} has no such column. {suggest(heading, headings.places)}")
        codes, texts = body.columns[headings.places[column]].distinct()
        wanted = {_form(cell_text(value)) for value in (given if isinstance(given, list) else [given])}
        is_wanted = np.array([_form(text) in wanted for text in texts])[codes]
        if not (kept & is_wanted).any():
            found = listed([texts[code] for code in np.unique(codes[kept])], 10)
            raise NoRowsError(f"{key}.where.{heading} = {given!r} keeps no row of {name}. Choose from: {found}.")
        kept &= is_wanted
    left_out = body.left_out + Counter({f"by where ({', '.join(where)})": int((~kept).sum())})
    return replace(kept_rows(body, np.flatnonzero(kept)), left_out=left_out)


def kept_rows(body: Body, rows: np.ndarray) -> Body:
    return replace(
        body,
        columns=[column.take(rows) for column in body.columns],
        rows=body.rows[rows],
        cell_rows={place: numbers[rows] for place, numbers in body.cell_rows.items()},
    )


def _form(text: str) -> str:
    """A code may be given as a number, and a number may have been saved as 1.0."""
    label = same_label(tidy_text(text))
    return whole.lstrip("0") or "0" if (whole := label.removesuffix(".0")).isdigit() else label
