"""From fitted parameters to default risk, and from their covariance to standard errors and intervals."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from mcengine.estimators.base import LEVEL, NOISE, RISK, RIVAL_PREFIX, SHARE, Estimates, Estimator, Options
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.models.domains import FINITE, FRACTION, POSITIVE, Domain, parameter_domains
from mcengine.models.pricing import PricingModel
from mcengine.models.registry import model_class
from mcengine.numerics.confidence import Z_95
from mcengine.numerics.small_arrays import all_of, any_of

# Derivatives are taken over this share of a standard error.
_NUDGE = 1e-3
_MOST_STACKED = 1 << 13


class Outlook(NamedTuple):
    """The firms' last day, and the default event that the PD is about."""

    estimator: Estimator
    debt: ndarray
    rate: ndarray
    maturity: ndarray
    horizon: ndarray
    default: str
    payout: ndarray
    other_liabilities: ndarray | None
    counts_barrier: ndarray
    """The fits whose PD at maturity also counts a touch of their barrier."""

    @classmethod
    def of(cls, estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates) -> Self:
        debt, rate, maturity = data.last("debt"), data.last("rate"), data.last("maturity")
        other = data.last("other_liabilities") if "other_liabilities" in estimator.needs else None
        default = estimator.default_rule(options)
        may_count = options.count_high_barrier and default == "maturity"
        counts = has_high_barrier(estimator, found, debt) if may_count else np.zeros(len(debt), bool)
        return cls(estimator, debt, rate, maturity, options.horizon, default, data.payout, other, counts)

    def take(self, rows: ndarray) -> Self:
        per_fit: dict[str, Any] = {name: one[rows] for name, one in self._asdict().items() if isinstance(one, ndarray)}
        return self._replace(**per_fit)

    def default_point(self, found: Estimates) -> ndarray:
        if self.estimator.claims:
            return self.estimator.claims.boundary(found, self.debt, self.rate, self.payout)
        return self.debt if self.other_liabilities is None else self.debt + found[SHARE] * self.other_liabilities

    def model(self, found: Estimates) -> Any:
        kind, values = (
            model_class("gbm" if self.estimator.claims else self.estimator.model),
            found | {"payout": self.payout} if any_of(self.payout) else found,
        )
        return kind(**{name: values[name] for name in parameter_domains(kind) if name in values})

    def distance(self, found: Estimates) -> ndarray:
        return self.model(found).distance_to_default(found["asset"], self.default_point(found), self.horizon)

    def probability(self, found: Estimates, model: Any = None) -> ndarray:
        """`model` spares making that of `found`."""
        model, firm = model or self.model(found), (found["asset"], self.default_point(found), self.horizon)
        if any_of(self.counts_barrier):
            return model.default_probability(*firm, "first_passage", barrier=found["barrier"] * self.counts_barrier)
        keywords = {"barrier": found["barrier"]} if "barrier" in self.estimator.parameters else {}
        return model.default_probability(*firm, self.default, **keywords)

    def spread(self, found: Estimates, model: Any) -> ndarray:
        if self.estimator.claims:
            return self.estimator.claims.spread(found, self.debt, self.rate, self.payout)
        firm = found["asset"], self.default_point(found), self.maturity, self.rate
        if "barrier" not in self.estimator.parameters:
            return model.spread(*firm)
        return np.where(self.debt > 0, model.spread(*firm, barrier=found["barrier"]), 0.0)

    def probit(self, found: Estimates, distance: ndarray, pd: ndarray | None = None) -> ndarray:
        """Of the PD. Where that is N(-distance), it keeps its interval although the PD itself rounds to 0 or 1."""
        is_merton = ~self.counts_barrier & (self.estimator.model == "gbm" and self.default == "maturity")
        if all_of(is_merton):
            return -distance
        return np.where(is_merton, -distance, ndtri(self.probability(found) if pd is None else pd))


def has_high_barrier(estimator: Estimator, found: Estimates, debt: ndarray) -> ndarray:
    """Where the barrier lies above the debt, and is either given or borne out by the test against GBM."""
    if "barrier" not in estimator.parameters:
        return np.zeros(len(debt), bool)
    return (found["barrier"] > debt) & ~(found["likelihood_ratio_p"] > LEVEL)


def parameter_domain(estimator: Estimator, name: str) -> Domain:
    if domain := parameter_domains(model_class(estimator.model)).get(name):
        return domain
    return FRACTION if name in (SHARE, NOISE) else model_class(estimator.model)._arguments.get(name, FINITE)


def risk_measures(outlook: Outlook, found: Estimates) -> Estimates:
    asset, debt, model = found["asset"], outlook.default_point(found), outlook.model(found)
    linear = (1 - debt / asset) / (found["volatility"] * np.sqrt(outlook.horizon))
    is_merton = outlook.estimator.model == "gbm" and "barrier" not in outlook.estimator.parameters
    if len(asset) == 1 and is_merton and outlook.default == "maturity":
        firm = {"asset": asset, "debt": debt, "horizon": outlook.horizon, "rate": outlook.rate}
        if (values := model._on_scalars(_merton_measures, firm | {"maturity": outlook.maturity})) is not None:
            return dict(zip(RISK, (values[:1], values[1:2], linear, values[2:3], values[3:]), strict=True))
    measures = {
        "distance_to_default": model.distance_to_default(asset, debt, outlook.horizon),
        "pd": outlook.probability(found, model),
        "linear_distance_to_default": linear,
    }
    if isinstance(model, PricingModel):
        measures["risk_neutral_pd"] = outlook.probability(found, model._with(drift=outlook.rate))
        measures["spread"] = outlook.spread(found, model)
    return measures


