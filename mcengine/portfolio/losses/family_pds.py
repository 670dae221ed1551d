"""The chance that a firm defaults, on its own or with a parent."""

import math

import numpy as np

from mcengine.models.broadcasting import broadcast
from mcengine.portfolio.formulas import chance_below, joint_pd
from mcengine.portfolio.losses.copula import Copula
from mcengine.portfolio.losses.families import Families

_REACH = 12.0
_FINEST_STEP = 0.01
_VALUES_AT_A_TIME = 1 << 20
_ROUNDING = 1e-12


def least_cumulative(families: Families, own: np.ndarray, early: int) -> np.ndarray:
    """Over (firm, rung), like `own`: the greatest chance in each firm's line. Rungs up to `early` are defaults."""
    least, rungs = own.copy(), np.minimum(np.arange(own.shape[1]), early)
    for firms in families.generations:
        least[firms] = np.maximum(own[firms], least[families.parent[firms]][:, rungs])
    return np.where(families.absent[:, None], 0.0, least)


def exact_cumulative(families: Families, own: np.ndarray, early: int, copula: Copula | None) -> np.ndarray:
    """The same exactly, or NaN. It takes a Gaussian copula, and for a line of three or more, one factor."""
    exact, rungs = own.copy(), np.minimum(np.arange(own.shape[1]), early)
    for depth, firms in enumerate(families.generations, 1):
        if copula is None or copula.degrees_of_freedom is not None:
            exact[firms] = np.nan
            continue
        line = [firms]
        for _ in range(depth):
            line.append(families.parent[line[-1]])
        exact[firms] = _of_pairs(copula, own, line, rungs) if depth == 1 else _of_lines(copula, line, rungs)
    return np.where(families.absent[:, None], 0.0, exact)


def _covariances(copula: Copula, firms: np.ndarray, others: np.ndarray) -> np.ndarray:
    loadings, mixing = copula.dependence.loadings, copula.dependence.mixing
    return ((loadings[firms] @ mixing) * (loadings[others] @ mixing)).sum(axis=1)


def _of_pairs(copula: Copula, own: np.ndarray, line: list[np.ndarray], rungs: np.ndarray) -> np.ndarray:
    (firms, parents), deviation = line, copula.dependence.deviation
    correlation = _covariances(copula, firms, parents) / np.maximum(deviation[firms] * deviation[parents], 1e-300)
    pair = {"pd": own[firms], "other_pd": own[parents][:, rungs]}
    both = broadcast(joint_pd, pair | {"asset_correlation": np.clip(correlation, -1, 1)[:, None]})
    return np.minimum(np.maximum.accumulate(pair["pd"] + pair["other_pd"] - both, axis=1), 1)


def _of_lines(copula: Copula, line: list[np.ndarray], rungs: np.ndarray) -> np.ndarray:
    """Given the first firm's sum over the factors, the firms of a line that load on nothing else are independent."""
    dependence, firms = copula.dependence, np.array(line)
    common, noise = dependence.common_variance[firms], dependence.noise[firms]
    loading = np.array([_covariances(copula, line[0], above) for above in line]) / np.sqrt(common[0] + 1e-300)
    steps = 0.5 / np.sqrt(1 + ((loading / np.maximum(noise, 1e-9)) ** 2).sum(axis=0))
    known = np.flatnonzero((common - loading**2 < _ROUNDING).all(axis=0) & (steps > _FINEST_STEP))
    factor = np.arange(-_REACH, _REACH, steps[known].min(initial=1))
    weights, gaps = np.exp(-(factor**2) / 2), copula.cutoffs - dependence.mean[:, None]
    found = np.full((firms.shape[1], len(rungs)), np.nan)
    for rows in np.array_split(known, math.ceil(len(known) * len(rungs) * len(factor) / _VALUES_AT_A_TIME) or 1):
        pd = np.zeros((len(rows), len(rungs), len(factor)))
        for level, above in enumerate(firms[:, rows]):
            gap = gaps[above][:, rungs if level else slice(None), None] - loading[level, rows, None, None] * factor
            pd += (1 - pd) * chance_below(gap, noise[level, rows, None, None])
        found[rows] = (pd * weights).sum(axis=-1) / weights.sum()
    return found
