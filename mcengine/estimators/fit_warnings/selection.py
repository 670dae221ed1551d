"""The rules by which the warnings choose their fits."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import LEVEL, Estimates, Estimator, Options
from mcengine.estimators.fit_warnings.plausibility import MODELS
from mcengine.estimators.risk import has_high_barrier
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import OK
from mcengine.models.registry import model_class

# This share of the variance overstates the volatility by an eighth.
MUCH_OF_THE_VARIANCE = 0.2
# A rough share above this picks out the fits, and so many of the highest are then measured exactly.
WORTH_MEASURING, MOST_MEASURED = MUCH_OF_THE_VARIANCE / 2, 32
MOST_REFITTED = 4096


def stepping_inputs(estimator: Estimator, sample: Sample) -> list[str]:
    """Those of the debt and the balance sheet that are series."""
    return [name for name in ("debt", *estimator.needs) if sample.inputs[name].shape[1] > 1]


def counts_steps(estimator: Estimator, sample: Sample) -> bool:
    """Whether a step in debt adds to the fitted volatility."""
    return estimator.fits_asset_returns and not sample.financing


def needs_plain_fit(estimator: Estimator, options: Options) -> bool:
    """Whether its own volatility is not that of the returns, so that steps are set against `plain_volatility`."""
    return estimator.model in MODELS or "barrier" in estimator.parameters or "volatility" in options.fixed


def plain_volatility(sample: Sample) -> ndarray:
    from mcengine.estimators.merton.solver import Method, solve

    return solve(sample, Method.KMV)["volatility"]


def weighs_barriers(estimator: Estimator, options: Options) -> bool:
    return "barrier" in estimator.parameters and estimator.likelihood and options.default == "maturity"


def is_flagged(found: Estimates) -> ndarray:
    """Of fits that have values."""
    return found["status"] != OK


class Barriers(NamedTuple):
    """For each fit, what its barrier means for a PD at maturity."""

    at_maturity: ndarray
    touched: ndarray
    counted: ndarray
    """Its PD counts a touch."""
    ignored: ndarray
    """Its PD does not, and would be clearly higher if it did."""
    unproven: ndarray

    @classmethod
    def of(cls, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> Self:
        gbm: Any = model_class("gbm")
        model = gbm(drift=found["drift"], volatility=found["volatility"], payout=sample.payout)
        firm = found["asset"], sample.last("debt"), options.horizon
        at_maturity = model.default_probability(*firm)
        touched = model.default_probability(*firm, "first_passage", barrier=found["barrier"])
        counted = has_high_barrier(estimator, found, firm[1]) & options.count_high_barrier
        ignored = ~counted & (touched > 1.1 * at_maturity)
        return cls(at_maturity, touched, counted, ignored, found["likelihood_ratio_p"] > LEVEL)


def evenly_spaced(rows: ndarray) -> tuple[ndarray, float]:
    """As many of these fits as may be fitted again, evenly spaced; and for how many each one stands."""
    chosen = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_REFITTED)).round().astype(int)]
    return chosen, len(rows) / max(len(chosen), 1)
