"""From a scenario to the study that the engine runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.errors import InputError, suggest
from mcengine.estimators.fit_warnings.closing import assumed_terms
from mcengine.estimators.sample import BALANCE_SHEET
from mcengine.settings.schema import resolved
from mcengine.studies.estimator_bias.blocks import compute_block
from mcengine.studies.estimator_bias.cells import read_grid
from mcengine.studies.estimator_bias.design import Design
from mcengine.studies.estimator_bias.rows import holders, in_every_row
from mcengine.studies.estimator_bias.scenario import SECTIONS, Scenario, read_scenario, steps_of
from mcengine.studies.estimator_bias.summary.result import row_coordinates, summarise
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.estimator_choices import EstimatorChoice, code_checksums, read_estimators
from mcengine.studies.shared.grid import Grid, model_checksums

_OWN_DIMS = {"estimator", "replication", "statistic", "quantity", "versus", "bin", "code", "byte", "status", "count"}
_OWN_DIMS |= {"measure", "rank_measure"}


@dataclass(frozen=True)
class EstimatorBias:
    scenario: Mapping[str, Any]
    input_checksums: Mapping[str, str]
    design: Design
    warnings: Sequence[str]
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
        if "rows" in self.scenario:
            summary.root.coords.update(row_coordinates(self.design.grid, self.scenario["rows"]))
        return replace(summary, warnings=[*summary.warnings, *self.warnings])


def build(values: Mapping[str, Any], context: Context) -> EstimatorBias:
    scenario = read_scenario(values)
    choices = read_estimators(scenario.estimators, context)
    models, grid = read_grid(scenario, context, len(choices))
    if clashes := _OWN_DIMS & grid.dims.keys():
        raise InputError(f"The swept parameter {min(clashes)!r} has a name that the result uses. Rename it.")
    estimators_for = scenario.estimators_for or {}
    _check_pairs(estimators_for, grid, choices)
    _check_assumptions(scenario, choices)
    for choice in choices:
        if choice.estimator().needs and any(cell.values["other_liabilities"] is None for cell in grid.cells):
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
    stored, replaced = resolved(scenario.model_copy(update=described)), _replaced(scenario)
    for _, table, name in list(holders(stored, set(replaced), SECTIONS)):
        del table[name]
    warnings = [
        f"{key}.{name} does nothing, because {replaced.get(name, 'every row')} replaces it. Leave it out."
        for key, _, name in holders(values, set(replaced), SECTIONS)
    ]
    warnings += _assumed_terms(grid, choices, estimators_for)
    measured = scenario.errors or (), scenario.assumptions or {}
    design = Design(scenario.seed, scenario.default, grid, choices, estimators_for, scenario.block_scale, *measured)
    return EstimatorBias(stored, code_checksums(choices) | model_checksums(models), design, warnings)


def _assumed_terms(
    grid: Grid, choices: list[EstimatorChoice], estimators_for: Mapping[str, list[str]]
) -> Iterator[str]:
    """Only a truth of its own kind tells Leland and Toft's estimator the terms of the debt."""
    for choice in choices:
        if (estimator := choice.estimator()).claims:
            others = dict.fromkeys(cell.label for cell in grid.cells if cell.model._kind != estimator.model)
            if fitted := [label for label in others if choice.label in estimators_for.get(label, [choice.label])]:
                yield from assumed_terms(f"Under {' and '.join(fitted)}, {choice.label}", choice.fixed)


def _replaced(scenario: Scenario) -> dict[str, str]:
    """The numbers that no cell takes from the scenario's tables, each with what sets it."""
    replaced = dict.fromkeys(in_every_row(scenario.rows) if scenario.rows else (), "every row")
    if scenario.population and scenario.population.volatility:
        replaced["volatility"] = "the population"
    return replaced


def _check_assumptions(scenario: Scenario, choices: list[EstimatorChoice]) -> None:
    labels = [choice.label for choice in choices]
    for label in scenario.assumptions or ():
        if label not in labels:
            raise InputError(f"assumptions.{label} is not the label of an estimator. {suggest(label, labels)}")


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
    cell = min(grid.cells, key=lambda one: steps_of(one.values))
    shortest, place = cell.values, f" in row {cell.swept['row']!r}" if "row" in cell.swept else ""
    choice.check_length(steps_of(shortest), f"sample.years = {shortest['years']:g}{place} gives")
    needed = choice.estimator().min_returns
    if steps_of(shortest) < needed:
        raise InputError(
            f"estimators.{choice.label} needs {needed} returns, but sample.years = {shortest['years']:g} with "
            f"sample.steps_per_year = {shortest['steps_per_year']} gives {steps_of(shortest)}{place}. "
            "Lengthen the sample."
        )
