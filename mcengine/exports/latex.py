"""LaTeX tables for a paper: booktabs rules, standard errors in brackets, and panels that fit the page."""

import logging
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from mcengine.exports import latex_text
from mcengine.exports.latex_columns import Column, Size, laid_out
from mcengine.exports.latex_text import ems, escaped
from mcengine.exports.readable import ACROSS, variable_tables, without_constant_labels
from mcengine.exports.selection import Selection, is_study, is_whole
from mcengine.report.cells import printable
from mcengine.report.view import Table, view_of

MOST_ROWS = 5_000
_FLOAT_LINES = 42
_WAITING_FLOATS = 12
_OWN_LABELS = (*ACROSS, "quantity", "default", "empirical_map")
_OPENING = r"""% Compile this file as it is, or \input it in a paper that loads booktabs and longtable.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\mcfinish{}
\else
  \documentclass{article}
  \usepackage{booktabs,longtable}
  \def\mcfinish{\end{document}}
  \begin{document}
\fi"""

_log = logging.getLogger("mcengine")


def write(selection: Selection, path: Path) -> list[str]:
    tables, names = _tables(selection), _users_names(selection)
    parts, waiting = [_OPENING, latex_text.FALLBACK], 0
    if is_study(selection.summary):
        parts += [f"% Warning: {printable(warning)}" for warning in selection.summary.attrs["warnings"]]
    for table in tables:
        for text, is_float in _typeset(table, names):
            # LaTeX holds only so many floats back, and lets a long table overtake them.
            if waiting and (not is_float or waiting == _WAITING_FLOATS):
                parts, waiting = [*parts, r"\clearpage"], 0
            parts.append(f"\n{text}")
            waiting += is_float
    document = "\n".join([*parts, "", r"\mcfinish", ""])
    path.write_text(document, encoding="utf-8", newline="\n")
    notes = [f"{table.title}: {note}" for table in tables for note in table.notes if re.match(r"First \d", note)]
    if lacking := re.search(r"\\mcunicode\{([^}]*)\}\{", document):
        notes.append(
            f"pdflatex has no letters for {lacking[1]!r}, so such text prints as code points. In a paper whose fonts "
            r"have them, put \newcommand{\mcunicode}[2]{#1} before the tables."
        )
    return notes


def _tables(selection: Selection) -> list[Table]:
    # A study's own tables sum over firms and compare with the first stress, so on a selection they would be wrong.
    if selection.is_named or not is_whole(selection.summary):
        return list(map(without_constant_labels, variable_tables(selection, MOST_ROWS)))
    _log.info(
        "The LaTeX file has the tables that `mcengine show` prints, which are a part of the summary. "
        "--list names every variable, --variable NAME makes a table of one, and an .xlsx file holds them all."
    )
    return [_cut(table) for table in view_of(selection.summary).tables(selection.summary)]


def _users_names(selection: Selection) -> set[str]:
    indexes = [index for dim, index in selection.summary.indexes.items() if dim not in _OWN_LABELS]
    return {printable(name) for index in indexes if index.dtype.kind in "OTU" for name in index}


def _cut(table: Table) -> Table:
    if len(table.frame) <= MOST_ROWS:
        return table
    note = f"First {MOST_ROWS:,} of {len(table.frame):,} rows. An .xlsx or .csv file has them all."
    return replace(table, frame=table.frame.iloc[:MOST_ROWS], notes=[*table.notes, note])


def _typeset(table: Table, names: Collection[str]) -> Iterator[tuple[str, bool]]:
    """Each panel's source, and whether it floats."""
    size, panels = laid_out(table, names)
    for place, columns in enumerate(panels, 1):
        caption = escaped(table.title) + (f" (part {place} of {len(panels)})" if len(panels) > 1 else "")
        notes = ["Standard errors are in brackets."] * any(column.errors for column in columns)
        notes += table.notes if place == len(panels) else ()
        lines = sum(
            max(math.ceil(ems(column.cells[row]) / column.most_ems) for column in columns)
            for row in range(len(table.frame))
        )
        is_float = lines + sum(map(ems, notes)) / size.page_ems <= _FLOAT_LINES
        if not is_float:  # any row may come first on a page
            columns = [replace(column, cells=column.in_full or column.cells) for column in columns]
        yield _panel(columns, size, caption, " ".join(map(escaped, notes)), is_float), is_float


def _panel(columns: list[Column], size: Size, caption: str, notes: str, is_float: bool) -> str:
    style = rf"{size.command}\setlength{{\tabcolsep}}{{{size.gap_ems / 2}em}}"
    kinds = "".join(r"r@{\ }l" if one.errors else "r" if one.is_numeric else "l" for one in columns)
    head = [r"\toprule", " & ".join(map(_heading_cell, columns)) + r" \\", r"\midrule"]
    rows = [" & ".join(row) + r" \\" for row in zip(*map(_body_cells, columns), strict=True)]
    foot = [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\raggedright {notes}}}"] if notes else []
    if is_float:
        lines = [r"\begin{table}[!htbp]", rf"\caption{{{caption}}}", rf"\smallskip\centering{style}"]
        lines += [rf"\begin{{tabular}}{{@{{}}{kinds}@{{}}}}", *head, *rows, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*lines, *foot, r"\end{table}"])
    lines = [
        rf"\begingroup{style}\setlength{{\LTcapwidth}}{{\linewidth}}",
        r"\let\mctable\tablename\def\tablename{\normalsize\mctable}",
        rf"\begin{{longtable}}{{@{{}}{kinds}@{{}}}}",
        # Without this hidden row, the heading and the body line up only on a second run of LaTeX.
        " & ".join(map(_blank_cell, columns)) + r" \kill",
        rf"\caption{{\normalsize {caption}}} \\",
    ]
    lines += [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows, r"\end{longtable}"]
    return "\n".join([*lines, *([rf"\noindent {notes}\par"] if notes else []), r"\endgroup"])


def _blank_cell(column: Column) -> str:
    widths = column.number_widths if column.errors else [column.width]
    return " & ".join(rf"\makebox[{width:.2f}em]{{}}" for width in widths)


def _heading_cell(column: Column) -> str:
    ragged = r"\centering" if column.errors else r"\raggedleft" if column.is_numeric else r"\raggedright"
    text = _wrapped(column.heading, column.width, "b", ragged)
    return rf"\multicolumn{{2}}{{c}}{{{text}}}" if column.errors else text


def _body_cells(column: Column) -> list[str]:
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
