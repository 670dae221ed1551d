"""Reading many files at once, and what becomes of one that cannot be read."""

import contextlib
import hashlib
import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from mcengine.errors import InputError
from mcengine.tables.arrangements.selection import NoRowsError
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.contents import DoubtError, Origin
from mcengine.tables.formats import files
from mcengine.tables.formats.workbooks import several_sheets
from mcengine.tables.parts.listing import Listing, firms_of
from mcengine.tables.parts.loading import Loader
from mcengine.tables.parts.progress import watching
from mcengine.tables.parts.single_file import Form, Part, make_part
from mcengine.tables.parts.stack import Stack, skip_advice
from mcengine.tables.table import Table
from mcengine.tables.wording import agreeing, counted, listed

MOST_ROWS = 200_000_000
_MOST_THREADS = 8
_FILES_A_WAVE = 256


@dataclass
class _File:
    checksum: str = ""
    parts: list[Part] = field(default_factory=list)
    fault: InputError | None = None


class _FileReader:
    def __init__(self, loader: Loader) -> None:
        self._loader = loader
        self._forms: dict[bytes, Form] = {}

    def __call__(self, name: str, path: Path, firm: str) -> _File:
        loader, file = self._loader, _File()
        try:
            data = files.read_bytes(path, name, loader.key)
            file.checksum = hashlib.sha256(data).hexdigest()
            form = self._forms.get(data[: data.find(b"\n") + 1])
            if part := form and form.read(data, Origin(loader.key, name, name, file.checksum, firm=firm), loader):
                file.parts = [part]
                return file
            bodies = loader.of_file(data, name, firm)
            if len(bodies) > 1 and loader.source.sheet is None:
                raise DoubtError(str(several_sheets([origin.sheet for _, origin in bodies], name, loader.key)))
            for body, origin in bodies:
                part, form = make_part(body, origin, loader, data)
                file.parts.append(part)
                if form:
                    self._forms.setdefault(form.header, form)
        except InputError as fault:
            file.fault = fault.with_traceback(None)
        return file


def _read_all(listing: Listing, firms: list[str], loader: Loader) -> Iterator[_File]:
    progress, threads = watching.get()
    work = list(zip(listing.files, listing.files.values(), firms, strict=True))
    report, reader = progress or (lambda *_: None), _FileReader(loader)
    report(f"reading {loader.key}", 0, len(work))
    pool = ThreadPoolExecutor(threads or min(os.cpu_count() or 1, _MOST_THREADS), thread_name_prefix="reader")
    try:
        for start in range(0, len(work), _FILES_A_WAVE):
            for done, file in enumerate(pool.map(lambda one: reader(*one), work[start : start + _FILES_A_WAVE])):
                report(f"reading {loader.key}", start + done + 1, len(work))
                yield file
    finally:
        pool.shutdown(cancel_futures=True)


def gather(listing: Listing, given: str | list[str], loader: Loader) -> Table:
    key, skips = loader.key, loader.source.skip_unreadable
    parts, faults, unmatched, digest, rows = [], [], [], hashlib.sha256(), 0
    firms = firms_of(list(listing.files.values()))
    for firm, file in zip(firms, _read_all(listing, firms, loader), strict=True):
        digest.update(f"{firm}\0{file.checksum}\0".encode(errors="replace"))
        if isinstance(file.fault, NoRowsError):
            unmatched.append(file.fault)
        elif isinstance(file.fault, DoubtError):
            raise file.fault
        elif file.fault and not skips:
            raise InputError(f"{file.fault} {skip_advice(key)}")
        elif file.fault:
            faults.append(str(file.fault))
        else:
            parts += file.parts
        if (rows := rows + sum(len(part.table) for part in file.parts)) > MOST_ROWS:
            raise InputError(f"{key} has over {MOST_ROWS:,} rows, which is the limit. Split the files between runs.")
    if skips:
        parts = _readable(parts, loader, faults)
    if not parts:
        raise unmatched[0] if unmatched else InputError(f"No file of {key} can be read. {faults[0]}")
    name = given if isinstance(given, str) else listed(given, 2)
    table = Stack(parts, Origin(key, name, given, digest.hexdigest()), loader, "file")
    if faults:
        are = agreeing(len(faults), "is", "are")
        table.warn(f"{len(faults):,} of {len(listing.files):,} files cannot be read, and {are} left out.")
        for fault in faults:
            table.warn(f"left out: {fault}")
    if unmatched:
        table.notes.append(f"where keeps no row of {counted(len(unmatched), 'file')}")
    if listing.passed_over:
        table.notes.append(f"not taken as tables: {listed(listing.passed_over, 3)}")
    return table


def _readable(parts: list[Part], loader: Loader, faults: list[str]) -> list[Part]:
    """The parts whose dates and numbers can be read. A doubt that a setting would settle is no fault of one file."""
    columns = [{ours: name for ours in loader.known for name in one.table.headings.rivals(ours)[:1]} for one in parts]
    pairs = zip(parts, columns, strict=True)
    kinds = Counter((ours, part.table.kind(name)) for part, found in pairs for ours, name in found.items())
    numeric = [ours for ours in loader.quantities if 2 * kinds[ours, Kind.NUMBER] >= len(parts)]
    numeric = [] if 2 * sum(part.is_wide for part in parts) > len(parts) else numeric
    is_dated = 2 * sum("date" in found for found in columns) > len(parts)
    kept, dates = [], set[str]()
    for part, found in zip(parts, columns, strict=True):
        try:
            if numeric and not found.keys() & set(numeric):
                raise part.table.lacks(numeric[0])
            if is_dated and "date" in found:
                part.table.check_dates(found["date"], dates)
            for ours in found.keys() & set(numeric):
                with contextlib.suppress(DoubtError):
                    part.table.numbers(found[ours])
        except InputError as fault:
            faults.append(str(fault))
        else:
            kept.append(part)
    return kept
