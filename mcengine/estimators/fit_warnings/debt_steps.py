"""How much of a fit's variance is steps in debt, and which steps look like a slip of the unit."""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import LEAST_DEBT, solve_cover
from mcengine.estimators.merton.window import at, find_changes
from mcengine.estimators.sample import Sample, frozen
from mcengine.kernels.compile import kernel, routine
from mcengine.numerics.small_arrays import clipped

# A debt that changes by this factor at once, to or from more than this share of the equity, is suspect.
SUSPECT_FACTOR, _MATERIAL = 100.0, 0.1
_LISTED = 128


@routine
def _assets(inputs: tuple[ndarray, ...], row: int, day: int, debt_day: int, volatility: float, payout: float) -> float:
    """Those that a day's equity implies beside the debt of `debt_day`."""
    equities, debts, rates, maturities, _ = inputs
    equity, years = at(equities, row, day), at(maturities, row, day)
    owed = max(at(debts, row, debt_day) * math.exp(-at(rates, row, day) * years), LEAST_DEBT)
    return (equity + owed) * math.exp(solve_cover(owed / equity, volatility * math.sqrt(years), payout * years)[0])


@routine
def _excess_square(inputs: tuple[ndarray, ...], row: int, day: int, volatility: float, payout: float) -> float:
    """The day's squared log return on the assets, less that net of financing."""
    today = _assets(inputs, row, day, day, volatility, payout)
    before = _assets(inputs, row, day - 1, day - 1, volatility, payout)
    financed = _assets(inputs, row, day - 1, day, volatility, payout)
    return math.log(today / before) ** 2 - math.log(today / financed) ** 2


@kernel
def _scan(
    inputs: tuple[ndarray, ...], windows: ndarray, volatility: ndarray, payout: ndarray, exact: bool, out: ndarray
) -> None:
    """Steps are listed for many windows and then weighed, so that the waits for their days' equity overlap."""
    equities, debts, steps = inputs[0], inputs[1], inputs[4]
    longest = 0
    for k in range(len(windows)):
        longest = max(longest, windows[k, 2] - windows[k, 1])
    changes, count = np.empty(longest + 1, np.int64), 0
    owners, days, listed = np.empty(longest + _LISTED, np.int64), np.empty(longest + _LISTED, np.int64), 0
    equity = np.empty(len(days))
    for k in range(len(windows)):
        row, start, stop = windows[k, 0], windows[k, 1], windows[k, 2]
        if k == 0 or len(debts) > 1 or start != windows[k - 1, 1] or stop != windows[k - 1, 2]:
            count = find_changes(debts, row, start, stop - start, changes)
        for change in range(count):
            owners[listed + change], days[listed + change] = k, start + changes[change]
        listed += count
        if listed < _LISTED and k < len(windows) - 1:
            continue
        for i in range(listed):
            equity[i] = equities[windows[owners[i], 0], days[i]]
        for i in range(listed):
            owner, row, day = owners[i], windows[owners[i], 0], days[i]
            old, new, step = at(debts, row, day - 1), at(debts, row, day), at(steps, row, day)
            low, high = min(old, new), max(old, new)
            if high > SUSPECT_FACTOR * low > 0.0 and high > _MATERIAL * equity[i] and out[1, owner] < 0:
                out[1, owner] = day
            rough = (high - low) ** 2 / ((equity[i] + low) ** 2 * step)
            if not exact:
                out[0, owner] += rough
            elif rough > volatility[owner] ** 2:  # a smaller one is lost in the day's own move
                out[0, owner] += _excess_square(inputs, row, day, volatility[owner], payout[owner]) / step
        listed = 0


def debt_steps(sample: Sample, volatility: ndarray, exact: bool = True) -> tuple[ndarray, ndarray]:
    """For each window of a screened sample: the share of this variance that steps in debt make, and the column of
    the first suspect step, or -1.

    Unless `exact`, the share is rough and tends to be too high, but costs next to nothing.
    """
    out = np.array([[0.0], [-1.0]]).repeat(len(sample), axis=1)
    inputs = sample.equity, sample.debt, sample.rate, sample.maturity, sample.step
    _scan(inputs, sample.windows, frozen(volatility), frozen(sample.payout), exact, out)
    return clipped(out[0] / (volatility**2 * sample.returns), 0, 1 if exact else np.inf), out[1].astype(np.int64)
