"""Tables for a terminal. A table too wide for it is split by columns, so that no digit is ever cut."""

import shutil
import textwrap
from collections.abc import Iterable, Iterator

from rich.cells import cell_len, set_cell_size

from mcengine.report.cells import Cells, cells_of, column_groups, printable
from mcengine.report.view import Table

MOST_ROWS = 120
_LONGEST_TEXT = 32
_GAP = "  "


def render(tables: Iterable[Table], width: int | None = None) -> str:
    width = width or shutil.get_terminal_size().columns
    return "\n\n".join("\n".join(_lines(table, max(width, 40))) for table in tables)


def render_reading(lines: Iterable[str]) -> str:
    width = max(shutil.get_terminal_size().columns, 40)
    wrapper = textwrap.TextWrapper(width, subsequent_indent=_GAP, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"Read {printable(line)}") for line in lines)


def _lines(table: Table, width: int) -> Iterator[str]:
    cells = cells_of(table, MOST_ROWS)
    columns = [_column(cells, index) for index in range(len(cells.header))]
    height = max(map(len, columns), default=0)
    columns = [[" " * cell_len(column[0])] * (height - len(column)) + column for column in columns]
    yield from textwrap.wrap(printable(table.title), width)
    widths = [cell_len(column[0]) + len(_GAP) for column in columns]
    for group in column_groups(widths, cells.labels, width + len(_GAP)):
        panel = [columns[index] for index in group]
        lines = [_GAP.join(row).rstrip() for row in zip(*panel, strict=True)]
        heading = height - len(cells.rows)
        yield ""
        yield from filter(None, lines[:heading])
        yield _GAP.join("-" * cell_len(column[0]) for column in panel)
        yield from lines[heading:]
    for note in cells.notes:
        yield from textwrap.wrap(note, width, break_on_hyphens=False)


def _column(cells: Cells, index: int) -> list[str]:
    """Heading lines, then values, all of one width."""
    values = [row[index] for row in cells.rows]
    if not cells.numeric[index]:
        values = [_shortened(value) for value in values]
    widest = max(map(cell_len, values), default=0)
    heading = textwrap.wrap(cells.header[index], max(widest, 9), break_long_words=False) or [""]
    width = max(widest, *map(cell_len, heading))
    padded = ((text, " " * (width - cell_len(text))) for text in heading + values)
    return [space + text if cells.numeric[index] else text + space for text, space in padded]


def _shortened(text: str) -> str:
    return text if cell_len(text) <= _LONGEST_TEXT else set_cell_size(text, _LONGEST_TEXT - 3) + "..."
