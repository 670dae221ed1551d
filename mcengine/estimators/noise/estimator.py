"""`mle_noise`: the estimates, their errors, and the test against no noise."""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import NOISE, Estimates, Estimator, Options
from mcengine.estimators.inversion import implied_asset
from mcengine.estimators.likelihoods.inference import RIVAL, ratio_test
from mcengine.estimators.merton.series import asset_interval, maximise_likelihood
from mcengine.estimators.merton.solver import LIMITS
from mcengine.estimators.noise import likelihood as n
from mcengine.estimators.noise.search import search
from mcengine.estimators.sample import DAILY, Sample
from mcengine.estimators.status import Status, failed
from mcengine.numerics.confidence import Z_95

# A rise in log-likelihood that shows a search to be unfinished.
_UNFINISHED = 1e-3
# The volatility's default range begins at this share of what `mle` finds.
_LEAST_SHARE = 1e-3
# With this error in its log, the volatility's interval would span a factor of 100.
_VAGUE = math.log(10) / Z_95


def _range(options: Options, name: str, default: tuple) -> tuple:
    return (options.fixed[name],) * 2 if name in options.fixed else options.bounds.get(name, default)


def _errors(peak: Estimates, options: Options) -> tuple[ndarray, ndarray, ndarray]:
    """The standard errors of u at a given t and of t; and the slope of the best u in t.

    On a bound, t's error comes from how far the likelihood takes to fall to a rival's height, leaning as it does.
    """
    height, moves_u = peak["height"], peak["wall_u"] == 0
    follows = np.where(moves_u, -height[n.BY_UT] / height[n.BY_UU], 0.0)
    bend, lean = np.maximum(-height[n.BY_TT] - follows * height[n.BY_UT], 0), peak["wall_t"] * np.abs(height[n.BY_T])
    reach = 2 * RIVAL / (lean + np.sqrt(lean**2 + 2 * RIVAL * bend))
    own = np.where(moves_u, (-height[n.BY_UU]) ** -0.5, 0.0)
    return own, np.zeros(len(own)) if NOISE in options.fixed else reach / Z_95, follows


def _uncertainty(peak: Estimates, found: Estimates, options: Options, noises: tuple) -> Estimates:
    """The noise's interval is symmetric in t, which is nearly its square, and so can reach 0."""
    (own, error, follows), mean = _errors(peak, options), peak["mean"]
    volatility, noise, zero = found["volatility"], found[NOISE], np.zeros(len(own))
    along_u = np.array([mean[n.BY_U] + volatility**2, volatility, zero])
    along_t = np.array([mean[n.BY_T], zero, np.where(noise > 0, (peak["scale"] + noise**2) / (2 * noise), 0.0)])
    sources = np.array(
        [along_u * own, (along_t + follows * along_u) * error, [peak["mean_variance"] ** 0.5, zero, zero]]
    )
    sources[:, 0] *= "drift" not in options.fixed
    covariance = (sources[:, :, None] * sources[:, None, :]).sum(axis=0).T
    log_error, walled = np.hypot(own, follows * error), np.zeros(len(own), bool)
    vague = ~(log_error < _VAGUE)
    if "volatility" not in {*options.fixed, *options.bounds}:  # its default range ends only where noise is all there is
        vague |= peak["wall_u"] > 0
    covariance[vague] = np.nan
    for index, name, wall in ((1, "volatility", peak["wall_u"] > 0), (2, NOISE, peak["wall_t"] > 0)):
        if name not in options.fixed:
            walled |= wall
            covariance[wall, index, :] = covariance[wall, :, index] = np.nan
    low, high = (
        np.clip(np.sqrt(peak["scale"] * np.expm1(np.maximum(peak["t"] + side * Z_95 * error, 0))), *noises)
        for side in (-1, 1)
    )
    status = np.select([vague, walled], [Status.NOT_IDENTIFIED, Status.AT_BOUND], Status.OK).astype(np.int8)
    found = {"covariance": covariance, f"{NOISE}_low": low, f"{NOISE}_high": high, "status": status}
    variance_error = np.minimum((peak["scale"] + noise**2) * error, high**2)
    return found | {"log_volatility_error": np.where(vague, 0.0, log_error), "variance_error": variance_error}


