"""The simulated figures of each case, by period. The workers read the paths, and hand back only sums."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Row, StageReader, StageResult
from mcengine.numerics.confidence import Z_95
from mcengine.portfolio.measures import Distribution, Questions, tail_probability
from mcengine.portfolio.quantiles import Sample, histogram, upper_quantiles
from mcengine.portfolio.rare_losses import RareLosses, Stakes, unseen_variances
from mcengine.portfolio.standard_errors import squared_influences
from mcengine.studies.portfolio.figures import with_errors
from mcengine.studies.projection.passes import Paths, Reading, each_period
from mcengine.studies.shared.sums import added_by_key

_BLOCK_SUMS = ("group_sums", "rating_sums", "tallies")


class Figures(NamedTuple):
    values: dict[str, np.ndarray]
    """Each with the period first."""
    sums: dict[str, np.ndarray]
    """Over all paths: the stage's sums by block, and "rate_sums"."""
    distributions: list[Distribution]


class _Period(NamedTuple):
    loss: Distribution
    fans: dict[str, np.ndarray]


def measure(
    losses: StageResult,
    readings: Sequence[Reading],
    stakes_of: Callable[[int], Iterable[Stakes]],
    questions: Questions,
    quantiles: Sequence[float],
) -> Iterator[Figures]:
    """The first case is the base. `stakes_of` gives a case's stakes up to the end of each period."""
    periods = losses.stage.sizes["period"]
    found = losses.each_row(partial(_periods, partial(_period, questions, quantiles), periods, readings))
    base, passes = [period.loss for period in found[0]], []
    for case, (own, reading) in enumerate(zip(found, readings, strict=True)):
        rare = [RareLosses.of(period.loss, stakes) for period, stakes in zip(own, stakes_of(case), strict=True)]
        passes.append(_LastPass(reading, [period.loss for period in own], base, rare))
    base_unseen = None
    for own, last, sums in zip(found, passes, losses.each_row(partial(_last_sums, passes)), strict=True):
        seen = [sums.pop(f"seen {period}") for period in range(periods)]
        unseen = list(map(unseen_variances, last.found, last.rare, seen))
        base_unseen = base_unseen or unseen
        by_period = list(map(with_errors, last.found, base, sums.pop("squares"), unseen, base_unseen))
        for values, period in zip(by_period, own, strict=True):
            low, high = np.array([tail.interval for tail in period.loss.tails]).T
            values |= period.fans | {"value_at_risk_low": low, "value_at_risk_high": high}
        yield Figures({name: np.array([one[name] for one in by_period]) for name in by_period[0]}, sums, last.found)


def _periods(work: Callable[..., _Period], periods: int, readings: Sequence[Reading], row: Row) -> list[_Period]:
    return each_period(work, periods, readings[row.number], row)


def _period(questions: Questions, quantiles: Sequence[float], sample_of: Callable[[str], Sample]) -> _Period:
    loss, fans = Distribution(sample_of("loss"), questions), {}
    for name, most in (("loss", loss.exceedance[0][-1]), ("default_rate", 1.0)):
        fans[f"{name}_quantile"], fans[f"{name}_quantile_se"] = _fan(sample_of(name), most, loss.paths, quantiles)
    return _Period(loss, fans)


def _fan(sample: Sample, most: float, paths: int, quantiles: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Of values from 0 to `most`. An error reaches the further end of the 95% interval, which holds for steps too."""
    above = np.array([tail_probability(level) for level in quantiles])
    reach = Z_95 * np.sqrt(paths * above * (1 - above))
    whole = histogram(sample, np.zeros(1), np.array([most]))
    middle, low, high = upper_quantiles(sample, whole, paths * above + np.array([[0], [1], [-1]]) * reach)
    return middle, np.maximum(middle - low, high - middle) / (Z_95 - 0.01)


@dataclasses.dataclass(frozen=True)
class _LastPass:
    """What it needs to know of one case."""

    reading: Reading
    found: list[Distribution]
    base: list[Distribution]
    rare: list[RareLosses]

    def over(self, losses: StageReader, blocks: list[Block]) -> dict[str, np.ndarray]:
        paths, sums, squares = self.reading(losses, blocks), {}, []
        base = self.reading(losses, [block | {"case": slice(0, 1)} for block in blocks])
        for period, (found, rare) in enumerate(zip(self.found, self.rare, strict=True)):
            chunk = paths.chunk("loss", period)
            paired = (self.base[period], base.chunk("loss", period)) if blocks[0]["case"].start else None
            squares.append(squared_influences(found, chunk, paired))
            sums[f"seen {period}"] = rare.seen_in(chunk)
        for name in filter(losses.stage.variables.__contains__, _BLOCK_SUMS):
            sums[name] = np.asarray(sum(losses.read_block(name, block)[0] for block in blocks))
        return sums | {"squares": np.array(squares), "rate_sums": _rate_sums(paths)}


def _rate_sums(paths: Paths) -> np.ndarray:
    """Over (5, period): of the defaults d and the firms at risk a, the sums of d, a, d², da and a²."""
    defaults, at_risk = paths.defaults.astype(float), paths.at_risk.astype(float)
    terms = (1, defaults), (1, at_risk), (defaults, defaults), (defaults, at_risk), (at_risk, at_risk)
    return np.array([(one * other).sum(axis=1) for one, other in terms])


def _last_sums(passes: Sequence[_LastPass], row: Row) -> dict[str, np.ndarray]:
    return row.reduce(passes[row.number].over, added_by_key)
