"""A claimed store through one run: begin, lay out each stage, publish the summary.

Writes are ordered so that a run may die between any two. The root is marked unfinished before anything else changes,
and finished after everything else has.
"""

import json
import logging
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from mcengine.engine.plan import Stage, Study, Summary
from mcengine.engine.provenance import code_digest, library_versions
from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, Writer
from mcengine.engine.store.changes import differences
from mcengine.engine.store.chunks import arrays_of, listed_blocks
from mcengine.engine.store.layout import extends, layout_of, short_blocks
from mcengine.engine.store.manifest import (
    FORMAT_VERSION,
    GENERATOR,
    MANIFEST,
    MANIFEST_GROUP,
    Manifest,
    read_manifest,
    signed,
)
from mcengine.engine.store.metadata import METADATA, Documents
from mcengine.errors import InputError, RunError

_log = logging.getLogger("mcengine")


def check_resumable(storage: Storage, study: Study, overwrite: bool) -> Manifest | None:
    """The store that is there, if any, once it is sure that this run may use its place."""
    manifest = read_manifest(storage)
    if manifest and not overwrite and (found := differences(manifest.attributes, study)):
        raise InputError(
            f"{storage.name} holds another scenario: {found}. "
            "Use another path, or --overwrite (overwrite=True) to replace it."
        )
    return manifest


def _check_names(names: list[Any]) -> None:
    """Each becomes a folder beside the others."""
    for name, count in Counter(names).items():
        if not isinstance(name, str) or name in ("", METADATA) or name.startswith((".", "__")) or "/" in name:
            raise RunError(f"The result cannot be stored: zarr does not allow the name {name!r}. Rename it.")
        if count > 1:
            raise RunError(f"The result cannot be stored: two of its parts are named {name!r}. Rename one.")


class Provenance:
    """What a run says of itself in the attributes of its result."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.kinds: set[str] = set()
        self.stages: list[str] = []

    def attributes(self, summary: Summary | None = None) -> dict[str, Any]:
        scenario = self._study.scenario
        own = {
            "generator": GENERATOR,
            "format_version": FORMAT_VERSION,
            "complete": summary is not None,
            "study": scenario["study"],
            "scenario": scenario,
            **({"seed": scenario["seed"]} if "seed" in scenario else {}),
            "input_checksums": self._study.input_checksums,
            "library_versions": library_versions(),
            "computed_by": [json.loads(kind) for kind in sorted(self.kinds)],
            "stages": self.stages,
        }
        return metadata.as_json(
            own if summary is None else summary.root.attrs | own | {"warnings": list(summary.warnings)}
        )


class Store:
    def __init__(self, storage: Storage, writer: Writer, study: Study, overwrite: bool) -> None:
        self.storage, self.writer = storage, writer
        self.provenance = Provenance(study)
        self._members: dict[str, Any] = {}
        found = check_resumable(storage, study, overwrite)
        if found and overwrite:
            self._empty(found)
            found = None
        self._layouts = found.layouts if found else {}
        self._nodes = set(found.nodes if found else ())
        self._finished = bool(found and found.complete)
        kinds = found.attributes["computed_by"] if found else []
        self.provenance.kinds.update(map(json.dumps, kinds))
        if any(kind.get("code") != code_digest() for kind in kinds):
            _log.warning(f"Other mcengine code began {storage.name}, so it may not equal a fresh run to the bit.")
        if found is None:
            self.mark_unfinished()

    def _empty(self, found: Manifest) -> None:
        """Files that a user put in the folder are not zarr nodes, and stay."""
        self._write_manifest(Manifest(found.attributes | {"complete": False}, nodes=found.nodes))
        for name in set(self.storage.children()) - {METADATA, MANIFEST_GROUP}:
            if name in found.nodes or self.storage.get(f"{name}/{METADATA}") is not None:
                self.writer.delete(name)

    def _write_manifest(self, manifest: Manifest) -> None:
        pair = [(METADATA, manifest.root_document()), (MANIFEST, manifest.document())]
        for key, data in reversed(pair) if manifest.complete else pair:
            if self.storage.get(key) != data:
                self.writer.put({key: data})
                self.writer.flush()
        self._finished = manifest.complete

    def mark_unfinished(self) -> None:
        self._write_manifest(Manifest(self.provenance.attributes(), {}, self._layouts, sorted(self._nodes)))

    def _before_change(self) -> None:
        if self._finished:
            self.mark_unfinished()

    def _delete(self, key: str) -> None:
        self._before_change()
        self.writer.delete(key)

    def record_kind(self, kind: str) -> None:
        """Note a kind of machine that has computed a block."""
        if kind not in self.provenance.kinds:
            self.provenance.kinds.add(kind)
            self.mark_unfinished()

    def prepare(self, stage: Stage) -> None:
        """Lay out a stage, keeping those stored blocks that a fresh run would compute again to the bit."""
        self.provenance.stages.append(stage.name)
        _check_names([*self.provenance.stages, MANIFEST_GROUP])
        layout, stored = layout_of(stage), self._layouts.get(stage.name)
        if not self._finished:
            self.mark_unfinished()  # a raised count is on record before any layout has it
        if stored and extends(layout, stored):
            self._delete_blocks(stage, short_blocks(stage, stored))
        elif self.storage.children(stage.name):
            self._delete(stage.name)
        documents = metadata.stage_documents(stage) | {
            f"{stage.name}/{METADATA}": metadata.group_document(signed(layout))
        }
        self._write_nodes(documents, keep=[array.path for array in arrays_of(stage).values()])
        self._layouts[stage.name] = layout
        if not self._finished:
            self.mark_unfinished()

    def _delete_blocks(self, stage: Stage, chosen: np.ndarray) -> None:
        for array in arrays_of(stage).values() if chosen.any() else ():
            for index in np.flatnonzero(chosen & listed_blocks(self.storage, stage, array)).tolist():
                self._delete(array.block_key(stage.block(index)))

    def _write_nodes(self, documents: Documents, keep: Collection[str] = ()) -> None:
        """Write what differs. An array with other metadata is removed first, but for those in `keep`."""
        members = metadata.members_of(documents)
        changed: Documents = {}
        outdated: set[str] = set()
        for (key, data), stored in zip(documents.items(), self.storage.get_many(documents), strict=True):
            if stored != data:
                changed[key] = data
                if stored is not None:
                    outdated.add(key)
        for path, node in members.items():
            if node["node_type"] == "array" and path not in keep and f"{path}/{METADATA}" in outdated:
                self._delete(path)  # another shape would leave chunks behind
                changed |= {key: data for key, data in documents.items() if key.startswith(f"{path}/")}
        self._members |= members
        self._nodes |= members.keys()
        if changed:
            self.mark_unfinished()
            self.writer.put(changed)
            self.writer.flush()

    def publish(self, summary: Summary) -> None:
        _check_names([*self.provenance.stages, *summary.groups, *summary.root.variables, MANIFEST_GROUP])
        for group in summary.groups.values():
            _check_names(list(group.variables))
        for documents in metadata.summary_documents(summary):
            self._write_nodes(documents)
        for path in sorted(self._nodes - self._members.keys()):
            self._delete(path)
        attributes = self.provenance.attributes(summary) | metadata.loose_coordinates(summary.root)
        layouts = {name: self._layouts[name] for name in self.provenance.stages}
        self._write_manifest(Manifest(attributes, self._members, layouts, sorted(self._members)))
