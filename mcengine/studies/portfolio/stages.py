"""The stage of losses, and how later steps read it."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcengine.engine.plan import Block, Row, Stage, StageReader, Variable
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.quantiles import Chunk
from mcengine.studies.portfolio import keys

T = TypeVar("T")

BLOCK_NANOSECONDS = 1e8
_SHARD_NANOSECONDS = 1e9
FEWEST_TAIL_PATHS = 256
"""In a block whose paths lie in the tail. With fewer, the cost of each firm's set-up would tell."""
_FEWEST_PATHS, _MOST_PATHS = 4096, 65536


class Run(NamedTuple):
    """What a worker needs to simulate any path of any case."""

    seed: np.uint64
    books: list[Book]
    proposals: Sequence[Proposal | None]
    corrections: Sequence[str] = ()
    """They belong to the stages' keys: see `Inputs.corrections`."""


def shifting_nanoseconds(proposal: Proposal | None) -> float:
    """The rough cost of a path's weight, which tells with hundreds of factors."""
    return 0.5 * proposal.shifts.size if proposal else 0.0


def block_length(nanoseconds: float, fewest: int) -> int:
    return min(max(2 ** round(math.log2(BLOCK_NANOSECONDS / nanoseconds)), fewest), _MOST_PATHS)


def blocks_a_shard(nanoseconds: float) -> int:
    """For blocks of this cost. One task makes a shard, and the next stage waits for it."""
    return min(max(round(_SHARD_NANOSECONDS / nanoseconds), 1), 10)


def loss_stage(run: Run, labels: Sequence[str], paths: int, block_scale: int) -> Stage:
    variables = {
        "loss": Variable(("case", "path"), attrs={"long_name": "portfolio loss"}),
        "defaults": Variable(("case", "path"), "int32", {"long_name": "number of firms in default"}),
    }
    fewest = max(book.simulator.fewest_paths for book in run.books)
    if run.proposals[0] is None:  # stored blocks are only of use while their length stays the same
        cost = max(book.simulator.nanoseconds for book in run.books)
        length = block_length(cost, fewest or _FEWEST_PATHS)
    else:
        cost = max(book.nanoseconds() for book in run.books) + max(map(shifting_nanoseconds, run.proposals))
        length = block_length(cost, fewest or FEWEST_TAIL_PATHS)
        variables["weight"] = Variable(("case", "path"), attrs={"long_name": "likelihood ratio"})
    return Stage(
        "losses",
        dims={"case": labels, "path": paths},
        split={"case": 1, "path": block_scale * length},
        variables=variables,
        compute=_simulate,
        inputs=run,
        blocks_a_shard=blocks_a_shard(length * cost),
        key=keys.digest("losses", keys.of_proposals(run.proposals), *run.corrections),
        former_keys=[] if run.corrections else [keys.released_loss_key(run.books, run.proposals)],
    )


def _simulate(run: Run, block: Block) -> dict[str, np.ndarray]:
    case, paths = block["case"].start, np.arange(block["path"].start, block["path"].stop, dtype=np.uint64)
    found = run.books[case].losses(run.seed, paths, run.proposals[case])
    return {name: values[None] for name, values in found._asdict().items()}


def read_chunk(losses: StageReader, block: Block) -> Chunk:
    loss = losses.read_block("loss", block)[0]
    is_weighted = "weight" in losses.stage.variables
    return Chunk(loss, losses.read_block("weight", block)[0] if is_weighted else np.ones(len(loss)))


class StoredSample(NamedTuple):
    """One case's losses, as a `Sample` that the workers pass over."""

    row: Row

    def reduce(self, leaf: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return self.row.reduce(partial(_over_chunks, leaf), merge)


def _over_chunks(leaf: Callable[[Iterable[Chunk]], Any], losses: StageReader, blocks: list[Block]) -> Any:
    return leaf(read_chunk(losses, block) for block in blocks)
