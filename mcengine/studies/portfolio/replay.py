"""The stage of contributions: workers pick the tail's paths from the stored losses, and simulate them again."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mcengine.engine.plan import Block, FromStage, Row, Stage, StageReader, StageResult, Variable
from mcengine.portfolio.contributions import Weighing
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.owner_sums import MOMENTS, SUMS, replay
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.measures import added
from mcengine.portfolio.quantiles import Chunk
from mcengine.studies.portfolio import keys
from mcengine.studies.portfolio.figures import Figures
from mcengine.studies.portfolio.stages import (
    BLOCK_NANOSECONDS,
    FEWEST_TAIL_PATHS,
    Run,
    read_chunk,
    shifting_nanoseconds,
)

_NANOSECONDS_A_BYTE, _LEAST_NANOSECONDS_A_BYTE = 400, 30
"""Each part writes sums for every firm, so a large book's parts are longer."""
_LONG_PART_NANOSECONDS = 6e8
"""Past this length, a part does only the least work for its bytes."""
_READING_NANOSECONDS = 5
_MOST_BYTES_HELD = 2**28


def replay_stage(
    run: Run, losses: StageResult, figures: Sequence[Figures], groups: np.ndarray, watched: list[int]
) -> Stage:
    weighings, source = [found.weighing for found in figures], losses.stage
    owners = int(len(run.books[0].loans.first) - 1 + groups.max(initial=-1) + 1 + 2 * len(watched))
    parts = max(_parts(*case, source, owners) for case in zip(run.books, run.proposals, figures, strict=True))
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
        blocks_a_shard=2,
        block_inputs=FromStage(losses, partial(_tail_paths, [weighing.floor for weighing in weighings], parts)),
        key=keys.digest(source.key, source.sizes["path"], parts, *map(keys.of_weighing, weighings)),
        former_keys=[keys.digest(key, source.sizes["path"], parts, weighings) for key in source.former_keys],
    )


def _parts(book: Book, proposal: Proposal | None, found: Figures, losses: Stage, owners: int) -> int:
    """Enough that none takes long, and where the paths are cheap, as many as released stores have."""
    paths, measures, firms = losses.sizes["path"], len(found.weighing), len(book.loans.first) - 1
    walked = max(found.tail_paths, 1)
    a_path = book.nanoseconds(found.tail_defaults / walked, measures) + shifting_nanoseconds(proposal)
    nanoseconds = walked * a_path + _READING_NANOSECONDS * paths
    written = 8 * owners * measures * SUMS
    each = min(max(BLOCK_NANOSECONDS, _NANOSECONDS_A_BYTE * written), _LONG_PART_NANOSECONDS)
    each = max(each, _LEAST_NANOSECONDS_A_BYTE * written)
    short = min(nanoseconds / each, max(walked / FEWEST_TAIL_PATHS, _READING_NANOSECONDS * paths / each))
    return math.ceil(max(short, min(walked / max(losses.split["path"] // 4, firms // 2), losses.grid["path"])))


def _tail_paths(floors: list[float], parts: int, losses: StageReader, block: Block) -> tuple[np.ndarray, ...]:
    """A part takes whole blocks of losses, unless there are more parts than those."""
    stage, case, part, found = losses.stage, block["case"].start, block["part"].start, []
    blocks, length = stage.grid["path"], stage.split["path"]
    units, unit = (blocks, length) if parts <= blocks else (stage.sizes["path"], 1)
    start, stop = (edge * units // parts * unit for edge in (part, part + 1))
    for source in range(start // length, -(-stop // length)):
        loss, weight = read_chunk(losses, stage.block(case * blocks + source))
        rows, first = np.flatnonzero(loss >= floors[case]), source * length
        rows = rows[(rows >= start - first) & (rows < stop - first)]
        found.append(((rows + first).astype(np.uint64), loss[rows], weight[rows]))
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))


def _replay(
    inputs: tuple[Run, list[Weighing], np.ndarray, list[int]], block: Block, tail: tuple[np.ndarray, ...]
) -> dict[str, np.ndarray]:
    run, weighings, groups, watched = inputs
    case, (paths, loss, weight) = block["case"].start, tail
    multipliers = weighings[case].multipliers(Chunk(loss, weight))
    sums, moments = replay(run.books[case], run.seed, run.proposals[case], groups, watched, paths, multipliers)
    return {"sums": sums, "moments": moments}


def replayed_sums(result: StageResult) -> Iterator[tuple[np.ndarray, ...]]:
    """Each case's sums and moments over all its parts."""
    sizes = result.stage.sizes
    cases, at_once = range(sizes["case"]), max(_MOST_BYTES_HELD // (8 * sizes["owner"] * sizes["measure"] * SUMS), 1)
    for first in cases[::at_once]:
        yield from result.each_row(_sums_of_case, cases[first : first + at_once])


def _sums_of_case(row: Row) -> tuple[np.ndarray, ...]:
    return row.reduce(_sums_of_parts, added)


def _sums_of_parts(result: StageReader, blocks: list[Block]) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(sum(result.read_block(name, block) for block in blocks)) for name in ("sums", "moments"))