def _merton_measures(model: Any, asset: float, debt: float, horizon: float, rate: float, maturity: float) -> Any:
    """Of one firm, whose numbers are then checked once. The checks cost more than the formulas."""
    firm = asset, debt, horizon
    neutral_pd, spread = model._with(drift=rate)._maturity_pd(*firm), model._spread(asset, debt, maturity, rate)
    return model._distance_to_default(*firm), model._maturity_pd(*firm), neutral_pd, spread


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
    if "asset_filter_error" in found:
        asset_error, distance_error, probit_error = np.hypot(
            [asset_error, distance_error, probit_error], _filter_errors(outlook, found)
        )
    result |= _interval("asset", found["asset"], asset_error, POSITIVE)
    result |= _interval("distance_to_default", found["distance_to_default"], distance_error, FINITE)
    probit = outlook.probit(found, found["distance_to_default"], found["pd"])
    result["pd_se"] = probit_error * np.exp(-0.5 * probit**2) / np.sqrt(2 * np.pi)
    return result | {"pd_low": ndtr(probit - Z_95 * probit_error), "pd_high": ndtr(probit + Z_95 * probit_error)}


def with_rival(outlook: Outlook, found: Estimates) -> Estimates:
    """The intervals, stretched over those of a rival fit."""
    rival = {name.removeprefix(RIVAL_PREFIX): found[name] for name in found if name.startswith(RIVAL_PREFIX)}
    if not rival or np.isnan(rival["asset"]).all():
        return {}
    size = len(outlook.estimator.parameters)
    rival["covariance"], rival["asset_gradient"] = (
        rival["covariance"][:, :size, :size],
        rival["asset_gradient"][:, :size],
    )
    rival |= {"distance_to_default": outlook.distance(rival), "pd": outlook.probability(rival)}
    rival = uncertainty(outlook, rival) | rival
    return {
        name: np.where(np.isnan(found[name]), np.nan, outer(found[name], rival[name]))
        for stem in ("drift", "volatility", "asset", "distance_to_default", "pd")
        for name, outer in ((f"{stem}_low", np.fmin), (f"{stem}_high", np.fmax))
    }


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
    names, slopes = outlook.estimator.parameters, found["asset_gradient"].T
    domains = [parameter_domain(outlook.estimator, name) for name in names]
    values = np.array([found[name] for name in names])
    low, high = np.array([[one.low] for one in domains]), np.array([[one.high] for one in domains])
    room = np.minimum(values - low, high - values)
    room = np.where(room > 0, room, high - low)  # on an end of its range it moves one way
    nudges = _NUDGE * np.minimum(np.minimum(errors.T, room), found["asset"] / np.abs(slopes))
    shifts, gradients = np.array([nudges * (values < high), -nudges * (values > low)]), np.zeros((2, *errors.shape))
    # A closed form costs much for a call and little for a firm, so every parameter's two ends go into one call.
    moving, read = np.nonzero(nudges > 0), {"asset", "drift", "volatility", *names, *outlook.estimator.extras}
    for first in range(0, len(moving[0]), _MOST_STACKED):
        places, fits = (index[first : first + _MOST_STACKED] for index in moving)
        shift, rows = shifts[:, places, fits], np.concatenate([fits, fits])
        moved = {name: found[name][rows] for name in found.keys() & read}
        for place, name in enumerate(names):
            moved[name] = moved[name] + np.where(places == place, shift, 0.0).ravel()
        moved["asset"] = moved["asset"] + (slopes[places, fits] * shift).ravel()
        stacked = outlook.take(rows)
        distance = stacked.distance(moved)
        up, down = np.array([distance, stacked.probit(moved, distance)]).reshape(2, 2, -1).swapaxes(0, 1)
        gradients[:, fits, places] = (up - down) / (shift[0] - shift[1])
    # A fixed parameter, or a PD of exactly 0 or 1, moves nothing.
    return np.where(np.isfinite(gradients), gradients, 0.0)


def _filter_errors(outlook: Outlook, found: Estimates) -> ndarray:
    """What filtering adds to the errors of the assets, the distance to default and the PD's probit."""
    ends = []
    for shift in (_NUDGE, -_NUDGE):
        moved = found | {"asset": found["asset"] + shift * found["asset_filter_error"]}
        distance = outlook.distance(moved)
        ends.append(np.array([moved["asset"], distance, outlook.probit(moved, distance)]))
    errors = (ends[0] - ends[1]) / (2 * _NUDGE)
    return np.where(np.isfinite(errors), errors, 0.0)


def _propagated(gradient: ndarray, covariance: ndarray) -> ndarray:
    """Parameters with no standard error count as known; if that is all of them, the result has none either."""
    unknown = np.isnan(covariance)
    terms = np.where(unknown, 0.0, gradient[:, :, None] * covariance * gradient[:, None, :])
    variance = sum(terms.reshape(len(terms), -1).T)
    return np.where(unknown.all(axis=(1, 2)), np.nan, np.sqrt(np.maximum(variance, 0.0)))
