"""LaTeX tables for a paper: booktabs rules, standard errors in brackets, and panels that fit the page."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from mcengine.exports import latex_text
from mcengine.exports.latex_text import ems, escaped
from mcengine.exports.readable import variable_tables
from mcengine.exports.selection import Selection
from mcengine.report.cells import cells_of, number
from mcengine.report.view import Table, view_of

MOST_ROWS = 5_000
_PAGE_EMS = 38.5
"""The article class's text at 10, 11 or 12 points, in ems of its footnote size."""
_GAP_EMS = 1.0
_LABEL_EMS = 24.0
_TEXT_EMS = 13.0
_FLOAT_LINES = 36
_WAITING_FLOATS = 12
_ERROR = re.compile(r"(?:(.*)[ _])?(?:s\.e\.|se|standard error)", re.IGNORECASE)
_WORDS = {"se": "s.e.", "std": "s.d.", "z": "z"} | {word: word.upper() for word in ("pd", "lgd", "rmse", "mse", "auc")}
_OPENING = r"""% Compile this file as it is, or \input it in a paper that loads booktabs and longtable.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\mcfinish{}
\else
  \documentclass{article}
  \usepackage{booktabs,longtable}
  \def\mcfinish{\end{document}}
  \begin{document}
\fi"""
_STYLE = r"\footnotesize\setlength{\tabcolsep}{0.5em}"

_log = logging.getLogger("mcengine")


@dataclass(frozen=True)
class _Column:
    heading: str
    cells: list[str]
    is_numeric: bool
    errors: list[str] | None = None
    most_ems: float = _TEXT_EMS
    """Wider text is wrapped."""

    @property
    def width(self) -> float:
        if self.is_numeric:
            body = max(map(latex_text.number_ems, self.cells), default=0)
            body += max((latex_text.number_ems(one) + 1.1 for one in self.errors or ()), default=0)
        else:
            body = max(map(ems, self.cells), default=0)
        heading = max([ems(self.heading) / 2.5, *map(ems, self.heading.split())])
        return max(body, min(heading, self.most_ems)) if self.is_numeric else min(max(body, heading), self.most_ems)


def write(selection: Selection, path: Path) -> list[str]:
    tables = _tables(selection)
    parts, waiting = [_OPENING, latex_text.FALLBACK], 0
    parts += [f"% Warning: {escaped(warning, math.inf)}" for warning in selection.summary.attrs.get("warnings", ())]
    for table in tables:
        for text, is_float in _typeset(table):
            # LaTeX holds only so many floats back, and lets a long table overtake them.
            if waiting and (not is_float or waiting == _WAITING_FLOATS):
                parts, waiting = [*parts, r"\clearpage"], 0
            parts.append(f"\n{text}")
            waiting += is_float
    document = "\n".join([*parts, "", r"\mcfinish", ""])
    path.write_text(document, encoding="utf-8", newline="\n")
    notes = [f"{table.title}: {note}" for table in tables for note in table.notes if note.startswith("First ")]
    if lacking := re.search(r"\\mcunicode\{([^}]*)\}\{", document):
        notes.append(
            f"pdflatex has no letters for {lacking[1]!r}, so such text prints as code points. In a paper whose fonts "
            r"have them, put \newcommand{\mcunicode}[2]{#1} before the tables."
        )
    return notes


def _tables(selection: Selection) -> list[Table]:
    if selection.is_named or "study" not in selection.summary.attrs:
        return variable_tables(selection, MOST_ROWS)
    try:
        tables = view_of(selection.summary).tables(selection.summary)
    except (KeyError, ValueError, IndexError, AttributeError):  # the user has cut the result down
        return variable_tables(selection, MOST_ROWS)
    _log.info(
        "The LaTeX file has the tables that `mcengine show` prints, which are a part of the summary. "
        "--list names every variable, --variable NAME makes a table of one, and an .xlsx file holds them all."
    )
    return [_cut(table) for table in tables]


def _cut(table: Table) -> Table:
    if len(table.frame) <= MOST_ROWS:
        return table
    note = f"First {MOST_ROWS:,} of {len(table.frame):,} rows. An .xlsx or .csv file has them all."
    return replace(table, frame=table.frame.iloc[:MOST_ROWS], notes=[*table.notes, note])


def _typeset(table: Table) -> Iterator[tuple[str, bool]]:
    """Each panel's source, and whether it floats."""
    labels, values = _columns(table)
    panels = list(_panels(labels, values))
    for place, columns in enumerate(panels, 1):
        caption = escaped(table.title) + (f" (part {place} of {len(panels)})" if len(panels) > 1 else "")
        notes = ["Standard errors are in brackets."] * any(column.errors for column in columns)
        notes += table.notes if place == len(panels) else ()
        lines = sum(
            max(math.ceil(ems(column.cells[row]) / column.most_ems) for column in columns)
            for row in range(len(table.frame))
        )
        is_float = lines + sum(map(ems, notes)) / _PAGE_EMS <= _FLOAT_LINES
        yield _panel(columns, caption, " ".join(map(escaped, notes)), is_float), is_float


