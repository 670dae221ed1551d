"""Leland and Toft's equity and boundary in closed form, per unit of principal, for a search that prices many times.

The model's own integrals are a hundred times slower. A `distance` is the log of assets over the boundary, and a triple
holds a value with its first two derivatives in that.
"""

import math
from typing import NamedTuple

from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import exp, expm1
from mcengine.kernels.normal import PEAK_DENSITY, mills_ratio_unchecked

Triple = tuple[float, float, float]

# The bonds' formulas divide twice by rate times maturity. Below this, they are extrapolated from multiples of it.
_LEAST_INTEREST, _NODES = 0.01, 5
# Stands in for the boundary of a firm that never defaults.
NO_BOUNDARY = 1e-100


class Firm(NamedTuple):
    volatility: float
    rate: float
    payout: float
    coupon: float
    tax_rate: float
    bankruptcy_cost: float
    turnover: float  # one over the maturity, so 0 for perpetual debt


@inline
def _mixed(a: float, one: Triple, b: float, other: Triple) -> Triple:
    return a * one[0] + b * other[0], a * one[1] + b * other[1], a * one[2] + b * other[2]


@inline
def _log_drift(firm: Firm) -> float:
    return firm.rate - firm.payout - 0.5 * firm.volatility**2


@inline
def _perpetuity_slope(firm: Firm) -> float:
    """x / rate, where exp(-x distance) is the value of 1 paid at default."""
    mean, variance = _log_drift(firm), firm.volatility**2
    root = math.sqrt((mean + variance) ** 2 + 2.0 * firm.payout * variance)
    return (root + mean) / (variance * firm.rate) if mean > 0.0 else 2.0 / (root - mean)


@inline
def _perpetuity(firm: Firm, distance: float) -> tuple[Triple, Triple]:
    """The values of 1 a year until default, and of 1 paid then."""
    slope = _perpetuity_slope(firm)
    power = firm.rate * slope
    paid = exp(-power * distance)
    annuity = -expm1(-power * distance) / firm.rate if abs(firm.rate) > 1e-100 else slope * distance
    return (annuity, slope * paid, -slope * power * paid), (paid, -power * paid, power * power * paid)


@inline
def _passage(distance: float, mean: float, speed: float, peak: float) -> Triple:
    """exp(-(mean + speed) distance) N(speed - distance), in units of the spread. `peak` is that with φ for N."""
    score, power = speed - distance, mean + speed
    tail = peak * mills_ratio_unchecked(min(abs(score), 1e20))
    value = exp(-power * distance) - tail if score > 0.0 else tail
    slope = -power * value - peak
    return value, slope, peak * (distance + mean) - power * slope


@routine
def _discounted_bonds(distance: float, mean: float, interest: float) -> tuple[Triple, Triple]:
    """The means over the bonds' lives of the face's value, and of an annuity's. The maturity is the unit of time."""
    discount, root = exp(-interest), math.sqrt(max(mean * mean + 2.0 * interest, 1e-9))
    peak = discount * PEAK_DENSITY * exp(-0.5 * (distance + mean) ** 2)
    falling, rising = _passage(distance, mean, -root, peak), _passage(distance, mean, root, peak)
    at_default, gap = _mixed(1.0, falling, 1.0, rising), _mixed(1.0 / root, falling, -1.0 / root, rising)
    plain = PEAK_DENSITY * exp(-0.5 * (distance + mean) ** 2)
    pd = _mixed(1.0, _passage(distance, mean, -mean, plain), 1.0, _passage(distance, mean, mean, plain))
    lost = _mixed(discount / interest, pd, -1.0 / interest, at_default)
    repaid = lost[0] - expm1(-interest) / interest, lost[1], lost[2]
    earlier = distance * gap[0], gap[0] + distance * gap[1], 2.0 * gap[1] + distance * gap[2]
    ended = _mixed(-1.0 / interest, _mixed(1.0, at_default, 1.0, earlier), -1.0 / interest, repaid)
    return repaid, (1.0 / interest + ended[0], ended[1], ended[2])


@routine
def _bonds(firm: Firm, distance: float) -> tuple[Triple, Triple]:
    """The value of the face, and of 1 a year until default or maturity, each averaged over the bonds outstanding."""
    repaid = annuity = (0.0, 0.0, 0.0)
    if firm.turnover == 0.0:
        return repaid, _perpetuity(firm, distance)[0]
    years = 1.0 / firm.turnover
    per_spread, interest = math.sqrt(firm.turnover) / firm.volatility, firm.rate * years
    nodes = 1 if abs(interest) >= _LEAST_INTEREST else _NODES
    for node in range(1, nodes + 1):
        weight = 1.0
        for other in range(1, nodes + 1):
            weight *= (interest / _LEAST_INTEREST - other) / (node - other) if other != node else 1.0
        at = interest if nodes == 1 else node * _LEAST_INTEREST
        faces, coupons = _discounted_bonds(distance * per_spread, _log_drift(firm) * years * per_spread, at)
        repaid, annuity = _mixed(1.0, repaid, weight, faces), _mixed(1.0, annuity, weight * years, coupons)
    return (
        (repaid[0], repaid[1] * per_spread, repaid[2] * per_spread**2),
        (annuity[0], annuity[1] * per_spread, annuity[2] * per_spread**2),
    )


@routine
def boundary(firm: Firm) -> float:
    """The assets at which equity's slope is 0."""
    (repaid, annuity), slope = _bonds(firm, 0.0), _perpetuity_slope(firm)
    owed = repaid[1] + firm.coupon * (annuity[1] - firm.tax_rate * slope)
    recovered = (1.0 - firm.bankruptcy_cost) * (repaid[1] + firm.rate * annuity[1])
    return NO_BOUNDARY if owed <= 0.0 else owed / max(1.0 + firm.bankruptcy_cost * firm.rate * slope + recovered, 0.0)


@routine
def equity(firm: Firm, level: float, distance: float) -> Triple:
    """Assets and the tax shield, less bankruptcy costs and the bonds, for a boundary at this level."""
    asset, recovered = level * exp(distance), (1.0 - firm.bankruptcy_cost) * level
    (perpetuity, at_default), (repaid, annuity) = _perpetuity(firm, distance), _bonds(firm, distance)
    added = _mixed(firm.tax_rate * firm.coupon, perpetuity, -firm.bankruptcy_cost * level, at_default)
    bonds = _mixed(1.0 - recovered, repaid, firm.coupon - firm.rate * recovered, annuity)
    return _mixed(1.0, (asset - recovered, asset, asset), 1.0, _mixed(1.0, added, -1.0, bonds))
