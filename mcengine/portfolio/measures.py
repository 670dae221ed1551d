"""Risk measures of a weighted sample of losses, in a few passes of bounded memory.

Tail figures divide by the number of paths, and the others by the sum of the weights: each is the more precise choice
under importance sampling.
"""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from mcengine.numerics.confidence import Z_95
from mcengine.portfolio.quantiles import Bins, Chunk, Histogram, Sample, sum_above, upper_quantiles

THIN_TAIL = 10
"""With fewer effective paths than this beyond a level, its figures and their errors mean little."""

_SAME_LOSS = 1e-11
"""Sums of the same amounts in another order differ by rounding, and are still ties."""
_CURVE_POINTS = 256
STRATA = ndtri((np.arange(16) + 0.5) / 16)
STRATA /= STRATA.std()
_WINDOW = 0.15
_WINDOW_SCORES = np.array([0.0, -1.0, 1.0]) * math.sqrt(1.5)
"""Three equally likely errors, of variance 1, in the weight that lies above the VaR."""
_PATHS_IN_AN_ATOM = 50
_PATHS_IN_A_STEP = 5
_FAR_SCORES = np.array([-4.5, -3.0, 3.0, 4.5])
_WITHIN_95 = 1.95
_JUMP = 1.5
"""A VaR that would move this many times further than its error says, at one of those scores, is near a jump."""


@dataclass(frozen=True)
class Questions:
    levels: Sequence[float]
    thresholds: Sequence[float] = ()
    tranches: Sequence[tuple[float, float]] = ()
    """Where each attaches and detaches, in money."""


def tail_probability(level: float) -> float:
    """1 - level as it was written: 1 - 0.9 is not 0.1 in binary."""
    return float(1 - Decimal(repr(float(level))))


def just_above(loss: float) -> float:
    return loss + _SAME_LOSS * abs(loss)


def just_below(loss: float) -> float:
    return loss - _SAME_LOSS * abs(loss)


class Tail(NamedTuple):
    """The worst outcomes, of a given probability in all."""

    probability: float
    value_at_risk: float
    tie_share: float
    """How much of each path at exactly the VaR belongs to the tail."""
    shortfall: float
    error: float
    """Of the VaR, like `interval`."""
    steps: np.ndarray | None
    """Where losses come in steps: how far the VaR would move at each of the equally likely `STRATA`."""
    step_error: float
    """Of the shortfall, if the true VaR is a step lower. The paths at this VaR then count, yet have no influence."""
    interval: tuple[float, float]
    membership_error: float
    """Of the mean of weight × membership."""
    paths: float
    """The effective number in the tail."""
    paths_beyond: float
    """The same without the ties."""
    windows: np.ndarray
    """The least and most loss that stand for the VaR; and in two more rows, those that another run might take."""

    @property
    def is_thin(self) -> bool:
        return self.paths < THIN_TAIL * (1 - 1e-9)

    def membership(self, loss: np.ndarray) -> np.ndarray:
        beyond = loss > just_above(self.value_at_risk)
        found = beyond.astype(float)  # np.where would branch on every path
        found[(loss >= just_below(self.value_at_risk)) & ~beyond] = self.tie_share
        return found


