"""Zarr metadata and small arrays as bytes by key. zarr and xarray make them in memory; the store writes them."""

import itertools
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from mcengine.engine.store.shards import Shards

METADATA = "zarr.json"
_LONGEST_NUMBERED = 2_000_000  # xarray loads an index whole, so longer counts go without one
_DOTTED = {"name": "default", "separator": "."}

Documents = dict[str, bytes]


def as_json(value: Any) -> Any:
    """Plain JSON values, as they will be read back."""
    return json.loads(json.dumps(value, default=_json_default))


def _json_default(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def group_document(attributes: Mapping[str, Any], members: Mapping[str, Any] | None = None) -> bytes:
    """A group's metadata. With `members`, readers see those nodes and no others, and need no listing."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": as_json(attributes)}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return json.dumps(document, indent=1).encode()


def members_of(documents: Documents) -> dict[str, Any]:
    """The metadata of every node below the root, by path."""
    suffix = f"/{METADATA}"
    return {key.removesuffix(suffix): json.loads(documents[key]) for key in sorted(documents) if key.endswith(suffix)}


def chunk_keys(path: str, metadata: Mapping[str, Any]) -> Iterator[str]:
    """The key of every chunk that an array should have."""
    chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
    counts = [-(-size // max(length, 1)) for size, length in zip(metadata["shape"], chunk_shape, strict=True)]
    for position in itertools.product(*map(range, counts)):
        yield separator.join([f"{path}/c", *map(str, position)])


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Fixed-width text has no zarr v3 type, so labels become objects."""
    text = {name: array.astype(object) for name, array in dataset.variables.items() if array.dtype.kind == "U"}
    coords = {name: text.pop(name) for name in dataset.coords if name in text}
    return dataset.assign_coords(coords).assign(text).drop_encoding()


def loose_coordinates(dataset: xr.Dataset) -> dict[str, str]:
    """The group attribute in which xarray names the coordinates that no variable carries."""
    loose = [
        str(name)
        for name, coordinate in dataset.coords.items()
        if name not in dataset.dims and not any(set(coordinate.dims) <= set(one.dims) for one in dataset.values())
    ]
    return {"coordinates": " ".join(sorted(loose))} if loose else {}


def dataset_documents(dataset: xr.Dataset, group: str | None = None) -> Documents:
    dataset = storable(dataset)
    buffers: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset.to_zarr(
            MemoryStore(buffers),
            group=group,
            mode="w",
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            encoding={name: {"compressors": [Crc32cCodec()]} for name in dataset.variables},
        )
    return _below_root(buffers)


def stage_documents(shards: Shards) -> Documents:
    """A stage's coordinates and array metadata."""
    stage = shards.stage
    used = {dim for variable in stage.variables.values() for dim in variable.dims}
    coords = {
        dim: np.arange(labels) if isinstance(labels, int) else np.asarray(labels)
        for dim, labels in stage.dims.items()
        if dim in used and not (isinstance(labels, int) and labels > _LONGEST_NUMBERED)
    }
    buffers: dict[str, Any] = {}
    for name, array in shards.arrays.items():
        zarr.create_array(
            MemoryStore(buffers),
            name=array.path,
            shape=array.shape,
            chunks=array.chunk_shape,
            shards=shards.shape(array),
            dtype=array.dtype,
            fill_value=array.fill_value,
            compressors=[Crc32cCodec()],
            chunk_key_encoding=_DOTTED,  # type: ignore[arg-type]
            dimension_names=array.dims,
            attributes=as_json(stage.variables[name].attrs),
        )
    return _below_root(buffers) | dataset_documents(xr.Dataset(coords=coords), stage.name)


def _below_root(buffers: dict[str, Any]) -> Documents:
    """Each buffer is let go as it is copied."""
    return {key: buffers.pop(key).to_bytes() for key in list(buffers) if key != METADATA}


def is_document(data: bytes | None, node: dict[str, Any]) -> bool:
    try:
        return json.dumps(json.loads(data or b""), sort_keys=True) == json.dumps(node, sort_keys=True)
    except ValueError:
        return False
