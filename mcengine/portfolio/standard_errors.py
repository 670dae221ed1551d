"""Standard errors of risk measures, and the law of the number of defaults with its own.

A figure's error is the mean over paths of its influence, so the same sums give its standard error and that of a
difference between two samples on the same random numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from mcengine.portfolio.measures import STRATA, THIN_TAIL, Distribution, Tail
from mcengine.portfolio.quantiles import Chunk

_SKEW_ALLOWANCE = 4.4
"""A sample that lacks the largest losses has a low shortfall and a low spread at once. With n exponential excesses over
the VaR, Edgeworth's expansion of the t statistic widens a 95% interval by this over n."""


def squared_influences(found: Distribution, chunk: Chunk, base: tuple[Distribution, Chunk] | None = None) -> np.ndarray:
    """Over (figure, 2): their sum over these paths, and that of their differences from a base on the same paths."""
    if base is None:
        return np.array([((own * own).sum(), 0.0) for own in found.influences(chunk)])
    pairs = zip(found.influences(chunk), base[0].influences(base[1]), strict=True)
    return np.array([((own * own).sum(), ((own - other) ** 2).sum()) for own, other in pairs])


def standard_errors(
    distribution: Distribution,
    base: Distribution,
    squares: np.ndarray,
    unseen: np.ndarray | float = 0.0,
    base_unseen: np.ndarray | float = 0.0,
) -> tuple[dict[str, np.ndarray], ...]:
    """Of each figure, and of its difference from that of a sample on the same random numbers.

    `squares` holds the `squared_influences` of all paths. `unseen` is the variance of each figure that the sample is
    known to lack.
    """
    errors = np.sqrt(squares / (base.paths * max(base.paths - 1, 1)))
    errors[:, 0] = np.hypot(errors[:, 0], np.sqrt(unseen))
    errors[:, 1] = np.hypot(errors[:, 1], np.sqrt(unseen) - np.sqrt(base_unseen))
    figures = distribution.figures()
    edges = np.cumsum([len(values) for values in figures.values()])[:-1]
    own, paired = (dict(zip(figures, np.split(column, edges), strict=True)) for column in errors.T)
    beyond = np.array([max(tail.paths_beyond, THIN_TAIL) for tail in distribution.tails])
    skewed = own["expected_shortfall"] * (1 + _SKEW_ALLOWANCE / beyond)
    own["expected_shortfall"] = np.hypot(skewed, [tail.step_error for tail in distribution.tails])
    for level, tails in enumerate(zip(distribution.tails, base.tails, strict=True)):
        extra = _variance_of_steps(*tails, paired["value_at_risk"][level])
        for name in ("value_at_risk", "economic_capital"):
            paired[name][level] = math.sqrt(paired[name][level] ** 2 + extra)
    return own, paired


def _variance_of_steps(one: Tail, other: Tail, smooth_error: float) -> float:
    """What a difference of VaRs gains from steps, which the two take at different moments."""
    if one.steps is None or other.steps is None or not one.error * other.error:
        return 0.0
    correlation = np.clip((one.error**2 + other.error**2 - smooth_error**2) / (2 * one.error * other.error), -1, 1)
    scores = correlation * STRATA[:, None] + math.sqrt(1 - correlation**2) * STRATA
    moved = other.steps[np.searchsorted((STRATA[1:] + STRATA[:-1]) / 2, scores)]
    return max((one.steps[:, None] - moved).var() - smooth_error**2, 0.0)


class Counts(NamedTuple):
    """The law of the number of defaults."""

    probability: np.ndarray
    error: np.ndarray
    mean: float
    mean_error: float


def count_sums(counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Over (2, count): the sums of the weights and of their squares, up to the highest count here."""
    return np.array([np.bincount(counts, values) for values in (weight, weight * weight)])


def joined_counts(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, max(one.shape[1], other.shape[1])))
    for part in (one, other):
        sums[:, : part.shape[1]] += part
    return sums


def count_distribution(sums: np.ndarray, firms: int) -> Counts:
    """From the `count_sums` of all paths."""
    sums = joined_counts(sums, np.zeros((2, firms + 1)))
    probability, square = sums[0] / sums[0].sum(), sums[1] / sums[0].sum() ** 2
    variance = square * (1 - probability) ** 2 + np.maximum(square.sum() - square, 0) * probability**2
    number = np.arange(firms + 1)
    mean = (probability * number).sum()
    return Counts(probability, np.sqrt(variance), mean, math.sqrt((square * (number - mean) ** 2).sum()))
