"""Opening a finished store."""

import logging
import os
import re
from typing import Any

import xarray as xr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, explained_faults
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.chunks import damaged, intact
from mcengine.engine.store.manifest import MANIFEST, Manifest, existing_manifest, read_manifest, read_root, root_agrees
from mcengine.engine.store.metadata import METADATA, chunk_keys
from mcengine.errors import InputError, RunError, suggest

_log = logging.getLogger("mcengine")


def existing_root(storage: Storage) -> dict[str, Any]:
    return {"attributes": existing_manifest(storage).attributes}


def finished_manifest(storage: Storage) -> Manifest:
    manifest, root = existing_manifest(storage), read_root(storage)
    if not manifest.complete:
        raise InputError(f"{storage.name} is unfinished, so it has no summary. Run its scenario again to resume it.")
    if root is None or not manifest.members:
        raise InputError(f"The {METADATA} of {storage.name} is missing or damaged. Run its scenario again to mend it.")
    if not root_agrees(root, manifest):
        _log.warning(f"The {METADATA} of {storage.name} has been changed. Running its scenario again restores it.")
    if manifest.pending:
        _log.info(f"This is the last finished result in {storage.name}. A later run has not finished.")
    return manifest


def load(store: str | os.PathLike[str], group: str | None = None) -> xr.Dataset:
    """A finished store's summary, or one of its groups, in memory and checked against its checksums."""
    storage = open_storage(store)
    with explained_faults(storage):
        return load_group(storage, finished_manifest(storage), group)


def load_group(storage: Storage, manifest: Manifest, group: str | None) -> xr.Dataset:
    groups = [path for path, node in manifest.members.items() if node["node_type"] == "group"]
    if group is not None and group not in groups:
        raise InputError(f"{storage.name} has no group {group!r}. {suggest(group, groups)}")
    keys = [
        key
        for path, node in manifest.members.items()
        if node["node_type"] == "array" and path.rpartition("/")[0] == (group or "")
        for key in chunk_keys(path, node)
    ]
    buffers = {METADATA: cpu.Buffer.from_bytes(manifest.root_document())}
    for key, data in zip(keys, storage.get_many(keys), strict=True):
        is_shard = manifest.members[re.sub(r"/c([./][0-9]+)*$", "", key)]["codecs"][0]["name"] == "sharding_indexed"
        if data is None or not (is_shard or intact(data)):  # zarr checks the chunks of a shard
            raise damaged(storage, key)
        buffers[key] = cpu.Buffer.from_bytes(data)
    dataset = xr.open_zarr(MemoryStore(buffers), group=group, chunks=None, consolidated=True).load()  # type: ignore[arg-type]
    dataset.encoding["source"] = storage.location
    return dataset


def summary_alone(storage: Storage) -> xr.Dataset | None:
    """The result of a finished store that kept no blocks, if all of it is sound."""
    manifest, root = read_manifest(storage), read_root(storage)
    if (
        not (manifest and root and manifest.members)
        or manifest.layouts
        or set(manifest.nodes) - manifest.members.keys()
    ):
        return None
    if storage.get(MANIFEST) != manifest.document() or not root_agrees(root, manifest):
        return None
    documents = storage.get_many(f"{path}/{METADATA}" for path in manifest.members)
    if not all(map(metadata.is_document, documents, manifest.members.values())):
        return None
    groups = [path for path, node in manifest.members.items() if node["node_type"] == "group"]
    try:
        return [load_group(storage, manifest, group) for group in [*groups, None]][-1]
    except RunError:
        return None
