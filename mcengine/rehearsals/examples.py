"""Small inputs, taken from the bundled scenarios."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mcengine.models.registry import KINDS
from mcengine.studies.shared.loading import bundled, load_scenario

Scenario = dict[str, Any]

PATHS = 256
_SMALL = {"paths": PATHS, "replications": 2, "every": "year", "resamples": 10, "matched_samples": 2}


@cache
def small_scenarios(kind: str) -> dict[str, Scenario]:
    """The bundled scenarios of a kind of study by name, with few paths or replications."""
    found = {}
    for name in bundled():
        values, folder = load_scenario(name)
        if values["study"] == kind:
            found[name] = _located(values, folder) | {key: _SMALL[key] for key in _SMALL.keys() & values.keys()}
    return found


def _located(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _located(member, folder) for key, member in value.items()}
    if isinstance(value, list):
        return [_located(member, folder) for member in value]
    return str(folder / value) if isinstance(value, str) and os.path.isfile(folder / value) else value


@cache
def tables_of(kind: str) -> list[dict[str, Any]]:
    """The distinct parameters that the bundled scenarios give a kind of model."""
    found = {}
    for study in ("default_probability", "estimator_bias"):
        for scenario in small_scenarios(study).values():
            for label, table in scenario["models"].items():
                single = {key: value[0] if isinstance(value, list) else value for key, value in table.items()}
                if single.pop("kind", label) == kind:
                    found[repr(single)] = single
    return list(found.values())


def model_tables() -> dict[str, dict[str, Any]]:
    """The first of each kind that has any."""
    return {kind: tables_of(kind)[0] for kind in KINDS if tables_of(kind)}


def equity() -> np.ndarray:
    return 40 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.03, 300)))
