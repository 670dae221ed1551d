"""The stages that choose the shifts of importance sampling.

Where pilots are cheap, one block runs all of a case's rounds. Otherwise each round is a stage of pilot paths in short
blocks, and then a stage that fits shifts to them. Both routes give the same shifts.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcengine.engine.plan import Block, FromStage, Results, Stage, StageReader, Variable
from mcengine.portfolio import cross_entropy
from mcengine.portfolio.cross_entropy import MOST_ROUNDS, PILOT_PATHS, ROUNDS_IN_REACH, Pilot
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.measures import Questions
from mcengine.studies.portfolio import keys
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.stages import (
    BLOCK_NANOSECONDS,
    FEWEST_TAIL_PATHS,
    Run,
    block_length,
    shifting_nanoseconds,
)

_FITTING_NANOSECONDS = 250
"""For each driver of each pilot path."""

_Choice = Callable[..., tuple[Proposal, bool]]
"""A proposal, from the case's pilot if it takes one, and whether that reached every tail."""


class ShiftSearch:
    """The proposals of `run` are the incumbents."""

    def __init__(self, name: str, cases: Sequence[Case], questions: Questions, lifted: np.ndarray, run: Run) -> None:
        self._name, self._labels, self._questions, self._run = name, [case.label for case in cases], questions, run
        self._starts = [
            cross_entropy.first_guess(case.book, questions, lifted, *case.stakes().most_dangerous()) for case in cases
        ]
        self._components = max(start.most_components for start in self._starts)
        self._drivers = self._starts[0].proposal.shifts.shape[1]
        self._nanoseconds = max(book.nanoseconds() for book in run.books)
        self._key = keys.digest("shifts", keys.of_proposals(run.proposals), *run.corrections)

    def stages(self, results: Results) -> Generator[Stage, None, list[Proposal]]:
        run, questions, everyone = self._run, self._questions, range(len(self._labels))
        if PILOT_PATHS * (self._nanoseconds + _FITTING_NANOSECONDS * self._drivers) <= BLOCK_NANOSECONDS:
            pilots, choices = (
                None,
                [
                    partial(_searched, book, questions, run.seed, start, incumbent)
                    for book, start, incumbent in zip(run.books, self._starts, run.proposals, strict=True)
                ],
            )
        else:
            fitted = yield from self._rounds(results)
            yield self._pilot_stage(f"{self._name}_trial", MOST_ROUNDS, everyone, fitted)
            pilots = results[f"{self._name}_trial"]
            choices = [partial(_judged, *rivals, questions) for rivals in zip(fitted, run.proposals, strict=True)]
        yield self._choice_stage(self._name, everyone, choices, pilots)
        return [proposal for proposal, _ in _read_choices(results[self._name])]

    def _rounds(self, results: Results) -> Generator[Stage, None, list[Proposal]]:
        proposals, in_reach = [start.proposal for start in self._starts], np.zeros(len(self._starts), int)
        for round_number in range(MOST_ROUNDS):
            if not (cases := np.flatnonzero(in_reach < ROUNDS_IN_REACH).tolist()):
                break
            pilots, fits = (f"{self._name}_{step}_{round_number + 1}" for step in ("pilot", "fit"))
            yield self._pilot_stage(pilots, round_number, cases, proposals)
            choices = [
                partial(cross_entropy.refit, self._run.books[case], self._questions, self._starts[case].ways)
                for case in cases
            ]
            yield self._choice_stage(fits, cases, choices, results[pilots])
            for case, (proposal, reached) in zip(cases, _read_choices(results[fits]), strict=True):
                proposals[case] = proposal
                in_reach[case] += reached
        return proposals

    def _pilot_stage(self, name: str, round_number: int, cases: Sequence[int], proposals: list[Proposal]) -> Stage:
        chosen = [proposals[case] for case in cases]
        cost = self._nanoseconds + max(map(shifting_nanoseconds, chosen))
        return Stage(
            name,
            dims={"case": [self._labels[case] for case in cases], "path": PILOT_PATHS, "driver": self._drivers},
            split={"case": 1, "path": min(block_length(cost, FEWEST_TAIL_PATHS), PILOT_PATHS)},
            variables={
                "loss": Variable(("case", "path"), attrs={"long_name": "portfolio loss"}),
                "weight": Variable(("case", "path"), attrs={"long_name": "likelihood ratio"}),
                "drivers": Variable(("case", "path", "driver"), attrs={"long_name": "shifted normal"}),
            },
            compute=_simulate_pilot,
            inputs=(self._run.seed, round_number, [self._run.books[case] for case in cases], chosen),
            # The first guesses come from roots of matrices, and not from the store.
            key=keys.digest(self._key, keys.of_proposals(chosen) if round_number else None),
        )

    def _choice_stage(
        self, name: str, cases: Sequence[int], choices: Sequence[_Choice], pilots: StageReader | None
    ) -> Stage:
        labels = [self._labels[case] for case in cases]
        return Stage(
            name,
            dims={"case": labels, "component": self._components, "driver": self._drivers},
            split={"case": 1},
            variables={
                "share": Variable(("case", "component"), attrs={"long_name": "share of the paths"}),
                "shift": Variable(("case", "component", "driver"), attrs={"long_name": "shift in standard deviations"}),
                "settled": Variable(("case",), "int8", {"long_name": "1 if final, or if the pilot reached every tail"}),
            },
            compute=_choose,
            inputs=(choices, self._components),
            block_inputs=FromStage(pilots, _read_pilot) if pilots else None,
            key=pilots.stage.key if pilots else self._key,
        )


def _searched(*arguments: Any) -> tuple[Proposal, bool]:
    return cross_entropy.choose_proposal(*arguments), True


def _judged(*arguments: Any) -> tuple[Proposal, bool]:
    return cross_entropy.judged(*arguments), True


def _simulate_pilot(inputs: tuple[np.uint64, int, list[Book], list[Proposal]], block: Block) -> dict[str, np.ndarray]:
    (seed, round_number, books, proposals), case = inputs, block["case"].start
    pilot = cross_entropy.pilot_paths(books[case], seed, round_number, proposals[case], block["path"])
    return {name: values[None] for name, values in pilot._asdict().items()}


def _read_pilot(pilots: StageReader, block: Block) -> Pilot:
    return Pilot(*(pilots.read(name, case=block["case"])[0] for name in Pilot._fields))


def _choose(inputs: tuple[Sequence[_Choice], int], block: Block, *pilot: Pilot) -> dict[str, Any]:
    choices, components = inputs
    (shares, shifts), settled = choices[block["case"].start](*pilot)
    spare = (0, components - len(shares))
    return {"share": np.pad(shares, spare)[None], "shift": np.pad(shifts, (spare, (0, 0)))[None], "settled": [settled]}


def _read_choices(result: StageReader) -> Iterator[tuple[Proposal, bool]]:
    for block in result.stage.blocks():
        shares, shifts, settled = (result.read_block(name, block)[0] for name in ("share", "shift", "settled"))
        yield Proposal(shares[shares > 0], shifts[shares > 0]), bool(settled)
