"""Checking a store without changing it: every chunk against its checksum, and some blocks against a recomputation."""

import json
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from mcengine.engine.driver import describe_block
from mcengine.engine.plan import StageResult, Study
from mcengine.engine.provenance import code_digest, machine_kind
from mcengine.engine.reductions import FinishedStage, Reducer
from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.chunks import intact
from mcengine.engine.store.layout import holds_blocks_of, layout_of, outline
from mcengine.engine.store.manifest import MANIFEST, existing_manifest, read_root, root_agrees, signed_content
from mcengine.engine.store.metadata import METADATA, chunk_keys, is_document, storable
from mcengine.engine.store.reading import load_group
from mcengine.engine.store.shards import Shards
from mcengine.engine.store.stages import StoredStage
from mcengine.engine.tasks import Job

_ROUNDING = 1e-6


@dataclass
class Findings:
    chunks: int = 0
    recomputed: int = 0
    summary_recomputed: bool = False
    damaged: list[str] = field(default_factory=list)
    """What a rerun mends."""
    different: list[str] = field(default_factory=list)
    """What passes its checksum, and yet is not what the study computes."""
    skipped: list[str] = field(default_factory=list)


class Verification:
    def __init__(self, storage: Storage) -> None:
        self.manifest = existing_manifest(storage)
        self.findings = Findings()
        kinds = (self.manifest.pending or self.manifest.attributes)["computed_by"]
        self.to_the_bit = all(kind == json.loads(machine_kind()) for kind in kinds)
        """Whether this machine and code are like those that computed the store."""
        self._storage = storage
        self._sound: dict[str, np.ndarray] = {}

    def check_metadata(self) -> None:
        storage, manifest, damaged = self._storage, self.manifest, self.findings.damaged
        root = read_root(storage)
        if root is None or (manifest.complete and not (manifest.members and root_agrees(root, manifest))):
            damaged.append(f"{METADATA} is missing, damaged or changed")
        if signed_content(storage.get(MANIFEST)) is None:
            damaged.append(f"{MANIFEST} is missing or damaged")
        keys = [f"{path}/{METADATA}" for path in manifest.members]
        for key, node, data in zip(keys, manifest.members.values(), storage.get_many(keys), strict=True):
            is_next_layout = manifest.pending and key.rpartition("/")[0] in manifest.layouts
            if not (is_next_layout or is_document(data, node)):
                damaged.append(f"{key} is missing, damaged or changed")

    def check_chunks(self) -> None:
        stages = [Shards.of(outline(name, layout), layout) for name, layout in self.manifest.layouts.items()]
        for shards in stages:
            self._check_blocks(shards)
        in_blocks = {array.path for shards in stages for array in shards.arrays.values()}
        arrays = {path: node for path, node in self.manifest.members.items() if node["node_type"] == "array"}
        keys = [key for path in arrays if path not in in_blocks for key in chunk_keys(path, arrays[path])]
        for key, data in zip(keys, self._storage.get_many(keys), strict=True):
            self._count(key, data, intact(data))

    def _count(self, key: str, data: bytes | None, sound: bool) -> None:
        self.findings.chunks += 1
        if not sound:
            self.findings.damaged.append(f"{key} is {'missing' if data is None else 'damaged'}")

    def _check_blocks(self, shards: Shards) -> None:
        """In an unfinished store, a chunk that is absent is only not there yet."""
        settled, sound = self.manifest.settled, np.ones((shards.count, shards.length), bool)
        for array in shards.arrays.values():
            wanted = shards.listed(self._storage, array) | settled
            sound[~wanted] = False
            numbers = np.flatnonzero(wanted).tolist()
            keys = [shards.key(array, shard) for shard in numbers]
            for shard, key, data in zip(numbers, keys, self._storage.get_many(keys), strict=True):
                (done, is_damaged), blocks = shards.unpack(array, shard, data), shards.blocks(shard)
                sound[shard, : len(blocks)] &= [block in done for block in blocks]
                self._count(key, data, not is_damaged and (len(done) == len(blocks) or not settled))
        self._sound[shards.stage.name] = shards.by_block(sound)

    def recompute(self, study: Study, sample: int) -> None:
        """A new random sample of each stage every time, then the summary. To be called after `check_chunks`."""
        manifest = self.manifest
        if manifest.is_summary_alone:
            self.findings.skipped.append("The store kept its summary alone, so it has no block to recompute.")
            return
        results: dict[str, StageResult] = {}
        for stage in study.stages(results):
            layout = manifest.layouts.get(stage.name)
            if not (layout and holds_blocks_of(stage, layout) and layout["sizes"] == layout_of(stage)["sizes"]):
                if manifest.settled:
                    self.findings.skipped.append(f"This code lays out {stage.name} otherwise, so cannot recompute it.")
                return
            reader, sound = StoredStage(self._storage, stage.name, layout), np.flatnonzero(self._sound[stage.name])
            for index in np.random.default_rng().choice(sound, min(sample, len(sound)), replace=False).tolist():
                self._recompute_block(Shards.of(stage, layout), reader, index)
            if len(sound) < stage.block_count:
                return
            results[stage.name] = FinishedStage(stage, reader, Reducer())
        if manifest.settled and not self.findings.damaged:
            summary = study.summary(results)
            for group, dataset in [(None, summary.root), *summary.groups.items()]:
                self._compare_summary(group, storable(dataset))
            self.findings.summary_recomputed = True

    def _recompute_block(self, shards: Shards, stored: StoredStage, index: int) -> None:
        fresh, block = Job(shards).chunks(index), shards.stage.block(index)
        self.findings.recomputed += 1
        for name, array in shards.arrays.items():
            if not self._agree(array.block_values(block, fresh[name]), stored.read_block(name, block)):
                key, place = shards.key(array, shards.holding(index)), describe_block(shards.stage, index)
                self.findings.different.append(f"{key} differs when recomputed ({place})")

    def _compare_summary(self, group: str | None, fresh: xr.Dataset) -> None:
        if group is not None and group not in self.manifest.members:
            return
        stored = load_group(self._storage, self.manifest, group)
        paths = [
            f"{group}/{name}" if group else str(name)
            for name in fresh.data_vars
            if name in stored and not self._agree(fresh[name].values, stored[name].values)
        ]
        if any(kind.get("code") == code_digest() for kind in self.manifest.attributes["computed_by"]):
            self.findings.different += [f"{path} differs from the summary of the stored blocks" for path in paths]
        elif paths:  # a later version may have corrected a formula
            self.findings.skipped.append(
                f"Other mcengine code made the store, and this code gives other values of {', '.join(paths)} from the "
                "same blocks. Run the scenario again to update the summary."
            )

    def _agree(self, fresh: np.ndarray, stored: np.ndarray) -> bool:
        if fresh.shape != stored.shape or fresh.dtype.kind != "f" or self.to_the_bit:
            return xr.Variable([f"d{axis}" for axis in range(fresh.ndim)], fresh).equals(
                xr.Variable([f"d{axis}" for axis in range(stored.ndim)], stored)
            )
        scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
        return bool(np.allclose(fresh, stored, rtol=_ROUNDING, atol=_ROUNDING**2 * scale, equal_nan=True))
