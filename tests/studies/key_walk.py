"""A walk over every key of a study's schema: changing a key changes the result, or is refused, or is warned of."""

import copy
import typing
import warnings

import numpy as np
import xarray as xr
from pydantic import BaseModel

import mcengine as mc

REMOVED = object()
"""As a changed value: the key is left out of the scenario."""


def schema_keys(schema):
    """The dotted keys of a pydantic schema. A `*` stands for a name of the user's own, as in `stresses.*.pd_scale`."""
    return [key for name, field in schema.model_fields.items() for key in _keys(name, field.annotation) or [name]]


def _keys(name, annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [f"{name}.{key}" for key in schema_keys(annotation)]
    name += ".*" if typing.get_origin(annotation) is dict else ""
    return [key for argument in typing.get_args(annotation) for key in _keys(name, argument)]


def _covers(given, key):
    """`stresses.crash.pd_scale` covers `stresses.*.pd_scale`, and `models.gbm.drift` covers `models`."""
    given, key = given.split("."), key.split(".")
    return len(given) >= len(key) and all(part in ("*", name) for part, name in zip(key, given, strict=False))


def with_value(scenario, key, value):
    """A copy of the scenario with one dotted key set. Missing tables are made."""
    changed = table = copy.copy(scenario)
    *sections, last = key.split(".")
    for section in sections:
        table[section] = dict(table.get(section) or {})
        table = table[section]
    if value is REMOVED:
        del table[last]
    else:
        table[last] = value
    return changed


def run_quietly(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        return mc.run(scenario, threads=1)


def _variables(result):
    groups = result.to_dict() if isinstance(result, xr.DataTree) else {"/": result}
    return {(path, name): data.values for path, group in groups.items() for name, data in group.data_vars.items()}


def _same(first, second):
    """Rounding is no change."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    return xr.DataArray(first).equals(xr.DataArray(second))


def _outcome(before, scenario, run):
    try:
        after = run(scenario)
    except mc.InputError as error:
        assert not str(error).startswith("Unknown key"), error
        return "refused"
    old, new = _variables(before), _variables(after)
    if old.keys() != new.keys() or not all(_same(old[name], new[name]) for name in old):
        return "changed"
    return "warned" if set(after.attrs["warnings"]) - set(before.attrs["warnings"]) else "ignored"


def walk_keys(schema, base, changes, *, inert=("block_scale", "keep_draws"), run=run_quietly):
    """Run `base`, then `base` with each of `changes`, a value by dotted key. Return each key's outcome.

    It fails if a key of `schema` has no change, or if a change is ignored. `study` needs none. Nor do the keys of
    `inert`, whose purpose is to leave the result alone; one that has a change must do so. With `schema=None`, only the
    given keys are walked. `run` returns a Dataset, or a DataTree where a key acts on another group of the store.
    An outcome is "changed", "refused", "warned" or, for an inert key, "ignored".
    """
    known = [*changes, *inert, "study"]
    missing = [key for key in (schema_keys(schema) if schema else []) if not any(_covers(one, key) for one in known)]
    assert not missing, f"The walk has no changed value for {missing}"
    before = run(base)
    outcomes = {key: _outcome(before, with_value(base, key, value), run) for key, value in changes.items()}
    ignored = [key for key, outcome in outcomes.items() if outcome == "ignored" and key not in inert]
    assert not ignored, f"Changed with no effect, refusal or warning: {ignored}"
    active = [key for key in inert if outcomes.get(key, "ignored") != "ignored"]
    assert not active, f"These should leave the result alone: {active}"
    return outcomes
