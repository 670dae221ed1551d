"""Leland and Toft's firm as a truth: GBM assets, which end at the boundary that the shareholders choose."""

import dataclasses
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.models.assets.gbm.model import GBM
from mcengine.studies.shared.grid import Cell

KIND = "leland_toft"
_ROUNDS = 24
# The closed form divides by the rate twice. Below this rate times the years, or this share of the debt for the equity,
# it has lost too many digits, and the model's own integrals take over.
_LEAST_INTEREST, _LEAST_EQUITY = 5e-3, 1e-3


def diffusion(model: Any) -> GBM:
    return GBM(volatility=1.0)._with(drift=model.drift, volatility=model.volatility, payout=model.payout)


def settled(cell: Cell) -> Cell:
    """With the coupon, by default at par on `firm.asset`, and with the default boundary as the firm's barrier."""
    model, (asset, debt, rate) = cell.model, (cell.values[name] for name in ("asset", "debt", "rate"))
    if model.coupon is None:
        is_drawn = np.ndim(debt) or np.ndim(model.volatility)
        model = model._with(coupon=(_par_coupons if is_drawn else type(model).par_coupon)(model, asset, debt, rate))
    barrier = model.default_boundary(debt, rate)
    return dataclasses.replace(cell, model=model, values={**cell.values, "barrier": barrier})


@np.errstate(all="ignore")
def _par_coupons(model: Any, asset: float, debt: Any, rate: float) -> ndarray:
    """For a column of firms. Each round pays for the default risk of the last; slow ones go to the model's search."""
    debt, volatility = np.broadcast_arrays(debt, model.volatility)
    claims, coupon = model._with(volatility=volatility)._claims(np.full(debt.shape, rate)), np.zeros(debt.shape)
    for _ in range(_ROUNDS):
        boundary, last = np.clip(claims.boundary(debt, coupon), 1e-200 * asset, asset), coupon
        bond = claims.bond(np.log(asset / boundary))
        recovered = (1 - model.bankruptcy_cost) * boundary * claims.paid_at_default(bond)
        coupon = (debt * bond.unpaid - recovered) / bond.annuity
    slow = ~(np.abs(coupon - last) < 1e-11 * coupon)
    if slow.any():
        coupon[slow] = model._with(volatility=volatility[slow]).par_coupon(asset, debt[slow], rate)
    return coupon


@np.errstate(all="ignore")
def equity(cell: Cell, asset: ndarray) -> ndarray:
    """Of a `settled` cell, over (replication, day). Assets of NaN have NaN."""
    model, debt, rate = cell.model, cell.values["debt"], cell.values["rate"]
    value = np.full(asset.shape, np.nan)
    if rate * (model.maturity or 1.0) >= _LEAST_INTEREST:
        value = _closed_form(model, asset, debt, rate, cell.values["barrier"])
    rest = ~(value > _LEAST_EQUITY * debt) & ~np.isnan(asset)
    if rest.any():
        volatility, coupon, debt = (
            np.broadcast_to(one, asset.shape)[rest] for one in (model.volatility, model.coupon, debt)
        )
        value[rest] = model._with(volatility=volatility, coupon=coupon).equity(asset[rest], debt, rate)
    return value


def _closed_form(model: Any, asset: ndarray, debt: Any, rate: float, boundary: Any) -> ndarray:
    """Firm value less debt value, from first passage by the maturity: its chance, and the value of 1 paid then."""
    variance, distance = model.volatility**2, np.log(asset / boundary)
    mean = rate - model.payout - variance / 2
    root = np.sqrt(mean**2 + 2 * rate * variance)
    at_default, perpetuity = np.exp(-(mean + root) / variance * distance), model.coupon / rate
    firm = asset + model.tax_rate * perpetuity * (1 - at_default) - model.bankruptcy_cost * boundary * at_default
    shortfall = (1 - model.bankruptcy_cost) * boundary - perpetuity
    if model.maturity is None:
        return firm - perpetuity - shortfall * at_default
    years, interest = model.maturity, rate * model.maturity

    def passage(speed: Any) -> ndarray:
        score = (speed * years - distance) / np.sqrt(variance * years)
        return np.exp(log_ndtr(score) - (mean + speed) / variance * distance)

    falling, rising = passage(-root), passage(root)
    mean_repaid = (
        -np.expm1(-interest) - falling - rising + np.exp(-interest) * (passage(-mean) + passage(mean))
    ) / interest
    mean_at_default = falling + rising + (falling - rising) * distance / (root * years)
    return firm - perpetuity - (debt - perpetuity) * mean_repaid - shortfall * mean_at_default
