"""Checking a store without changing it: every chunk against its checksum, and some blocks against a recomputation."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mcengine.engine.driver import describe_block
from mcengine.engine.plan import Stage, StageResult, Study
from mcengine.engine.provenance import machine_kind
from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.chunks import StoredStage, arrays_of, block_chunks, intact, listed_blocks
from mcengine.engine.store.layout import layout_of, outline
from mcengine.engine.store.manifest import MANIFEST, existing_manifest, read_root, root_agrees, signed_content
from mcengine.engine.store.metadata import METADATA, chunk_keys, storable
from mcengine.engine.store.reading import load_group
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
        self.to_the_bit = all(kind == json.loads(machine_kind()) for kind in self.manifest.attributes["computed_by"])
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
            if not _is_document(data, node):
                damaged.append(f"{key} is missing, damaged or changed")

    def check_chunks(self) -> None:
        stages = [outline(name, layout) for name, layout in self.manifest.layouts.items()]
        for stage in stages:
            self._check_blocks(stage)
        in_blocks = {array.path for stage in stages for array in arrays_of(stage).values()}
        arrays = {path: node for path, node in self.manifest.members.items() if node["node_type"] == "array"}
        keys = [key for path in arrays if path not in in_blocks for key in chunk_keys(path, arrays[path])]
        for key, data in zip(keys, self._storage.get_many(keys), strict=True):
            self._count(key, data, intact(data))

    def _count(self, key: str, data: bytes | None, sound: bool) -> None:
        self.findings.chunks += 1
        if not sound:
            self.findings.damaged.append(f"{key} is {'missing' if data is None else 'damaged'}")

    def _check_blocks(self, stage: Stage) -> None:
        """In an unfinished store, a chunk that is absent is only not there yet."""
        arrays, complete = list(arrays_of(stage).values()), self.manifest.complete
        sound = np.full(stage.block_count, complete)
        for array in () if complete else arrays:
            sound |= listed_blocks(self._storage, stage, array)
        indices = np.flatnonzero(sound)
        for index, chunks in zip(indices, block_chunks(self._storage, stage, indices), strict=True):
            block = stage.block(int(index))
            for array, data in zip(arrays, chunks, strict=True):
                sound[index] &= (holds := array.holds(data))
                if data is not None or complete:
                    self._count(array.block_key(block), data, holds)
        self._sound[stage.name] = sound

    def recompute(self, study: Study, sample: int) -> None:
        """A new random sample of each stage every time, then the summary. To be called after `check_chunks`."""
        results: dict[str, StageResult] = {}
        for stage in study.stages(results):
            if self.manifest.layouts.get(stage.name) != layout_of(stage):
                if self.manifest.complete:
                    self.findings.skipped.append(f"This code lays out {stage.name} otherwise, so cannot recompute it.")
                return
            sound = np.flatnonzero(self._sound[stage.name])
            for index in np.random.default_rng().choice(sound, min(sample, len(sound)), replace=False).tolist():
                self._recompute_block(stage, index)
            if len(sound) < stage.block_count:
                return
            results[stage.name] = StoredStage(self._storage, stage)
        if self.manifest.complete and not self.findings.damaged:
            summary = study.summary(results)
            for group, dataset in [(None, summary.root), *summary.groups.items()]:
                self._compare_summary(group, storable(dataset))
            self.findings.summary_recomputed = True

    def _recompute_block(self, stage: Stage, index: int) -> None:
        job, block = Job(stage), stage.block(index)
        fresh, stored = job.chunks(index), StoredStage(self._storage, stage)
        self.findings.recomputed += 1
        for name, array in job.arrays.items():
            key = array.block_key(block)
            if not self._agree(array.block_values(block, fresh[key]), stored.read_block(name, block)):
                self.findings.different.append(f"{key} differs when recomputed ({describe_block(stage, index)})")

    def _compare_summary(self, group: str | None, fresh: xr.Dataset) -> None:
        if group is not None and group not in self.manifest.members:
            return
        stored = load_group(self._storage, self.manifest, group)
        for name in fresh.data_vars:
            if name in stored and not self._agree(fresh[name].values, stored[name].values):
                path = f"{group}/{name}" if group else name
                self.findings.different.append(f"{path} differs from the summary of the stored blocks")

    def _agree(self, fresh: np.ndarray, stored: np.ndarray) -> bool:
        if fresh.shape != stored.shape or fresh.dtype.kind != "f" or self.to_the_bit:
            return xr.Variable([f"d{axis}" for axis in range(fresh.ndim)], fresh).equals(
                xr.Variable([f"d{axis}" for axis in range(stored.ndim)], stored)
            )
        scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
        return bool(np.allclose(fresh, stored, rtol=_ROUNDING, atol=_ROUNDING**2 * scale, equal_nan=True))


def _is_document(data: bytes | None, node: dict[str, Any]) -> bool:
    try:
        return json.dumps(json.loads(data or b""), sort_keys=True) == json.dumps(node, sort_keys=True)
    except ValueError:
        return False
