"""A workbook's sheets as grids."""

import io
import re
import zipfile
from collections.abc import Callable

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from mcengine.errors import InputError, suggest
from mcengine.tables.cells.grid import Grid, column_of_objects
from mcengine.tables.formats.files import DAMAGE, check_shape

MOST_SHEET_CELLS = 30_000_000
EVERY_SHEET = "*"


def read_sheets(
    data: bytes, sheet: str | int | list[str | int] | None, holds_data: Callable[[Grid], bool], name: str, key: str
) -> list[tuple[Grid, str]]:
    """The sheets that were asked for, or else those that hold data, with their names."""
    try:
        _check_extent(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        if (sheet and sheet != EVERY_SHEET) or len(titles) == 1:
            asked = sheet if isinstance(sheet, list) else [1 if sheet in (None, EVERY_SHEET) else sheet]
            chosen = dict.fromkeys(_title(titles, one or 1, name, key) for one in asked)
            return [(_grid(book, title), title) for title in chosen]
        with_data = [(grid, title) for title in titles if holds_data(grid := _grid(book, title))]
    except (CalamineError, *DAMAGE) as error:
        raise InputError(f"{name} cannot be opened: {error}. Save it again as xlsx, without a password.") from None
    if not with_data:
        raise InputError(f"{name} has {len(titles)} sheets. Set {key}.sheet to one of: {', '.join(titles[:30])}.")
    return with_data


def several_sheets(titles: list[str], name: str, key: str) -> InputError:
    return InputError(
        f"{name} has {len(titles)} sheets with tables. Set {key}.sheet to one of: {', '.join(titles[:30])}. "
        f'To read them as one table, such as a sheet for each firm, set {key}.sheet = "{EVERY_SHEET}", or list them.'
    )


def _title(titles: list[str], sheet: str | int, name: str, key: str) -> str:
    wanted = str(sheet).strip().casefold()
    for title in titles:
        if title.strip().casefold() == wanted and isinstance(sheet, str):
            return title
    if isinstance(sheet, int) and sheet <= len(titles):
        return titles[sheet - 1]
    if str(sheet) in titles:
        return str(sheet)
    raise InputError(f"{key}.sheet = {sheet!r} is not a sheet of {name}. {suggest(sheet, titles)}")


def _grid(book: CalamineWorkbook, title: str) -> Grid:
    sheet = book.get_sheet_by_name(title)
    rows = sheet.to_python(skip_empty_area=False)
    # A firm or a date in cells that are merged downwards belongs to each of their rows.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return Grid([column_of_objects(cells) for cells in zip(*rows, strict=True)])


def _check_extent(data: bytes, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could exhaust the memory."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
            sheet = archive.read(member)
            last_row = re.match(rb'<row [^>]*?r="(\d+)"', sheet[sheet.rfind(b"<row ", 0, sheet.rfind(b"</c>")) :])
            far = set(re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', sheet))
            columns = max((sum((c - 64) * 26**p for p, c in enumerate(reversed(one))) for one in far), default=1)
            check_shape(int(last_row[1]) if last_row else 0, columns, f"A sheet of {name}", MOST_SHEET_CELLS)
