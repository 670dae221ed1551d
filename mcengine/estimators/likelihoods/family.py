"""What a model declares to be fitted: its parameters, where to start, and how it nests GBM."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Options
from mcengine.estimators.financing import openings
from mcengine.estimators.merton.solver import Method, solve
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import failed

GBM = ("drift", "volatility")

# A number, or an array with one for each window.
PerWindow = Any
# Values by name. Those left out are GBM's, and a NaN drops the start for that window.
Start = Mapping[str, PerWindow]


@dataclass(frozen=True)
class Parameter:
    """The search moves u, where (value / scale)^power = sinh(u): linear near zero, and logarithmic beyond the scale.

    A share moves as its log odds, and linearly within the scale of 0 and 1.
    """

    name: str
    low: PerWindow
    high: PerWindow
    scale: PerWindow
    nested: PerWindow
    """Its value when the model is GBM. If GBM does not depend on it, a typical value."""
    interval: Literal["linear", "log", "logit"] = "linear"
    """The scale on which its interval is symmetric."""
    vague: PerWindow = np.inf
    """A standard error above this, on that scale, leaves it not identified."""
    power: float = 1.0
    is_money: bool = False

    def held(self, value: PerWindow) -> Self:
        return replace(self, low=value, high=value)


class Baseline:
    """Windows with their GBM fit, which sets the scale of the bounds and of the starts."""

    def __init__(self, sample: Sample) -> None:
        solved = solve(sample, Method.LIKELIHOOD, keep_returns=True)
        self.sample, self.volatility, self.years = sample, solved["volatility"], solved["years"]
        self.growth, self.step = solved["mean"] + sample.payout, self.years / sample.returns
        self.failed = failed(solved["status"])
        self.drift = self.growth + self.volatility**2 / 2
        self._shocks, self._last_asset = solved["returns"], solved["asset"]

    @cached_property
    def shocks(self) -> list[ndarray]:
        """Each window's log asset returns, over the root of their step."""
        return np.split(self._shocks, np.cumsum(self.sample.returns)[:-1])

    @cached_property
    def lowest_asset(self) -> ndarray:
        """Roughly, for it takes the steps as even."""
        paths = [np.append(0, shocks.cumsum()) for shocks in self.shocks]
        return self._last_asset * np.exp(np.sqrt(self.step) * [path.min() - path[-1] for path in paths])

    @cached_property
    def largest_move(self) -> ndarray:
        """Of the log assets in one step."""
        return np.sqrt(self.step) * [np.abs(shocks).max() for shocks in self.shocks]

    @cached_property
    def _equity_steps(self) -> tuple[ndarray, ndarray]:
        """Each day's equity, and that with which the step to it opened."""
        return self.sample.flat("equity"), np.roll(openings(self.sample)[0], 1)

    def scaled(self, factor: float) -> dict[str, ndarray]:
        return {"drift": factor * self.drift, "volatility": factor * self.volatility}

    def with_debt(self, debt: ndarray) -> dict[str, ndarray]:
        """The drift and volatility of assets that are the equity plus this much, a number for each window."""
        sample, (closing, opening) = self.sample, self._equity_steps
        owed = np.repeat(debt, sample.observations)
        moves = np.log((closing + owed) / (opening + owed))
        moves[sample.offsets] = 0
        growth, variance = (np.add.reduceat(terms, sample.offsets) / self.years for terms in (moves, moves**2))
        return {"drift": growth + variance / 2 + sample.payout, "volatility": np.sqrt(variance)}

    def diffusion(self, least_volatility: PerWindow) -> list[Parameter]:
        """Drift and volatility, with which every family begins."""
        drift = Parameter("drift", -np.inf, np.inf, 4 * self.volatility / np.sqrt(self.years), self.drift)
        most, scale = np.maximum(5, 100 * self.volatility), 1e-6 * self.volatility
        return [drift, Parameter("volatility", least_volatility, most, scale, self.volatility, "log", VAGUE_LOG)]


# The 95% interval would span a factor of 100.
VAGUE_LOG = 1.175


@dataclass(frozen=True)
class Family:
    law: Callable[..., bool]
    parameters: Callable[[Baseline], list[Parameter]]
    starts: Callable[[Baseline], list[list[Start]]]
    """Groups of starts. The search climbs from the best of each group."""
    switch: str = ""
    """The parameter whose nested value alone makes the model GBM, if any does."""
    on_boundary: bool = False
    """Whether that value ends its range. The parameters beyond GBM's then mean nothing unless GBM is rejected."""
    null_freedom: Callable[[ndarray, Baseline], PerWindow] = lambda further, baseline: further
    """Of the likelihood ratio's chi-square, given the number of free parameters beyond GBM's."""
    sketched: Literal["never", "under steady terms", "always"] = "never"
    """When to climb on a sketch of a window, where the price must depend only on a day's cover and maturity. A law
    that knows a level of the assets, as a barrier does, meets that only while the debt and the rate stay the same.
    """
    probed: bool = False
    """Whether to check the switch's standard error against its profile likelihood."""
    probes: Callable[[Baseline], list[Start]] = lambda baseline: []
    """Starts with the switch at rising values, where the assets would be far from those of the peak."""
    plausible: Callable[[Baseline], dict[str, tuple[PerWindow, PerWindow]]] | None = None
    """Narrower bounds, which keep to what the series shows. A family with them has its implausible fits flagged."""
    finish: Callable[[Sample, Options, Estimates], Estimates] = lambda sample, options, found: {}
    """Further outputs."""
