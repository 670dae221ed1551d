"""A file's bytes, unpacked and within the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from mcengine.errors import InputError, suggest

MOST_BYTES = 2**30
MOST_COLUMNS = 50_000
MOST_CELLS = 200_000_000

_PIECE = 2**24
_UNPACKERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
}
_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".dta", ".sas7bdat")
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError, RuntimeError)


def read_bytes(path: Path, name: str, key: str) -> bytes:
    try:
        with path.open("rb") as stream:
            check_bytes(os.fstat(stream.fileno()).st_size, name)
            return _read_within_limit(stream, name)
    except FileNotFoundError:
        nearby = [file.name for file in path.parent.iterdir() if file.is_file()] if path.parent.is_dir() else []
        fix = suggest(path.name, nearby)
        fix = fix if nearby and fix.endswith("?") else "Paths are relative to the scenario file."
        raise InputError(f"{key}: there is no file {name} (looked for {path}). {fix}") from None
    except OSError as error:
        raise InputError(f"{key}: {name} cannot be read: {error.strerror}. Check its permissions.") from None


def check_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds over {MOST_BYTES / 2**30:g} GB, the size limit for a table. "
            "Leave out the columns that are not needed, or split it into files, and give their folder."
        )


def check_shape(rows: int, columns: int, name: str, most_cells: int = MOST_CELLS) -> None:
    if columns > MOST_COLUMNS or rows * columns > most_cells:
        raise InputError(
            f"{name} spans {rows:,} rows and {columns:,} columns, and the limit is {MOST_COLUMNS:,} columns and "
            f"{most_cells:,} cells. Delete the cells that are not needed, or split it."
        )


def _read_within_limit(stream: IO[bytes], name: str) -> bytes:
    pieces = []
    while piece := stream.read(_PIECE):
        pieces.append(piece)
        check_bytes((len(pieces) - 1) * _PIECE + len(piece), name)
    return b"".join(pieces)


def is_workbook(data: bytes) -> bool:
    """For bytes that `unpacked` gave."""
    return data.startswith((_ZIP, _OLD_WORKBOOK))


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def unpacked(data: bytes, name: str) -> bytes:
    """What a compressed file holds. Formats are told by their first bytes, since extensions often lie."""
    try:
        for marks, unpack in _UNPACKERS.items():
            if data.startswith(marks):
                return _read_within_limit(unpack(io.BytesIO(data)), name)
        return _zip_content(data, name) if data.startswith(_ZIP) else data
    except DAMAGE as error:
        raise InputError(f"{name} cannot be unpacked: {error}. It may be cut short; save or fetch it again.") from None


def _zip_content(data: bytes, name: str) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_bytes(sum(member.file_size for member in archive.infolist()), name)
    members = archive.namelist()
    if "[Content_Types].xml" in members or "content.xml" in members:
        return data
    tables = [one for one in members if one.lower().endswith(TABLE_SUFFIXES) and not one.startswith("__MACOSX")]
    # Vendors put a description in a .txt beside the table.
    tables = [one for one in tables if not one.lower().endswith(".txt")] or tables
    if len(tables) != 1:
        raise InputError(f"{name} is an archive of {len(tables)} tables. Unpack it, and give one file or the folder.")
    return archive.read(tables[0])
