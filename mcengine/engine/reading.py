"""Opening a store: is it ours, is it finished, is it whole?"""

import json
import os
from typing import Any

import xarray as xr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from mcengine.engine.chunks import intact
from mcengine.engine.documents import METADATA, chunk_keys
from mcengine.engine.storage import Storage, open_storage
from mcengine.errors import InputError, RunError, suggest

FORMAT_VERSION = 1
GENERATOR = "mcengine"


def root_document(storage: Storage) -> dict[str, Any] | None:
    """The root metadata of one of our stores, or None where there is nothing yet. Anything else is refused."""
    try:
        data = storage.get(METADATA)
        if data is None and not storage.children():
            return None
    except PermissionError:
        raise InputError(f"{storage.name} cannot be read: permission denied. Use another path.") from None
    try:
        document = json.loads(data or b"")
        ours = document["attributes"]["generator"] == GENERATOR
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(
            f"{storage.name} is not an mcengine store (its {METADATA} is absent, damaged or another program's), "
            "and is left alone. Use another path."
        )
    version = document["attributes"].get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{storage.name} has format version {version}, newer than version {FORMAT_VERSION}, which this mcengine "
            "reads. Upgrade mcengine to use it."
        )
    return document


def existing_root(storage: Storage) -> dict[str, Any]:
    document = root_document(storage)
    if document is None:
        raise InputError(f"There is no store at {storage.name}. Give the path that `mcengine run` wrote.")
    return document


def finished_members(storage: Storage) -> dict[str, Any]:
    """The metadata of every node of a finished store, by path."""
    document = existing_root(storage)
    if not document["attributes"]["complete"]:
        raise InputError(f"{storage.name} is unfinished, so it has no summary. Run its scenario again to resume it.")
    return document["consolidated_metadata"]["metadata"]


def load(store: str | os.PathLike[str], group: str | None = None) -> xr.Dataset:
    """A finished store's summary, or one of its groups, in memory and checked against its checksums."""
    storage = open_storage(store)
    members = finished_members(storage)
    groups = [path for path, node in members.items() if node["node_type"] == "group"]
    if group is not None and group not in groups:
        raise InputError(f"{storage.name} has no group {group!r}. {suggest(group, groups)}")
    found = {METADATA: storage.get(METADATA)}
    for path, node in members.items():
        if node["node_type"] == "array" and path.rpartition("/")[0] == (group or ""):
            for key in chunk_keys(path, node):
                found[key] = storage.get(key)
                if not intact(found[key]):
                    raise RunError(f"{key} in {storage.name} is missing or damaged. Run the scenario again to redo it.")
    buffers = {key: cpu.Buffer.from_bytes(data) for key, data in found.items() if data}
    return xr.open_zarr(MemoryStore(buffers), group=group, chunks=None, consolidated=True).load()  # type: ignore[arg-type]
