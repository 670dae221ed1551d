"""From a scenario's cells to the distinct probabilities that it asks for, and the sets of paths that answer them."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.models.registry import sampler_class
from mcengine.simulation.sampler import Case, Dates, Sampler
from mcengine.simulation.time_grid import check_paths, dates_for
from mcengine.studies.default_probability.sampling import sampler_on_grid
from mcengine.studies.default_probability.scenario import Scenario
from mcengine.studies.shared.grid import Cell, Grid, ModelEntry, build_grid

MOST_CASES = 128
"""How many cases one block reads off its paths. More would make its chunk large, and would save little."""
NO_CASE = -1


@dataclass(frozen=True)
class Question:
    """One distinct probability, which may fill several cells."""

    sampler: Sampler
    case: Case
    pricing: bool
    cell: Cell

    def __str__(self) -> str:
        return f"{self.cell}, default {self.case.rule}" + (", pricing measure" if self.pricing else "")


@dataclass(frozen=True)
class Run:
    """One set of paths, and the cases that are read off it."""

    sampler: Sampler
    horizons: tuple[float, ...]
    steps_per_year: int | None
    """None if the paths step from horizon to horizon."""
    cases: tuple[Case, ...]
    questions: tuple[int, ...]
    tilt: bool

    @property
    def dates(self) -> Dates:
        return dates_for(self.horizons, self.steps_per_year)

    @property
    def revision(self) -> int:
        return max(self.sampler.revision(case.rule, self.tilt) for case in self.cases)

    @cached_property
    def rows(self) -> int:
        """About how many dates and jumps a path has."""
        last = max(self.horizons)
        rows = int(len(self.horizons) + last * (self.steps_per_year or 0) + 3 * self.sampler.events(last))
        if self.steps_per_year is None:
            return rows
        return max(rows, len(self.sampler.refine(self.cases, self.dates, self.tilt).monitored))


class Design:
    def __init__(self, scenario: Scenario, models: Mapping[str, ModelEntry]) -> None:
        self._scenario, self._models = scenario, models
        self.grid: Grid = build_grid(models, {"firm": dict(scenario.firm)})
        self.rules = _rules(scenario, self.grid.cells)
        self.horizons = tuple(np.atleast_1d(scenario.firm.horizon).tolist())
        self.questions: list[Question] = []
        self._samplers: dict[Hashable, Sampler] = {}
        self._numbers: dict[Hashable, int] = {}
        # Over (cell, rule): the number of the question that fills it, or NO_CASE.
        self.physical, self.pricing = (
            np.array([self._ask(cell, pricing) for cell in self.grid.cells]) for pricing in (False, True)
        )
        self.runs = self._runs()
        self.certain = np.array([question.sampler.certain(question.case) for question in self.questions])

    @property
    def dims(self) -> dict[str, list[Any]]:
        return {"model": self.grid.dims["model"], "default": self.rules, **self.grid.dims}

    def spread(self, by_question: np.ndarray, pricing: bool = False) -> np.ndarray:
        """Values over (question, ...) laid out over (*dims, ...), with NaN where a rule has no meaning."""
        padded = np.concatenate([by_question, np.full((1, *by_question.shape[1:]), np.nan)])
        places = self.grid.spread(self.pricing if pricing else self.physical)
        return padded[np.moveaxis(places, -1, 1)]

    def _ask(self, cell: Cell, pricing: bool) -> list[int]:
        kind, rate = sampler_class(cell.model), cell.values["rate"] if pricing else None
        model = cell.model if not pricing else None if rate is None else kind.pricing_model(cell.model, rate)
        if model is None:
            return [NO_CASE] * len(self.rules)
        firm = _firm(cell, kind)
        fixed = {key: value for key, value in firm.items() if key not in kind.readout_keys}
        parameters = [value for name, value in cell.swept.items() if name in self._models[cell.label].parameters]
        key = (cell.label, rate, *parameters, *fixed.values())
        if key not in self._samplers:
            self._samplers[key] = kind(model, fixed)
        numbers = []
        for rule in self.rules:
            ignored = {"barrier": 0.0} if rule == "maturity" else {}
            case = Case(rule, cell.values["horizon"], firm | ignored, rate or 0.0)
            identity = (key, rule, case.horizon, *case.firm.values())
            if rule in model._rules and identity not in self._numbers:
                self._numbers[identity] = len(self.questions)
                self.questions.append(Question(self._samplers[key], case, pricing, cell))
            numbers.append(self._numbers.get(identity, NO_CASE))
        return numbers

    def _runs(self) -> list[Run]:
        """Once monitoring makes the paths walk the grid, every rule reads those paths, which orders the rules' PDs."""
        tilt = self._scenario.sampling == "importance"
        shared: dict[tuple[Sampler, tuple[float, ...], int | None], list[int]] = defaultdict(list)
        for number, question in enumerate(self.questions):
            sampler, case = question.sampler, question.case
            walks_anyway = not tilt and "monitored" in self.rules and "monitored" in sampler.model._rules
            steps_per_year = self._scenario.steps_per_year if walks_anyway or sampler.needs_grid(case.rule) else None
            horizons = (case.horizon,) if tilt and sampler.can_tilt else self.horizons
            shared[sampler, horizons, steps_per_year].append(number)
        runs = []
        for (sampler, horizons, steps_per_year), numbers in shared.items():
            _check(self.questions[numbers[0]], max(horizons), steps_per_year)
            walker = sampler_on_grid(sampler, self._scenario.sampling, steps_per_year)
            size = 1 if tilt and sampler.can_tilt else MOST_CASES
            for first in range(0, len(numbers), size):
                some = tuple(numbers[first : first + size])
                cases = tuple(self.questions[number].case for number in some)
                runs.append(Run(walker, horizons, steps_per_year, cases, some, tilt and sampler.can_tilt))
        return runs


def _rules(scenario: Scenario, cells: list[Cell]) -> list[str]:
    known = {cell.label: cell.model._rules for cell in cells}
    rules = list(scenario.default or dict.fromkeys(own[0] for own in known.values()))
    for label, own in known.items():
        if not set(own) & set(rules):
            raise InputError(
                f"default = {rules} has no meaning for models.{label}. Add {' or '.join(map(repr, own))} to the list."
            )
    for rule in set(rules).difference(itertools.chain(*known.values())):
        choices = " or ".join(map(repr, dict.fromkeys(itertools.chain(*known.values()))))
        raise InputError(f"default = {rule!r} has no meaning for any of the models. Use {choices}.")
    return rules


def _firm(cell: Cell, kind: type[Sampler]) -> dict[str, float]:
    values = dict(cell.values)
    if values["barrier"] is None:
        values["barrier"] = values["debt"]
    for key in kind.firm_keys:
        if values[key] is None:
            raise InputError(f"firm.{key} is missing, and models.{cell.label} needs it. Add it under [firm].")
    return {key: values[key] for key in kind.firm_keys}


def _check(question: Question, horizon: float, steps_per_year: int | None) -> None:
    try:
        check_paths(question.sampler, horizon, steps_per_year)
    except InputError as error:
        raise InputError(f"models.{question.cell.label}: {error}") from None
