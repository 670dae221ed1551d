"""A claimed store through one run: begin, lay out each stage, publish the summary."""

import json
import logging
from collections import Counter
from typing import Any

from mcengine.engine.plan import Stage, Study, Summary
from mcengine.engine.provenance import has_other_code
from mcengine.engine.store import metadata
from mcengine.engine.store.backends.base import Storage, Writer
from mcengine.engine.store.changes import CAPITAL, KEEP_DRAWS, differences, identity, same_counts
from mcengine.engine.store.layout import Layout, layout_of
from mcengine.engine.store.manifest import (
    MANIFEST_GROUP,
    Manifest,
    existing_manifest,
    read_manifest,
    read_root,
    root_agrees,
)
from mcengine.engine.store.metadata import METADATA
from mcengine.engine.store.preparing import prepare_stage, write_stage
from mcengine.engine.store.record import Provenance, Record
from mcengine.engine.store.shards import Shards
from mcengine.engine.store.summary_arrays import summary_documents, summary_paths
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


def restate_capital(storage: Storage, writer: Writer, study: Study) -> dict[str, Any]:
    """Put the study's capital on record in a store that kept its summary alone, and return the stored scenario."""
    found = existing_manifest(storage)
    scenario: dict[str, Any] = found.attributes["scenario"]
    root = read_root(storage)  # it lags behind the manifest if a run died between writing the two
    if scenario.get(CAPITAL) != study.scenario.get(CAPITAL) or not (root and root_agrees(root, found)):
        scenario = {key: value for key, value in scenario.items() if key != CAPITAL}
        scenario |= {key: value for key, value in study.scenario.items() if key == CAPITAL}
        record = Record(storage, writer, Provenance(study), found)
        record.members |= found.members
        record.finish(found.attributes | {"scenario": scenario}, {})
    return scenario


def _check_names(names: list[Any]) -> None:
    """Each becomes a folder beside the others."""
    for name, count in Counter(names).items():
        if not isinstance(name, str) or name in ("", METADATA) or name.startswith((".", "__")) or "/" in name:
            raise RunError(f"The result cannot be stored: zarr does not allow the name {name!r}. Rename it.")
        if count > 1:
            raise RunError(f"The result cannot be stored: two of its parts are named {name!r}. Rename one.")


class Store:
    def __init__(self, storage: Storage, writer: Writer, study: Study, overwrite: bool) -> None:
        self.storage, self.writer = storage, writer
        self.provenance = Provenance(study)
        self._identity = identity(study)
        self._prepared: list[Shards] = []
        self._only_count_changed = False
        self.chunk_shapes: dict[str, tuple[int, ...]] = {}
        """Of the summary's arrays that are made in tiles, by path."""
        self.written: set[str] = set()
        """The summary's arrays whose chunks this run has stored already."""
        found = check_resumable(storage, study, overwrite)
        self.record = Record(storage, writer, self.provenance, None if overwrite else found)
        if found and overwrite:
            self.record.empty(found)
        if found is None or overwrite:
            self.record.save()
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

    def record_kind(self, kind: str) -> None:
        """Note a kind of machine that has computed a block."""
        if kind not in self.provenance.kinds:
            self.provenance.kinds.add(kind)
            self.record.save()

    def skip(self, stage: Stage) -> Layout:
        """In place of `prepare`, for a store that no one will open."""
        self.provenance.stages.append(stage.name)
        return layout_of(stage)

    def prepare(self, stage: Stage) -> Layout:
        self.provenance.stages.append(stage.name)
        _check_names([*self.provenance.stages, MANIFEST_GROUP])
        layout = prepare_stage(self.record, stage, self._identity, self._only_count_changed)
        self._prepared.append(Shards.of(stage, layout))
        return layout

    def publish(self, summary: Summary, keep_blocks: bool) -> None:
        record, stages = self.record, self.provenance.stages
        _check_names([*stages, *summary.groups, *summary.root.variables, MANIFEST_GROUP])
        for group in summary.groups.values():
            _check_names(list(group.variables))
        if unused := [name for name in record.layouts if name not in stages]:
            _log.warning(f"The blocks of {', '.join(unused)} are no part of this result, and are removed.")
        if not keep_blocks:
            record.members.clear()
        for shards in self._prepared if keep_blocks else ():
            if shards.stage.name not in record.members:
                write_stage(record, shards)
        record.nodes.update(summary_paths(summary))  # all at once, or the manifest is written for each
        for documents in summary_documents(summary, self.chunk_shapes, self.written):
            record.write_nodes(documents, keep=self.written)
        attributes = self.provenance.attributes(summary) | metadata.loose_coordinates(summary.root)
        record.finish(attributes, {name: record.layouts[name] for name in stages if keep_blocks})