class Distribution:
    """The figures of one sample. It keeps no path."""

    def __init__(self, sample: Sample, questions: Questions) -> None:
        totals = sample.reduce(_Totals.of, _Totals.joined)
        self.questions, self.paths = questions, totals.paths
        self.total_weight, self.heaviest = totals.weight, totals.heaviest
        self.mean = min(max(totals.weighted_loss / totals.weight, totals.least), totals.most)
        sums, whole, curve = sample.reduce(partial(_shape, questions, self.mean, totals), added)
        variance, *means = sums / self.total_weight
        self.deviation = math.sqrt(variance)
        self.tranche_loss, self.tranche_hit, beyond = np.split(means, np.array([1, 2]) * len(questions.tranches))
        self.threshold_probability = beyond * (self.total_weight / self.paths)
        self.exceedance = self._exceedance(curve)
        self.tails = self._tails(sample, whole, np.array([tail_probability(level) for level in questions.levels]))

    def figures(self) -> dict[str, np.ndarray]:
        value_at_risk = np.array([tail.value_at_risk for tail in self.tails])
        return {
            "expected_loss": np.array([self.mean]),
            "loss_deviation": np.array([self.deviation]),
            "value_at_risk": value_at_risk,
            "economic_capital": value_at_risk - self.mean,
            "expected_shortfall": np.array([tail.shortfall for tail in self.tails]),
            "tranche_loss": self.tranche_loss,
            "tranche_hit_probability": self.tranche_hit,
            "threshold_probability": np.minimum(self.threshold_probability, 1),
        }

    def influences(self, chunk: Chunk) -> Iterator[np.ndarray]:
        """Each path's part in the error of each of the `figures`, in their order."""
        loss, weight = chunk
        share, gap = weight * (self.paths / self.total_weight), loss - self.mean
        on_mean = share * gap
        yield on_mean
        yield share * (gap * gap - self.deviation**2) * (0.5 / self.deviation if self.deviation else 0.0)
        on_quantiles = [
            (weight * tail.membership(loss) - tail.probability) * (tail.error / (tail.membership_error or math.inf))
            for tail in self.tails
        ]
        yield from on_quantiles
        yield from (on_quantile - on_mean for on_quantile in on_quantiles)
        for tail in self.tails:
            excess = weight * np.maximum(loss - tail.value_at_risk, 0)
            yield excess / tail.probability - (tail.shortfall - tail.value_at_risk)
        for values, mean in zip(_tranches(self.questions, loss), [*self.tranche_loss, *self.tranche_hit], strict=True):
            yield share * (values - mean)
        for threshold, probability in zip(self.questions.thresholds, self.threshold_probability, strict=True):
            yield weight * (loss > just_above(threshold)) - probability

    def _exceedance(self, found: Histogram) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Losses that were seen, evenly spread, and the probability of a greater one with its standard error."""
        points = np.searchsorted(found.bins, np.arange(_CURVE_POINTS), side="right") - 1
        probability, square = (sum_above(sums)[points] / self.paths for sums in (found.weight, found.square))
        error = np.sqrt(np.maximum(square - probability**2, 0) / max(self.paths - 1, 1))
        return found.most[points], np.minimum(probability, 1), error

    def _spread(self, total: np.ndarray, square: np.ndarray) -> np.ndarray:
        """The standard deviation of a sum over paths, from the sum and that of the squares."""
        return np.sqrt(np.maximum(square - total**2 / self.paths, 0))

    def _tails(self, sample: Sample, whole: Histogram, probabilities: np.ndarray) -> list[Tail]:
        masses = probabilities * self.paths
        quantiles = upper_quantiles(sample, whole, masses)
        sums = sample.reduce(partial(_sums_of_tails, quantiles), operator.add)
        above, above_square, excess, tied, tied_square, ties = sums.T
        tie_share = np.maximum(masses - above, 0) / np.where(tied > 0, tied, np.inf)
        # The VaR of another run is near the quantile of this one at a mass that is off by a normal error. It rises if
        # the weight above it comes out larger, and falls if that weight and the ties' come out smaller.
        rising, falling = self._spread(above, above_square), self._spread(above + tied, above_square + tied_square)
        reaches = _WINDOW_SCORES + STRATA[[-1, 0], None]
        scores = np.concatenate([[Z_95, -Z_95], STRATA, _FAR_SCORES, _WINDOW_SCORES, *reaches])
        offsets = scores * np.where(scores < 0, rising[:, None], falling[:, None])
        parts = np.cumsum([2, len(STRATA), len(_FAR_SCORES), 3])
        to_interval, to_strata, to_far, to_centres, to_reach = np.split(offsets, parts, axis=1)
        to_edges = np.hstack([to_centres + side * masses[:, None] for side in (_WINDOW, -_WINDOW)])
        tables = to_interval, to_strata, to_far, to_reach, to_edges
        interval, strata, far, reach, edges = _quantiles_near(sample, whole, masses, *tables)
        strays, far = (_strays(values, quantiles[:, None]) for values in (strata, far))
        far_falls = (np.maximum(-far, 0) / abs(_FAR_SCORES)).max(axis=1) * falling / masses
        beyond = above**2 / np.maximum(above_square, 1e-300)
        stepped, falls = ties >= _PATHS_IN_A_STEP, np.minimum(strays, 0) * to_strata / (2 * masses[:, None])
        # A VaR that is a whole step off lies outside 1.96 of the strata's deviations, however likely that step is.
        to_steps = stepped * abs(_strays(interval, quantiles[:, None])).max(axis=1) / _WITHIN_95
        columns = (
            probabilities,
            quantiles,
            tie_share,
            quantiles + excess / masses,
            np.maximum(_allowing_for(abs(far / _FAR_SCORES).max(axis=1), strays.std(axis=1)), to_steps),
            [row if steps else None for row, steps in zip(strays, stepped, strict=True)],
            stepped * _allowing_for(far_falls, np.sqrt((falls**2).mean(axis=1))),
            map(tuple, interval),
            self._spread(masses, above_square + tie_share**2 * tied_square) / self.paths,
            np.maximum(beyond, masses**2 / np.maximum(above_square + tie_share * tied_square, 1e-300)),
            beyond,
            map(_windows, reach, edges, ties),
        )
        return [Tail(*row) for row in zip(*columns, strict=True)]


def _quantiles_near(sample: Sample, whole: Histogram, masses: np.ndarray, *offsets: np.ndarray) -> list[np.ndarray]:
    """For several tables over (level, offset), in the same passes."""
    found = upper_quantiles(sample, whole, masses[:, None] + np.hstack(offsets))
    return np.split(found, np.cumsum([table.shape[1] for table in offsets[:-1]]), axis=1)


def _strays(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.where(abs(values - centres) <= _SAME_LOSS * abs(centres), 0.0, values - centres)


def _allowing_for(jump: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The strata end near 2 errors, and do not see a step that lies a little further out."""
    return np.where(jump > _JUMP * error, jump, error)


