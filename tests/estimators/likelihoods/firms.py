"""Simulated firms with a known truth, and a short way to fit them."""

from dataclasses import dataclass, field

import numpy as np

from mcengine.estimators.base import Options
from mcengine.estimators.driver import estimate
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample
from mcengine.models.process import asset_paths
from mcengine.models.registry import model_class
from mcengine.studies.estimator_bias.pricing import price_equity

NAMES = ("mle_barrier", "mle_cev", "mle_kou", "mle_merton_jump")
ASSET = 100.0


def fit(name, sample, **options):
    return estimate(find_estimator(name), sample, Options(**options))


@dataclass(frozen=True)
class Truth:
    """A maturity below zero runs down to minus itself on the last day."""

    estimator: str
    parameters: dict = field(default_factory=dict)
    debt: float = 60.0
    maturity: float = 1.0
    rate: float = 0.04

    @property
    def model(self):
        values = {name: value for name, value in self.parameters.items() if name != "barrier"}
        return model_class(find_estimator(self.estimator).model)(**values)._for_firm(ASSET)

    @property
    def given(self):
        """What a fit must fix for its volatility to mean the same."""
        return {"reference_asset": ASSET} if self.estimator == "mle_cev" else {}

    def sample(self, count, returns, seed=0, step=1 / 252):
        return self.firms(count, returns, seed, step)[0]

    def firms(self, count, returns, seed=0, step=1 / 252):
        """The first firms to survive, and their assets. `step` may hold one for each day."""
        step = np.broadcast_to(step, returns + 1)
        times = np.append(0, step[1:].cumsum())
        maturity = np.full(returns + 1, self.maturity) if self.maturity > 0 else times[-1] - times - self.maturity
        rows, first = [], 0
        while len(rows) < count:
            assert first < 100 * count, "hardly a firm survives"
            assets = asset_paths(self.model, ASSET, times, seed, first, first + count)
            equity = self._equity(assets, step[1:], maturity, np.random.default_rng([seed, first]))
            rows += [pair for pair in zip(equity, assets, strict=True) if pair[0].min() > 1e-60]
            first += count
        equity, assets = np.swapaxes(rows[:count], 0, 1)
        return Sample(equity, self.debt, self.rate, maturity, step), assets

    def _equity(self, assets, step, maturity, random):
        barrier = self.parameters.get("barrier")
        if not barrier:
            return price_equity(self.model, assets, np.full((1, len(maturity)), self.debt), maturity, self.rate)
        above = np.maximum(np.log(assets / barrier), 0)
        touch = np.exp(-2 * above[:, :-1] * above[:, 1:] / (self.parameters["volatility"] ** 2 * step))
        alive = (random.random(touch.shape) > touch).all(axis=1, keepdims=True)
        return alive * self.model.equity(assets, self.debt, maturity, self.rate, barrier=barrier)


def barrier(level, volatility=0.25, drift=0.05, **firm):
    return Truth("mle_barrier", {"drift": drift, "volatility": volatility, "barrier": level}, **firm)


def cev(elasticity, volatility=0.25, drift=0.05, **firm):
    return Truth("mle_cev", {"drift": drift, "volatility": volatility, "elasticity": elasticity}, **firm)


def kou(rate, up, up_decay, down_decay, volatility=0.2, drift=0.05, **firm):
    jumps = {"jump_rate": rate, "up_probability": up, "up_decay": up_decay, "down_decay": down_decay}
    return Truth("mle_kou", {"drift": drift, "volatility": volatility, **jumps}, **firm)


def merton(rate, mean, jump_volatility, volatility=0.2, drift=0.05, **firm):
    jumps = {"jump_rate": rate, "jump_mean": mean, "jump_volatility": jump_volatility}
    return Truth("mle_merton_jump", {"drift": drift, "volatility": volatility, **jumps}, **firm)


TRUTHS = {
    "barrier below the debt": barrier(70, debt=80, maturity=2),
    "barrier above the debt": barrier(80, debt=50, maturity=-1),
    "barrier of a bank": barrier(92, 0.04, 0.02, debt=95),
    "elasticity -2": cev(-2),
    "elasticity 0.5": cev(0.5, 0.3, debt=70, maturity=-1),
    "elasticity 1.5": cev(1.5, debt=80),
    "kou, rare large jumps": kou(3, 0.3, 10, 5, 0.25),
    "kou, frequent small jumps": kou(60, 0.4, 50, 40, 0.15, debt=70, maturity=-1),
    "kou, a bank": kou(10, 0.4, 100, 60, 0.03, 0.03, debt=92),
    "merton, rare large jumps": merton(2, -0.15, 0.1, debt=70, maturity=-1),
    "merton, frequent small jumps": merton(50, -0.005, 0.03, 0.15),
    "merton, a bank": merton(10, -0.005, 0.015, 0.03, 0.03, debt=92),
}
