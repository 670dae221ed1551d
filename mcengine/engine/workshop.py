"""For a study whose inputs and summary are too large for the client to work through.

The client writes the inputs to the store once. Workers read them there, and write the summary's large arrays.
"""

import contextlib
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from mcengine.engine.calls import Call
from mcengine.engine.plan import Summary
from mcengine.engine.reductions import Reducer
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.stages import Distant
from mcengine.engine.store.summary_arrays import is_large, summary_documents, summary_paths
from mcengine.engine.store.tiles import Canvas, StoredColumn
from mcengine.engine.store.writing import Store


class Workshop:
    """One that belongs to no run works in memory, on one thread."""

    def __init__(self, store: Store | None = None, reducer: Reducer | None = None) -> None:
        self._store, self._reducer = store, reducer or Reducer(ThreadExecutor(1))
        # A finished result must stay readable until the next is whole.
        is_open = store is not None and self._reducer.has_cluster and not store.record.has_result
        self._staging = store.writer.staging if store and is_open else None

    @property
    def is_distant(self) -> bool:
        """Whether calls are meant for a cluster. They still run on threads here if it cannot use the store."""
        return self._staging is not None

    def evaluate(self, name: str, call: Call) -> Any:
        return self._reducer.evaluate(name, call, self.is_distant)

    def share(self, group: str, columns: xr.Dataset, is_in_summary: bool) -> dict[str, StoredColumn]:
        """Store some `is_large` columns for the workers. Those that the summary lacks go when the run ends."""
        assert self._store and self._staging and all(map(is_large, columns.values()))
        record, part = self._store.record, Summary(xr.Dataset(), {group: columns})
        record.nodes.update(paths := list(summary_paths(part)))
        for documents in summary_documents(part):
            record.write_nodes(documents)
        source = Distant(self._staging)
        stored = {
            str(name): StoredColumn(source, f"{group}/{name}", record.members[f"{group}/{name}"], column.dtype)
            for name, column in columns.items()
        }
        for path in paths:  # the summary names its own, in an order that zarr depends on
            del record.members[path]
        self._store.written.update(paths if is_in_summary else ())
        return stored

    def canvas(self, arrays: Mapping[str, tuple[tuple[int, ...], Any]], length: int) -> Canvas:
        """For arrays of the summary, given by path as a shape and a dtype."""
        canvas = Canvas(arrays, length, self._staging)
        if self._store:
            self._store.chunk_shapes |= canvas.chunk_shapes
        if self._store and self._staging:
            record = self._store.record
            for path in sorted(record.nodes & arrays.keys()):  # workers cannot replace an object
                self._store.writer.delete(path)
            record.nodes.update(arrays)
            record.save()
        return canvas

    def values(self, canvas: Canvas, path: str) -> np.ndarray:
        """One array, once all its tiles are made."""
        if path in canvas.in_memory:
            return canvas.in_memory[path]
        assert self._store
        self._store.written.add(path)
        return canvas.load(self._store.storage, path)


@runtime_checkable
class Delegating(Protocol):
    """A study that uses a workshop. Even its first stage may be planned there."""

    def delegating(self, workshop: Workshop) -> contextlib.AbstractContextManager[None]: ...
