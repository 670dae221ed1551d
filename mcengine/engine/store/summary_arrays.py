"""A summary as bytes by key. Large arrays are encoded here, as xarray and zarr take several times as long."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd

from mcengine.engine.plan import Summary
from mcengine.engine.store.chunks import with_checksum
from mcengine.engine.store.metadata import METADATA, Documents, chunk_keys, dataset_documents

_LARGE_BYTES = 2**17
_CHUNK_BYTES = 4 * 2**20
_SAMPLE_BYTES = 2**18
_WORTHWHILE_RATIO = 4
_ZSTD: dict[str, Any] = {"level": 1, "checksum": False}
_TIME = np.dtype("datetime64[ns]")
_TIME_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


def summary_paths(summary: Summary) -> Iterator[str]:
    yield from map(str, summary.root.variables)
    for group, dataset in summary.groups.items():
        yield from (group, *(f"{group}/{name}" for name in dataset.variables))


def is_large(array: xr.DataArray) -> bool:
    return array.nbytes > _LARGE_BYTES and (array.dtype.kind in "fiu" or array.dtype == _TIME)


def summary_documents(
    summary: Summary, chunk_shapes: Mapping[str, tuple[int, ...]] | None = None, written: Collection[str] = ()
) -> Iterator[Documents]:
    """Large variables come one at a time, so that memory never holds a second copy of the whole.

    Arrays of tiles have their `chunk_shapes` by path. Those whose chunks are `written` need only their metadata.
    """
    chunk_shapes = chunk_shapes or {}
    for group, dataset in [(None, summary.root.drop_attrs(deep=False)), *summary.groups.items()]:
        paths = {name: f"{group}/{name}" if group else str(name) for name in dataset.data_vars}
        large = [name for name, path in paths.items() if path in chunk_shapes or is_large(dataset[name])]
        yield dataset_documents(dataset.drop_vars(large), group)
        if large:
            corners = dataset_documents(_corners(dataset[large]), group)
            for name in large:
                path = paths[name]
                node = json.loads(corners[f"{path}/{METADATA}"])
                yield _array_documents(path, node, dataset[name].values, chunk_shapes.get(path), path in written)


def _corners(dataset: xr.Dataset) -> xr.Dataset:
    """One value of each variable, from which xarray makes the metadata that it will want to read."""
    corners = dataset.isel(dict.fromkeys(dataset.dims, slice(1))).drop_indexes(list(dataset.indexes))
    times = {name: array.variable for name, array in corners.data_vars.items() if array.dtype == _TIME}
    return corners.assign(
        {name: (one.dims, one.values.view(np.int64), one.attrs | _TIME_ATTRIBUTES) for name, one in times.items()}
    )


def _array_documents(
    path: str, node: dict[str, Any], values: np.ndarray, tile: tuple[int, ...] | None, is_written: bool
) -> Documents:
    values = _as_stored(values)
    shape, is_compressed = (tile, False) if tile else (_chunk_shape(values), _repeats_itself(values))
    node["shape"], node["chunk_grid"]["configuration"]["chunk_shape"] = values.shape, shape
    node["chunk_key_encoding"]["configuration"]["separator"] = "."
    if is_compressed:
        node["codecs"].insert(-1, {"name": "zstd", "configuration": _ZSTD})
    documents = {f"{path}/{METADATA}": json.dumps(node, indent=2).encode()}
    if is_written:
        return documents
    counts, data = [-(-size // length) for size, length in zip(values.shape, shape, strict=True)], b""
    for key, position in zip(chunk_keys(path, node), np.ndindex(*counts), strict=True):
        if not data or any(values.strides):  # a broadcast constant's chunks are all the same
            chunk = values[tuple(slice(at * n, (at + 1) * n) for at, n in zip(position, shape, strict=True))]
            data = encoded_chunk(chunk, shape, is_compressed)
        documents[key] = data
    return documents


def _as_stored(values: np.ndarray) -> np.ndarray:
    values = values.view(np.int64) if values.dtype == _TIME else values
    return values.astype(values.dtype.newbyteorder("<"), copy=False)


def encoded_chunk(values: np.ndarray, shape: tuple[int, ...], is_compressed: bool = False) -> bytes:
    """At an array's edge, `values` are short of a chunk's `shape`."""
    values = _as_stored(values)
    if values.shape != shape:
        values = np.pad(values, [(0, whole - part) for whole, part in zip(shape, values.shape, strict=True)])
    return with_checksum(_compressed(values) if is_compressed else values.tobytes())


def _chunk_shape(values: np.ndarray) -> tuple[int, ...]:
    """Leading axes are cut first, into nearly equal parts."""
    shape = list(values.shape)
    for axis, size in enumerate(values.shape):
        most = max(_CHUNK_BYTES // (values.itemsize * math.prod(shape[axis + 1 :])), 1)
        shape[axis] = math.ceil(size / math.ceil(size / most))
    return tuple(shape)


def _repeats_itself(values: np.ndarray) -> bool:
    """Debts, rates and days do, and are quicker to compress than to write. Prices and fits do not."""
    if values.nbytes < _CHUNK_BYTES:
        return False
    first, count = values.size // 2, _SAMPLE_BYTES // values.itemsize
    sample = (values.reshape(-1) if values.flags.c_contiguous else values.flat)[first : first + count]
    return _WORTHWHILE_RATIO * len(_compressed(sample)) < sample.nbytes


def _compressed(values: np.ndarray) -> bytes:
    return bytes(Zstd(**_ZSTD).encode(np.ascontiguousarray(values)))
