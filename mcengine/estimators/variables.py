"""The attributes of each output of a fit."""

from functools import cache
from typing import Any

from mcengine.estimators.status import Status

_LONG_NAMES = {
    "asset": "market value of assets on the last day",
    "asset_series": "implied market value of assets",
    "volatility": "asset volatility per year",
    "drift": "expected return on assets per year",
    "fitted_drift": "expected return on assets per year that the series alone suggests",
    "other_liabilities_share": "share of the other liabilities in the default point",
    "default_point": "debt plus the share of the other liabilities, on the last day",
    "financing": "log change of the assets that is financing",
    "distance_to_default": "distance to default",
    "pd": "probability of default",
    "linear_distance_to_default": "KMV's linear distance to default",
    "risk_neutral_pd": "risk-neutral probability of default",
    "spread": "credit spread of the debt to its maturity",
    "equity_volatility": "equity volatility per year",
    "q": "Tsallis parameter of the asset returns",
    "beta": "q-Gaussian precision of a year's log asset return",
    "elasticity": "power of assets in the diffusion term",
    "reference_asset": "assets at which the volatility holds",
    "jump_rate": "expected jumps per year",
    "up_probability": "probability that a jump is upwards",
    "up_decay": "one over the mean log size of an upward jump",
    "down_decay": "one over the mean log size of a downward jump",
    "jump_mean": "mean log size of a jump",
    "jump_volatility": "standard deviation of the log size of a jump",
    "barrier": "asset value at which the firm is closed",
    "barrier_is_debt": "1 where the barrier is each day's debt, 0 where it is a given amount",
    "other_volatility": "lower asset volatility that solves the same equations",
    "default_boundary": "asset value at which the shareholders default",
    "debt_value": "market value of the debt",
    "coupon": "coupons a year on the last day's debt",
    "tax_rate": "share of the coupons that is saved in tax",
    "bankruptcy_cost": "share of the assets that is lost on default",
    "bond_maturity": "years that a new bond runs",
    "trading_noise": "standard deviation of the errors in log equity",
    "likelihood_ratio": "likelihood-ratio statistic against GBM",
    "log_likelihood": "log-likelihood of the log changes in equity",
    "aic": "Akaike information criterion",
    "bic": "Bayesian information criterion",
    "kolmogorov_smirnov": "Kolmogorov-Smirnov statistic",
    "cramer_von_mises": "Cramér-von Mises statistic",
    "anderson_darling": "Anderson-Darling statistic",
    "chi_square": "Pearson's chi-square over equally likely bins",
    "sample_quantile": "log returns over the root of their step, in rising order",
    "fitted_quantile": "quantiles of the fitted law",
    "autocorrelation": "autocorrelation of absolute returns",
    "covariance": "covariance of the estimated parameters",
    "failed_resamples": "resamples of the correction that have no fit",
    "observations": "days used",
    "status": "how the fit ended",
}
_FLAGS = {int(flag): flag.name.lower() for flag in Status}
_MEANINGS = " ".join(_FLAGS.values())
_SUFFIXES = {
    "p": "p-value of the {}",
    "se": "standard error of {}",
    "low": "lower 95% limit of {}",
    "high": "upper 95% limit of {}",
}


@cache
def long_name(name: str) -> str:
    stem, _, suffix = name.rpartition("_")
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix].format(long_name(stem))
    return _LONG_NAMES.get(name, name.replace("_", " "))


def attributes(name: str) -> dict[str, Any]:
    """CF attributes, fit for JSON."""
    if name != "status":
        return {"long_name": long_name(name)}
    return {"long_name": long_name(name), "flag_values": list(_FLAGS), "flag_meanings": _MEANINGS}


def limit_name(name: str, levels: set[float]) -> str:
    """The long name of an output whose intervals have these levels."""
    return long_name(name).replace(" 95% ", f" {100 * min(levels):g}% " if len(levels) == 1 else " ")
