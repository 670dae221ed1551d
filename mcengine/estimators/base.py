"""What an estimator declares, and the options that every fit takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy import ndarray

from mcengine.estimators.sample import Sample, Snapshot

Estimates = dict[str, ndarray]

RISK = ("distance_to_default", "pd", "linear_distance_to_default", "risk_neutral_pd", "spread")


@dataclass(frozen=True)
class Options:
    """`horizon` and `drift` are numbers, or arrays with one value a fit."""

    horizon: Any = 1.0
    default: str = "maturity"
    drift: Any = None
    """For the PD, where nothing estimates a drift. None takes the rate."""
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimator:
    """A way to fit a model to equity.

    `fit` gets a screened sample and returns arrays with one value a window: `asset`, the `parameters` and the
    `extras`, and `status` unless every fit is good. With a `likelihood` it adds `log_likelihood` (the density of the
    log changes in equity, so free of the money unit), the parameters' `covariance` (zero for a fixed one, NaN for one
    with no standard error) and the `asset_gradient` in them. The driver derives the other outputs, and keeps any of
    them that `fit` gives itself. A fit must not depend on the windows that share its batch.
    """

    name: str
    fit: Callable[[Sample, Options], Estimates]
    model: str = "gbm"
    parameters: tuple[str, ...] = ("drift", "volatility")
    """What it estimates. Those that are not fields of the model are keywords of its `default_probability`."""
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

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The outputs that have NAME_se, NAME_low and NAME_high."""
        return (*self.parameters, "asset", "distance_to_default", "pd") if self.likelihood else ()

    @property
    def outputs(self) -> tuple[str, ...]:
        errors = [f"{name}_{part}" for name in self.uncertain for part in ("se", "low", "high")]
        criteria = ("log_likelihood", "aic", "bic") if self.likelihood else ()
        names = ("asset", "volatility", "drift", *self.parameters, *RISK, *errors, *criteria, *self.extras)
        return (*dict.fromkeys(names), "observations", "status")
