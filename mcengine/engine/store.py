"""A claimed store through one run: begin, lay out each stage, publish the summary.

Writes are ordered so that a run may die between any two. The root is marked unfinished before anything else changes,
and finished after everything else has.
"""

import hashlib
import json
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcengine.engine import documents as docs
from mcengine.engine.changes import differences
from mcengine.engine.chunks import arrays_of, stored_blocks
from mcengine.engine.documents import METADATA, Documents
from mcengine.engine.plan import Stage, Study, Summary
from mcengine.engine.provenance import code_digest, library_versions
from mcengine.engine.reading import FORMAT_VERSION, GENERATOR, root_document
from mcengine.engine.storage import Storage, Writer
from mcengine.errors import InputError

_log = logging.getLogger("mcengine")


def check_resumable(storage: Storage, study: Study, overwrite: bool) -> dict[str, Any] | None:
    """The attributes of the store that is there, if any, once it is sure that this run may use its place."""
    document = root_document(storage)
    if document is None:
        return None
    if not overwrite and (found := differences(document["attributes"], study)):
        listed = "; ".join(found[:6]) + (f"; and {len(found) - 6} more" if len(found) > 6 else "")
        raise InputError(
            f"{storage.name} holds another scenario: {listed}. "
            "Use another path, or --overwrite (overwrite=True) to replace it."
        )
    return document["attributes"]


class Store:
    def __init__(self, storage: Storage, writer: Writer, study: Study, overwrite: bool) -> None:
        self.storage, self.writer = storage, writer
        self._study = study
        self._members: dict[str, Any] = {}
        self._stages: list[str] = []
        found = check_resumable(storage, study, overwrite)
        if found is not None and overwrite:
            self._write_unfinished(found)
            self._delete_nodes(keep=())
            found = None
        self._kinds = {json.dumps(kind) for kind in found["computed_by"]} if found else set()
        if any(json.loads(kind)["code"] != code_digest() for kind in self._kinds):
            _log.warning(f"Other mcengine code began {storage.name}, so it may not equal a fresh run to the bit.")
        self._finished = bool(found and found["complete"])
        if found is None:
            self._write_unfinished(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        scenario = self._study.scenario
        return docs.as_json(
            {
                "generator": GENERATOR,
                "format_version": FORMAT_VERSION,
                "complete": False,
                "study": scenario["study"],
                "scenario": scenario,
                **({"seed": scenario["seed"]} if "seed" in scenario else {}),
                "input_checksums": self._study.input_checksums,
                "library_versions": library_versions(),
                "computed_by": [json.loads(kind) for kind in sorted(self._kinds)],
                "stages": self._stages,
            }
        )

    def _write_unfinished(self, attributes: dict[str, Any]) -> None:
        # With no members listed, xarray shows no variables, old or half-written.
        self._put_if_changed(METADATA, docs.group_document(attributes | {"complete": False}, members={}))
        self._finished = False

    def mark_unfinished(self) -> None:
        self._write_unfinished(self._attributes())

    def _before_change(self) -> None:
        if self._finished:
            self.mark_unfinished()

    def _put_if_changed(self, key: str, data: bytes) -> None:
        if self.storage.get(key) != data:
            if key != METADATA:
                self._before_change()
            self.writer.put(key, data)

    def _delete(self, key: str) -> None:
        self._before_change()
        self.storage.delete(key)

    def _delete_nodes(self, keep: Iterable[str]) -> None:
        """Files that a user put in the folder are not zarr nodes, and stay."""
        for name in set(self.storage.children()) - {METADATA, *keep}:
            if self.storage.get(f"{name}/{METADATA}") is not None:
                self._delete(name)

    def record_kind(self, kind: str) -> None:
        """Note a kind of machine that has computed a block."""
        if kind not in self._kinds:
            self._kinds.add(kind)
            self.mark_unfinished()

    def prepare(self, stage: Stage) -> None:
        """Lay out a stage, keeping those stored blocks that a fresh run would compute again to the bit."""
        self._stages.append(stage.name)
        if not self._finished:
            self.mark_unfinished()
        key = f"{stage.name}/{METADATA}"
        layout = {"digest": _layout_digest(stage), "split": dict(stage.split), "sizes": _split_sizes(stage)}
        stored = _stored_layout(self.storage.get(key))
        if stored.get("digest") == layout["digest"] and all(n <= stage.sizes[d] for d, n in stored["sizes"].items()):
            self._delete_short_blocks(stage, stored["sizes"])
        elif self.storage.children(stage.name):
            self._delete(stage.name)
        documents = docs.stage_documents(stage)
        del documents[key]
        for name in self.storage.children(stage.name):
            if name != METADATA and f"{stage.name}/{name}/{METADATA}" not in documents:
                self._delete(f"{stage.name}/{name}")
        self._write_nodes(documents | {key: docs.group_document({"layout": layout})})

    def _delete_short_blocks(self, stage: Stage, old_sizes: dict[str, int]) -> None:
        """A raised count lengthens what was the last block."""
        grown = {dim: size for dim, size in old_sizes.items() if size < stage.sizes[dim]}
        if not grown:
            return
        arrays = arrays_of(stage).values()
        for block in map(stage.block, stored_blocks(self.storage, stage)):
            if any(block[dim].stop > size for dim, size in grown.items()):
                for array in arrays:
                    self._delete(array.block_key(block))

    def _write_nodes(self, documents: Documents) -> None:
        for key, data in documents.items():
            self._put_if_changed(key, data)
        self._members |= docs.members_of(documents)

    def final_attributes(self, summary: Summary) -> dict[str, Any]:
        finished = {"complete": True, "warnings": list(summary.warnings)}
        return docs.as_json(summary.root.attrs) | self._attributes() | finished

    def publish(self, summary: Summary) -> None:
        documents = docs.dataset_documents(summary.root.drop_attrs(deep=False))
        for name, group in summary.groups.items():
            documents |= docs.dataset_documents(group, name)
        self._delete_nodes(keep=[*self._stages, *(key.partition("/")[0] for key in documents)])
        for path, node in docs.members_of(documents).items():
            key = f"{path}/{METADATA}"
            if node["node_type"] == "array" and self.storage.get(key) not in (None, documents[key]):
                self._delete(path)  # another shape would leave chunks behind
        self._write_nodes(documents)
        attributes = self.final_attributes(summary) | docs.loose_coordinates(summary.root)
        self._put_if_changed(METADATA, docs.group_document(attributes, self._members))


def _split_sizes(stage: Stage) -> dict[str, int]:
    return {dim: stage.sizes[dim] for dim in stage.split}


def _stored_layout(document: bytes | None) -> dict[str, Any]:
    try:
        return json.loads(document or b"")["attributes"]["layout"]
    except (ValueError, KeyError, TypeError):
        return {}


def _layout_digest(stage: Stage) -> str:
    """Everything that gives a stored chunk its meaning, but for the counts that may be raised."""
    dims = {
        dim: (None if dim in stage.split else labels) if isinstance(labels, int) else np.asarray(labels).tolist()
        for dim, labels in stage.dims.items()
    }
    variables = {name: (variable.dims, variable.dtype) for name, variable in stage.variables.items()}
    described = docs.as_json([stage.key, stage.split, dims, variables])
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
