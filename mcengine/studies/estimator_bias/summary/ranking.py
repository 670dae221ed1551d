"""How well the estimated PDs of a population put its firms in the order of the true ones.

Firms are ranked within cohorts of consecutive replications, which bounds the memory, and the cohorts are averaged.
Standard errors come from each firm's influence on the figure, as DeLong's do.
"""

import numpy as np
from numpy import ndarray

from mcengine.engine.plan import Block, StageReader

RANK_MEASURES = ["spearman", "spearman_se", "auc", "auc_se", "best_auc", "best_auc_se", "auc_loss", "auc_loss_se"]
_COHORT = 1 << 14
_FEWEST_FIRMS = 4


def cohort_sums(draws: StageReader, blocks: list[Block]) -> ndarray:
    """Over (model, estimator, *swept, figure, sum), of the cohorts that begin in these blocks.

    The last cohort also takes the replications that are too few for one of their own.
    """
    stage, first, stop = draws.stage, blocks[0]["replication"].start, blocks[-1]["replication"].stop
    cells, total = dict(blocks[0]), stage.sizes["replication"]
    shape = [len(range(stage.sizes[dim])[cells.get(dim, slice(None))]) for dim in stage.variables["pd"].dims[:-1]]
    sums, starts = np.zeros((*shape, len(RANK_MEASURES) // 2, 3)), range(0, max(total - _COHORT, 0) + 1, _COHORT)
    for start in starts[-(-first // _COHORT) : -(-stop // _COHORT)]:
        cells["replication"] = slice(start, total if start == starts[-1] else start + _COHORT)
        truth = draws.read("true_pd", **cells)
        for estimator in range(shape[1]):
            fitted = draws.read("pd", **cells, estimator=slice(estimator, estimator + 1))[:, 0]
            for cell in np.ndindex(truth.shape[:-1]):
                sums[cell[0], estimator][cell[1:]] += _weighted(fitted[cell], truth[cell])
    return sums


@np.errstate(all="ignore")
def rank_measures(sums: ndarray) -> ndarray:
    """The RANK_MEASURES along the last axis, from all `cohort_sums` added up."""
    weight, value, variance = np.moveaxis(sums, -1, 0)
    return np.stack([value / weight, np.sqrt(variance) / weight], axis=-1).reshape(*sums.shape[:-2], -1)


@np.errstate(all="ignore")
def _weighted(fitted: ndarray, truth: ndarray) -> ndarray:
    """For each figure: its weight, the weighted figure, and the variance of that."""
    both = ~np.isnan(fitted + truth)
    pds, sums = truth[both], np.zeros((len(RANK_MEASURES) // 2, 3))
    if len(pds) < _FEWEST_FIRMS:
        return sums
    by_fit, by_truth = _Order(fitted[both]), _Order(pds)
    auc, best = _auc(by_fit, pds), _auc(by_truth, pds)
    figures = _spearman(by_fit, by_truth, len(pds)), auc, best, (best[0] - auc[0], best[1] - auc[1])
    for place, (value, influence) in enumerate(figures):
        weight = pds.sum() if place else len(pds)
        if np.isfinite(value):
            sums[place] = weight, weight * value, weight**2 * influence.var(ddof=1) / len(pds)
    return sums


class _Order:
    def __init__(self, values: ndarray) -> None:
        self._places = np.unique(values, return_inverse=True)[1]

    def below(self, weights: ndarray) -> ndarray:
        """For each firm, the weights of those below it, and half of those level with it, its own included."""
        level = np.bincount(self._places, weights)
        return (np.cumsum(level) - level / 2)[self._places]

    def above(self, weights: ndarray) -> ndarray:
        return weights.sum() - self.below(weights)


def _spearman(first: _Order, second: _Order, count: int) -> tuple[float, ndarray]:
    """Pearson's correlation of the mid-ranks, and each firm's influence on it."""
    a, b = (order.below(np.ones(count)) / count - 0.5 for order in (first, second))
    aa, bb = np.mean(a * a), np.mean(b * b)
    value = np.mean(a * b) / np.sqrt(aa * bb)
    on_product = a * b + (first.above(b) + second.above(a)) / count
    on_spreads = (a * a + 2 * first.above(a) / count) / aa + (b * b + 2 * second.above(b) / count) / bb
    return value, on_product / np.sqrt(aa * bb) - value / 2 * on_spreads


def _auc(scores: _Order, pds: ndarray) -> tuple[float, ndarray]:
    """The chance that a defaulter is ranked above another firm that survives. Each firm counts as both, by its PD."""
    safe = 1 - pds
    right = pds * (scores.below(safe) - safe / 2) + safe * (scores.above(pds) - pds / 2)
    pairs = pds * (safe.sum() - safe) + safe * (pds.sum() - pds)
    value = right.sum() / pairs.sum()
    return value, 2 * (right - value * pairs) / pairs.mean()
