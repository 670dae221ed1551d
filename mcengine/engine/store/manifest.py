"""A store's record of itself: is it ours, of which format, finished, and what is in it?

JSON metadata has no checksum. So the manifest, which has one, repeats the root's metadata and each stage's layout, and
either copy can mend the other.
"""

import hashlib
import json
import os
from dataclasses import dataclass, field
from typing import Any

from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.layout import Layout
from mcengine.engine.store.metadata import METADATA, group_document
from mcengine.errors import InputError

FORMAT_VERSION = 2
GENERATOR = "mcengine"
MANIFEST_GROUP = "manifest"
MANIFEST = f"{MANIFEST_GROUP}/{METADATA}"

_ATTRIBUTE_TYPES = {"complete": bool, "scenario": dict, "input_checksums": dict, "computed_by": list, "stages": list}


@dataclass
class Manifest:
    attributes: dict[str, Any]
    members: dict[str, Any] = field(default_factory=dict)
    """The metadata of each node, by path. An unfinished store has none, so xarray shows nothing half-written."""
    layouts: dict[str, Layout] = field(default_factory=dict)
    nodes: list[str] = field(default_factory=list)
    """The nodes that runs have made, and so may remove."""
    pending: dict[str, Any] | None = None
    """The attributes of a run that has begun to replace the finished result. `layouts` are then that run's."""

    @property
    def complete(self) -> bool:
        return self.attributes["complete"]

    @property
    def settled(self) -> bool:
        """Whether the blocks are those of the finished result, and so should all be there."""
        return self.complete and self.pending is None

    @property
    def is_summary_alone(self) -> bool:
        """Whether the study finished, and its blocks were not kept."""
        return self.settled and bool(self.attributes["stages"]) and not self.layouts

    def root_document(self) -> bytes:
        return group_document(self.attributes, self.members)

    def document(self) -> bytes:
        return group_document(signed(vars(self)))


def signed(content: dict[str, Any]) -> dict[str, Any]:
    return {"content": content, "sha256": hashlib.sha256(json.dumps(content).encode()).hexdigest()}


def signed_content(document: bytes | None) -> dict[str, Any] | None:
    """What a group's attributes hold under a checksum, if it is intact."""
    try:
        attributes = json.loads(document or b"")["attributes"]
        return attributes["content"] if signed(attributes["content"])["sha256"] == attributes["sha256"] else None
    except (ValueError, KeyError, TypeError):
        return None


def read_manifest(storage: Storage) -> Manifest | None:
    """None where there is nothing yet. Anything that is not one of our stores is refused."""
    try:
        if not storage.children():
            return None
        root, content = read_root(storage), signed_content(storage.get(MANIFEST))
    except OSError as error:
        raise InputError(f"{storage.name} cannot be read: {error.strerror or error}. Use another path.") from None
    if content is not None:
        _check_version(storage, content.get("attributes", {}))
        manifest = Manifest(**content)
        if root is not None and not root.complete:  # a run died between writing the two
            manifest.attributes["complete"] = False
        return manifest
    if root is None:
        raise InputError(
            f"{storage.name} is not an mcengine store (its {METADATA} is absent, damaged or another program's), "
            "and is left alone. Use another path."
        )
    groups = [name for name in storage.children() if name != MANIFEST_GROUP]
    found = zip(groups, map(signed_content, storage.get_many(f"{name}/{METADATA}" for name in groups)), strict=True)
    root.layouts = {name: layout for name, layout in found if layout}
    root.nodes = list(root.layouts)
    return root


def existing_manifest(storage: Storage) -> Manifest:
    manifest = read_manifest(storage)
    if manifest is None:
        near = f"{storage.name}.zarr"
        fix = f"Did you mean {near}?" if os.path.isdir(near) else "Give the path that `mcengine run` wrote."
        raise InputError(f"There is no store at {storage.name}. {fix}")
    return manifest


def read_root(storage: Storage) -> Manifest | None:
    """What the root's own metadata says, if it is ours and well formed."""
    try:
        document = json.loads(storage.get(METADATA) or b"")
        attributes = document["attributes"]
        if attributes["generator"] != GENERATOR or not isinstance(attributes["format_version"], int):
            return None
    except (ValueError, KeyError, TypeError):
        return None
    _check_version(storage, attributes)
    if not all(isinstance(attributes.get(name), kind) for name, kind in _ATTRIBUTE_TYPES.items()):
        return None
    consolidated = document.get("consolidated_metadata")
    members = consolidated.get("metadata") if isinstance(consolidated, dict) else None
    return Manifest(attributes, members if isinstance(members, dict) else {})


def _check_version(storage: Storage, attributes: dict[str, Any]) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{storage.name} has format version {version}, newer than version {FORMAT_VERSION}, which this mcengine "
            "reads. Upgrade mcengine to use it."
        )


def root_agrees(root: Manifest, manifest: Manifest) -> bool:
    """Attributes and nodes that a user has added are no fault."""
    arrays = {path: node for path, node in manifest.members.items() if node["node_type"] == "array"}
    pairs = [(root.attributes, manifest.attributes), (root.members, arrays)]
    return all(json.dumps([found.get(key) for key in kept]) == json.dumps([*kept.values()]) for found, kept in pairs)
