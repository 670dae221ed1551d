"""How far a study has got, read from its store alone. It is safe beside a live run."""

from dataclasses import dataclass

import numpy as np

from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.layout import outline
from mcengine.engine.store.manifest import existing_manifest, read_manifest
from mcengine.engine.store.shards import Shards


@dataclass(frozen=True)
class Status:
    study: str | None
    complete: bool
    holder: str | None
    """The live run, if there is one."""
    stages: dict[str, tuple[int, int]]
    """Blocks stored and blocks in all, of each stage begun."""
    has_earlier_result: bool = False


def status_of(storage: Storage) -> Status:
    holder = storage.holder()
    manifest = read_manifest(storage) if holder else existing_manifest(storage)
    if manifest is None:
        return Status(None, False, holder, {})
    # Stages that a pending run has not reached still hold the blocks of an earlier count.
    begun = manifest.pending["stages"] if manifest.pending else manifest.layouts
    stages = {name: Shards.of(outline(name, one), one) for name, one in manifest.layouts.items() if name in begun}
    counts = {
        name: (int(stored_blocks(storage, shards, manifest.settled).sum()), shards.stage.block_count)
        for name, shards in stages.items()
    }
    study = manifest.attributes["scenario"].get("study")
    return Status(study, manifest.settled, holder, counts, manifest.complete and not manifest.settled)


def stored_blocks(storage: Storage, shards: Shards, settled: bool) -> np.ndarray:
    """For each block, whether it seems done. Where shards may be partial, the smallest variable's are read."""
    listed = np.logical_and.reduce([shards.listed(storage, array) for array in shards.arrays.values()])
    table = np.repeat(listed[:, None], shards.length, axis=1)
    if shards.stamp and not settled:
        smallest = min(shards.arrays, key=lambda name: shards.arrays[name].chunk_bytes)
        table[listed] = shards.done(storage, np.flatnonzero(listed).tolist(), [smallest])
    return shards.by_block(table)
