"""`mle_cev`: constant elasticity of variance."""

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import RIVAL_PREFIX, Estimates, Options
from mcengine.estimators.likelihoods.cev.law import cev_law
from mcengine.estimators.likelihoods.family import Baseline, Family, Parameter, PerWindow, Start
from mcengine.estimators.likelihoods.fitting import estimator_for
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status
from mcengine.models.assets.cev.model import CEV

_FIELDS = ("volatility", "elasticity", "reference_asset")
_ELASTICITIES = (-5.0, 5.0)
# The 95% interval would cover half of that range.
_VAGUE_ELASTICITY = 1.275


def _parameters(baseline: Baseline) -> list[Parameter]:
    elasticity = Parameter("elasticity", *_ELASTICITIES, 0.7, 1.0, vague=_VAGUE_ELASTICITY)
    reference = Parameter("reference_asset", 0.0, 0.0, baseline.sample.last("equity"), 0.0, is_money=True)
    return [*baseline.diffusion(baseline.volatility / 1000), elasticity, reference]


def _starts(baseline: Baseline) -> list[list[Start]]:
    """Besides the peak near GBM there is often one where the assets are wild and little more than the equity."""
    equity = baseline.with_debt(np.zeros(len(baseline.sample)))

    def group(elasticity: float, like: Start, *factors: float) -> list[Start]:
        return [{**like, "elasticity": elasticity, "volatility": factor * like["volatility"]} for factor in factors]

    far = [group(elasticity, baseline.scaled(1), 0.25, 0.5, 1, 2) for elasticity in _ELASTICITIES]
    return [[{}], group(-3, equity, 8, 20), group(0, equity, 0.5, 1), *far]


def _plausible(baseline: Baseline) -> dict[str, tuple[PerWindow, PerWindow]]:
    return {"volatility": (baseline.volatility / 3, 2 * baseline.volatility), "elasticity": (-2.0, 2.0)}


def _has_closed_forms(sample: Sample, options: Options, found: Estimates) -> ndarray:
    """The model refuses a variance that leaves the range of floats, which must fail one fit and not its batch."""
    model = CEV(volatility=1, elasticity=1)._with(**{name: found[name] for name in _FIELDS})
    rate, horizon = sample.last("rate") - sample.payout, 1.1 * options.horizon  # with room for the PD's differences
    cases = (horizon, found["drift"] - sample.payout), (horizon, rate), (sample.last("maturity"), rate)
    return np.all([model._variance(found["asset"], *case)[1] for case in cases], axis=0)


def _finish(sample: Sample, options: Options, found: Estimates) -> Estimates:
    """The reference is no estimate, so it leaves the covariance."""
    reference = np.where(found["reference_asset"] > 0, found["reference_asset"], found["asset"])
    errors = {"covariance": found["covariance"][:, :-1, :-1], "asset_gradient": found["asset_gradient"][:, :-1]}
    found = found | errors | {"reference_asset": reference, f"{RIVAL_PREFIX}reference_asset": reference}
    return found | {
        "status": np.where(_has_closed_forms(sample, options, found), found["status"], Status.NOT_CONVERGED)
    }


FAMILY = Family(
    cev_law,
    _parameters,
    _starts,
    "elasticity",
    on_boundary=False,
    sketched="under steady terms",
    probed=True,
    plausible=_plausible,
    finish=_finish,
)
MLE_CEV = estimator_for(FAMILY, "mle_cev", ("elasticity",), ("reference_asset",), revision=2, model="cev", cost=1e-5)
