"""The figures of each case that its losses alone give. The workers read the paths, and hand back only sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Row, StageReader, StageResult
from mcengine.portfolio.contributions import Weighing
from mcengine.portfolio.measures import Distribution, Questions
from mcengine.portfolio.rare_losses import RareLosses, Stakes, unseen_defaults, unseen_variances
from mcengine.portfolio.standard_errors import (
    count_distribution,
    count_sums,
    joined_counts,
    squared_influences,
    standard_errors,
)
from mcengine.studies.portfolio.stages import StoredSample, read_chunk

_FEW_FIRMS = 100
"""A book that is as concentrated as fewer equal firms than this is lumpy."""


@dataclass(frozen=True)
class Figures:
    values: dict[str, np.ndarray]
    weighing: Weighing
    tail_paths: int
    """How many a replay takes."""
    tail_defaults: int
    """On all of those."""
    heaviest: float
    """The greatest weight of a path."""


class _Sums(NamedTuple):
    """Of the last pass, for which every case's figures must be known."""

    squares: np.ndarray
    rare_seen: np.ndarray
    tail: np.ndarray
    """The paths that a replay takes, and their defaults."""
    counts: np.ndarray

    def joined(self, other: "_Sums") -> "_Sums":
        counts = joined_counts(self.counts, other.counts)
        return _Sums(self.squares + other.squares, self.rare_seen + other.rare_seen, self.tail + other.tail, counts)


class _LastPass(NamedTuple):
    """What it needs to know of one case."""

    found: Distribution
    base: Distribution
    base_case: int
    rare: RareLosses
    floor: float

    def over(self, losses: StageReader, blocks: list[Block]) -> _Sums:
        return reduce(_Sums.joined, (self._over_block(losses, block) for block in blocks))

    def _over_block(self, losses: StageReader, block: Block) -> _Sums:
        chunk, defaults, paired = read_chunk(losses, block), losses.read_block("defaults", block)[0], None
        if block["case"].start != self.base_case:
            paired = self.base, read_chunk(losses, block | {"case": slice(self.base_case, self.base_case + 1)})
        in_tail = defaults.compress(chunk.loss >= self.floor)
        return _Sums(
            squared_influences(self.found, chunk, paired),
            self.rare.seen_in(chunk),
            np.array([len(in_tail), in_tail.sum()]),
            count_sums(defaults, chunk.weight),
        )


def measure(
    losses: StageResult,
    bases: Sequence[int],
    stakes_of: Callable[[int], Stakes],
    questions: Questions,
    sizes: np.ndarray,
    moments: bool,
) -> Iterator[Figures]:
    """`bases` holds each case's unstressed case, which is never a later one, and `sizes` each firm's loss."""
    lumpy = bool(sizes.sum() ** 2 < _FEW_FIRMS * (sizes**2).sum())
    distributions = losses.each_row(partial(_distribution, questions))
    weighings = [Weighing.of(found, moments, lumpy) for found in distributions]
    passes = [
        _LastPass(found, distributions[base], base, RareLosses.of(found, stakes_of(case)), weighings[case].floor)
        for case, (found, base) in enumerate(zip(distributions, bases, strict=True))
    ]
    unseen = []
    for case, sums in enumerate(losses.each_row(partial(_last_sums, passes))):
        found, base, base_case, rare, _ = passes[case]
        unseen.append(unseen_variances(found, rare, sums.rare_seen))
        counts = count_distribution(sums.counts, len(sizes))
        values = with_errors(found, base, sums.squares, unseen[case], unseen[base_case]) | _tail(found)
        values |= {"default_count_probability": counts.probability, "default_count_probability_se": counts.error}
        error = np.hypot(counts.mean_error, unseen_defaults(found, rare, counts.mean_error))
        values |= {"expected_defaults": np.array(counts.mean), "expected_defaults_se": np.array(error)}
        yield Figures(values, weighings[case], int(sums.tail[0]), int(sums.tail[1]), found.heaviest)


def _distribution(questions: Questions, row: Row) -> Distribution:
    return Distribution(StoredSample(row), questions)


def _last_sums(passes: list[_LastPass], row: Row) -> _Sums:
    return row.reduce(passes[row.number].over, _Sums.joined)


def with_errors(
    found: Distribution, base: Distribution, squares: np.ndarray, unseen: np.ndarray, base_unseen: np.ndarray
) -> dict[str, np.ndarray]:
    errors, difference_errors = standard_errors(found, base, squares, unseen, base_unseen)
    values: dict[str, np.ndarray] = {}
    unstressed = base.figures()
    for name, figure in found.figures().items():
        values |= {name: figure, f"{name}_se": errors[name]}
        values |= {f"{name}_difference": figure - unstressed[name], f"{name}_difference_se": difference_errors[name]}
    return values


def _tail(found: Distribution) -> dict[str, np.ndarray]:
    low, high = np.array([tail.interval for tail in found.tails]).T
    names = ("exceedance_loss", "exceedance_probability", "exceedance_probability_se")
    values = {
        "value_at_risk_low": low,
        "value_at_risk_high": high,
        "tail_paths": np.array([t.paths for t in found.tails]),
    }
    return values | dict(zip(names, found.exceedance, strict=True))
