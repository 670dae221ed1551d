"""A default-probability scenario as stages and a summary."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.settings.schema import parse, resolved
from mcengine.studies.default_probability import exact
from mcengine.studies.default_probability.blocks import batches
from mcengine.studies.default_probability.design import Design
from mcengine.studies.default_probability.kept_paths import KeptPaths
from mcengine.studies.default_probability.result_warnings import doubtful_results, unused_settings
from mcengine.studies.default_probability.running_sums import RunningSums
from mcengine.studies.default_probability.sampling import whole_paths
from mcengine.studies.default_probability.scenario import Scenario
from mcengine.studies.default_probability.summary import convergence_dataset, figures_by_question, root_dataset
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.grid import model_checksums, read_models
from mcengine.studies.shared.user_code import custom_model

_FIRST_ROUND = 4096


def build(scenario: Mapping[str, Any], context: Context) -> "DefaultProbability":
    return DefaultProbability(parse(Scenario, scenario), context)


class DefaultProbability:
    extendable = ("paths",)

    def __init__(self, scenario: Scenario, context: Context) -> None:
        models = read_models(scenario.models, partial(custom_model, context=context))
        self._settings = scenario
        self._design = Design(scenario, models)
        self._kept = KeptPaths(scenario, self._design) if scenario.keep_paths else None
        self._exact_stage = exact.exact_stage(self._design.questions)
        self.cells = self._design.grid.index.size * len(self._design.rules)
        self.input_checksums = model_checksums(models)
        self.reading = [f"no table: the scenario gives the models ({', '.join(models)})."]
        self.scenario = resolved(scenario.model_copy(update={"models": {}, "default": self._design.rules}))
        self.scenario["models"] = {label: entry.resolved() for label, entry in models.items()}

    def stages(self, results: Results) -> Iterator[Stage]:
        settings, questions = self._settings, self._design.questions
        if self._exact_stage:
            yield self._exact_stage
        self._totals = totals = RunningSums(len(questions), settings.sampling)
        for number, (start, stop) in enumerate(self._rounds(), 1):
            runs = [run for run in self._design.runs if totals.open[list(run.questions)].any()]
            name = "simulation" if settings.target_relative_error is None else f"round_{number}"
            found = batches(runs, start, settings.seed, settings.sampling, settings.block_scale)
            for count, batch in enumerate(found, 1):
                stage = batch.stage(name if count == 1 else f"{name}_{count}", stop, questions)
                yield stage
                totals.enter(batch, results[stage.name])
            if settings.target_relative_error is not None:
                totals.open &= ~(self._design.certain | totals.estimates().reaches(settings.target_relative_error))

    def _rounds(self) -> Iterator[tuple[int, int]]:
        """With a target, each round doubles the paths. Only the last round depends on `paths`."""
        total = whole_paths(self._settings.sampling, self._settings.paths)
        start, stop = 0, total if self._settings.target_relative_error is None else _FIRST_ROUND
        while start < total:
            yield start, min(stop, total)
            start, stop = stop, 2 * stop

    def summary(self, results: Results) -> Summary:
        design, found = self._design, self._totals.estimates()
        unknown = np.full((len(design.questions), len(exact.QUANTITIES)), np.nan)
        closed = results[exact.STAGE].read("value") if self._exact_stage else unknown
        groups = {"convergence": convergence_dataset(design, self._totals)}
        if self._kept:
            groups["kept_paths"] = self._kept.dataset()
        figures = figures_by_question(design, found, closed)
        warnings = [*doubtful_results(self._settings, design, found, figures), *unused_settings(self._settings, design)]
        return Summary(root_dataset(design, figures).assign_attrs(reading=self.reading), groups, warnings)
