"""Running sums for every question, merged from blocks in their fixed order."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Row, StageReader, StageResult
from mcengine.studies.default_probability.blocks import Batch
from mcengine.studies.default_probability.design import Run
from mcengine.studies.default_probability.estimates import Estimates
from mcengine.studies.default_probability.moments import MOMENTS
from mcengine.studies.default_probability.sampling import replicates

_NOTHING = np.zeros((1, 1, 1))


class RunningSums:
    def __init__(self, questions: int, sampling: str) -> None:
        self._sampling = sampling
        self._sums = np.zeros((questions, len(MOMENTS), replicates(sampling)))
        self._paths = np.zeros(questions)
        self._log_scale = np.zeros(questions)
        self.open = np.ones(questions, dtype=bool)
        """A question that has reached its target takes no more paths, even if its run goes on for others."""
        self.history: dict[int, np.ndarray] = defaultdict(lambda: np.full((questions, 2), np.nan))
        """The PD and its standard error after each power of two of paths, and after the last."""

    def estimates(self, questions: np.ndarray | slice = slice(None)) -> Estimates:
        return Estimates(self._sums[questions], self._paths[questions], self._log_scale[questions], self._sampling)

    def enter(self, batch: Batch, result: StageResult) -> None:
        length = result.stage.split["run"]
        places = [self._open_places(batch.runs[first : first + length]) for first in range(0, len(batch.runs), length)]
        before = [self._sums[questions] if batch.first_path else _NOTHING for _, _, questions in places]
        rows = result.each_row(partial(_sum_row, batch.first_path, batch.part_ends, places, before))
        for (_, _, questions), stretch in zip(places, rows, strict=True):
            self._log_scale[questions] = stretch.log_scale
            for paths, sums in stretch.marks.items():
                self._record(questions, sums, paths)

    def _open_places(self, runs: Sequence[Run]) -> np.ndarray:
        """In three rows: the run within its block, the case within its run, and the question."""
        places = [
            (row, column, question)
            for row, run in enumerate(runs)
            for column, question in enumerate(run.questions)
            if self.open[question]
        ]
        return np.array(places).T

    def _record(self, questions: np.ndarray, sums: np.ndarray, paths: int) -> None:
        self._sums[questions], self._paths[questions] = sums, paths
        found = self.estimates(questions)
        self.history[paths][questions] = np.column_stack([found.pd, found.pd_se])


class _Stretch(NamedTuple):
    """Of some neighbouring blocks, each over (question, ...)."""

    log_scale: np.ndarray
    total: np.ndarray
    marks: dict[int, np.ndarray]
    """The sums up to each count of paths that the history wants."""


def _sum_row(
    first_path: int, part_ends: list[int], places: list[np.ndarray], before: list[np.ndarray], row: Row
) -> _Stretch:
    return row.reduce(partial(_sum_blocks, first_path, part_ends, places[row.number], before[row.number]), _joined)


def _sum_blocks(
    first_path: int,
    part_ends: list[int],
    places: np.ndarray,
    before: np.ndarray,
    result: StageReader,
    blocks: list[Block],
) -> _Stretch:
    rows, columns, _ = places
    total, marks = before if blocks[0]["path"].start == 0 else _NOTHING, {}
    for block in blocks:
        running = total[:, None] + result.read_block("sums", block)[rows, :, columns].cumsum(axis=1)
        ends = np.minimum(block["path"].start + np.array(part_ends), block["path"].stop).tolist()
        for part, end in enumerate(ends):
            if (first_path + end).bit_count() == 1 or end == result.stage.sizes["path"]:
                marks[first_path + end] = running[:, part]
        total = running[:, -1]
    return _Stretch(result.read_block("log_scale", blocks[0])[rows], total, marks)


def _joined(first: _Stretch, later: _Stretch) -> _Stretch:
    marks = first.marks | {paths: first.total + sums for paths, sums in later.marks.items()}
    return _Stretch(first.log_scale, first.total + later.total, marks)