def _columns(table: Table) -> tuple[list[_Column], list[_Column]]:
    cells = cells_of(table, MOST_ROWS)
    columns = [
        _Column(heading, [row[place] for row in cells.rows], cells.numeric[place])
        for place, heading in enumerate(cells.header)
    ]
    labels, values = columns[: cells.labels], dict(enumerate(columns[cells.labels :]))
    headings = [column.heading for column in values.values()]
    for place in range(len(headings)):
        owner = _owner(headings, place)
        if owner in values and values[owner].is_numeric and values[place].is_numeric and not values[owner].errors:
            del values[place]
            values[owner] = replace(values[owner], errors=list(map(_error, table.frame.iloc[:, place])))
    labels = [replace(column, heading=_heading(column.heading)) for column in labels]
    most = _TEXT_EMS
    while sum(column.width + _GAP_EMS for column in labels) > _LABEL_EMS and most > 2:
        most -= 0.5
        labels = [replace(column, most_ems=most) for column in labels]
    return labels, [replace(column, heading=_heading(column.heading)) for column in values.values()]


def _owner(headings: list[str], place: int) -> int | None:
    """The column whose standard error this one is, if it is one."""
    if not (match := _ERROR.fullmatch(headings[place])):
        return None
    if not match[1]:
        return place - 1
    stems = [match[1], "mean"] if match[1] == "bias" else [match[1]]  # the bias and the mean have one error
    return next((headings.index(stem) for stem in stems if stem in headings), None)


def _error(value: float) -> str:
    """Two digits say all that a standard error knows."""
    if pd.isna(value):
        return ""
    if value == 0 or not 1e-4 <= value < 1e9:
        return number(value, ".1e")
    return f"{value:,.{max(1 - math.floor(math.log10(float(f'{value:.2g}'))), 0)}f}"


def _heading(name: str) -> str:
    """Our own names become words. One that holds a user's name is left alone."""
    if not re.fullmatch(r"[a-z][a-z0-9_. ]*", name):
        return name
    words = " ".join(_WORDS.get(word, word) for word in name.replace("_", " ").split())
    return words if words.startswith("s.") or len(words) == 1 else words[0].upper() + words[1:]


def _panels(labels: list[_Column], values: list[_Column]) -> Iterator[list[_Column]]:
    """A table that is too wide is split by columns, and each part repeats the labels."""
    room = _PAGE_EMS + _GAP_EMS - sum(column.width + _GAP_EMS for column in labels)
    panel: list[_Column] = []
    used = 0.0
    for column in values:
        needed = column.width + _GAP_EMS
        if panel and used + needed > room:
            yield labels + panel
            panel, used = [], 0.0
        panel.append(column)
        used += needed
    yield labels + panel


def _panel(columns: list[_Column], caption: str, notes: str, is_float: bool) -> str:
    kinds = "".join(r"r@{\ }l" if one.errors else "r" if one.is_numeric else "l" for one in columns)
    head = [r"\toprule", " & ".join(map(_heading_cell, columns)) + r" \\", r"\midrule"]
    rows = [" & ".join(row) + r" \\" for row in zip(*map(_body_cells, columns), strict=True)]
    foot = [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\raggedright {notes}}}"] if notes else []
    if is_float:
        lines = [r"\begin{table}[!htbp]", rf"\caption{{{caption}}}", rf"\smallskip\centering{_STYLE}"]
        lines += [rf"\begin{{tabular}}{{@{{}}{kinds}@{{}}}}", *head, *rows, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*lines, *foot, r"\end{table}"])
    lines = [rf"\begingroup{_STYLE}", rf"\begin{{longtable}}{{@{{}}{kinds}@{{}}}}", rf"\caption{{{caption}}} \\"]
    lines += [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows, r"\end{longtable}"]
    return "\n".join([*lines, *([rf"\noindent {notes}\par"] if notes else []), r"\endgroup"])


def _heading_cell(column: _Column) -> str:
    ragged = r"\centering" if column.errors else r"\raggedleft" if column.is_numeric else r"\raggedright"
    text = _wrapped(column.heading, column.width, "b", ragged)
    return rf"\multicolumn{{2}}{{c}}{{{text}}}" if column.errors else text


def _body_cells(column: _Column) -> list[str]:
    if not column.is_numeric:
        width = column.width
        return [_wrapped(cell, width, "t", r"\raggedright") for cell in column.cells]
    values = list(map(latex_text.number, column.cells))
    if not column.errors:
        return values
    errors = (f"({latex_text.number(error)})" if error else "" for error in column.errors)
    return [f"{value} & {error}" for value, error in zip(values, errors, strict=True)]


def _wrapped(text: str, width: float, anchor: str, ragged: str) -> str:
    if ems(text) <= width:
        return escaped(text, width)
    return rf"\parbox[{anchor}]{{{width:.2f}em}}{{{ragged}\strut {escaped(text, width)}\strut}}"
