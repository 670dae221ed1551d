"""A calibration scenario as stages and a summary."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.engine.workshop import Workshop
from mcengine.errors import InputError
from mcengine.estimators.options import premium
from mcengine.settings.schema import parse
from mcengine.studies.calibration.blocks import fit_stage, pooled_stage
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.fitters import POOL
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.summary.result import summarize
from mcengine.studies.shared.context import Context

_MOST_ROWS_KEPT_HERE = 2**14
"""So few cost the client less to work through than to hand out."""


def build(values: Mapping[str, Any], context: Context) -> "Calibration":
    scenario = parse(Scenario, {key: value for key, value in values.items() if value is not None})
    _check_keys(scenario)
    return Calibration(scenario, context)


def _check_keys(scenario: Scenario) -> None:
    given = scenario.model_fields_set
    for one, other in (
        ("every", "dates"),
        ("liabilities_share", "long_term_share"),
        ("book_equity", "long_term_share"),
    ):
        if {one, other} <= given:
            raise InputError(f"{one} and {other} are both given. Give one of them.")
    clash = {"total": "long_term_share", "short_long": "liabilities_share"}.get(scenario.default_point or "")
    if clash in given:
        raise InputError(f"{clash} does not apply to default_point = {scenario.default_point!r}. Leave one out.")
    if scenario.min_window and scenario.window and scenario.min_window > scenario.window:
        raise InputError(f"min_window = {scenario.min_window} is above window = {scenario.window}. Lower it.")
    for key in ("observed_until", "covariates"):
        if getattr(scenario, key) and scenario.defaults is None:
            raise InputError(f"{key} is given without defaults. Add the table of defaults, or leave it out.")
    if isinstance(scenario.drift, str):
        premium("drift", scenario.drift)
    for key in ("equity", "book_equity"):
        if isinstance(getattr(scenario, key), int | float):
            raise InputError(
                f"{key} = {getattr(scenario, key)} is not a table. For single numbers use mc.fit_snapshot."
            )


class Calibration(Design):
    extendable = ()

    @contextlib.contextmanager
    def delegating(self, workshop: Workshop) -> Iterator[None]:
        own = self.workshop
        try:
            if len(self.market.day) > _MOST_ROWS_KEPT_HERE:
                self.workshop = workshop
                if workshop.is_distant:
                    self.parts.share(workshop, None if self.market.is_snapshot else self.input_rows)
            yield
        finally:
            self.workshop, self.parts.stored = own, None

    def stages(self, results: Results) -> Iterator[Stage]:
        if self.tried.before[-1]:
            scale = self.settings.block_scale
            for place, (name, fitter) in enumerate(zip(self.stage_names(), self.fitters, strict=True)):
                if POOL in self.inputs[place]:
                    stage = pooled_stage(
                        name, fitter, self.inputs[place], self.parts.whole().windows, self.dates, scale
                    )
                else:
                    stage = fit_stage(name, fitter, place, self.market, self.parts, self.tried, scale)
                yield replace(stage, key=f"{stage.key}reading 2", former_keys=()) if self.is_revised else stage

    def summary(self, results: Results) -> Summary:
        return summarize(self, results)
