"""Parquet: the rows of the CSV file, with their types."""

import json
from pathlib import Path

import pyarrow.parquet

from mcengine.exports.selection import Selection
from mcengine.exports.tidy import stacked, tidy_tables


def write(selection: Selection, path: Path) -> list[str]:
    schema, batches = stacked(tidy_tables(selection))
    # pandas gives what is under this key back as the frame's attrs.
    schema = schema.with_metadata({"PANDAS_ATTRS": json.dumps(selection.summary.attrs, default=str)})
    with path.open("wb") as stream, pyarrow.parquet.ParquetWriter(stream, schema) as writer:
        for batch in batches:
            writer.write_table(batch)
    return []
