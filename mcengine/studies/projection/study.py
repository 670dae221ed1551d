"""A projection as stages and a summary."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.scenario import parsed
from mcengine.studies.portfolio.stresses import stress_grid
from mcengine.studies.projection.cases import make_cases
from mcengine.studies.projection.economy import link_of, with_tables, without_tables
from mcengine.studies.projection.figures import measure
from mcengine.studies.projection.inputs.portfolio import IDLE_KEYS, ONE_PERIOD_KEYS, ProjectedPortfolio
from mcengine.studies.projection.means import Means
from mcengine.studies.projection.result_warnings import result_warnings
from mcengine.studies.projection.scenario import Scenario
from mcengine.studies.projection.stages import Run, exact_stage, loss_stage
from mcengine.studies.projection.stresses import outlook_of, stress_weights
from mcengine.studies.projection.summary import root_dataset
from mcengine.studies.shared.context import Context


def build(scenario: Mapping[str, Any], context: Context) -> "ProjectionStudy":
    return ProjectionStudy(parsed(Scenario, scenario), context)


class ProjectionStudy:
    extendable = ("paths",)

    def __init__(self, scenario: Scenario, context: Context) -> None:
        inputs = Inputs(context.folder)
        self._weights = stress_weights(scenario, inputs)
        self._portfolio = portfolio = ProjectedPortfolio(scenario, inputs)
        inputs.notices += portfolio.unused()
        self._grid = stress_grid(portfolio)
        self._link = link = link_of(portfolio)
        outlooks = [outlook_of(portfolio, cell.label, cell.model, link) for cell in self._grid.cells]
        self._cases = make_cases(portfolio, self._grid.cells, outlooks)
        self.cells, self.reading = len(self._cases), inputs.reading
        recorded, self.input_checksums = portfolio.recorded(without_tables(scenario))
        if link:
            recorded, self.input_checksums = with_tables(recorded, link), self.input_checksums | link.input_checksums
        unset = {*ONE_PERIOD_KEYS, *IDLE_KEYS} - scenario.model_fields_set
        self.scenario = {key: value for key, value in recorded.items() if key not in unset}

    def stages(self, results: Results) -> Iterator[Stage]:
        scenario, labels = self._portfolio.scenario, [case.label for case in self._cases]
        run = Run(np.uint64(scenario.seed), [case.book for case in self._cases])
        yield exact_stage(run, labels, scenario.block_scale)
        yield loss_stage(run, labels, scenario.paths, scenario.block_scale)

    def summary(self, results: Results) -> Summary:
        portfolio, scenario = self._portfolio, self._portfolio.scenario

        @lru_cache(maxsize=1)  # a large book's are too large to hold for every case
        def means(case: int) -> Means:
            return Means(portfolio, self._cases[case].book, results["exact"], case)

        readings, asked = [means(case).reading for case in range(self.cells)], (portfolio.questions, scenario.quantiles)
        figures = list(measure(results["losses"], readings, lambda case: means(case).stakes(), *asked))
        by_case = [found.values | means(case).values(found.sums) for case, found in enumerate(figures)]
        warnings = [*result_warnings(portfolio, self._cases, figures, by_case), *portfolio.inputs.warnings]
        root = root_dataset(portfolio, self._grid, by_case, self._weights)
        if self._link:
            root = root.merge(self._link.dataset(root["stress"].values.tolist()), join="exact")
        return Summary(root, warnings=list(dict.fromkeys(warnings)))
