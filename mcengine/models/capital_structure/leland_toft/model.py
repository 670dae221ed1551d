"""A firm that rolls its debt over, and defaults when that suits its shareholders."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import exprel, hyp1f1

from mcengine.errors import InputError
from mcengine.models.base import log_ratio
from mcengine.models.capital_structure.leland_toft.par_curve import ParCurve
from mcengine.models.capital_structure.leland_toft.rollover import Rollover
from mcengine.models.domains import FRACTION, NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.pricing import Diffusion

_TAX_RATE = Domain(low=0, high=1, open_high=True, advice=FRACTION.advice)
_MATURITY = POSITIVE.because("Give years, or leave it out for perpetual debt.")


class _Firm(NamedTuple):
    """Columns. A firm below its boundary defaults where it stands."""

    claims: Rollover
    asset: ndarray
    debt: ndarray
    coupon: ndarray
    boundary: ndarray
    distance: ndarray
    recovered: ndarray


@dataclass(frozen=True, kw_only=True)
class LelandToft(Diffusion):
    """GBM assets, with ``debt`` in principal that is always reissued for ``maturity`` years. Coupons save tax."""

    _kind = "leland_toft"
    _rules = _exact_rules = ("native",)

    coupon: Numbers = parameter(NOT_NEGATIVE, "Money a year on all the debt. Left out, what sells it at par.", None)
    maturity: Numbers = parameter(_MATURITY, "Years that a new bond runs. Left out, debt is perpetual.", None)
    tax_rate: Numbers = parameter(_TAX_RATE, "Share of coupons saved in tax, until default.")
    bankruptcy_cost: Numbers = parameter(FRACTION, "Share of the assets lost on default.")

    def __post_init__(self) -> None:
        if isinstance(self.maturity, float) and self.maturity == math.inf:
            object.__setattr__(self, "maturity", None)
        super().__post_init__()

    def default_boundary(self, debt: Numbers, rate: Numbers, *, asset: Numbers = None) -> Numbers:
        """The assets at which shareholders default. Only a coupon at par depends on today's ``asset``."""
        if asset is None and self.coupon is None:
            raise InputError("coupon is missing: give one, or give asset= for the coupon that sells the debt at par.")
        return self._evaluate(LelandToft._boundary, asset=1.0 if asset is None else asset, debt=debt, rate=rate)

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers, default: str = "native"
    ) -> Numbers:
        """The probability that assets touch that boundary within ``horizon`` years, under the drift."""
        self._require_closed_form(default)
        return self._evaluate(LelandToft._pd, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def firm_value(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Assets, plus the tax shield, less bankruptcy costs."""
        return self._evaluate(LelandToft._firm_value, asset=asset, debt=debt, rate=rate)

    def debt_value(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """The value of all the bonds outstanding."""
        return self._evaluate(LelandToft._debt_value, asset=asset, debt=debt, rate=rate)

    def equity(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Firm value less debt value."""
        return self._evaluate(LelandToft._equity, asset=asset, debt=debt, rate=rate)

    def spread(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """A new bond's continuously compounded yield above the rate. At par it is coupon / debt - rate."""
        return self._evaluate(LelandToft._spread, asset=asset, debt=debt, rate=rate)

    def par_coupon(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """The lowest coupon at which new bonds sell for their face."""
        return self._evaluate(LelandToft._par_coupon, asset=asset, debt=debt, rate=rate)

    def optimal_debt(self, asset: Numbers, rate: Numbers) -> Numbers:
        """The principal, issued at par, at which firm value first stops rising."""
        return self._evaluate(LelandToft._optimal_debt, asset=asset, rate=rate)

    def optimal_leverage(self, rate: Numbers) -> Numbers:
        """Debt value over firm value at that principal."""
        return self._evaluate(LelandToft._optimal_leverage, rate=rate)

    def _claims(self, rate: ndarray) -> Rollover:
        values = rate, self.volatility, self.payout, self.maturity, self.tax_rate, self.bankruptcy_cost
        return Rollover(*(None if value is None else np.reshape(value, (-1, 1)) for value in values))  # type: ignore[arg-type]

    def _curves(self, rate: ndarray) -> list[ParCurve]:
        return [ParCurve(self._take(row)._claims(value)) for row, value in enumerate(rate)]

    def _par_coupon(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        return np.array([curve.coupon(*firm) for curve, *firm in zip(self._curves(rate), asset, debt, strict=True)])

    def _optimal_debt(self, asset: ndarray, rate: ndarray) -> ndarray:
        return asset * [curve.optimum()[0] for curve in self._curves(rate)]

    def _optimal_leverage(self, rate: ndarray) -> ndarray:
        debt, coupon = np.array([curve.optimum() for curve in self._curves(rate)]).T
        best, firm = self._with(coupon=coupon), (np.ones_like(debt), debt, rate)
        return best._debt_value(*firm) / best._firm_value(*firm)

    def _coupon(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        return self._par_coupon(asset, debt, rate) if self.coupon is None else self.coupon

    def _boundary(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        return self._claims(rate).boundary(debt[:, None], self._coupon(asset, debt, rate)[:, None])[:, 0]

    def _firm(self, asset: ndarray, debt: ndarray, rate: ndarray) -> _Firm:
        claims = self._claims(rate)
        asset, debt, coupon = (column[:, None] for column in (asset, debt, self._coupon(asset, debt, rate)))
        boundary = np.minimum(claims.boundary(debt, coupon), asset)
        recovered = (1 - claims.bankruptcy_cost) * boundary
        return _Firm(claims, asset, debt, coupon, boundary, 0.0 - log_ratio(boundary, asset), recovered)

    def _pd(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        log_drift, firm = self._growth - self.volatility**2 / 2, self._firm(asset, debt, rate)
        return firm.claims.pd(firm.distance, horizon[:, None], log_drift[:, None])[:, 0]

    def _firm_value(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        return _firm_value(self._firm(asset, debt, rate))

    def _debt_value(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        return _debt_value(self._firm(asset, debt, rate))

    def _equity(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        firm = self._firm(asset, debt, rate)
        return np.where(firm.distance[:, 0] > 0, _firm_value(firm) - _debt_value(firm), 0)

    def _spread(self, asset: ndarray, debt: ndarray, rate: ndarray) -> ndarray:
        firm = self._firm(asset, debt, rate)
        claims, bond = firm.claims, firm.claims.bond(firm.distance)
        recovery = firm.recovered * claims.paid_at_default(bond)
        if claims.maturity is None:
            lost = firm.coupon * bond.lost_face - claims.rate * recovery
            spread = lost / (firm.coupon * bond.annuity + recovery)
        else:
            spread = _spread_for(firm, firm.coupon * bond.lost_annuity + firm.debt * bond.lost_face - recovery)
        return np.where(firm.boundary > 0, spread, 0)[:, 0]


def _firm_value(firm: _Firm) -> ndarray:
    return (firm.asset + firm.claims.added_value(firm.distance, firm.coupon, firm.boundary))[:, 0]


def _debt_value(firm: _Firm) -> ndarray:
    bond = firm.claims.bond(firm.distance)
    carry = firm.coupon - firm.claims.rate * firm.recovered
    income = np.where(carry != 0, carry * bond.mean_annuity, 0)
    return (firm.recovered + (firm.debt - firm.recovered) * bond.mean_repaid + income)[:, 0]


def _spread_for(firm: _Firm, lost: ndarray) -> ndarray:
    """The spread that takes ``lost`` off the riskless value of a new bond's payments."""
    from scipy.optimize.elementwise import find_root

    def value(growth: ndarray, coupons: ndarray, debt: ndarray) -> ndarray:
        return coupons * exprel(-growth) + debt * np.exp(-growth)

    def excess(extra: ndarray, growth: ndarray, coupons: ndarray, debt: ndarray, lost: ndarray) -> ndarray:
        # The difference cancels for a small spread, so there it is the slope at the midpoint.
        middle = growth + extra / 2
        slope = coupons * hyp1f1(2, 3, -middle) / 2 + debt * np.exp(-middle)
        fall = value(growth, coupons, debt) - value(growth + extra, coupons, debt)
        return np.where(np.abs(extra) < 2e-5, slope * extra, fall) - lost

    maturity = firm.claims.maturity
    terms = firm.claims.rate * maturity, firm.coupon * maturity, firm.debt, lost
    guess = lost / value(*terms[:3])
    bracket = np.where(lost < 0, -300, 0), np.where(lost < 0, 0, np.where(guess < 1e-6, 1e3 * guess + 1e-300, 1e15))
    found = find_root(excess, bracket, args=terms)
    return np.where(found.success & (firm.recovered + firm.distance > 0), found.x, np.inf) / maturity
