"""The world in which a fit is the truth, and the samples that a bootstrap draws from it.

A resample has its fit's days, debt, rates and maturities. Wherever returns do not depend on the level of the assets,
it ends on the fitted assets, so that its true PD is the fitted one.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.estimators.base import SHARE, Estimates, Estimator, Options
from mcengine.estimators.custom import is_own
from mcengine.estimators.driver import implied_assets, net_returns
from mcengine.estimators.inference import merton_firms as firms
from mcengine.estimators.inference.levels import follows_volatility
from mcengine.estimators.inversion import discounted_debt, implied_asset
from mcengine.estimators.risk import Outlook
from mcengine.estimators.sample import DAILY, Sample

# Added to a resample's number, it gives a path that no other resample uses.
_ANOTHER_PATH = 1 << 32
_MOST_REDRAWS = 64


def _drift_of_series(estimator: Estimator, sample: Sample, found: Estimates) -> ndarray:
    """One that was only assumed for the PD will not do, as the error of one date's equations goes by the trend."""
    if "fitted_drift" in found or "drift" in estimator.parameters or estimator.model != "gbm":
        return found.get("fitted_drift", found["drift"])
    priced = estimator if "barrier" in estimator.parameters else replace(estimator, implied_assets=None)
    returns = net_returns(priced, sample, found)
    steps = np.where(np.isnan(returns), 0.0, sample.flat("step"))
    mean = np.add.reduceat(np.nan_to_num(returns), sample.offsets) / np.add.reduceat(steps, sample.offsets)
    shown = mean + found["volatility"] ** 2 / 2 + sample.payout
    return np.where(np.isnan(shown) | (found.get("drift_estimated", 0) == 1), found["drift"], shown)