def _assets(sample: Sample, peak: Estimates, found: Estimates) -> Estimates:
    """Implied from the last day's equity less its filtered error. What the filter cannot know widens the interval."""
    equity, debt, rate, maturity = map(sample.last, DAILY)
    equity, volatility = equity * np.exp(-peak["error"]), found["volatility"]
    asset = implied_asset(equity, debt, rate, maturity, volatility, sample.payout)
    # Noise that is too small to measure still blurs the assets, so its variance counts as at least its own error.
    log_error = peak["pass_through"] * np.sqrt(peak["doubt"] * np.fmax(found[NOISE] ** 2, found["variance_error"]))
    ends = asset_interval(sample, found | {"asset": asset}, found["log_volatility_error"], equity)
    for name, side in (("asset_low", -1), ("asset_high", 1)):
        end = asset * np.exp(side * np.hypot(np.log(ends[name] / asset), Z_95 * log_error))
        ends[name] = np.where(found["status"] == Status.NOT_IDENTIFIED, np.nan, end)
    gradient = np.column_stack([0 * asset, asset * peak["slope"] / volatility, 0 * asset])
    return ends | {"asset": asset, "asset_gradient": gradient, "asset_filter_error": asset * log_error}


def _fit(sample: Sample, options: Options) -> Estimates:
    plain, drift = maximise_likelihood(sample, options), options.fixed.get("drift", math.nan)
    volatilities = np.clip(_range(options, "volatility", (0.0, math.inf)), *LIMITS)
    if "volatility" not in {*options.fixed, *options.bounds}:
        volatilities = np.maximum(_LEAST_SHARE * plain["volatility"], LIMITS[0]), LIMITS[1]
    noises = _range(options, NOISE, (0.0, 1.0))
    peak = search(sample, (plain["volatility"], plain["height"]), volatilities, noises, drift)
    volatility, height = np.clip(np.exp(peak["u"]), *volatilities), peak["height"][n.VALUE]
    found = {
        "drift": np.where(np.isnan(drift), peak["mean"][n.VALUE] + volatility**2 / 2 + sample.payout, drift),
        "volatility": volatility,
        NOISE: np.clip(np.sqrt(peak["scale"] * np.expm1(peak["t"])), *noises),
        "log_likelihood": height,
    }
    found |= _uncertainty(peak, found, options, noises)
    found["status"][failed(plain["status"]) | ~(peak["rise"] < _UNFINISHED) | np.isnan(height)] = Status.NOT_CONVERGED
    nests = np.broadcast_to(np.equal(noises[0], 0), len(sample))
    test = ratio_test(np.where(found[NOISE] > 0, height - plain["height"], 0.0), 1, nests)
    # Without noise, half of all estimates end on the bound.
    test["likelihood_ratio_p"] *= np.where(test["likelihood_ratio"] > 0, 0.5, 1.0)
    return found | test | _assets(sample, peak, found)


def _filtered_equity(sample: Sample, found: Estimates) -> ndarray:
    volatility, noise = found["volatility"], found[NOISE]
    plain = volatility, np.full(len(sample), -np.inf)
    errors = search(sample, plain, (volatility, volatility), (noise, noise), found["drift"], keep_errors=True)["errors"]
    return sample.flat("equity") * np.exp(-errors)


MLE_NOISE = Estimator(
    "mle_noise",
    _fit,
    parameters=("drift", "volatility", NOISE),
    likelihood=True,
    extras=("likelihood_ratio", "likelihood_ratio_p"),
    fixable=("drift", "volatility", NOISE),
    boundable=("volatility", NOISE),
    min_returns=10,
    cost=2e-7,
    filtered_equity=_filtered_equity,
)
