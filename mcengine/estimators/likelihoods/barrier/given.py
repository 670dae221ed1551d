"""`kmv_barrier` and `jmr_rv_barrier`: KMV's iteration and the two equations of one date, under a given barrier."""

import dataclasses
from functools import partial

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Estimator, Options, in_batches
from mcengine.estimators.likelihoods.barrier import matching as m
from mcengine.estimators.likelihoods.barrier.law import barrier_law
from mcengine.estimators.likelihoods.search.calling import handle_of
from mcengine.estimators.likelihoods.search.evaluation import ROWS
from mcengine.estimators.likelihoods.surface import law_inputs
from mcengine.estimators.merton.one_date import one_date_estimator
from mcengine.estimators.merton.solver import LIMITS, Method, solve
from mcengine.estimators.sample import DAILY, Sample, Snapshot
from mcengine.estimators.status import Status
from mcengine.kernels.lanes import workspace

# The search stops at this share of the volatility that the assets would have if the creditors bore no risk.
_LEAST_SHARE = 0.01


def _solve(sample: Sample, *settings: ndarray | float) -> tuple[ndarray, ndarray]:
    """The columns that `match_windows` fills, and the assets on the days of `Sample.flat`."""
    inputs, unit, columns, offsets = law_inputs(sample)
    table = np.column_stack(np.broadcast_arrays(*settings))
    table[:, m.BARRIER] /= unit
    out, log_assets = np.full((len(sample), 3), np.nan), np.full(offsets[-1], np.nan)
    m.match_windows(
        handle_of(barrier_law), inputs, offsets, table, workspace(ROWS, np.diff(offsets).max()), out, log_assets
    )
    return out.T, np.exp(log_assets[columns]) * np.repeat(unit, sample.observations)


def _matched(sample: Sample, options: Options, equity_volatility: ndarray, one_date: bool) -> Estimates:
    equity, debt, given = sample.last("equity"), sample.last("debt"), options.fixed.get("barrier")
    barrier = debt if given is None else np.full(len(sample), given, float)
    lowest = np.minimum.reduceat(sample.flat("equity"), sample.offsets)
    least = np.maximum(_LEAST_SHARE * equity_volatility * lowest / (equity + np.maximum(barrier, debt)), LIMITS[0])
    target = equity_volatility if one_date else np.nan
    out, assets = _solve(sample, equity_volatility, least, np.nan if given is None else barrier, target)
    found = {
        "asset": assets[sample.offsets + sample.returns],
        "volatility": out[m.VOLATILITY],
        "other_volatility": out[m.OTHER_VOLATILITY],
        "status": np.where(np.isnan(out[m.OTHER_VOLATILITY]), Status.OK, Status.NOT_IDENTIFIED),
        "barrier": barrier,
        "barrier_is_debt": np.full(len(sample), float(given is None)),
    }
    if not one_date:
        drift = out[m.MEAN] + found["volatility"] ** 2 / 2 + sample.payout
        found["drift"] = np.full(len(sample), options.fixed.get("drift", drift), float)
    return found


def _kmv(sample: Sample, options: Options) -> Estimates:
    own = solve(sample.replace(debt=0.0).without("payout"), Method.RISKLESS)["volatility"]
    return _matched(sample, options, own, one_date=False)


def _one_date(firms: Snapshot, options: Options) -> Estimates:
    equity, debt, rate, maturity, payout = (firms.last(name)[:, None] for name in (*DAILY, "payout"))
    days = Sample(equity, debt, rate, maturity, 1.0, payout=payout)

    def fit(some: Sample, options: Options) -> Estimates:
        return _matched(some, options, firms.equity_volatility[some.windows[:, 0]], one_date=True)

    return in_batches(fit, days, options)


def _implied_assets(sample: Sample, found: Estimates) -> ndarray:
    barrier = np.where(found["barrier_is_debt"] == 1, np.nan, found["barrier"])
    return _solve(sample, found["volatility"], np.nan, barrier, np.nan)[1]


KMV_BARRIER = Estimator(
    "kmv_barrier",
    partial(in_batches, _kmv),
    parameters=("drift", "volatility", "barrier"),
    extras=("other_volatility", "barrier_is_debt"),
    fixable=("drift", "barrier"),
    cost=5e-7,
    implied_assets=_implied_assets,
    usual_default="first_passage",
)
JMR_RV_BARRIER = dataclasses.replace(
    one_date_estimator("jmr_rv_barrier", _one_date, assets=_implied_assets),
    parameters=("volatility", "barrier"),
    extras=("equity_volatility", "other_volatility", "barrier_is_debt"),
    fixable=("barrier",),
    cost=1e-7,
    usual_default="first_passage",
)
