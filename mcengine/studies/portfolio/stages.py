"""The blocks of a portfolio study: choosing the shifts, simulating losses, and replaying the tails."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Stage, StageResult, Variable
from mcengine.portfolio import cross_entropy
from mcengine.portfolio.contributions import MOMENTS, SUMS, Weighing, replay
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.measures import Questions
from mcengine.portfolio.quantiles import Chunk
from mcengine.studies.portfolio import keys
from mcengine.studies.portfolio.cases import Case

_BLOCK_NANOSECONDS = 1e8
_FEWEST_PATHS, _MOST_PATHS = 4096, 65536


class Run(NamedTuple):
    """What a worker needs to simulate any path of any case."""

    seed: np.uint64
    books: list[Book]
    proposals: Sequence[Proposal | None]
    corrections: Sequence[str] = ()
    """They belong to the stages' keys: see `Inputs.corrections`."""


def cross_entropy_stage(name: str, cases: Sequence[Case], questions: Questions, lifted: np.ndarray, run: Run) -> Stage:
    """The proposals of `run` are the incumbents."""
    starts = [
        cross_entropy.first_guess(case.book, questions, lifted, *case.stakes().most_dangerous()) for case in cases
    ]
    components = max(start.most_components for start in starts)
    return Stage(
        name,
        dims={
            "case": [case.label for case in cases],
            "component": components,
            "driver": starts[0].proposal.shifts.shape[1],
        },
        split={"case": 1},
        variables={
            "share": Variable(("case", "component"), attrs={"long_name": "share of the paths"}),
            "shift": Variable(("case", "component", "driver"), attrs={"long_name": "shift in standard deviations"}),
        },
        compute=_aim,
        inputs=(run, questions, starts, components),
        key=keys.digest(keys.of_proposals(run.proposals), "every way into the tail", *run.corrections),
    )


def _aim(inputs: tuple[Run, Questions, list[cross_entropy.Start], int], block: Block) -> dict[str, np.ndarray]:
    (seed, books, incumbents, _), questions, starts, components = inputs
    case = block["case"].start
    shares, shifts = cross_entropy.choose_proposal(books[case], questions, seed, starts[case], incumbents[case])
    spare = (0, components - len(shares))
    return {"share": np.pad(shares, spare)[None], "shift": np.pad(shifts, (spare, (0, 0)))[None]}


def read_proposals(result: StageResult) -> Iterator[Proposal]:
    for block in result.stage.blocks():
        shares, shifts = (result.read_block(name, block)[0] for name in ("share", "shift"))
        yield Proposal(shares[shares > 0], shifts[shares > 0])


def loss_stage(run: Run, cases: Sequence[Case], paths: int, block_scale: int) -> Stage:
    cost = max(book.simulator.nanoseconds for book in run.books)
    length = block_scale * min(max(2 ** round(math.log2(_BLOCK_NANOSECONDS / cost)), _FEWEST_PATHS), _MOST_PATHS)
    variables = {
        "loss": Variable(("case", "path"), attrs={"long_name": "portfolio loss"}),
        "defaults": Variable(("case", "path"), "int32", {"long_name": "number of firms in default"}),
    }
    if run.proposals[0] is not None:
        variables["weight"] = Variable(("case", "path"), attrs={"long_name": "likelihood ratio"})
    dims: dict[str, Any] = {"case": [case.label for case in cases], "path": paths}
    return Stage(
        "losses",
        dims,
        {"case": 1, "path": length},
        variables,
        _simulate,
        run,
        key=keys.digest("losses", keys.of_proposals(run.proposals), *run.corrections),
        former_keys=[] if run.corrections else [keys.released_loss_key(run.books, run.proposals)],
    )


def _simulate(run: Run, block: Block) -> dict[str, np.ndarray]:
    case, paths = block["case"].start, np.arange(block["path"].start, block["path"].stop, dtype=np.uint64)
    found = run.books[case].losses(run.seed, paths, run.proposals[case])
    return {name: values[None] for name, values in found._asdict().items()}


class StoredLosses:
    """The stage of losses, one case and one block at a time."""

    def __init__(self, result: StageResult) -> None:
        self._result, self._stage = result, result.stage
        self.key, self.paths = result.stage.key, result.stage.sizes["path"]
        self.former_keys = result.stage.former_keys
        self.blocks, self.block_length = result.stage.grid["path"], result.stage.split["path"]

    def chunk(self, case: int, block: int) -> Chunk:
        loss = self.read("loss", case, block)
        return Chunk(
            loss, self.read("weight", case, block) if "weight" in self._stage.variables else np.ones(len(loss))
        )

    def read(self, variable: str, case: int, block: int) -> np.ndarray:
        return self._result.read_block(variable, self._stage.block(case * self.blocks + block))[0]


def replay_stage(
    run: Run, losses: StoredLosses, weighings: list[Weighing], groups: np.ndarray, watched: list[int], work: int
) -> Stage:
    """`work` is the most paths that a case must walk. Parts are long, as each returns sums for every firm."""
    firms = len(run.books[0].loans.first) - 1
    parts = min(math.ceil(work / max(losses.block_length // 4, firms // 2)), losses.blocks)
    owners = int(firms + groups.max(initial=-1) + 1 + 2 * len(watched))
    return Stage(
        "contributions",
        dims={
            "case": len(weighings),
            "part": parts,
            "owner": owners,
            "measure": len(weighings[0]),
            "sum": SUMS,
            "moment": MOMENTS,
        },
        split={"case": 1, "part": 1},
        variables={
            "sums": Variable(
                ("case_block", "part_block", "owner", "measure", "sum"), attrs={"long_name": "partial sums"}
            ),
            "moments": Variable(
                ("case_block", "part_block", "measure", "moment"), attrs={"long_name": "sums of weights"}
            ),
        },
        compute=_replay,
        inputs=(run, weighings, groups, watched),
        block_inputs=partial(_tail_paths, losses, weighings, parts),
        key=keys.digest(losses.key, losses.paths, parts, *map(keys.of_weighing, weighings)),
        former_keys=[keys.digest(key, losses.paths, parts, weighings) for key in losses.former_keys],
    )


def _tail_paths(losses: StoredLosses, weighings: list[Weighing], parts: int, block: Block) -> tuple[np.ndarray, ...]:
    case, part, found = block["case"].start, block["part"].start, []
    for source in range(part * losses.blocks // parts, (part + 1) * losses.blocks // parts):
        loss, weight = losses.chunk(case, source)
        rows = np.flatnonzero(loss >= weighings[case].floor)
        found.append(((rows + source * losses.block_length).astype(np.uint64), loss[rows], weight[rows]))
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))


def _replay(
    inputs: tuple[Run, list[Weighing], np.ndarray, list[int]], block: Block, tail: tuple[np.ndarray, ...]
) -> dict[str, np.ndarray]:
    run, weighings, groups, watched = inputs
    case, (paths, loss, weight) = block["case"].start, tail
    multipliers = weighings[case].multipliers(Chunk(loss, weight))
    sums, moments = replay(run.books[case], run.seed, run.proposals[case], groups, watched, paths, multipliers)
    return {"sums": sums, "moments": moments}


def replayed_sums(result: StageResult, case: int) -> tuple[np.ndarray, np.ndarray]:
    parts = result.stage.grid["part"]
    blocks = [result.stage.block(case * parts + part) for part in range(parts)]
    sums, moments = (
        np.asarray(sum(result.read_block(name, block) for block in blocks)) for name in ("sums", "moments")
    )
    return sums, moments