def _windows(reach: np.ndarray, edges: np.ndarray, ties: float) -> np.ndarray:
    """Where all that the VaR could reach is one value, its ties alone stand for it. Both list the low ends first."""
    low, high = reach = reach.reshape(2, -1)
    is_sure = (ties >= _PATHS_IN_AN_ATOM) & (high - low <= _SAME_LOSS * abs(high))
    return np.where(is_sure, reach, edges.reshape(2, -1)).T


def _tail_sums(chunk: Chunk, value: float) -> list[float]:
    rows = np.flatnonzero(chunk.loss >= just_below(value))
    loss, weight = chunk.loss[rows], chunk.weight[rows]
    beyond = loss > just_above(value)
    above, tied = weight[beyond], weight[~beyond]
    excess = (above * (loss[beyond] - value)).sum()
    return [above.sum(), (above * above).sum(), excess, tied.sum(), (tied * tied).sum(), len(tied)]


def _sums_of_tails(values: np.ndarray, chunks: Iterable[Chunk]) -> np.ndarray:
    return np.asarray(sum(np.array([_tail_sums(chunk, value) for value in values]) for chunk in chunks))


class _Totals(NamedTuple):
    paths: int = 0
    weight: float = 0.0
    weighted_loss: float = 0.0
    least: float = math.inf
    most: float = -math.inf
    heaviest: float = 0.0

    @classmethod
    def of(cls, chunks: Iterable[Chunk]) -> "_Totals":
        parts = (cls(len(x), w.sum(), (w * x).sum(), x.min(), x.max(), w.max()) for x, w in chunks)
        return reduce(cls.joined, parts)

    def joined(self, other: "_Totals") -> "_Totals":
        return _Totals(
            self.paths + other.paths,
            self.weight + other.weight,
            self.weighted_loss + other.weighted_loss,
            min(self.least, other.least),
            max(self.most, other.most),
            max(self.heaviest, other.heaviest),
        )


def _shape(questions: Questions, mean: float, totals: _Totals, chunks: Iterable[Chunk]) -> tuple[Any, ...]:
    """Sums for the variance, the tranches and the thresholds; a histogram for quantiles; and one for the curve."""
    ends, sums = (np.array([totals.least]), np.array([totals.most])), np.zeros(1)
    fine, coarse = Bins(*ends), Bins(*ends, _CURVE_POINTS)
    for chunk in chunks:
        beyond = (chunk.loss > just_above(threshold) for threshold in questions.thresholds)
        parts = ([(chunk.loss - mean) ** 2], _tranches(questions, chunk.loss), beyond)
        sums = sums + np.array([(chunk.weight * values).sum() for part in parts for values in part])
        fine.add(chunk)
        coarse.add(chunk)
    return sums, fine.histogram(), coarse.histogram()


def added(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, one, other))


def _tranches(questions: Questions, loss: np.ndarray) -> Iterator[np.ndarray]:
    yield from (np.clip((loss - low) / (high - low), 0, 1) for low, high in questions.tranches)
    yield from (loss > just_above(low) for low, _ in questions.tranches)
