"""Choosing a file's format, and putting the file in place whole or not at all."""

import filecmp
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from mcengine.errors import InputError
from mcengine.exports.selection import SUMMARY, Result, is_whole, select
from mcengine.report.drafts import drafted
from mcengine.settings.locations import url_scheme

_MODULES = {".csv": "csv_file", ".xlsx": "workbook", ".parquet": "parquet", ".nc": "netcdf", ".tex": "latex"}
"""Each has ``write(selection, path)``, which returns what the user should be warned of."""


def write_file(
    result: Result, out: str | os.PathLike[str], variables: Sequence[str], overwrite: bool
) -> tuple[Path, list[str]]:
    """The file's path, and the warnings about it."""
    path = Path(os.path.expanduser(out))
    if url_scheme(os.fspath(out)):
        raise InputError(f"{out} is a URL, and an export is a local file. Write it here, then copy it there.")
    if path.suffix.lower() not in _MODULES:
        raise InputError(f"The suffix of {path} names no format. End the name in one of {', '.join(_MODULES)}.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written, as there is no folder {path.parent}. Make it first.")
    selection = select(result, variables)
    if not any(data.variables for data in selection.groups.values()):
        raise InputError("The result has no variables. If its run was stopped, run the scenario again to finish it.")
    writer = import_module(f"mcengine.exports.{_MODULES[path.suffix.lower()]}")
    with drafted(path, str(path)) as draft:
        warnings = writer.write(selection, draft)
        if not overwrite and _would_lose(path, draft):
            raise InputError(f"{path} exists and holds something else. Use another path, or --overwrite.")
    if (groups := [group for group in selection.groups if group != SUMMARY]) and not is_whole(selection.summary):
        warnings.append(
            f"The file has all the draws of {', '.join(groups)}, as a selection does not apply to them. For a part, "
            f"select from xarray.open_zarr(STORE, group={groups[0]!r}) and export that."
        )
    return path, warnings


def _would_lose(path: Path, draft: Path) -> bool:
    """Unlike a report, an export is there to be edited, so an earlier one is not ours to replace."""
    return path.is_file() and path.stat().st_size > 0 and not filecmp.cmp(path, draft, shallow=False)
