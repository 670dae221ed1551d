"""Gathering finished blocks into shards."""

import threading
import time
from collections.abc import Callable, Mapping

import numpy as np

from mcengine.engine.store.backends.base import Source
from mcengine.engine.store.shards import Chunks, Shards


class Assembly:
    """Holds blocks until their shard is whole. Threads may share one."""

    def __init__(self, shards: Shards, done: np.ndarray | None = None, stored: Source | None = None) -> None:
        """`done` tells the blocks that are `stored` already. A task on a worker knows of none."""
        self._shards, self._done, self._stored = shards, done, stored
        self._waiting: dict[int, dict[int, Chunks]] = {}
        self._unsaved_since: dict[int, float] = {}
        self._turn = threading.Lock()

    def add(self, block: int, chunks: Chunks) -> dict[str, bytes]:
        """The files of the block's shard, if it was the last that they lacked."""
        shard = self._shards.holding(block)
        span = self._shards.blocks(shard)
        kept = 0 if self._done is None else int(self._done[span.start : span.stop].sum())
        with self._turn:
            blocks = self._waiting.setdefault(shard, {})
            blocks[block] = chunks
            self._unsaved_since.setdefault(shard, time.monotonic())
            if len(blocks) + kept < len(span):
                return {}
            del self._waiting[shard], self._unsaved_since[shard]
        return self._shards.pack(shard, blocks, self._stored if kept else None)

    def waiting(self) -> dict[int, Chunks]:
        return {block: chunks for blocks in self._waiting.values() for block, chunks in blocks.items()}

    def save(
        self, write: Callable[[Mapping[str, bytes]], None], older_than: float = 0.0, most: int | None = None
    ) -> bool:
        """Write partial shards, so that slow blocks are safe. No thread can finish one of them meanwhile.

        It writes the `most` oldest, and says whether more are due.
        """
        with self._turn:
            now = time.monotonic()
            due = [shard for shard, since in self._unsaved_since.items() if now - since >= older_than]
            files: dict[str, bytes] = {}
            for shard in due[:most]:
                files |= self._shards.pack(shard, self._waiting[shard], self._stored)
                del self._unsaved_since[shard]
            if files:
                write(files)
            return len(due[:most]) < len(due)
