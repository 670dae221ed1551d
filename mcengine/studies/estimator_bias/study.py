"""From a scenario to the study that the engine runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.errors import InputError, suggest
from mcengine.estimators.sample import BALANCE_SHEET
from mcengine.settings.schema import resolved
from mcengine.studies.estimator_bias.blocks import compute_block
from mcengine.studies.estimator_bias.design import Design
from mcengine.studies.estimator_bias.scenario import read_grid, read_scenario, steps_of
from mcengine.studies.estimator_bias.summary.result import summarise
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.estimator_choices import EstimatorChoice, code_checksums, read_estimators
from mcengine.studies.shared.grid import Grid, model_checksums

_OWN_DIMS = {"estimator", "replication", "statistic", "quantity", "versus", "bin", "code", "byte", "status", "count"}


@dataclass(frozen=True)
class EstimatorBias:
    scenario: Mapping[str, Any]
    input_checksums: Mapping[str, str]
    design: Design
    extendable: tuple[str, ...] = ("replications",)

    @property
    def cells(self) -> int:
        return self.design.grid.index.size * len(self.design.choices)

    @property
    def reading(self) -> list[str]:
        return [f"no table: firms are simulated from the scenario's models ({', '.join(self.scenario['models'])})."]

    def stages(self, results: Results) -> Iterator[Stage]:
        yield self.design.stage(self.scenario["replications"], compute_block)

    def summary(self, results: Results) -> Summary:
        summary = summarise(self.design, results["draws"])
        summary.root.attrs["reading"] = self.reading
        return summary


def build(values: Mapping[str, Any], context: Context) -> EstimatorBias:
    scenario = read_scenario(values)
    choices = read_estimators(scenario.estimators, context)
    models, grid = read_grid(scenario, context, len(choices))
    if clashes := _OWN_DIMS & grid.dims.keys():
        raise InputError(f"The swept parameter {min(clashes)!r} has a name that the result uses. Rename it.")
    estimators_for = scenario.estimators_for or {}
    _check_pairs(estimators_for, grid, choices)
    for choice in choices:
        if choice.estimator().needs and scenario.firm.other_liabilities is None:
            raise InputError(
                f"estimators.{choice.label} needs total_assets and other_liabilities, which this firm lacks. "
                "Give firm.other_liabilities and firm.other_liabilities_share, or use mle_adjusted."
            )
        choice.check(inputs=BALANCE_SHEET, default=scenario.default)
        _check_length(grid, choice)
    described = {
        "estimators": [choice.resolved() for choice in choices],
        "models": {label: entry.resolved() for label, entry in models.items()},
    }
    return EstimatorBias(
        resolved(scenario.model_copy(update=described)),
        code_checksums(choices) | model_checksums(models),
        Design(scenario.seed, scenario.default, grid, choices, estimators_for, scenario.block_scale),
    )


def _check_pairs(estimators_for: Mapping[str, list[str]], grid: Grid, choices: list[EstimatorChoice]) -> None:
    models, labels = grid.dims["model"], [choice.label for choice in choices]
    for model, chosen in estimators_for.items():
        if model not in models:
            raise InputError(f"estimators_for.{model} is not the label of a model. {suggest(model, models)}")
        for label in chosen:
            if label not in labels:
                raise InputError(
                    f"estimators_for.{model} lists {label!r}, which estimators lacks. {suggest(label, labels)}"
                )


def _check_length(grid: Grid, choice: EstimatorChoice) -> None:
    shortest = min((cell.values for cell in grid.cells), key=steps_of)
    choice.check_length(steps_of(shortest), f"sample.years = {shortest['years']:g} gives")
    needed = choice.estimator().min_returns
    if steps_of(shortest) < needed:
        raise InputError(
            f"estimators.{choice.label} needs {needed} returns, but sample.years = {shortest['years']:g} with "
            f"sample.steps_per_year = {shortest['steps_per_year']} gives {steps_of(shortest)}. Lengthen the sample."
        )