class World(ABC):
    """Of some fits. Arrays over (fit, day) repeat a short window's last day, with steps of no length."""

    def __init__(self, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> None:
        self.estimator, self.sample, self.found = estimator, sample, found
        self.outlook = Outlook.of(estimator, sample, options, found)
        self.drift = _drift_of_series(estimator, sample, found)
        self.seeds = np.empty(len(sample), np.uint64)
        firms.fill_seeds(np.uint64(options.seed), np.array(options.streams, np.uint64), self.seeds)
        # Financing is no return, so a firm with none is estimated alike. This one always owed what it does at the end.
        steady = ("payout", *(("debt", *estimator.needs) if sample.financing else ()))
        names = sample.inputs.keys() - {"equity", "shares"}
        self.inputs = {name: sample.last(name)[:, None] if name in steady else sample.padded(name) for name in names}
        days = np.arange(sample.observations.max())
        self.steps = np.where((days > 0) & (days < sample.observations[:, None]), self.inputs["step"], 0.0)
        self._shared = {name: values[:1] for name, values in self.inputs.items() if (values == values[0]).all()}

    def resamples(self, owners: ndarray, numbers: ndarray) -> tuple[Sample, ndarray | None]:
        """Resample `numbers[k]` of fit `owners[k]`; and the true last assets, unless they are the fitted ones."""
        equity, assets = self._equity(owners, numbers)
        if "trading_noise" in self.found:
            noise = np.nan_to_num(self.found["trading_noise"])[owners, None]
            equity *= np.exp(noise * self._shocks(owners, numbers + _ANOTHER_PATH))
        inputs: dict[str, Any] = {name: self.inputs[name][owners] for name in self.inputs.keys() - self._shared.keys()}
        inputs.update(self._shared)
        windows = np.column_stack([np.arange(len(owners)), 0 * owners, self.sample.observations[owners]])
        return Sample(equity, windows=windows, **inputs), assets

    @abstractmethod
    def _equity(self, owners: ndarray, numbers: ndarray) -> tuple[ndarray, ndarray | None]: ...

    def _shocks(self, owners: ndarray, numbers: ndarray) -> ndarray:
        shocks = np.empty((len(owners), self.steps.shape[1]))
        firms.fill_shocks(self.seeds[owners], numbers, shocks)
        return shocks


class MertonWorld(World):
    """With a balance sheet, it is the assets over their book value that follow the Brownian motion."""

    def __init__(self, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> None:
        if follows_volatility(estimator) and not estimator.likelihood:  # a rule of thumb would miss the last equity
            equity, debt, rate, maturity = map(sample.last, DAILY)
            found = found | {"asset": implied_asset(equity, debt, rate, maturity, found["volatility"], sample.payout)}
        super().__init__(estimator, sample, options, found)
        debt, rate, maturity = (self.inputs[name] for name in DAILY[1:])
        drift, volatility = self.drift[:, None], found["volatility"][:, None]
        asset, payout = found["asset"][:, None], sample.payout[:, None]
        if estimator.needs:
            debt = debt + found[SHARE][:, None] * self.inputs["other_liabilities"]
            asset = asset * self.inputs["total_assets"] / sample.last("total_assets")[:, None]
        discounted, terms = discounted_debt(debt, rate, maturity), np.empty((len(sample), 6, self.steps.shape[1]))
        terms[:, firms.MEAN] = (drift - payout - volatility**2 / 2) * self.steps
        terms[:, firms.DEVIATION] = volatility * np.sqrt(self.steps)
        terms[:, firms.LAST_COVER] = np.log(asset / discounted) - payout * maturity
        terms[:, firms.SPREAD] = volatility * np.sqrt(maturity)
        terms[:, firms.DISCOUNTED], terms[:, firms.PAYOUTS] = discounted, np.expm1(payout * maturity)
        self.terms = terms

    def _equity(self, owners: ndarray, numbers: ndarray) -> tuple[ndarray, None]:
        values = self._shocks(owners, numbers)
        firms.walk_back(self.terms, owners, values)
        firms.price(self.terms, owners, values)
        return values, None


class ReturnsWorld(MertonWorld):
    """For the q-Gaussian, which prices nothing: the fit's own returns, drawn with replacement."""

    def __init__(self, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> None:
        super().__init__(estimator, sample, options, found)
        self.terms[:, firms.MEAN], self.terms[:, firms.DEVIATION] = 0.0, np.sqrt(self.steps)
        self._returns = net_returns(estimator, sample, found) / np.sqrt(sample.flat("step"))

    def _equity(self, owners: ndarray, numbers: ndarray) -> tuple[ndarray, None]:
        first, count = self.sample.offsets[owners, None] + 1, self.sample.returns[owners, None]
        values = self._returns[first + np.minimum(ndtr(self._shocks(owners, numbers)) * count, count - 1).astype(int)]
        firms.walk_back(self.terms, owners, values)
        if self.estimator.implied_assets:  # it takes the assets for equity plus debt
            return self.found["asset"][owners, None] * np.exp(values) - self.inputs["debt"][owners], None
        firms.price(self.terms, owners, values)
        return values, None


class ModelWorld(World):
    """Any other model, by its own sampler and its own price of equity.

    Under CEV or a barrier the level matters. Then resamples start on the first implied assets, and survive.
    """

    def __init__(self, estimator: Estimator, sample: Sample, options: Options, found: Estimates) -> None:
        super().__init__(estimator, sample, options, found)
        self._goes_forward = estimator.model in ("cev", "leland_toft") or "barrier" in estimator.parameters
        if sample.financing:
            sample = sample.packed().replace(debt=np.repeat(sample.last("debt"), sample.observations))
        self._start = implied_assets(estimator, sample, found)[sample.offsets] if self._goes_forward else found["asset"]

    def _equity(self, owners: ndarray, numbers: ndarray) -> tuple[ndarray, ndarray | None]:
        from mcengine.estimators.likelihoods.barrier.prices import barrier_equity

        equity, last = np.ones((len(owners), self.steps.shape[1])), np.empty(len(owners))
        for fit in np.unique(owners).tolist():
            rows, days = owners == fit, self.sample.observations[fit]
            values = {name: column[fit].item() for name, column in self.found.items() if column.ndim == 1}
            values["drift"] = self.drift[fit].item()
            model = self.outlook._replace(payout=self.outlook.payout[fit]).model(values)
            debt, rate, maturity = (np.resize(self.inputs[name][fit, :days], days) for name in DAILY[1:])
            if claims := self.estimator.claims:
                daily = {name: np.full(days, value) for name, value in values.items()}
                daily["coupon"] *= debt / (debt[-1] or 1.0)
                firm = debt, rate, np.full(days, self.outlook.payout[fit])
                assets = self._assets(model, fit, numbers[rows], claims.boundary(daily, *firm))
                equity[rows, :days] = claims.equity(daily | {"asset": assets}, *firm)
            elif "barrier" in self.estimator.parameters:
                barrier = debt if values.get("barrier_is_debt") else values["barrier"]
                assets = self._assets(model, fit, numbers[rows], barrier)
                law = values["volatility"], self.outlook.payout[fit], barrier
                equity[rows, :days] = barrier_equity(assets, debt, maturity, rate, *law)
            else:
                assets = self._assets(model, fit, numbers[rows])
                equity[rows, :days] = model.equity(assets, debt, maturity, rate)
            last[rows] = assets[:, -1]
        return equity, last if self._goes_forward else None

    def _assets(self, model: Any, fit: int, numbers: ndarray, barrier: Any = 0.0) -> ndarray:
        """For a run of resamples. One that never survives is NaN."""
        from mcengine.models.process import asset_paths

        steps, start = self.steps[fit, : self.sample.observations[fit]], float(self._start[fit])
        assets, wanted = np.full((len(numbers), len(steps)), np.nan), np.ones(len(numbers), bool)
        for attempt in range(_MOST_REDRAWS if start > np.ravel(barrier)[0] else 0):
            own = numbers + 2 * attempt * _ANOTHER_PATH
            paths = asset_paths(model, start, np.cumsum(steps), int(self.seeds[fit]), int(own[0]), int(own[-1]) + 1)
            alive = wanted & ((paths > barrier) & (paths < np.inf)).all(axis=1)
            if np.any(barrier):  # it may also be touched between two days
                room, luck = np.log(paths[alive] / barrier), np.empty((alive.sum(), 1))
                firms.fill_shocks(np.full(len(luck), self.seeds[fit]), own[alive], luck)
                exponent = room[:, 1:] * room[:, :-1] * (-2 / (model.volatility**2 * steps[1:]))
                alive[alive] = ndtr(luck[:, 0]) < np.prod(1 - np.exp(np.maximum(exponent, -50)), axis=1)
            assets[alive] = paths[alive]
            if not (wanted := wanted & ~alive).any():
                break
        return assets if self._goes_forward else assets * (start / assets[:, -1:])


def world_of(estimator: Estimator) -> type[World]:
    """A user's own function is taken to estimate Merton's model."""
    if estimator.model == "qgaussian":
        return ReturnsWorld
    return (
        MertonWorld
        if is_own(estimator) or (estimator.model == "gbm" and "barrier" not in estimator.parameters)
        else ModelWorld
    )
