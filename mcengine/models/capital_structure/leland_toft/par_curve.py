"""The Leland-Toft firms whose new bonds sell at par, from no debt upwards.

Given the boundary, par and smooth pasting are two linear equations in the debt and its coupon. So the curve is traced
by the distance to the boundary, with no search inside a search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError
from mcengine.models.capital_structure.leland_toft.rollover import Rollover

_DISTANCES = np.concatenate([np.geomspace(600, 8, 12), np.geomspace(7, 1e-4, 100)])


@dataclass(frozen=True)
class ParCurve:
    """For one set of parameters. Money is in units of the assets."""

    claims: Rollover

    def coupon(self, asset: float, debt: float) -> float:
        from scipy.optimize import brentq

        if debt == 0:
            return 0.0
        distances, _ = self._rising()
        debts = self._at(distances)[0]
        if debt / asset > debts[-1]:
            raise InputError(
                f"debt = {debt:g} is out of range: at asset = {asset:g} no coupon sells more than "
                f"{asset * debts[-1]:.6g} at par. Lower the debt, or give a coupon."
            )
        above = int(np.argmax(debts >= debt / asset))
        if above == 0:
            return debt * self._at(distances[0])[1][0] / debts[0]
        found = brentq(lambda x: self._at(x)[0][0] - debt / asset, distances[above], distances[above - 1], xtol=1e-14)
        return asset * self._at(found)[1][0]

    def optimum(self) -> tuple[float, float]:
        """The debt and the coupon at the first peak of firm value."""
        distances, bounded = self._rising()
        gains = self._gain(distances)
        falls = np.flatnonzero(np.diff(gains) < 0)
        if not gains[: falls[0] + 1 if falls.size else None].max() > 0:
            return 0.0, 0.0
        if not falls.size and not bounded:
            raise InputError(
                f"tax_rate = {self.claims.tax_rate.item():g} leaves no optimal debt at this maturity and bankruptcy "
                "cost: firm value rises with every further coupon. Lower the tax rate, or lengthen the maturity."
            )
        top = falls[0] if falls.size else len(distances) - 1
        best = _peak(self._gain, distances[min(top + 1, len(distances) - 1)], distances[max(top - 1, 0)])
        debt, coupon = self._at(best)
        return debt[0], coupon[0]

    def _at(self, distance: ndarray | float) -> tuple[ndarray, ndarray]:
        debt, coupon = self.claims.at_par(np.reshape(distance, (-1, 1)))
        return debt[:, 0], coupon[:, 0]

    def _gain(self, distance: ndarray | float) -> ndarray:
        column = np.reshape(distance, (-1, 1))
        return self.claims.added_value(column, self._at(distance)[1][:, None], np.exp(-column))[:, 0]

    def _rising(self) -> tuple[ndarray, bool]:
        """Falling distances over which the debt rises, and whether they end at a finite capacity."""
        debts = self._at(_DISTANCES)[0]
        turns = np.flatnonzero(~(np.diff(debts) > 0))
        if not turns.size:
            return _DISTANCES, True
        turn = turns[0]
        capacity = _peak(lambda x: self._at(x)[0], _DISTANCES[turn + 1], _DISTANCES[max(turn - 1, 0)])
        return np.append(_DISTANCES[capacity < _DISTANCES], capacity), self._at(capacity)[0][0] < 1e3


def _peak(function: Callable[[ndarray], ndarray], low: float, high: float) -> float:
    """The highest point, by ever finer scans. They also close in on a pole."""
    for _ in range(10):
        points = np.linspace(low, high, 13)
        best = int(np.nanargmax(function(points)))
        low, high = points[max(best - 1, 0)], points[min(best + 1, 12)]
    return points[best]
