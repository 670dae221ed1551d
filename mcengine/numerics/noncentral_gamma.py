"""Half a noncentral chi-square: a gamma variable whose shape is raised by a Poisson count.

scipy's ncx2 goes wrong from a noncentrality near 1e10, which CEV reaches on daily steps near elasticity 1, and its cost
grows on the way. A contour integral costs the same everywhere. The cumulant function is
``centre z / (1 - z) - shape log(1 - z)``.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from mcengine.numerics.contour import LEAN, Integrand, integrate
from mcengine.numerics.logarithms import log_complement

# Keeps the product of the centre and the point finite.
_LOG_LIMIT = 340


class _Tilt(NamedTuple):
    """Where the contour crosses the real axis."""

    z: ndarray
    room: ndarray  # 1 - z, with its own digits
    slope: ndarray  # of the exponent; 0 at the saddle


@dataclass(frozen=True)
class NoncentralGamma:
    """The law, and the point at which it is evaluated."""

    shape: ndarray
    centre: ndarray
    point: ndarray
    excess: ndarray  # of the point over the mean
    log_shortfall: ndarray  # of the true point below one that was too small to hold

    @classmethod
    def at(cls, shape: ndarray, log_start: ndarray, log_ratio: ndarray, end_is_centre: ndarray) -> Self:
        """A start and an end as the centre and the point. The two may agree in all their digits."""
        log_end, near = log_start + log_ratio, np.abs(log_ratio) < 1
        start, far_end = (np.exp(np.clip(value, -_LOG_LIMIT, _LOG_LIMIT)) for value in (log_start, log_end))
        rise = np.where(near, start * np.expm1(log_ratio), far_end - start)
        end = np.where(near, start + rise, far_end)
        centre, point, difference = np.where(end_is_centre, (end, start, -rise), (start, end, rise))
        log_point = np.where(end_is_centre, log_start, log_end)
        return cls(shape, centre, point, difference - shape, np.minimum(log_point + _LOG_LIMIT, 0))

    def log_tail(self, upper: bool) -> ndarray:
        """Integrate the tail away from the mean; the other is its complement."""
        above, tilt = self.excess > 0, self._clear_of_zero(self._saddle())
        near = np.abs(tilt.z)
        integral = self._integrate(tilt, lambda offset, rows: tilt.z[rows] / (tilt.z[rows] + offset), near)
        log_tail = self._log_peak(tilt) + np.log(integral / near) + self.shape * self.log_shortfall
        return np.where(above == upper, log_tail, log_complement(log_tail))

    def log_density(self) -> ndarray:
        tilt = self._saddle()
        return self._log_peak(tilt) + np.log(self._integrate(tilt)) + (self.shape - 1) * self.log_shortfall

    def elasticity(self, to_centre: ndarray) -> ndarray:
        """The derivative of the log density in the log of the centre, or else of the point."""
        tilt = self._saddle()
        size = np.abs(tilt.z) + self._width(tilt)

        def weight(offset: ndarray, rows: ndarray) -> ndarray:
            z = (tilt.z[rows] + offset) / size[rows]
            return np.where(to_centre[rows], z / (1 - offset / tilt.room[rows]), z)

        factor = np.where(to_centre, self.centre / tilt.room, -self.point)
        return factor * size * (self._integrate(tilt, weight) / self._integrate(tilt))

    def _saddle(self) -> _Tilt:
        room = (self.shape + np.sqrt(self.shape**2 + 4 * self.centre * self.point)) / (2 * self.point)
        return _Tilt(self.excess / (self.point + self.centre / room), room, np.zeros_like(room))

    def _clear_of_zero(self, saddle: _Tilt) -> _Tilt:
        """A tail's integrand has a pole at zero: stay a width from it."""
        least = np.minimum(1 / np.sqrt(2 * self.centre + self.shape), 0.5)
        z = np.where(self.excess > 0, least, -least)
        slope = z / (1 - z) * (self.centre * (2 - z) / (1 - z) + self.shape) - self.excess
        return _Tilt(*np.where(np.abs(saddle.z) < least, (z, 1 - z, slope), saddle))

    def _log_peak(self, tilt: _Tilt) -> ndarray:
        odds = tilt.z / tilt.room
        log_room = np.where(tilt.z < 0.5, np.log1p(-tilt.z), np.log(tilt.room))
        return tilt.z * tilt.slope - self.centre * odds * odds - self.shape * (log_room + odds)

    def _width(self, tilt: _Tilt) -> ndarray:
        return tilt.room / np.sqrt(2 * self.centre / tilt.room + self.shape)

    def _integrate(self, tilt: _Tilt, weight: Integrand | None = None, pole: ndarray | float = np.inf) -> ndarray:
        count, slope, per_room = self.centre / tilt.room, tilt.slope * tilt.room, 1 / tilt.room

        def integrand(offset: ndarray, rows: ndarray) -> ndarray:
            t = offset * per_room[rows]
            # NumPy's complex log1p loses the digits of a small argument.
            rest = np.empty_like(t)
            rest.real = np.log1p(t.real * (t.real - 2) + t.imag**2) / 2 + t.real
            rest.imag = t.imag - np.arctan2(t.imag, 1 - t.real)
            value = np.exp(t * (count[rows] * t / (1 - t) + slope[rows]) - self.shape[rows] * rest)
            return value * weight(offset, rows) if weight else value

        scale = np.minimum(1.5 * np.minimum(self._width(tilt), pole), tilt.room)
        return integrate(integrand, scale, np.full(scale.size, LEAN))
