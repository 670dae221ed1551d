"""From fitted parameters to default risk, and from their covariance to standard errors and intervals."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from mcengine.estimators.base import Estimates, Estimator
from mcengine.models.domains import FINITE, Domain
from mcengine.models.pricing import PricingModel
from mcengine.models.registry import model_class
from mcengine.numerics.confidence import Z_95

# Derivatives are taken over this share of a standard error.
_NUDGE = 1e-3


@dataclass(frozen=True)
class Outlook:
    """The firms' last day, and the default event that the PD is about."""

    estimator: Estimator
    debt: ndarray
    rate: ndarray
    maturity: ndarray
    horizon: ndarray
    default: str

    def model(self, found: Estimates) -> Any:
        kind = model_class(self.estimator.model)
        return kind(**{field.name: found[field.name] for field in dataclasses.fields(kind) if field.name in found})

    def distance(self, found: Estimates) -> ndarray:
        return self.model(found).distance_to_default(found["asset"], self.debt, self.horizon)

    def probability(self, found: Estimates) -> ndarray:
        model = self.model(found)
        keywords = {name: found[name] for name in self.estimator.parameters if not hasattr(model, name)}
        return model.default_probability(found["asset"], self.debt, self.horizon, self.default, **keywords)


def parameter_domain(estimator: Estimator, name: str) -> Domain:
    fields = {field.name: field for field in dataclasses.fields(model_class(estimator.model))}
    if name in fields:
        return fields[name].metadata["domain"]
    return model_class(estimator.model)._arguments.get(name, FINITE)


def risk_measures(outlook: Outlook, found: Estimates) -> Estimates:
    asset, model = found["asset"], outlook.model(found)
    measures = {
        "distance_to_default": model.distance_to_default(asset, outlook.debt, outlook.horizon),
        "pd": outlook.probability(found),
        "linear_distance_to_default": (1 - outlook.debt / asset) / (found["volatility"] * np.sqrt(outlook.horizon)),
    }
    if isinstance(model, PricingModel):
        measures["risk_neutral_pd"] = outlook.probability(found | {"drift": outlook.rate})
        measures["spread"] = model.spread(asset, outlook.debt, outlook.maturity, outlook.rate)
    return measures


def uncertainty(outlook: Outlook, found: Estimates) -> Estimates:
    """Standard errors by the delta method. Each interval is symmetric on the scale that suits its quantity."""
    result: Estimates = {}
    errors = np.sqrt(np.diagonal(found["covariance"], axis1=1, axis2=2))
    for name, error in zip(outlook.estimator.parameters, errors.T, strict=True):
        result |= _interval(name, found[name], error, parameter_domain(outlook.estimator, name))
    distance_gradient, probit_gradient = _gradients(outlook, found, errors)
    asset_error, distance_error, probit_error = (
        _propagated(gradient, found["covariance"])
        for gradient in (found["asset_gradient"], distance_gradient, probit_gradient)
    )
    result |= _interval("asset", found["asset"], asset_error, Domain(low=0, open_low=True))
    result |= _interval("distance_to_default", found["distance_to_default"], distance_error, FINITE)
    probit = -found["distance_to_default"] if _is_merton(outlook) else ndtri(found["pd"])
    result["pd_se"] = probit_error * np.exp(-0.5 * probit**2) / np.sqrt(2 * np.pi)
    return result | {"pd_low": ndtr(probit - Z_95 * probit_error), "pd_high": ndtr(probit + Z_95 * probit_error)}


def _is_merton(outlook: Outlook) -> bool:
    """Whether the PD is N(-distance), which keeps its interval where the PD itself rounds to 0 or 1."""
    return outlook.estimator.model == "gbm" and outlook.default == "maturity"


def _interval(name: str, value: ndarray, error: ndarray, domain: Domain) -> Estimates:
    if domain.low == 0 and domain.open_low:
        factor = np.exp(Z_95 * error / value)
        low, high = value / factor, value * factor
    else:
        low, high = value - Z_95 * error, value + Z_95 * error
    low, high = np.maximum(low, domain.low), np.minimum(high, domain.high)
    return {f"{name}_se": error, f"{name}_low": low, f"{name}_high": high}


def _gradients(outlook: Outlook, found: Estimates, errors: ndarray) -> ndarray:
    """Of the distance to default and of the PD's probit, in the parameters, with the assets implied anew."""
    gradients = np.zeros((2, *errors.shape))
    for index, name in enumerate(outlook.estimator.parameters):
        domain, value, slope = parameter_domain(outlook.estimator, name), found[name], found["asset_gradient"][:, index]
        room = np.minimum(value - domain.low, domain.high - value)
        nudge = _NUDGE * np.minimum(np.minimum(errors[:, index], room), found["asset"] / np.abs(slope))
        ends = []
        for shift in (nudge, -nudge):
            moved = found | {name: value + shift, "asset": found["asset"] + slope * shift}
            distance = outlook.distance(moved)
            ends.append(np.array([distance, -distance if _is_merton(outlook) else ndtri(outlook.probability(moved))]))
        gradients[:, :, index] = (ends[0] - ends[1]) / (2 * nudge)
    # A fixed parameter, or a PD of exactly 0 or 1, moves nothing.
    return np.where(np.isfinite(gradients), gradients, 0.0)


def _propagated(gradient: ndarray, covariance: ndarray) -> ndarray:
    """Parameters with no standard error count as known; if that is all of them, the result has none either."""
    unknown = np.isnan(covariance)
    variance = sum(
        np.where(unknown[:, i, j], 0.0, gradient[:, i] * covariance[:, i, j] * gradient[:, j])
        for i, j in np.ndindex(covariance.shape[1:])
    )
    return np.where(unknown.all(axis=(1, 2)), np.nan, np.sqrt(np.maximum(variance, 0.0)))
