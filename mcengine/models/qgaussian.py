"""Katz's q-Gaussian: Brownian log assets whose precision is drawn once from a gamma law."""

from dataclasses import dataclass

from mcengine.models.base import AssetModel
from mcengine.models.domains import POSITIVE, Domain, Numbers, parameter

_Q = Domain(low=1, high=3, open_high=True, advice="1 is the normal law; from 3 on the density has no finite integral.")


@dataclass(frozen=True, kw_only=True)
class QGaussian(AssetModel):
    """Log returns over t years have a density proportional to (1 + (q - 1) beta x² / 2t)^(-1 / (q - 1))."""

    _kind = "qgaussian"

    q: Numbers = parameter(_Q, "Weight of the tails, from 1 (normal) up to 3.")
    beta: Numbers = parameter(POSITIVE, "Precision of a year's log return: 1 / volatility² at q = 1.")
