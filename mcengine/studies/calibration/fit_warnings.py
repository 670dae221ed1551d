"""What a calibration has to say about its fits, and about the settings that it could not use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from mcengine.estimators.base import Estimates, Options
from mcengine.estimators.fit_warnings.messages import unused_inputs, unworded_doubts
from mcengine.estimators.fit_warnings.wording import Doubt, Listing, Names, merged, worded
from mcengine.estimators.status import failed
from mcengine.studies.calibration.fitters import FIXED, Fitter, Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.shares import Share

_OF_SCORING = ("covariates", "resamples", "matched_samples")
_NO_FITS = Listing((), 0, True)


@dataclass(frozen=True)
class FitDoubts:
    """About one estimator's fits of some firms. Those of further firms can be added."""

    doubts: Sequence[Doubt] = ()
    fitted: int = 0
    resampled: int = 0
    failed_resamples: int = 0
    short_of_resamples: Listing = _NO_FITS

    def __add__(self, other: "FitDoubts") -> "FitDoubts":
        return FitDoubts(
            merged([*self.doubts, *other.doubts]),
            self.fitted + other.fitted,
            self.resampled + other.resampled,
            self.failed_resamples + other.failed_resamples,
            self.short_of_resamples + other.short_of_resamples,
        )

    def worded(self, fitter: Fitter) -> Iterator[str]:
        yield from worded(self.doubts, self.fitted)
        if self.failed_resamples and (request := fitter.choice.request):
            where = f", for {self.short_of_resamples}"
            yield request.failure_warning(fitter.choice.label, self.failed_resamples, self.resampled, where)


def fit_doubts(
    fitter: Fitter,
    inputs: Inputs,
    market: Market,
    spans: tuple[np.ndarray, np.ndarray],
    outputs: Estimates,
    has_dates: bool,
) -> FitDoubts:
    """From one estimator's outputs on these windows. Leaps in debt were named when it was read."""
    estimator, (start, stop) = replace(fitter.estimator(), name=fitter.choice.label), spans
    is_plain = estimator.model == "gbm" and "barrier" not in estimator.parameters
    found = {name: outputs[name] for name in ("status", "observations", "volatility")} if is_plain else outputs
    names = Names(
        lambda fit: market.describe(stop[fit] - 1) if has_dates else market.firms[market.firm[start[fit]]],
        lambda fit, row: str(market.day[row]),
        market.firm[start],
    )
    data, options = Share(inputs, start, stop).data(), fitter.options(inputs, stop - 1)
    doubts = list(unworded_doubts(estimator, data, options, found, names, leaps=False))
    fitted = int(np.count_nonzero(~failed(found["status"])))
    if not ((request := fitter.choice.request) and request.correction):
        return FitDoubts(doubts, fitted)
    counts = outputs["failed_resamples"]
    short = np.flatnonzero(counts > 0)
    return FitDoubts(doubts, fitted, int((counts >= 0).sum()), int(counts[short].sum()), names.listing(short))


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
