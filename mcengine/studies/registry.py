"""The study kinds, each imported when a scenario names it."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from mcengine.engine.plan import Study
from mcengine.errors import InputError, suggest
from mcengine.settings.schema import plain
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.loading import Source, apply_settings, load_scenario
from mcengine.tables.parts.progress import Progress, reading_with

KINDS = ("estimator_bias", "default_probability", "calibration", "portfolio", "projection")


def kind_of(scenario: Mapping[str, Any]) -> str:
    kind = scenario.get("study")
    if kind is None:
        raise InputError(f'study is missing. Start the scenario with study = "KIND", one of: {", ".join(KINDS)}.')
    if kind not in KINDS:
        raise InputError(f"study = {kind!r} is not a kind of study. {suggest(kind, KINDS)}")
    return kind


def build_study(scenario: Mapping[str, Any], context: Context) -> Study:
    """Check a scenario. ``mcengine.studies.KIND`` has the ``Scenario`` schema and ``build(scenario, context)``."""
    return import_module(f"mcengine.studies.{kind_of(scenario)}").build(scenario, context)


def study_from(
    source: Source,
    settings: Iterable[str] = (),
    *,
    allow_code: bool = False,
    progress: Progress | None = None,
    threads: int | None = None,
) -> Study:
    """`progress` and `threads` serve the reading of tables that are many files."""
    values, folder = load_scenario(source)
    values = plain(values)
    apply_settings(values, settings)
    with reading_with(progress, threads):
        return build_study(values, Context(folder, allow_code))
