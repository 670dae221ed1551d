"""Running sums for every question, merged from blocks in their fixed order."""

from collections import defaultdict

import numpy as np

from mcengine.engine.plan import StageResult
from mcengine.studies.default_probability.blocks import Batch
from mcengine.studies.default_probability.estimates import Estimates
from mcengine.studies.default_probability.moments import MOMENTS
from mcengine.studies.default_probability.sampling import replicates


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
        last = result.stage.sizes["path"]
        for block in result.stage.blocks():
            if block["path"].start == 0:
                places = [
                    (row, column, question)
                    for row, run in enumerate(batch.runs[block["run"]])
                    for column, question in enumerate(run.questions)
                    if self.open[question]
                ]
                rows, columns, questions = np.array(places).T
                self._log_scale[questions] = result.read_block("log_scale", block)[rows]
            running = self._sums[questions, None] + result.read_block("sums", block)[rows, :, columns].cumsum(axis=1)
            ends = np.minimum(block["path"].start + np.array(batch.part_ends), block["path"].stop).tolist()
            for end, part in {end: part for part, end in enumerate(ends)}.items():
                paths = batch.first_path + end
                if paths.bit_count() == 1 or end == last:
                    self._record(questions, running[:, part], paths)
            self._sums[questions] = running[:, -1]

    def _record(self, questions: np.ndarray, sums: np.ndarray, paths: int) -> None:
        self._sums[questions], self._paths[questions] = sums, paths
        found = self.estimates(questions)
        self.history[paths][questions] = np.column_stack([found.pd, found.pd_se])
