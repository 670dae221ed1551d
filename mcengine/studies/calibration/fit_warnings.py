"""What a calibration has to say about its fits, and about the settings that it could not use."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from mcengine.estimators.base import Options
from mcengine.estimators.fit_warnings.messages import Names, doubts, unused_inputs
from mcengine.studies.calibration.fitters import FIXED, Fitter, Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.shares import Share
from mcengine.studies.calibration.windows import Windows

_OF_SCORING = ("covariates", "resamples", "matched_samples")


def fit_doubts(
    fitter: Fitter, inputs: Inputs, market: Market, windows: Windows, tried: np.ndarray, fits: xr.Dataset
) -> Iterator[str]:
    """From one estimator's stored outputs over (firm, date). Leaps in debt were named when it was read."""
    estimator = replace(fitter.estimator(), name=fitter.choice.label)
    start, stop = windows.start.reshape(-1)[tried], windows.stop.reshape(-1)[tried]
    is_plain = estimator.model == "gbm" and "barrier" not in estimator.parameters
    wanted = ("status", "observations", "volatility") if is_plain else estimator.outputs
    found = {name: fits[name].values.reshape(-1)[tried] for name in wanted}
    has_dates = windows.status.shape[1] > 1
    names = Names(
        lambda fit: market.describe(stop[fit] - 1) if has_dates else market.firms[market.firm[start[fit]]],
        lambda fit, row: str(market.day[row]),
        market.firm[start],
    )
    yield from doubts(
        estimator, Share(inputs, start, stop).data(), fitter.options(inputs, stop - 1), found, names, leaps=False
    )
    if (request := fitter.choice.request) and request.correction:
        yield from request.failures(estimator.name, fits["failed_resamples"].values.reshape(-1)[tried], names.listed)


def unused_settings(
    scenario: Scenario, market: Market, fitters: Sequence[Fitter], inputs: Sequence[Inputs]
) -> Iterator[str]:
    estimators = [fitter.choice.estimator() for fitter in fitters]
    of_scoring = _OF_SCORING if any(one.is_random for one in estimators) else (*_OF_SCORING, "seed")
    if scenario.defaults is None and (keys := scenario.changed(*of_scoring)):
        fix = " A correction takes its resamples from its estimator's table." * (
            "resamples" in keys and any(one.choice.correction for one in fitters)
        )
        yield f"Without defaults nothing is scored, so {' and '.join(keys)} cannot be used.{fix}"
    yield from unused_inputs(estimators, Options(), market.inputs.keys() & {"payout"})
    is_steady = isinstance(scenario.debt, Real) and not market.inputs.keys() & {"shares", "total_assets"}
    if (market.is_snapshot or is_steady) and any(fitter.choice.debt_changes for fitter in fitters):
        reason = "a snapshot has no changes of debt" if market.is_snapshot else "debt is a number"
        yield f"debt_changes is not used, as {reason}."
    has_drift = scenario.drift is not None or "drift" in market.inputs
    # A snapshot takes any drift, and a user's own function may.
    if has_drift and not market.is_snapshot and not any(one.choice.own for one in fitters):
        free = [
            estimator
            for estimator, fitter, own in zip(estimators, fitters, inputs, strict=True)
            if "drift" not in fitter.choice.fixed and f"{FIXED}drift" not in own
        ]
        yield from unused_inputs(free or estimators, Options(drift=0.0, fixed={} if free else {"drift": 0.0}), ())
    if all(one.needs for one in estimators) and (
        scenario.default_point == "total" or scenario.changed("liabilities_share")
    ):
        yield "default_point and liabilities_share are not used by mle_duan_wang, which makes its own default point."
