"""How a stage's blocks lie in a store, as JSON. It is enough to find and check them without the study."""

import hashlib
import json
from typing import Any

import numpy as np

from mcengine.engine.plan import Stage, Variable
from mcengine.engine.store.metadata import as_json

Layout = dict[str, Any]


def layout_of(stage: Stage) -> Layout:
    """The digest covers everything that gives a chunk its meaning, but for the counts that may be raised."""
    counts = [dim for dim in stage.split if isinstance(stage.dims[dim], int)]
    labels = {dim: np.asarray(labels).tolist() for dim, labels in stage.dims.items() if dim not in counts}
    variables = {name: (variable.dims, variable.dtype) for name, variable in stage.variables.items()}
    meaning = json.dumps(as_json([stage.key, stage.split, labels, variables]))
    return as_json(
        {
            "digest": hashlib.sha256(meaning.encode()).hexdigest()[:32],
            "sizes": {dim: stage.sizes[dim] for dim in stage.dims},
            "split": stage.split,
            "counts": counts,
            "variables": variables,
        }
    )


def extends(layout: Layout, stored: Layout) -> bool:
    """Whether the stored blocks belong to `layout` too, the short ones at the end of a raised count aside."""
    if stored["digest"] != layout["digest"]:
        return False
    return all(stored["sizes"][dim] <= layout["sizes"][dim] for dim in layout["counts"])


def short_blocks(stage: Stage, stored: Layout) -> np.ndarray:
    """For each block, whether a raised count has lengthened it."""
    short = np.zeros(list(stage.grid.values()), bool)
    for axis, (dim, length) in enumerate(stage.split.items()):
        size = stored["sizes"][dim]
        if size < stage.sizes[dim] and size % length:
            short.swapaxes(0, axis)[size // length] = True
    return short.ravel()


def outline(name: str, layout: Layout) -> Stage:
    """A stage that has a layout's blocks and chunks, with positions for labels and nothing to compute."""
    return Stage(
        name,
        dims={dim: size if dim in layout["counts"] else range(size) for dim, size in layout["sizes"].items()},
        split=layout["split"],
        variables={key: Variable(tuple(dims), dtype) for key, (dims, dtype) in layout["variables"].items()},
        compute=dict,
    )
