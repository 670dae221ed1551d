"""Laying out a stage in a store, which may hold blocks of another count or of other code."""

import logging

from mcengine.engine.plan import PER_BLOCK, Stage
from mcengine.engine.store import metadata
from mcengine.engine.store.layout import Layout, holds_blocks_of, layout_of, resized_blocks
from mcengine.engine.store.manifest import signed
from mcengine.engine.store.metadata import METADATA, Documents
from mcengine.engine.store.record import Record
from mcengine.engine.store.shards import Shards

_log = logging.getLogger("mcengine")


def prepare_stage(record: Record, stage: Stage, identity: str, only_count_changed: bool) -> Layout:
    """It keeps those stored blocks that a fresh run would compute again to the bit."""
    stored = record.layouts.get(stage.name)
    layout = layout_of(stage, identity, stored)
    if layout == stored and record.has_result:
        return layout
    shards = Shards.of(stage, layout)
    record.nodes.add(stage.name)
    record.save()  # a changed count is on record before any layout has it
    if stored and holds_blocks_of(stage, stored):
        _resize(record, shards, stored)
    elif stored or record.storage.children(stage.name):
        _discard(record, stage.name, only_count_changed)
    record.layouts[stage.name] = layout
    if record.has_result:  # its arrays keep their shapes until the new result is published
        record.writer.put(_layout_document(stage.name, layout))
        record.writer.flush()
    else:
        write_stage(record, shards)
    record.save()
    return layout


def write_stage(record: Record, shards: Shards) -> None:
    name = shards.stage.name
    documents = metadata.stage_documents(shards) | _layout_document(name, record.layouts[name])
    record.write_nodes(documents, keep=[array.path for array in shards.arrays.values()])


def _resize(record: Record, shards: Shards, stored: Layout) -> None:
    """Remove what lies beyond a lowered count. Chunks with no stamp must also go if their block is resized."""
    stage, outdated = shards.stage, []
    lowered = any(stage.sizes[dim] < stored["sizes"][dim] for dim in stored["counts"])
    resized = resized_blocks(stage, stored)
    if resized.any():  # the last block's partial results will cover another count than the finished result's
        partial = {dim + PER_BLOCK for dim in stored["counts"]}
        record.hide(lambda path: any(one.path == path and partial & {*one.dims} for one in shards.arrays.values()))
    resized &= shards.stamp is None
    for array in shards.arrays.values() if lowered or resized.any() else ():
        listing = shards.listing(record.storage, array)
        outdated += [key for key, shard in listing if shard is None or resized[shard]]
    if lowered:
        _log.warning(f"The blocks of {stage.name} that a larger, unfinished run added are removed.")
    record.writer.delete_many(outdated)
    for last in range(shards.row_blocks - 1, stage.block_count, shards.row_blocks) if lowered else ():
        if shards.stamp and shards.row_blocks % shards.length:
            record.writer.put(shards.pack(shards.holding(last), {}, record.storage))
    record.writer.flush()


def _discard(record: Record, name: str, only_count_changed: bool) -> None:
    stored = record.layouts.pop(name, None)
    if stored and only_count_changed:
        _log.info(f"The blocks of {name} are computed anew, as they depend on the count.")
    elif stored:
        _log.warning(f"The blocks of {name} are computed anew: they depend on a count or on code that has changed.")
    record.hide(lambda path: path.partition("/")[0] == name)
    record.writer.delete(name)


def _layout_document(name: str, layout: Layout) -> Documents:
    return {f"{name}/{METADATA}": metadata.group_document(signed(layout))}
