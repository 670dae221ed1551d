"""The result that plots are drawn from."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcengine.engine.store.reading import load
from mcengine.errors import InputError, suggest


@dataclass(frozen=True)
class Source:
    summary: xr.Dataset
    store: str | os.PathLike[str] | None
    selection: Mapping[str, Any]

    @classmethod
    def of(cls, result: xr.Dataset | str | os.PathLike[str], selection: Mapping[str, Any]) -> "Source":
        summary, store = (
            (result, result.encoding.get("source")) if isinstance(result, xr.Dataset) else (load(result), result)
        )
        if summary.attrs.get("generator") != "mcengine" or not summary.attrs.get("complete"):
            raise InputError("That Dataset is not a finished result. Give what mc.run returned, or its store's path.")
        for dim in selection:
            if dim not in summary.indexes:
                raise InputError(f"The result has no dimension {dim!r}. {suggest(dim, map(str, summary.indexes))}")
        if "exposure" in summary:  # a selection of firms leaves the losses those of the whole book
            summary = summary.assign(total_exposure=summary["exposure"].sum() * _has_every_firm(summary))
        return cls(_selected(summary, selection), store, selection)

    def group(self, name: str) -> xr.Dataset | None:
        """A further group, which only a store has."""
        return None if self.store is None else _selected(load(self.store, name), self.selection)


def _has_every_firm(summary: xr.Dataset) -> bool:
    """If the user has dropped some, the whole exposure is not known, and plots show no shares of it."""
    sizes, _ = summary.encoding.get("outline", (summary.sizes, 0))
    return bool(sizes.get("firm") == summary.sizes.get("firm"))


def _selected(data: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    for dim in selection.keys() & data.indexes.keys():
        wanted = selection[dim]
        try:
            data = data.sel({dim: wanted if isinstance(wanted, slice) else np.atleast_1d(wanted).tolist()})
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{dim} = {wanted!r} is not in the result. {suggest(wanted, map(str, data.indexes[dim]))}"
            ) from None
        if not data.sizes[dim]:
            raise InputError(f"{dim} = {wanted!r} selects nothing. Widen it.")
    return data
