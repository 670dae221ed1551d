"""The variables that a user asked for: ``NAME`` of the summary, and ``GROUP/NAME`` or all of ``GROUP`` of the store."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from mcengine.engine.store.backends.base import explained_faults
from mcengine.engine.store.backends.opening import open_storage
from mcengine.engine.store.reading import finished_manifest, load, load_group
from mcengine.errors import InputError, RunError, suggest

MOST_STORED_VALUES = 100_000_000
SUMMARY = ""

Result = xr.Dataset | xr.DataArray | str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Selection:
    summary: xr.Dataset
    groups: dict[str, xr.Dataset]
    """What was asked for, by the store's group that holds it."""
    is_named: bool
    """Whether the user named the variables, or else left it at the whole summary."""


def select(result: Result, names: Sequence[str] = ()) -> Selection:
    summary = _summary_of(result)
    if not names:
        return Selection(summary, {SUMMARY: summary}, is_named=False)
    names = list(dict.fromkeys(names))
    own = [name for name in names if name in summary.variables]
    groups = {SUMMARY: _only(summary, own)} if own else {}
    if others := [name for name in names if name not in own]:
        groups |= _stored(summary, others)
    return Selection(summary, groups, is_named=True)


def _summary_of(result: Result) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        result = _as_dataset(result)
    if isinstance(result, xr.Dataset):
        stacked = [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]
        return result.reset_index(stacked) if stacked else result
    if isinstance(result, str | os.PathLike):
        return load(result)
    raise InputError(f"result is of type {type(result).__name__}. Give what mc.run returned, or its store's path.")


def _as_dataset(array: xr.DataArray) -> xr.Dataset:
    name = str(array.name or "value")
    if name in array.dims and array.variable.equals(array[name].variable):
        return array.coords.to_dataset()
    while name in array.coords or name in array.dims:
        name += "_"
    return array.to_dataset(name=name)


def is_whole(summary: xr.Dataset) -> bool:
    """Whether it is a study's summary as the run gave it. A selection keeps the attributes, so they cannot tell."""
    if not is_study(summary):
        return False
    if "source" in summary.encoding:
        with contextlib.suppress(InputError, RunError):  # the store has gone since
            return load(summary.encoding["source"]).equals(summary)
    return summary.encoding.get("outline") == (dict(summary.sizes), len(summary))


def is_study(summary: xr.Dataset) -> bool:
    """Whether it has a study's attributes as a run gave them, and not as the text of a netCDF file."""
    return summary.attrs.get("generator") == "mcengine" and isinstance(summary.attrs.get("scenario"), dict)


def catalogue(summary: xr.Dataset) -> pd.DataFrame:
    """Every variable that can be asked for."""
    rows = {
        str(name): (", ".join(map(str, one.dims)), one.size, one.attrs.get("long_name", ""))
        for name, one in sorted(summary.data_vars.items())
    }
    for path, node in _stored_arrays(summary).items():
        rows[path] = (", ".join(_dims(node)), math.prod(node["shape"]), node["attributes"].get("long_name", ""))
    return pd.DataFrame(rows.values(), pd.Index(rows, name="variable"), ["dimensions", "values", "meaning"])


def _only(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """xarray would add a coordinate that is asked for, but make no variable of it."""
    return data[names].reset_coords([name for name in names if name in data.coords and name not in data.dims])


def _dims(node: dict[str, Any]) -> list[str]:
    return node.get("dimension_names") or []


def _stored_arrays(summary: xr.Dataset) -> dict[str, Any]:
    """The metadata of the variables in the store's groups, without their labels."""
    if not is_study(summary) or "source" not in summary.encoding:
        return {}
    storage = open_storage(summary.encoding["source"])
    with explained_faults(storage):
        members = finished_manifest(storage).members
    return {
        path: node
        for path, node in sorted(members.items())
        if node["node_type"] == "array" and "/" in path and path.partition("/")[2] not in _dims(node)
    }


def _stored(summary: xr.Dataset, names: list[str]) -> dict[str, xr.Dataset]:
    arrays = _stored_arrays(summary)
    paths = list(dict.fromkeys(path for name in names for path in _paths(name, arrays, summary)))
    if (count := sum(math.prod(arrays[path]["shape"]) for path in paths)) > MOST_STORED_VALUES:
        raise InputError(
            f"{', '.join(names)}: {count:,} stored values are more than the {MOST_STORED_VALUES:,} that one export "
            "takes. Ask for fewer variables, or read them in parts with "
            f"xarray.open_zarr(STORE, group={paths[0].partition('/')[0]!r})."
        )
    return dict(_read(summary, paths, unwanted=arrays.keys() - paths))


def _paths(name: str, arrays: dict[str, Any], summary: xr.Dataset) -> list[str]:
    if found := [path for path in arrays if name in (path, path.partition("/")[0])]:
        return found
    stages = set(summary.attrs["stages"] if is_study(summary) else ())
    if str(name).partition("/")[0] in stages - {path.partition("/")[0] for path in arrays}:
        fix = "Only a store keeps it. Run the study with a store, and without keep_draws = false."
    elif within := [path for path in arrays if path.partition("/")[2] == name]:
        fix = f"Did you mean {within[0]!r}?"
    else:
        fix = suggest(name, [*sorted(map(str, summary.data_vars)), *arrays])
        fix += " `mcengine show X.zarr --list` names them all."
    raise InputError(f"The result has no variable {name!r}. {fix}")


def _read(summary: xr.Dataset, paths: list[str], unwanted: set[str]) -> Iterator[tuple[str, xr.Dataset]]:
    storage = open_storage(summary.encoding["source"])
    with explained_faults(storage):
        manifest = finished_manifest(storage)
        if manifest.attributes["scenario"] != summary.attrs["scenario"]:
            raise InputError(f"{storage.name} now holds another run than this result. Give the store's path instead.")
        labels = {
            f"{path.partition('/')[0]}/{label}"
            for path in paths
            for label in manifest.members[path]["attributes"].get("coordinates", "").split()
        }
        members = {path: node for path, node in manifest.members.items() if path not in unwanted - labels}
        manifest = dataclasses.replace(manifest, members=members)
        for group in dict.fromkeys(path.partition("/")[0] for path in paths):
            names = [path.partition("/")[2] for path in paths if path.startswith(f"{group}/")]
            yield group, _only(load_group(storage, manifest, group), names)
