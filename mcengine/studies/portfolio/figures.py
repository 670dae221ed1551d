"""The figures of each case that its losses alone give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from mcengine.portfolio.contributions import Weighing
from mcengine.portfolio.measures import Distribution, Questions, count_distribution, standard_errors
from mcengine.portfolio.quantiles import Chunk
from mcengine.portfolio.rare_losses import Stakes, unseen_defaults, unseen_variances
from mcengine.studies.portfolio.stages import StoredLosses

_CACHED_PATHS = 1 << 22
_FEW_FIRMS = 100
"""A book that is as concentrated as fewer equal firms than this is lumpy."""


@dataclass(frozen=True)
class Figures:
    values: dict[str, np.ndarray]
    weighing: Weighing
    tail_paths: int
    """How many a replay takes."""
    heaviest: float
    """The greatest weight of a path."""


def measure(
    losses: StoredLosses,
    bases: Sequence[int],
    stakes_of: Callable[[int], Stakes],
    questions: Questions,
    sizes: np.ndarray,
    moments: bool,
) -> Iterator[Figures]:
    """`bases` holds each case's unstressed case, which is never a later one, and `sizes` each firm's loss."""
    lumpy = bool(sizes.sum() ** 2 < _FEW_FIRMS * (sizes**2).sum())
    # Each case takes several passes, so a case and its base stay in memory where they are small.
    read = lru_cache(2 * losses.blocks if losses.paths <= _CACHED_PATHS else 0)(losses.chunk)

    def chunks(case: int) -> Iterator[Chunk]:
        return (read(case, block) for block in range(losses.blocks))

    unstressed = {}
    for case, base in enumerate(bases):
        found = Distribution(partial(chunks, case), questions)
        stakes = stakes_of(case)
        unseen = unseen_variances(found, stakes)
        if case == base:
            unstressed[case] = found, unseen
        weighing = Weighing.of(found, moments, lumpy)
        tail_paths = sum(np.count_nonzero(chunk.loss >= weighing.floor) for chunk in chunks(case))
        pairs = ((losses.read("defaults", case, block), chunk.weight) for block, chunk in enumerate(chunks(case)))
        counts = count_distribution(pairs, len(sizes))
        values = _with_errors(found, unseen, *unstressed[base]) | _tail(found)
        values |= {"default_count_probability": counts.probability, "default_count_probability_se": counts.error}
        error = np.hypot(counts.mean_error, unseen_defaults(found, stakes, counts.mean_error))
        values |= {"expected_defaults": np.array(counts.mean), "expected_defaults_se": np.array(error)}
        yield Figures(values, weighing, int(tail_paths), found.heaviest)


def _with_errors(
    found: Distribution, unseen: np.ndarray, base: Distribution, base_unseen: np.ndarray
) -> dict[str, np.ndarray]:
    errors, difference_errors = standard_errors(found, base, unseen, base_unseen)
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
    return values | dict(zip(names, found.exceedance(), strict=True))
