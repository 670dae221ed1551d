"""A claimed store through one run: begin, lay out each stage, publish the summary.

Writes are ordered so that a run may die between any two. A result that is already there stays readable while blocks are
computed. The root is marked unfinished only before the summary changes, and finished after everything else has.
"""

import dataclasses
import json
import logging
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from mcengine.engine.plan import PER_BLOCK, Stage, Study, Summary
from mcengine.engine.provenance import has_other_code, library_versions
from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, Writer
from mcengine.engine.store.changes import KEEP_DRAWS, differences, identity, same_counts
from mcengine.engine.store.layout import Layout, holds_blocks_of, layout_of, resized_blocks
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
from mcengine.engine.store.shards import Shards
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


def holds_result_of(manifest: Manifest, study: Study) -> bool:
    """Whether a resumable store leaves a run nothing to compute, unless it is damaged."""
    lacks_blocks = manifest.is_summary_alone and study.scenario.get(KEEP_DRAWS, True)
    return manifest.settled and same_counts(manifest.attributes, study) and not lacks_blocks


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
        self._identity = identity(study)
        self._members: dict[str, Any] = {}
        self._prepared: list[Shards] = []
        found = check_resumable(storage, study, overwrite)
        if found and overwrite:
            self._empty(found)
            found = None
        self._layouts = dict(found.layouts) if found else {}
        self._nodes = set(found.nodes if found else ())
        self._result = found if found and found.complete else None
        """The finished result, for as long as it stands."""
        self._only_count_changed = False
        if found is None:
            self.record_progress()
        elif found.is_summary_alone:
            _log.warning(f"{storage.name} kept its summary alone, so all its blocks are computed again.")
        else:
            self._take_over(found, study)

    def _take_over(self, found: Manifest, study: Study) -> None:
        name, last_run = self.storage.name, found.pending or found.attributes
        self.provenance.kinds.update(map(json.dumps, last_run["computed_by"]))
        if has_other_code(last_run["computed_by"]):
            _log.warning(f"Other mcengine code began {name}, so it may not equal a fresh run to the bit.")
        else:
            self._only_count_changed = not (same_counts(last_run, study) and same_counts(found.attributes, study))
        had_draws = found.complete and found.layouts and found.attributes["scenario"].get(KEEP_DRAWS, True)
        if had_draws and not study.scenario.get(KEEP_DRAWS, True):
            _log.warning(f"{KEEP_DRAWS} is false, so the blocks that {name} has kept are removed as this run ends.")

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

    def record_progress(self) -> None:
        """Put this run and its layouts on record, before any block changes."""
        running, nodes = self.provenance.attributes(), sorted(self._nodes)
        if self._result is None:
            self._write_manifest(Manifest(running, {}, self._layouts, nodes))
        else:
            attributes = self._result.attributes | {"format_version": FORMAT_VERSION}
            self._write_manifest(Manifest(attributes, self._result.members, self._layouts, nodes, running))

    def record_kind(self, kind: str) -> None:
        """Note a kind of machine that has computed a block."""
        if kind not in self.provenance.kinds:
            self.provenance.kinds.add(kind)
            self.record_progress()

    def skip(self, stage: Stage) -> Layout:
        """In place of `prepare`, for a store that no one will open."""
        self.provenance.stages.append(stage.name)
        return layout_of(stage)

    def prepare(self, stage: Stage) -> Layout:
        """Lay out a stage, keeping those stored blocks that a fresh run would compute again to the bit."""
        self.provenance.stages.append(stage.name)
        _check_names([*self.provenance.stages, MANIFEST_GROUP])
        stored = self._layouts.get(stage.name)
        layout = layout_of(stage, self._identity, stored)
        shards = Shards.of(stage, layout)
        self._prepared.append(shards)
        if layout == stored and self._result:
            return layout
        self._nodes.add(stage.name)
        self.record_progress()  # a changed count is on record before any layout has it
        if stored and holds_blocks_of(stage, stored):
            self._resize(shards, stored)
        elif stored or self.storage.children(stage.name):
            self._discard(stage.name, stored)
        self._layouts[stage.name] = layout
        if self._result:  # its arrays keep their shapes until the new result is published
            self.writer.put(_layout_document(stage.name, layout))
            self.writer.flush()
        else:
            self._write_stage(shards)
        self.record_progress()
        return layout

    def _resize(self, shards: Shards, stored: Layout) -> None:
        """Remove what lies beyond a lowered count. Chunks with no stamp must also go if their block is resized."""
        stage, outdated = shards.stage, []
        lowered = any(stage.sizes[dim] < stored["sizes"][dim] for dim in stored["counts"])
        resized = resized_blocks(stage, stored)
        if resized.any():  # the last block's partial results will cover another count than the finished result's
            partial = {dim + PER_BLOCK for dim in stored["counts"]}
            self._hide(lambda path: any(one.path == path and partial & {*one.dims} for one in shards.arrays.values()))
        resized &= shards.stamp is None
        for array in shards.arrays.values() if lowered or resized.any() else ():
            listing = shards.listing(self.storage, array)
            outdated += [key for key, shard in listing if shard is None or resized[shard]]
        if lowered:
            _log.warning(f"The blocks of {stage.name} that a larger, unfinished run added are removed.")
        self.writer.delete_many(outdated)
        for last in range(shards.row_blocks - 1, stage.block_count, shards.row_blocks) if lowered else ():
            if shards.stamp and shards.row_blocks % shards.length:
                self.writer.put(shards.pack(shards.holding(last), {}, self.storage))
        self.writer.flush()

    def _discard(self, name: str, stored: Layout | None) -> None:
        if stored and self._only_count_changed:
            _log.info(f"The blocks of {name} are computed anew, as they depend on the count.")
        elif stored:
            _log.warning(f"The blocks of {name} are computed anew: they depend on a count or on code that has changed.")
        self._layouts.pop(name, None)
        self._hide(lambda path: path.partition("/")[0] == name)
        self.writer.delete(name)

    def _hide(self, is_outdated: Callable[[str], bool]) -> None:
        """Take nodes out of the finished result, before their contents change."""
        if self._result:
            kept = {path: node for path, node in self._result.members.items() if not is_outdated(path)}
            self._result = dataclasses.replace(self._result, members=kept)
        self.record_progress()

    def _write_stage(self, shards: Shards) -> None:
        name = shards.stage.name
        documents = metadata.stage_documents(shards) | _layout_document(name, self._layouts[name])
        self._write_nodes(documents, keep=[array.path for array in shards.arrays.values()])

    def _withdraw_result(self) -> None:
        self._result = None
        self.record_progress()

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
        self._members |= members
        self._nodes |= members.keys()
        if not changed:
            return
        self._withdraw_result()
        for path, node in members.items():
            if node["node_type"] == "array" and path not in keep and f"{path}/{METADATA}" in outdated:
                self.writer.delete(path)  # another shape would leave chunks behind
                changed |= {key: data for key, data in documents.items() if key.startswith(f"{path}/")}
        self.writer.put(changed)
        self.writer.flush()

    def publish(self, summary: Summary, keep_blocks: bool) -> None:
        _check_names([*self.provenance.stages, *summary.groups, *summary.root.variables, MANIFEST_GROUP])
        for group in summary.groups.values():
            _check_names(list(group.variables))
        if unused := [name for name in self._layouts if name not in self.provenance.stages]:
            _log.warning(f"The blocks of {', '.join(unused)} are no part of this result, and are removed.")
        self._members = self._members if keep_blocks else {}
        for shards in self._prepared if keep_blocks else ():
            if shards.stage.name not in self._members:
                self._write_stage(shards)
        for documents in metadata.summary_documents(summary):
            self._write_nodes(documents)
        attributes = self.provenance.attributes(summary) | metadata.loose_coordinates(summary.root)
        layouts = {name: self._layouts[name] for name in self.provenance.stages if keep_blocks}
        self._finish(Manifest(attributes, self._members, layouts, sorted(self._nodes)))

    def _finish(self, manifest: Manifest) -> None:
        """Nodes that are no part of the result stay on record until they are gone, so that a rerun removes them."""
        if spare := sorted(set(manifest.nodes) - manifest.members.keys()):
            self._write_manifest(manifest)
            for path in spare:
                self.writer.delete(path)
        self._write_manifest(dataclasses.replace(manifest, nodes=sorted(manifest.members)))


def _layout_document(name: str, layout: Layout) -> Documents:
    return {f"{name}/{METADATA}": metadata.group_document(signed(layout))}
