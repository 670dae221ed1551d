"""What a claimed store says of itself during a run: the result that stands, the run's layouts, and the nodes made.

Writes are ordered so that a run may die between any two. A result that is already there stays readable while blocks are
computed. The root is marked unfinished only before the summary changes, and finished after everything else has.
"""

import dataclasses
import json
from collections.abc import Callable, Collection
from typing import Any

from mcengine.engine.plan import Study, Summary
from mcengine.engine.provenance import library_versions
from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, Writer
from mcengine.engine.store.layout import Layout
from mcengine.engine.store.manifest import FORMAT_VERSION, GENERATOR, MANIFEST, MANIFEST_GROUP, Manifest
from mcengine.engine.store.metadata import METADATA, Documents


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


class Record:
    """Every change to the manifest goes through here."""

    def __init__(self, storage: Storage, writer: Writer, provenance: Provenance, found: Manifest | None) -> None:
        self.storage, self.writer, self._provenance = storage, writer, provenance
        self.layouts = dict(found.layouts) if found else {}
        self.nodes = set(found.nodes if found else ())
        self.members: dict[str, Any] = {}
        """The metadata of the nodes that this run has written or found right."""
        self._result = found if found and found.complete else None
        self._saved_nodes: set[str] = set()

    @property
    def has_result(self) -> bool:
        """Whether a finished result still stands."""
        return self._result is not None

    def save(self) -> None:
        """Put this run and its layouts on record, before any block changes."""
        running, nodes = self._provenance.attributes(), sorted(self.nodes)
        if self._result is None:
            self._write(Manifest(running, {}, self.layouts, nodes))
        else:
            attributes = self._result.attributes | {"format_version": FORMAT_VERSION}
            self._write(Manifest(attributes, self._result.members, self.layouts, nodes, running))
        self._saved_nodes = set(nodes)

    def hide(self, is_outdated: Callable[[str], bool]) -> None:
        """Take nodes out of the finished result, before their contents change."""
        if self._result:
            kept = {path: node for path, node in self._result.members.items() if not is_outdated(path)}
            self._result = dataclasses.replace(self._result, members=kept)
        self.save()

    def write_nodes(self, documents: Documents, keep: Collection[str] = ()) -> None:
        """Write what differs. An array with other metadata is removed first, but for those in `keep`."""
        members = metadata.members_of(documents)
        changed: Documents = {}
        outdated: set[str] = set()
        for (key, data), stored in zip(documents.items(), self.storage.get_many(documents), strict=True):
            if stored != data:
                changed[key] = data
                if stored is not None:
                    outdated.add(key)
        self.members |= members
        self.nodes |= members.keys()
        if not changed:
            return
        if self._result or self.nodes != self._saved_nodes:
            self._result = None
            self.save()
        for path, node in members.items():
            if node["node_type"] == "array" and path not in keep and f"{path}/{METADATA}" in outdated:
                self.writer.delete(path)  # another shape would leave chunks behind
                changed |= {key: data for key, data in documents.items() if key.startswith(f"{path}/")}
        self.writer.put(changed)
        self.writer.flush()

    def finish(self, attributes: dict[str, Any], layouts: dict[str, Layout]) -> None:
        """Nodes that are no part of the result stay on record until they are gone, so that a rerun removes them."""
        manifest = Manifest(attributes, self.members, layouts, sorted(self.nodes))
        if spare := sorted(self.nodes - self.members.keys()):
            self._write(manifest)
            for path in spare:
                self.writer.delete(path)
        self._write(dataclasses.replace(manifest, nodes=sorted(self.members)))

    def empty(self, found: Manifest) -> None:
        """Files that a user put in the folder are not zarr nodes, and stay."""
        self._write(Manifest(found.attributes | {"complete": False}, nodes=found.nodes))
        for name in set(self.storage.children()) - {METADATA, MANIFEST_GROUP}:
            if name in found.nodes or self.storage.get(f"{name}/{METADATA}") is not None:
                self.writer.delete(name)

    def _write(self, manifest: Manifest) -> None:
        pair = [(METADATA, manifest.root_document()), (MANIFEST, manifest.document())]
        for key, data in reversed(pair) if manifest.complete else pair:
            if self.storage.get(key) != data:
                self.writer.put({key: data})
                self.writer.flush()
