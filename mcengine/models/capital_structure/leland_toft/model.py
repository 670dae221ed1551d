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
    """A firm that rolls its debt over, and defaults when that suits its shareholders.

    Use it to find the default boundary, or the best leverage, from taxes and bankruptcy costs. The assets follow
    GBM. As in Leland and Toft (1996), the principal is spread evenly over maturities up to `maturity`, and each
    bond is reissued as it falls due. Coupons save tax until default, and default costs a share of the assets. See
    `docs/default-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility of the assets a year: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    coupon : float or array, optional
        The money paid a year on all the debt. By default it is the coupon at which new bonds sell at par.
    maturity : float or array, optional
        The years that a new bond runs. By default the debt is perpetual, as in Leland (1994).
    tax_rate : float or array
        The share of the coupons that is saved in tax, at least 0 and below 1.
    bankruptcy_cost : float or array
        The share of the assets that is lost on default, from 0 to 1.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.LelandToft(
    ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
    ... )
    >>> round(model.default_boundary(debt=40, rate=0.075), 2)
    34.16
    >>> round(model.default_probability(asset=100, debt=40, horizon=10, rate=0.075), 4)
    0.037
    """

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
        """Return the value of the assets at which the shareholders choose to default.

        At this boundary, equity and its derivative with respect to the assets are both zero.

        Parameters
        ----------
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        asset : float or array, optional
            The market value of the assets today. It is needed only if the model has no `coupon`, to find the coupon
            at par.

        Returns
        -------
        float or array
            The boundary, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> round(model.default_boundary(debt=40, rate=0.075), 2)
        34.16
        """
        if asset is None and self.coupon is None:
            raise InputError("coupon is missing: give one, or give asset= for the coupon that sells the debt at par.")
        return self._evaluate(LelandToft._boundary, asset=1.0 if asset is None else asset, debt=debt, rate=rate)

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers, default: str = "native"
    ) -> Numbers:
        """Return the probability that the assets touch the default boundary within the horizon.

        The rate sets the boundary, and the drift sets the probability of reaching it.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        horizon : float or array
            The time ahead, in years.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        default : {"native"}, default "native"
            The default rule. This model has only its own.

        Returns
        -------
        float or array
            The PD. It is 1 for a firm at or below its boundary.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> model.default_probability(asset=100, debt=40, horizon=[5, 10], rate=0.075).round(4)
        array([0.007, 0.037])
        """
        self._require_closed_form(default)
        return self._evaluate(LelandToft._pd, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def firm_value(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        r"""Return the value of the assets, plus that of the tax shield, less that of the bankruptcy costs.

        With the boundary :math:`B`, the coupon :math:`C`, the tax rate :math:`\tau`, the bankruptcy cost
        :math:`\alpha` and the risk-neutral probability of survival :math:`S(t)`, it is

        .. math::

            V - \alpha B + (\tau C + r \alpha B) \int_0^\infty e^{-rt} S(t) \, dt.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the levered firm, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> round(model.firm_value(asset=100, debt=40, rate=0.075), 2)
        108.98
        """
        return self._evaluate(LelandToft._firm_value, asset=asset, debt=debt, rate=rate)

    def debt_value(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Return the market value of all the bonds outstanding.

        They pay coupons and principal until default, when their holders share the assets that bankruptcy leaves.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the debt, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> round(model.debt_value(asset=100, debt=40, rate=0.075), 2)
        40.24
        """
        return self._evaluate(LelandToft._debt_value, asset=asset, debt=debt, rate=rate)

    def equity(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Return the market value of the equity, which is `firm_value` less `debt_value`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The value of the equity, in money. It is 0 at or below the default boundary.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> round(model.equity(asset=100, debt=40, rate=0.075), 2)
        68.74
        """
        return self._evaluate(LelandToft._equity, asset=asset, debt=debt, rate=rate)

    def spread(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Return the yield above the riskless rate of a newly issued bond.

        For a bond that sells at par, this is `coupon / debt - rate`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(
        ...     drift=0.12, volatility=0.2, payout=0.07, coupon=3.15, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5
        ... )
        >>> model.spread(asset=[100, 60], debt=40, rate=0.075).round(4)
        array([0.0025, 0.0302])
        """
        return self._evaluate(LelandToft._spread, asset=asset, debt=debt, rate=rate)

    def par_coupon(self, asset: Numbers, debt: Numbers, rate: Numbers) -> Numbers:
        """Return the lowest coupon at which new bonds sell for their face value.

        The model's own `coupon` plays no part. Debt that no coupon would sell at par raises `mc.InputError`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The principal of all the bonds outstanding, in money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The coupon on all the debt, in money a year.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(volatility=0.2, payout=0.07, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5)
        >>> round(model.par_coupon(asset=100, debt=40, rate=0.075), 3)
        3.098
        """
        return self._evaluate(LelandToft._par_coupon, asset=asset, debt=debt, rate=rate)

    def optimal_debt(self, asset: Numbers, rate: Numbers) -> Numbers:
        """Return the principal that maximises the value of the firm, when the bonds are issued at par.

        This is the first peak of `firm_value` as the debt rises from zero. The model keeps the tax shield however
        high the coupon is, so an absurd debt of short maturity could seem better still.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The principal, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(volatility=0.2, payout=0.07, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5)
        >>> round(model.optimal_debt(asset=100, rate=0.075), 1)
        46.2
        """
        return self._evaluate(LelandToft._optimal_debt, asset=asset, rate=rate)

    def optimal_leverage(self, rate: Numbers) -> Numbers:
        """Return the value of the debt over that of the firm, at the principal of `optimal_debt`.

        Parameters
        ----------
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The leverage, as a fraction. It does not depend on the size of the firm.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.LelandToft(volatility=0.2, payout=0.07, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5)
        >>> round(model.optimal_leverage(rate=0.075), 3)
        0.427
        """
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
