"""The study kinds, each imported when a scenario names it."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from mcengine.engine.plan import Study
from mcengine.errors import InputError, suggest

KINDS = ("estimator_bias", "default_probability", "calibration", "portfolio")


@dataclass(frozen=True)
class Context:
    """Where a scenario came from."""

    folder: Path
    """Its file paths are relative to this."""
    allow_code: bool = False
    """Whether it may import code by name. A scenario file is data unless the user says otherwise."""


def build_study(scenario: Mapping[str, Any], context: Context) -> Study:
    """Check a scenario. ``mcengine.studies.KIND`` has the ``Scenario`` schema and ``build(scenario, context)``."""
    kind = scenario.get("study")
    if kind is None:
        raise InputError(f'study is missing. Start the scenario with study = "KIND", one of: {", ".join(KINDS)}.')
    if kind not in KINDS:
        raise InputError(f"study = {kind!r} is not a kind of study. {suggest(kind, KINDS)}")
    return import_module(f"mcengine.studies.{kind}").build(scenario, context)
