"""Each loan's exact expected loss."""

import math

import numpy as np
from scipy import special

from mcengine.portfolio.formulas import chance_below
from mcengine.portfolio.losses.copula import Copula
from mcengine.portfolio.losses.loans import Loans, RandomLGD
from mcengine.portfolio.losses.quantile_tables import BETA_REACH, beta_shapes, curves_at
from mcengine.portfolio.losses.tiles import DEFAULT

_SCORES = np.linspace(-10, 10, 321)
_LOANS_AT_A_TIME = 4096


def expected_losses(loans: Loans, cumulative: np.ndarray, copula: Copula | None) -> np.ndarray:
    """`cumulative` is over (firm, rung). NaN where an LGD is tied to a factor, unless under a Gaussian copula."""
    chances = np.diff(cumulative[:, loans.early :], prepend=0, append=1)[loans.firm]
    chances[:, DEFAULT] = cumulative[loans.firm, loans.default_rung]
    expected = (chances[:, : loans.cost.shape[1]] * loans.cost).sum(1)
    if (random := loans.random) is not None:
        rows = np.flatnonzero(random.curve >= 0)
        if not random.loading:
            lost = chances[rows, DEFAULT] * mean_lgd(random)[rows]
        elif copula is None or copula.degrees_of_freedom is not None:
            lost = np.full(len(rows), math.nan)
        else:
            firms, rungs = loans.firm, loans.default_rung
            parts = np.array_split(rows, math.ceil(len(rows) / _LOANS_AT_A_TIME))
            lost = np.concatenate([_tied(random, part, firms[part], rungs[part], copula) for part in parts])
        expected[rows] += loans.exposure[rows] * lost
    return expected


def mean_lgd(random: RandomLGD) -> np.ndarray:
    """Of each loan's scaled and capped LGD, or 0 where it is fixed."""
    mean, cap = random.mean[random.curve], 1 / np.maximum(random.scale, 1)
    a, b = beta_shapes(mean, random.deviation[random.curve])
    capped = random.scale * mean * special.betainc(a + 1, b, cap) + special.betaincc(a, b, cap)
    return np.where(random.curve >= 0, capped, 0)


def _tied(random: RandomLGD, rows: np.ndarray, firms: np.ndarray, rungs: np.ndarray, copula: Copula) -> np.ndarray:
    """E[LGD, and default], over the LGD's normal score, which is jointly normal with the latent variable."""
    dependence = copula.dependence
    covariance, variance = dependence.covariance_with(random.factor)
    spread = math.sqrt(1 + random.loading**2 * (variance - 1))
    slope = -random.loading * covariance[firms] / max(spread, 1e-9)
    gap = (copula.cutoffs[firms, rungs] - dependence.mean[firms])[:, None] - slope[:, None] * _SCORES
    pd = chance_below(gap, np.sqrt(np.maximum(dependence.deviation[firms] ** 2 - slope**2, 0))[:, None])
    scores = spread * _SCORES - random.loading * dependence.offset[random.factor]
    lgd = special.expit(curves_at(random.curves[random.curve[rows]], BETA_REACH, scores))
    weights = np.exp(-(_SCORES**2) / 2)
    return (np.minimum(lgd * random.scale[rows, None], 1) * pd * weights).sum(1) / weights.sum()
