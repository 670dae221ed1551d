"""What is left of each loan in each period."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

_SAME_TIME = 1e-9
_JUST_PAID = 3 / 365
"""A payment that would fall within this time of today has been made."""


class Amortisation(IntEnum):
    BULLET = 0
    LINEAR = 1
    ANNUITY = 2
    SCHEDULE = 3


class Steps(NamedTuple):
    """The changes of balance of the loans that have a schedule, sorted by loan."""

    loan: np.ndarray
    years: np.ndarray
    change: np.ndarray


@dataclass(frozen=True)
class Repayment:
    """Each array is over loans. Payments fall at even steps, counted back from the maturity."""

    exposure: np.ndarray
    maturity: np.ndarray
    """In years, and finite."""
    amortisation: np.ndarray
    coupon: np.ndarray
    discount_rate: np.ndarray
    """Like the coupon, yearly and compounded at each payment."""
    steps: Steps
    payments_per_year: int
    periods_per_year: int

    def of(self, loans: slice) -> "Repayment":
        rows = slice(*np.searchsorted(self.steps.loan, [loans.start, loans.stop]))
        steps = Steps(self.steps.loan[rows] - loans.start, self.steps.years[rows], self.steps.change[rows])
        names = "exposure", "maturity", "amortisation", "coupon", "discount_rate"
        return dataclasses.replace(self, steps=steps, **{name: getattr(self, name)[loans] for name in names})

    @property
    def lives(self) -> np.ndarray:
        """In periods."""
        lives = self.maturity * self.periods_per_year
        return np.where(abs(lives - np.round(lives)) < _SAME_TIME * lives, np.round(lives), lives)

    @property
    def discounting(self) -> np.ndarray:
        """The log of the growth of money over a period."""
        return np.log1p(self.discount_rate / self.payments_per_year) * self.payments_per_year / self.periods_per_year

    def shares(self, periods: int) -> np.ndarray:
        """Over (period, loan): the share of the period that the loan lives to see."""
        return np.clip(self.lives - np.arange(periods)[:, None], 0, 1)

    def discounts(self, periods: int) -> np.ndarray:
        """Over (period, loan): from the end of the period, or from the maturity if that comes first."""
        return np.exp(-self.discounting * np.minimum(np.arange(1, periods + 1)[:, None], self.lives))

    def balances(self, periods: int) -> np.ndarray:
        """Over (period, loan): the mean over the part of the period that the loan lives to see."""
        lives, balances = self.lives, np.zeros((periods, len(self.exposure)))
        falls = np.flatnonzero(np.isin(self.amortisation, (Amortisation.LINEAR, Amortisation.ANNUITY)))
        rate = np.where(self.amortisation == Amortisation.ANNUITY, self.coupon, 0)[falls] / self.payments_per_year
        payments = np.maximum(np.ceil((self.maturity[falls] - _JUST_PAID) * self.payments_per_year), 1)
        pace, (loan, years, change) = self.payments_per_year / self.periods_per_year, self.steps
        later = _area(lives[falls] * pace, payments, rate)
        for period, balance in enumerate(balances[: int(np.ceil(lives.max()))]):
            share = np.clip(lives - period, 0, 1)
            length = np.maximum(share, 1e-300)
            balance[:] = self.exposure * (share > 0)
            now, later = later, _area(np.maximum(lives[falls] - period - 1, 0) * pace, payments, rate)
            balance[falls] *= (now - later) / (pace * length[falls])
            after = np.clip(period + share[loan] - years * self.periods_per_year, 0, share[loan]) / length[loan]
            balance += np.bincount(loan, change * after, len(balance))
        return np.maximum(balances, 0, out=balances)


def _area(left: np.ndarray, payments: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The integral of an annuity's balance, as a share of today's, over its last `left` steps between payments."""
    whole, is_free = np.floor(left), abs(rate) < 1e-8
    rate = np.where(is_free, 1.0, rate)

    def worth(count: np.ndarray) -> np.ndarray:
        return np.where(is_free, count, -np.expm1(-count * np.log1p(rate)) / rate)

    total = np.where(is_free, whole * (whole + 1) / 2, (whole - worth(whole)) / rate)
    return (total + (left - whole) * worth(np.minimum(whole + 1, payments))) / worth(payments)
