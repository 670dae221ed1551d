"""A portfolio scenario as stages and a summary."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.portfolio.contributions import Shares
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.studies.portfolio.cases import Case, make_case
from mcengine.studies.portfolio.checks import contradictions
from mcengine.studies.portfolio.exact import closed_forms, costly_laws, law_stage, summed_law
from mcengine.studies.portfolio.figures import measure
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.inputs.unused import unused_settings
from mcengine.studies.portfolio.replay import replay_stage, replayed_sums
from mcengine.studies.portfolio.result_warnings import result_warnings
from mcengine.studies.portfolio.scenario import Scenario, parsed, settled
from mcengine.studies.portfolio.shifts import ShiftSearch
from mcengine.studies.portfolio.stages import Run, loss_stage
from mcengine.studies.portfolio.stresses import stress_grid
from mcengine.studies.portfolio.summary import known_defaults, root_dataset, shared_out
from mcengine.studies.shared.context import Context


def build(scenario: Mapping[str, Any], context: Context) -> "PortfolioStudy":
    return PortfolioStudy(settled(parsed(Scenario, scenario)), context)


class PortfolioStudy:
    extendable = ("paths",)

    def __init__(self, scenario: Scenario, context: Context) -> None:
        self._settings, self._seed = scenario, np.uint64(scenario.seed)
        self._portfolio = portfolio = Portfolio(scenario, Inputs(context.folder))
        portfolio.inputs.notices += unused_settings(portfolio)
        self._grid = stress_grid(portfolio)
        self._cases = [make_case(portfolio, cell) for cell in self._grid.cells]
        unstressed = {case.horizon: place for place, case in enumerate(self._cases) if case.is_base}
        self._bases = [unstressed[case.horizon] for case in self._cases]
        self.cells, self.reading = len(self._cases), portfolio.inputs.reading
        self.scenario, self.input_checksums = portfolio.recorded(scenario)

    def stages(self, results: Results) -> Iterator[Stage]:
        scenario, portfolio = self._settings, self._portfolio
        proposals: Sequence[Proposal | None] = [None] * len(self._cases)
        if scenario.sampling == "importance":
            proposals = yield from self._aiming(results)
        run = self._run(self._cases, proposals)
        yield loss_stage(run, [case.label for case in self._cases], scenario.paths, scenario.block_scale)
        losses = results["losses"]
        moments = bool({"expected_loss", "deviation"} & set(scenario.contributions))
        self._figures = list(
            measure(
                losses,
                self._bases,
                lambda case: self._cases[case].stakes(),
                portfolio.questions,
                portfolio.at_stake,
                moments,
            )
        )
        if scenario.contributions:
            # The t copula's radius is the last row of the factors.
            watched = [*range(len(portfolio.dependence.names)), *[-1] * (scenario.copula == "t")]
            yield replay_stage(run, losses, self._figures, portfolio.group_codes(), watched)
        self._computed_laws: list[dict[str, np.ndarray]] = [{} for _ in self._cases]
        if laws := costly_laws(portfolio, self._cases):
            yield law_stage(laws, run.corrections)
            for (case, name), law in zip(laws, results["exact_laws"].each_row(summed_law), strict=True):
                self._computed_laws[case][name] = law

    def _run(self, cases: Sequence[Case], proposals: Sequence[Proposal | None]) -> Run:
        inputs = self._portfolio.inputs
        revised = ["reading 2"] if any(table.is_revised for table in inputs.tables.values()) else []
        return Run(self._seed, [case.book for case in cases], proposals, [*sorted(inputs.corrections), *revised])

    def _search(self, name: str, cases: Sequence[Case], incumbents: Sequence[Proposal | None]) -> ShiftSearch:
        return ShiftSearch(name, cases, self._portfolio.questions, self._portfolio.lifted, self._run(cases, incumbents))

    def _aiming(self, results: Results) -> Generator[Stage, None, list[Proposal]]:
        """The unstressed cases come first, so that a stress can keep their shifts."""
        count = max(self._bases) + 1
        proposals = yield from self._search("shifts", self._cases[:count], [None] * count).stages(results)
        if count < len(self._cases):
            incumbents = [proposals[base] for base in self._bases[count:]]
            proposals += yield from self._search("stressed_shifts", self._cases[count:], incumbents).stages(results)
        return proposals

    def summary(self, results: Results) -> Summary:
        portfolio, by_case = self._portfolio, []
        replayed = replayed_sums(results["contributions"]) if self._settings.contributions else None
        for case, figures, laws in zip(self._cases, self._figures, self._computed_laws, strict=True):
            values = figures.values | closed_forms(portfolio, case, laws)
            if self._settings.mode == "migration":
                values["expected_value"] = case.value - values["expected_loss"]
                values["expected_value_se"] = values["expected_loss_se"]
                values["expected_value_exact"] = case.value - values["expected_loss_exact"]
            if replayed is not None:
                sums, moments = next(replayed)
                known = known_defaults(portfolio, case, len(sums), figures.heaviest)
                values |= shared_out(portfolio, case, Shares(figures.weighing, sums, moments, known))
            by_case.append(values)
        found = portfolio, self._cases, self._figures, by_case
        warnings = list(dict.fromkeys([*contradictions(*found), *portfolio.inputs.warnings, *result_warnings(*found)]))
        return Summary(root_dataset(portfolio, self._grid, by_case), warnings=warnings)
