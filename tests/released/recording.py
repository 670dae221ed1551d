"""How the released program uses the package, with a record of what it used and what it got."""

import contextlib
import io
import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mcengine as mc

INVENTORY = json.loads(Path(__file__).with_name("inventory.json").read_text(encoding="utf-8"))
RECORD = {"arguments": {}, "attributes": {}, "flags": {}, "keys": [], "results": {}}


def call(name, function, /, **values):
    """Call with each argument by position where the release allowed that, and again by keyword."""
    kinds = {parameter: kind for parameter, kind, *_ in INVENTORY["calls"][name]}

    def placed(*by_position):
        first = [one for one, kind in kinds.items() if kind in by_position]
        return function(*(values[one] for one in first), **{one: values[one] for one in values if one not in first})

    result = placed("positional_only", "positional_or_keyword")
    assert is_same(result, placed("positional_only")), f"{name} gives another result by keyword than by position"
    used = RECORD["arguments"].setdefault(name, [])
    used += [*values, *(one for one, kind in kinds.items() if kind == "var_keyword" and values.keys() - kinds.keys())]
    return keep(name, result)


def is_same(first, second):
    if isinstance(first, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series):
        return first.equals(second)
    return list(first) == list(second) if isinstance(first, dict) else repr(first) == repr(second)


def run(name, scenario, **options):
    RECORD["keys"] += keys_in(f"{scenario['study']}:", scenario)
    return keep(f"scenario {name}", mc.run(scenario, threads=1, **options))


def keys_in(key, value):
    if isinstance(value, dict):
        inner = {key + str(name) if key.endswith(":") else f"{key}.{name}": item for name, item in value.items()}
        return [found for name, item in inner.items() for found in (name, *keys_in(name, item))]
    if isinstance(value, list):
        return [found for item in value for found in keys_in(key, item)]
    return [f"{key}={value}"] if isinstance(value, str) else []


def command(line, status=0):
    """What `python -m mcengine LINE` prints. It runs in this process, which spares the imports."""
    words, printed = line.split(), io.TextIOWrapper(io.BytesIO(), encoding="utf-8")
    sys.argv = ["mcengine", *words]
    try:
        with contextlib.redirect_stdout(printed):
            runpy.run_module("mcengine", run_name="__main__")
    except SystemExit as ending:
        assert (ending.code or 0) == status, f"mcengine {line} ended with status {ending.code}"
    if not status:
        name = "" if words[0].startswith("--") else words[0]
        RECORD["flags"].setdefault(name, []).extend(word for word in words if word.startswith("--"))
    printed.seek(0)
    return printed.read()


def keep(name, result):
    RECORD["results"][name] = outline(result)
    return result


def outline(value):
    """What a program may rely on: names, dimensions, labels and types, and a plain number's value."""
    if isinstance(value, xr.Dataset):
        names = {}
        for name, one in sorted(value.variables.items()):
            names.setdefault(f"{kind_of(one)} over {', '.join(one.dims)}", []).append(name)
        labels = {name: sorted(one) for name, one in value.indexes.items() if kind_of(value[name]) == "text"}
        attrs = {key: settings(one) if key == "scenario" else types_of(one) for key, one in value.attrs.items()}
        return {"variables": names, "labels": labels, "attrs": attrs}
    if isinstance(value, xr.DataArray):
        return {"dims": ", ".join(value.dims), "name": value.name}
    if isinstance(value, pd.DataFrame):
        return {"columns": list(map(str, value.columns)), "rows": len(value)}
    if isinstance(value, dict):
        return {"keys": list(map(str, value))}
    if isinstance(value, bool | str | None):
        return value
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, Path):
        return value.name
    return {"shape": str(value.shape)} if isinstance(value, np.ndarray) else {"type": type(value).__name__}


def kind_of(array):
    return "text" if array.dtype.kind in "OTU" else array.dtype.kind


def settings(value):
    """A scenario as the run resolved it, which shows each key's default. Checksums and lists give only their type."""
    if isinstance(value, dict):
        return {key: settings(item) for key, item in value.items()}
    return value if isinstance(value, int | float) or re.fullmatch(r"[a-z_]+", str(value)) else type(value).__name__


def types_of(value):
    """An attribute's type, or for a table those of its keys."""
    return {key: type(item).__name__ for key, item in value.items()} if type(value) is dict else type(value).__name__
