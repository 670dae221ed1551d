"""DataFrames and Parquet files, whose columns have names and types already."""

import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa

from mcengine.errors import InputError
from mcengine.tables.cells.grid import Column, cell_text, column_of_objects
from mcengine.tables.formats.files import check_shape
from mcengine.tables.layout import Body


def read_parquet(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(data))
        check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        return file.read(use_threads=False).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error} Save or fetch it again.") from None


def body_of_frame(frame: pd.DataFrame | pd.Series, name: str) -> Body:
    """An index counts as columns, unless it only numbers the rows."""
    frame = frame.to_frame("value" if frame.name is None else frame.name) if isinstance(frame, pd.Series) else frame
    check_shape(len(frame), len(frame.columns), name)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    labels = [one for one in levels if one.name not in frame.columns and (one.name or one.dtype.kind not in "iu")]
    named = [*((one.name, one) for one in labels), *frame.items()]
    headers = [" ".join(map(cell_text, name if isinstance(name, tuple) else [name])) for name, _ in named]
    return Body(headers, [_column(values) for _, values in named], np.arange(len(frame)) + 1)


def _column(values: pd.Series | pd.Index) -> Column:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values)
        if str(values.tz) == "UTC" and values.equals(values.floor("30min")):
            return Column(pa.array(values).cast(pa.string()))  # the times may show that they are local midnights
        values = values.tz_localize(None)
    if values.dtype.kind in "iuf":
        stored = values.to_numpy(float, na_value=np.nan)
        return Column(
            pa.array(values.to_numpy() if values.dtype in (np.int64, np.uint64) else stored, from_pandas=True), stored
        )
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return Column(pa.array(values.to_numpy().astype("datetime64[D]"), from_pandas=True))
    if pd.api.types.infer_dtype(values) == "string":
        cells = pa.array(values, from_pandas=True).cast(pa.string())
        return Column(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells)
    return column_of_objects(values.tolist())


def body_checksum(body: Body) -> str:
    digest = hashlib.sha256(repr(body.headers).encode())
    for column in body.columns:
        if column.stored is not None and column.is_typed:
            digest.update(column.stored.tobytes())
        else:
            codes, texts = column.distinct()
            digest.update(codes.tobytes() + repr(texts).encode())
    return digest.hexdigest()
