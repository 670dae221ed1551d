"""The files that a path, a folder, a pattern or a list stands for, and the firms that their names stand for."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mcengine.errors import InputError
from mcengine.settings.locations import url_scheme
from mcengine.tables.cells.grid import tidy_text
from mcengine.tables.formats.files import TABLE_SUFFIXES

MOST_FILES = 200_000
_SUFFIX = re.compile(rf"(?:{'|'.join(map(re.escape, TABLE_SUFFIXES))})(?:\.(?:gz|bz2|xz|zip))?$|\.zip$", re.IGNORECASE)
_ABOUT = re.compile(r"(?:readme|licen[cs]e)\b|.*\[des\]", re.IGNORECASE)


@dataclass
class Listing:
    files: dict[str, Path] = field(default_factory=dict)
    """By the name that messages give them."""
    passed_over: list[str] = field(default_factory=list)
    is_one_file: bool = False
    """Whether a file was named, rather than a folder, pattern or list that may happen to have one."""


def list_files(given: str | list[str], key: str, folder: Path) -> Listing:
    listing, seen = Listing(), set()
    for name in [given] if isinstance(given, str) else given:
        path = _path(name, key, folder)
        if os.path.isdir(path):
            found = {os.path.join(name, one): path / one for one in _entries(path, name, key)}
        elif re.search(r"[*?]|\[.+\]", name) and not os.path.lexists(path):
            matches = glob.glob(os.path.expanduser(name.replace("\\", "/")), root_dir=folder, recursive=True)
            found = {one: folder / one for one in sorted(matches)}
        else:
            found, listing.is_one_file = None, isinstance(given, str)
        tables = {name: path} if found is None else _tables(found, name, key, listing)
        for one, file in tables.items():
            if (whole := os.path.abspath(file)) not in seen:
                listing.files[one] = file
                seen.add(whole)
    if len(listing.files) > MOST_FILES:
        raise InputError(f"{key} has {len(listing.files):,} files, and the limit is {MOST_FILES:,}. Join some of them.")
    return listing


def _path(name: str, key: str, folder: Path) -> Path:
    if "\0" in name or url_scheme(name) or not name:
        raise InputError(f"{key} = {name!r} is not a path. Save the table as a file, and give that.")
    path = folder / os.path.expanduser(name)
    return path if os.path.lexists(path) else folder / os.path.expanduser(name.replace("\\", "/"))


def _entries(path: Path, name: str, key: str) -> list[str]:
    try:
        return sorted(os.listdir(path))
    except OSError as error:
        raise InputError(f"{key}: the folder {name} cannot be read: {error.strerror}.") from None


def _tables(found: dict[str, Path], name: str, key: str, listing: Listing) -> dict[str, Path]:
    """Without hidden files, a spreadsheet's locks and descriptions. A pattern may name a suffix of its own."""
    visible = {one: path for one, path in found.items() if not path.name.startswith((".", "~$"))}
    suffix = re.search(r"\.\w+$", name)
    tables = {
        one: path
        for one, path in visible.items()
        if (_SUFFIX.search(path.name) or (suffix and path.suffix == suffix[0]))
        and not _ABOUT.match(path.name)
        and not path.is_dir()
    }
    if not tables:
        deeper = os.path.join(name, "**", "*")
        fix = f'For those in its subfolders, give "{deeper}".' if any(map(Path.is_dir, visible.values())) else ""
        raise InputError(f"{key}: no table is found in {name}. {fix or 'Paths are relative to the scenario file.'}")
    holders = {parent for path in tables.values() for parent in path.parents} if len(tables) < len(visible) else ()
    listing.passed_over += [one for one, path in visible.items() if one not in tables and path not in holders]
    return tables


def firms_of(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its suffix; or its folder's name, where all files are called the same."""
    names = [_SUFFIX.sub("", path.name) if _SUFFIX.search(path.name) else path.stem for path in paths]
    if len(paths) > 1 and len(set(names)) == 1:
        names = [path.absolute().parent.name for path in paths]
    return [tidy_text(name) for name in names]
