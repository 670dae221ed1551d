"""`mle_barrier`: GBM with equity as a down-and-out call (Brockman and Turtle), given survival."""

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods.barrier.law import barrier_law
from mcengine.estimators.likelihoods.family import VAGUE_LOG, Baseline, Family, Parameter, Start
from mcengine.estimators.likelihoods.fitting import estimator_for

# Barriers above the debt by these multiples of the equity.
_PROBED = (0, 0.12, 0.3, 0.6, 1.2, 3)


def _parameters(baseline: Baseline) -> list[Parameter]:
    sample = baseline.sample
    highest = 3 * np.maximum.reduceat(sample.flat("equity") + sample.flat("debt"), sample.offsets)
    barrier = Parameter("barrier", 0.0, highest, sample.last("equity") / 100, 0.0, "log", VAGUE_LOG, is_money=True)
    return [*baseline.diffusion(baseline.volatility / 1000), barrier]


def _starts(baseline: Baseline) -> list[list[Start]]:
    """A barrier that the assets barely feel, and one that takes the debt's place."""
    sample, lowest = baseline.sample, baseline.lowest_asset
    spread = np.minimum(baseline.volatility * np.sqrt(sample.last("maturity")), 1)
    remote: list[Start] = [{"barrier": lowest * np.exp(-depth * spread)} for depth in (2.0, 1.2)]
    near: list[Start] = [
        baseline.scaled(factor) | {"barrier": lowest * np.exp(spread / 2)} for factor in (0.35, 0.6, 0.9)
    ]
    # GBM explains a distressed firm by wild assets far below the debt; a barrier can also do it by calm ones above.
    debt = np.where(sample.last("debt") > lowest * np.exp(spread / 2), sample.last("debt"), np.nan)
    return [near, remote, [baseline.with_debt(debt) | {"barrier": debt}]]


def _probes(baseline: Baseline) -> list[Start]:
    """The higher the barrier, the more the assets are the equity plus the barrier."""
    debt, equity = baseline.sample.last("debt"), baseline.sample.last("equity")
    return [baseline.with_debt(level) | {"barrier": level} for level in (debt + k * equity for k in _PROBED)]


def _null_freedom(further: ndarray, baseline: Baseline) -> ndarray:
    """Set by simulation. The further the assets roam beyond a maturity's reach, the more barriers can fit chance."""
    return np.clip(1.7 + 0.6 * np.log(baseline.years / baseline.sample.last("maturity")), 1.2, 4)


BARRIER = Family(
    barrier_law,
    _parameters,
    _starts,
    "barrier",
    on_boundary=True,
    null_freedom=_null_freedom,
    sketched="under steady terms",
    probes=_probes,
)
MLE_BARRIER = estimator_for(BARRIER, "mle_barrier", ("barrier",), revision=2, cost=3e-6)
