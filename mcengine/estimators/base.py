"""What an estimator declares, and the options that every fit takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from mcengine.estimators.sample import Sample, Snapshot

Estimates = dict[str, ndarray]

RISK = ("distance_to_default", "pd", "linear_distance_to_default", "risk_neutral_pd", "spread")
DEBT_CHANGES = ("returns", "financing")
CORRECTIONS = ("bootstrap", "jackknife")
# Of intervals.
USUAL_LEVEL = 0.95
SHARE = "other_liabilities_share"
NOISE = "trading_noise"
# The terms of Leland and Toft's debt.
CONTRACT = ("coupon", "maturity", "tax_rate", "bankruptcy_cost")
# Of the test against GBM.
LEVEL = 0.05
# Marks the outputs of a simpler fit that the data do not reject, NaN where they do. The intervals take its own in.
RIVAL_PREFIX = "rival_"


@dataclass(frozen=True)
class Options:
    """`horizon`, `drift` and each fixed value are numbers, or arrays with one value a fit.

    Either drift may also be text, "rate" or such as "rate + 0.04", which stands for the last day's rate.
    """

    horizon: Any = 1.0
    default: str = "maturity"
    drift: Any = None
    """For the PD, where nothing estimates a drift. None takes the rate."""
    fixed: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    debt_changes: str | None = None
    """One of DEBT_CHANGES. None takes the estimator's own way."""
    groups: ndarray | None = None
    """A whole number for each fit. Fits with the same one share the estimator's `pooled` parameter."""
    plausible: bool = False
    """Whether the default bounds of jumps and CEV keep to what the series shows."""
    count_high_barrier: bool = False
    """Whether a PD at maturity also counts the touch of a barrier that the fit shows to lie above the debt."""
    pooled: Mapping[str, ndarray] = field(default_factory=dict)
    """What `Pooling.settle` found for each fit, where its group is too large to be fitted in one piece."""
    seed: int = 0
    streams: ndarray | None = None
    """Each fit's address under the seed, as uint64. An estimator that `is_random` needs them."""

    def take(self, which: ndarray | slice) -> Self:
        """For some of the fits."""

        def part(values: Any) -> Any:
            return np.asarray(values)[which] if np.ndim(values) else values

        fixed = {name: part(values) for name, values in self.fixed.items()}
        per_fit = {name: part(getattr(self, name)) for name in ("horizon", "drift", "groups", "streams")}
        return self.with_(fixed=fixed, pooled={name: values[which] for name, values in self.pooled.items()}, **per_fit)

    def with_(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


class Pooling(NamedTuple):
    """How groups of fits find the parameter that they share, when they can be loaded only a part at a time."""

    heights: Callable[[Sample, Options, ndarray], ndarray]
    """Log-likelihoods of a screened sample at values of the parameter, both over (trial, window). NaN asks for none."""
    settle: Callable[[Callable[[ndarray], ndarray], Options, ndarray], Estimates]
    """From the heights of all fits as a function of those values, the options and the groups: `Options.pooled`."""


class Claims(NamedTuple):
    """Of a GBM firm whose owners choose when to default. Each takes the fits, then the debt, rate and payout."""

    boundary: Callable[[Estimates, ndarray, ndarray, ndarray], ndarray]
    spread: Callable[[Estimates, ndarray, ndarray, ndarray], ndarray]
    equity: Callable[[Estimates, ndarray, ndarray, ndarray], ndarray]
    """The fits' `asset` may be over (path, fit)."""


def in_batches(fit: Callable[[Sample, Options], Estimates], sample: Sample, options: Options) -> Estimates:
    """Fit a few windows at a time, which bounds the memory."""
    parts, done = [], 0
    for batch in sample.batches():
        parts.append(fit(batch, options.take(slice(done, done + len(batch)))))
        done += len(batch)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class Estimator:
    """A way to fit a model to equity.

    `fit` gets a screened sample and returns arrays with one value a window: `asset`, the `parameters` and the
    `extras`, and `status` unless every fit is good. With a `likelihood` it adds `log_likelihood` (the density of the
    log changes in equity, so free of the money unit), the parameters' `covariance` (zero for a fixed one, NaN for one
    with no standard error) and the `asset_gradient` in them. The driver derives the other outputs, and keeps any of
    them that `fit` gives itself. A fit must not depend on the windows that share its batch,
    unless they are pooled.
    """

    name: str
    fit: Callable[[Sample, Options], Estimates]
    model: str = "gbm"
    parameters: tuple[str, ...] = ("drift", "volatility")
    """What it estimates: fields of the model, a `barrier`, the SHARE or the NOISE."""
    fit_snapshot: Callable[[Snapshot, Options], Estimates] | None = None
    likelihood: bool = False
    extras: tuple[str, ...] = ()
    fixable: tuple[str, ...] = ()
    boundable: tuple[str, ...] = ()
    min_returns: int = 2
    cost: float = 3e-8
    """Rough seconds per observation, for sizing blocks."""
    implied_assets: Callable[[Sample, Estimates], ndarray] | None = None
    """The assets on each day of `Sample.flat`, given the fits. None inverts Merton's formula."""
    filtered_equity: Callable[[Sample, Estimates], ndarray] | None = None
    """The equity from which those are implied, if not the observed one. `fit` then gives `asset_filter_error` too."""
    debt_changes: tuple[str, ...] = DEBT_CHANGES
    """The ways in which it can take a change of debt, its own first."""
    fits_asset_returns: bool = True
    """Whether its volatility is that of returns in which a step of debt shows, unless it is taken as financing."""
    needs: tuple[str, ...] = ()
    """Inputs of the balance sheet, beyond the debt."""
    pooled: str | None = None
    """The parameter that a group of fits can share."""
    pooling: Pooling | None = None
    has_plausible_bounds: bool = False
    usual_default: str | None = None
    """The PD's rule where `fit` or `fit_snapshot` is given none, if not that of the other estimators."""
    claims: Claims | None = None
    revision: int = 0
    """Raised whenever its numbers change, so that no store mixes old fits with new."""
    is_random: bool = False
    finish: Callable[["Estimator", Sample, Options, Estimates], Estimates] | None = None
    """Revises the completed outputs, as a correction does, and gives those that are `added`."""
    added: tuple[str, ...] = ()

    def default_rule(self, options: Options) -> str:
        if self.claims:
            return "first_passage"
        return self.usual_default if self.usual_default and options.count_high_barrier else options.default

    def takes_financing(self, debt_changes: str | None) -> bool:
        return (debt_changes or self.debt_changes[0]) == "financing"

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The outputs that have NAME_se, NAME_low and NAME_high."""
        return (*self.parameters, "asset", "distance_to_default", "pd") if self.likelihood else ()

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        errors = [f"{name}_{part}" for name in self.uncertain for part in ("se", "low", "high")]
        criteria = ("log_likelihood", "aic", "bic") if self.likelihood else ()
        names = ("asset", "volatility", "drift", *self.parameters, *RISK, *errors, *criteria, *self.extras, *self.added)
        return (*dict.fromkeys(names), "observations", "status")
