"""A fit's 95% intervals at another level, and its covariance as outputs."""

import itertools

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.custom import is_own
from mcengine.estimators.inference.scales import Scale
from mcengine.estimators.inversion import implied_asset
from mcengine.estimators.merton.solver import LIMITS
from mcengine.estimators.risk import Outlook
from mcengine.estimators.sample import DAILY, Sample
from mcengine.numerics.confidence import Z_95


def covariance_name(one: str, other: str) -> str:
    return f"{one}_and_{other}_covariance"


def covariances(parameters: tuple[str, ...], matrix: ndarray) -> Estimates:
    pairs = itertools.combinations_with_replacement(enumerate(parameters), 2)
    return {covariance_name(one, other): matrix[:, row, column] for (row, one), (column, other) in pairs}


def follows_volatility(estimator: Estimator) -> bool:
    """Whether the last day's assets are Merton's, and the volatility alone settles them."""
    return estimator.model == "gbm" and set(estimator.parameters) <= {"drift", "volatility"}


def through_volatility(outlook: Outlook, sample: Sample, found: Estimates, limits: ndarray) -> Estimates:
    """The (low, high) of the assets and the spread, which are far from linear in the volatility, from its own."""
    limits = np.clip(limits, *LIMITS)
    equity, debt, rate, maturity = map(sample.last, DAILY)
    assets = implied_asset(equity, debt, rate, maturity, limits, sample.payout)
    spreads = outlook.model(found | {"volatility": limits}).spread(assets, debt, maturity, rate)
    return {"asset": assets[::-1], "spread": spreads}


def at_level(estimator: Estimator, level: float, sample: Sample, options: Options, found: Estimates) -> Estimates:
    """Each side of an interval is stretched on its scale, which is exact for one that rests on a standard error."""
    z, result = ndtri(0.5 + level / 2), {}
    for name in [name[:-4] for name in estimator.outputs if name.endswith("_low") and name in found]:
        scale, value, error = Scale(estimator, name), found[name], found[f"{name}_se"]
        # The interval that a user's standard error gives is not cut.
        limits = (-np.inf, np.inf) if is_own(estimator) else (scale.domain.low, scale.domain.high)
        limits = options.bounds.get(name, limits) if estimator.needs else limits
        for key, sign in ((f"{name}_low", -1), (f"{name}_high", 1)):
            end = found[key]
            is_linear = np.abs(np.clip(value + sign * Z_95 * error, *limits) - end) <= 1e-9 * error
            is_linear &= name != "pd" or is_own(estimator)
            stretched = scale.back(scale.of(value) + z / Z_95 * (scale.of(end) - scale.of(value)))
            stretched = np.where(np.isnan(stretched), np.clip(value + z / Z_95 * (end - value), *limits), stretched)
            result[key] = np.where(is_linear, np.clip(value + sign * z * error, *limits), stretched)
    if estimator.likelihood and follows_volatility(estimator):
        outlook = Outlook.of(estimator, sample, options, found)
        ends = np.array([result["volatility_low"], result["volatility_high"]])
        low, high = through_volatility(outlook, sample, found, ends)["asset"]
        result |= {"asset_low": np.minimum(low, found["asset"]), "asset_high": np.maximum(high, found["asset"])}
        if options.default == "maturity":  # this holds where the PD rounds to 0 or 1
            result["pd_low"], result["pd_high"] = (
                ndtr(-result[f"distance_to_default_{end}"]) for end in ("high", "low")
            )
    return result
