"""How far a study has got, read from its store alone. It is safe beside a live run."""

from dataclasses import dataclass

import numpy as np

from mcengine.engine.plan import Stage
from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.chunks import arrays_of, listed_blocks
from mcengine.engine.store.layout import outline
from mcengine.engine.store.manifest import existing_manifest, read_manifest


@dataclass(frozen=True)
class Status:
    study: str | None
    complete: bool
    holder: str | None
    """The live run, if there is one."""
    stages: dict[str, tuple[int, int]]
    """Blocks stored and blocks in all, of each stage begun."""


def status_of(storage: Storage) -> Status:
    holder = storage.holder()
    manifest = read_manifest(storage) if holder else existing_manifest(storage)
    if manifest is None:
        return Status(None, False, holder, {})
    stages = [outline(name, layout) for name, layout in manifest.layouts.items()]
    counts = {stage.name: (int(whole_blocks(storage, stage).sum()), stage.block_count) for stage in stages}
    return Status(manifest.attributes["scenario"].get("study"), manifest.complete, holder, counts)


def whole_blocks(storage: Storage, stage: Stage) -> np.ndarray:
    """For each block, whether all its chunks are listed."""
    whole = np.ones(stage.block_count, bool)
    for array in arrays_of(stage).values():
        whole &= listed_blocks(storage, stage, array)
    return whole
