"""Opening a finished store."""

import logging
import os
from collections.abc import Callable
from typing import Any

import xarray as xr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from mcengine.engine.provenance import has_other_code
from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, explained_faults
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.chunks import damaged, intact
from mcengine.engine.store.layout import outline
from mcengine.engine.store.manifest import MANIFEST, Manifest, existing_manifest, read_manifest, read_root, root_agrees
from mcengine.engine.store.metadata import METADATA, chunk_keys
from mcengine.engine.store.shards import Shards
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
        is_dropped = manifest.is_summary_alone and group in manifest.attributes["stages"]
        advice = "It kept its summary alone: run it without keep_draws = false." if is_dropped else None
        raise InputError(f"{storage.name} has no group {group!r}. {advice or suggest(group, groups)}")
    keys = [
        key
        for path, node in manifest.members.items()
        if node["node_type"] == "array" and path.rpartition("/")[0] == (group or "")
        for key in chunk_keys(path, node)
    ]
    buffers = {METADATA: cpu.Buffer.from_bytes(manifest.root_document())}
    is_sound = _file_check(manifest, group)
    for key, data in zip(keys, storage.get_many(keys), strict=True):
        if data is None or not is_sound(key, data):
            raise damaged(storage, key)
        buffers[key] = cpu.Buffer.from_bytes(data)
    dataset = xr.open_zarr(MemoryStore(buffers), group=group, chunks=None, consolidated=True).load()  # type: ignore[arg-type]
    dataset.encoding["source"] = storage.location
    return dataset


def _file_check(manifest: Manifest, group: str | None) -> Callable[[str, bytes], bool]:
    """zarr would fill in a chunk that a shard lacks, and believe one of another scenario."""
    layout = manifest.layouts.get(group or "")
    if group is None or layout is None:
        return lambda _, data: intact(data)
    shards = Shards.of(outline(group, layout), layout)
    places = {shards.key(one, shard): (one, shard) for one in shards.arrays.values() for shard in range(shards.count)}

    def is_sound(key: str, data: bytes) -> bool:
        if key not in places:
            return intact(data)
        array, shard = places[key]
        done, is_damaged = shards.unpack(array, shard, data)
        # Under a raised count, the layout is no longer that of the finished result.
        return not is_damaged and (len(done) == len(shards.blocks(shard)) or not manifest.settled)

    return is_sound


def summary_alone(storage: Storage) -> xr.Dataset | None:
    """The result of a finished store that kept no blocks, if all is sound that its manifest cannot restore."""
    manifest, root = read_manifest(storage), read_root(storage)
    if (
        not (manifest and root and manifest.members)
        or manifest.layouts
        or set(manifest.nodes) - manifest.members.keys()
    ):
        return None
    if storage.get(MANIFEST) != manifest.document():
        return None
    documents = storage.get_many(f"{path}/{METADATA}" for path in manifest.members)
    if not all(map(metadata.is_document, documents, manifest.members.values())):
        return None
    groups = [path for path, node in manifest.members.items() if node["node_type"] == "group"]
    try:
        summary = [load_group(storage, manifest, group) for group in [*groups, None]][-1]
    except RunError:
        return None
    if has_other_code(manifest.attributes["computed_by"]):
        _log.warning(
            f"Other mcengine code made {storage.name}, which kept its summary alone. The summary is given as stored, "
            "without any later correction. Use --overwrite (overwrite=True) to compute it anew."
        )
    return summary
