"""How a stage's blocks lie in a store, as JSON. It is enough to find and check them without the study."""

import hashlib
import json
from typing import Any

import numpy as np

from mcengine.engine.plan import Stage, Variable
from mcengine.engine.store.metadata import as_json
from mcengine.engine.store.shards import shard_length

Layout = dict[str, Any]


def layout_of(stage: Stage, identity: str = "", stored: Layout | None = None) -> Layout:
    """`identity` stands for the scenario. Blocks that are `stored` and still of use keep their kind of file."""
    counts = [dim for dim in stage.split if isinstance(stage.dims[dim], int)]
    digest = _digest(stage, stage.key)
    files = {"shard": shard_length(stage), "stamp": _hashed([identity, digest])}
    if stored and holds_blocks_of(stage, stored):
        files = {key: stored[key] for key in files if key in stored}
    return as_json(
        {
            "digest": digest,
            "sizes": {dim: stage.sizes[dim] for dim in stage.dims},
            "split": stage.split,
            "counts": counts,
            "variables": {name: (variable.dims, variable.dtype) for name, variable in stage.variables.items()},
            **files,
        }
    )


def _digest(stage: Stage, key: str) -> str:
    """It covers everything that gives a chunk its meaning, but for the scenario and the counts that may change."""
    fixed = {dim: labels for dim, labels in stage.dims.items() if not (dim in stage.split and isinstance(labels, int))}
    labels = {dim: np.asarray(labels).tolist() for dim, labels in fixed.items()}
    variables = {name: (variable.dims, variable.dtype) for name, variable in stage.variables.items()}
    return _hashed([key, stage.split, labels, variables])


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(as_json(value)).encode()).hexdigest()[:32]


def holds_blocks_of(stage: Stage, stored: Layout) -> bool:
    """Whether the stored blocks are the stage's own, those at the end of a changed count aside."""
    return any(stored["digest"] == _digest(stage, key) for key in (stage.key, *stage.former_keys))


def resized_blocks(stage: Stage, stored: Layout) -> np.ndarray:
    """For each block, whether a changed count has lengthened or shortened it."""
    resized = np.zeros(list(stage.grid.values()), bool)
    for axis, (dim, length) in enumerate(stage.split.items()):
        size = min(stored["sizes"][dim], stage.sizes[dim])
        if stored["sizes"][dim] != stage.sizes[dim] and size % length:
            resized.swapaxes(0, axis)[size // length] = True
    return resized.ravel()


def outline(name: str, layout: Layout) -> Stage:
    """A stage that has a layout's blocks and chunks, with positions for labels and nothing to compute."""
    return Stage(
        name,
        dims={dim: size if dim in layout["counts"] else range(size) for dim, size in layout["sizes"].items()},
        split=layout["split"],
        variables={key: Variable(tuple(dims), dtype) for key, (dims, dtype) in layout["variables"].items()},
        compute=dict,
    )
