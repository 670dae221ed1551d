"""Blocks of paths: how runs are cut into them, and what one computes.

A block keeps the sums of its first 128 paths, the next 128, the next 256 and so on apart. These parts trace the
convergence of an estimate, however few blocks there are.
"""

import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcengine.engine.plan import Block, Stage, Variable
from mcengine.kernels.draws import tile_width
from mcengine.studies.default_probability.design import MOST_CASES, Question, Run
from mcengine.studies.default_probability.moments import LANES, MOMENTS, add_moments, average_pairs
from mcengine.studies.default_probability.sampling import draws_for, replicates

_FIRST_PART = 128
_BLOCK_NANOSECONDS = 1e8
_PATH_NANOSECONDS = 30
_MOST_RUNS = 4

_VARIABLES = {
    "sums": Variable(("run", "path_block", "part", "case", "moment", "replicate")),
    "log_scale": Variable(("run", "path_block")),
}


@dataclass(frozen=True)
class Batch:
    """Runs whose blocks have one length, and the first of the paths that they are to simulate."""

    runs: Sequence[Run]
    block_length: int
    first_path: int
    seed: int
    sampling: str

    @cached_property
    def cases(self) -> int:
        return max(len(run.cases) for run in self.runs)

    @property
    def part_ends(self) -> list[int]:
        return [_FIRST_PART << part for part in range((self.block_length // _FIRST_PART).bit_length())]

    def stage(self, name: str, stop: int, questions: Sequence[Question]) -> Stage:
        dims = {
            "run": len(self.runs),
            "path": stop - self.first_path,
            "part": len(self.part_ends),
            "case": self.cases,
            "moment": len(MOMENTS),
            "replicate": replicates(self.sampling),
        }
        runs_per_block = min(_MOST_RUNS, len(self.runs), MOST_CASES // self.cases)
        content = [(run.questions, run.revision) if run.revision else run.questions for run in self.runs]
        return Stage(
            name,
            dims=dims,
            split={"run": runs_per_block, "path": self.block_length},
            variables=_VARIABLES,
            compute=simulate_block,
            inputs=self,
            key=hashlib.sha256(repr(content).encode()).hexdigest(),
            blocks_a_shard=5,
            describe=lambda block: "; ".join(str(questions[run.questions[0]]) for run in self.runs[block["run"]]),
        )


def batches(runs: Sequence[Run], first_path: int, seed: int, sampling: str, block_scale: int) -> Iterator[Batch]:
    by_length = defaultdict(list)
    for run in runs:
        by_length[block_scale * _block_length(run)].append(run)
    return (Batch(alike, length, first_path, seed, sampling) for length, alike in sorted(by_length.items()))


def _block_length(run: Run) -> int:
    """A power of two. It ignores the number of cases, so that a cell's sums do not depend on its neighbours."""
    cost = _PATH_NANOSECONDS + run.rows * run.sampler.nanoseconds
    return max(1 << max(math.floor(math.log2(_BLOCK_NANOSECONDS / cost)), 0), _FIRST_PART)


def simulate_block(batch: Batch, block: Block) -> dict[str, np.ndarray]:
    runs = batch.runs[block["run"]]
    start, stop = batch.first_path + block["path"].start, batch.first_path + block["path"].stop
    edges = [start, *(min(start + end, stop) for end in batch.part_ends)]
    sums = np.zeros((len(runs), len(batch.part_ends), batch.cases, len(MOMENTS), replicates(batch.sampling)))
    log_scale = [_simulate_run(run, batch, edges, out) for run, out in zip(runs, sums, strict=True)]
    return {"sums": sums, "log_scale": np.array(log_scale)}


def _simulate_run(run: Run, batch: Batch, edges: list[int], out: np.ndarray) -> float:
    """Fill `out` over (part, case, moment, replicate), and return the log scale of the weights."""
    experiment = run.sampler.experiment(run.cases, run.dates, run.tilt)
    draws = draws_for(batch.sampling, batch.seed)
    width = tile_width((experiment.rows or run.rows) + len(run.cases))
    for part, (start, stop) in enumerate(itertools.pairwise(edges)):
        sums = np.zeros((len(run.cases), len(MOMENTS), LANES))
        for first in range(start, stop, width):
            draws.move(first, min(first + width, stop))
            outcome = experiment.outcome(draws)
            add_moments(*(average_pairs(*outcome) if batch.sampling == "antithetic" else outcome), sums)
        out[part, : len(sums)] = sums if out.shape[-1] == LANES else sums.sum(axis=-1, keepdims=True)
    return experiment.log_scale
