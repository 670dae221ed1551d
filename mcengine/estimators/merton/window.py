"""One window of days in a workspace, and the vectorised passes over it that Merton's series estimators share.

The notation is that of `inversion`; u is ln σ, and a prime is a derivative in u along the implied assets. Rows are
padded to whole vectors with copies of the last day, which have weight zero.

Where a step has financing, its opening comes in as one more day. The link to it from the day before takes no time,
and has weight zero too.
"""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import (
    LEAST_COVER,
    LEAST_DEBT,
    clamp,
    convex_shift,
    halley_shift,
    held_in_range,
    price_terms,
    rough_density,
)
from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import bits_to_float, exp_unchecked, expm1, float_to_bits, log_unchecked
from mcengine.kernels.lanes import padded, row_dot

# The rows of the workspace. Those of a return hold it at the day on which it starts.
(
    EQUITY,
    DEBT,  # discounted, once the terms are prepared
    RATE,
    MATURITY,
    STEP,
    LOG_DEBT,  # of the assets at a cover of zero
    PAYOUTS,  # a
    ROOT_MATURITY,
    INVERSE_ROOT_MATURITY,
    INVERSE_ROOT_STEP,  # zero in the padding
    ENDS_RETURN,  # 1 on every day but the first and the openings
    LEVERAGE,
    CEILING,  # the cover if the debt were riskless
    COVER,
    COVER_SLOPE,
    COVER_CURVE,
    D1,
    HAZARD,
    DENSITY,
    PRICE,
    FIRST_TERM,
    SHOCK,  # a return less its mean, over the root of its step
    SHOCK_SLOPE,
    SHOCK_CURVE,
    TERM,  # scratch
    TERM_SLOPE,
    ROWS,
) = range(27)
_RUN = 16


@routine
def load(work: ndarray, target: int, source: ndarray, row: int, start: int, days: int) -> None:
    """Copy a window of an input that may have one row, one column, or both."""
    values = source[row if source.shape[0] > 1 else 0]
    copied = days if len(values) > 1 else 1
    values = values[start if len(values) > 1 else 0 :]
    for i in range(copied):
        work[target, i] = values[i]
    padding, last = work[target, copied:], values[copied - 1]
    for i in range(padded(days) + 1 - copied):
        padding[i] = last


@inline
def at(source: ndarray, row: int, column: int) -> float:
    """One value of an input that may have one row, one column, or both."""
    return source[row if source.shape[0] > 1 else 0, np.uint64(column if source.shape[1] > 1 else 0)]


@routine
def find_changes(source: ndarray, row: int, start: int, days: int, changes: ndarray) -> int:
    """List the days of a window on which an input differs from the day before. Returns how many there are."""
    count, row = 0, row if source.shape[0] > 1 else 0
    for first in range(1, days if source.shape[1] > 1 else 0, _RUN):
        changed = first + _RUN > days
        if not changed:
            for i in range(_RUN):  # a fixed length, so it vectorises
                changed |= source[row, np.uint64(start + first + i)] != source[row, np.uint64(start + first + i - 1)]
        for day in range(first, min(first + _RUN, days) if changed else 0):
            changes[np.uint64(count)] = day
            count += source[row, np.uint64(start + day)] != source[row, np.uint64(start + day - 1)]
    return count


@routine
def find_financing(debt: ndarray, issued: ndarray, row: int, start: int, days: int, financed: ndarray) -> int:
    """List the days of a window with another debt or new shares. Returns how many there are."""
    if issued.size == 1:
        return find_changes(debt, row, start, days, financed)
    count = 0
    for day in range(1, days):
        financed[count] = day
        count += (at(debt, row, start + day) != at(debt, row, start + day - 1)) | (issued[row, start + day] != 1.0)
    return count


@routine
def load_with_openings(
    work: ndarray, target: int, source: ndarray, row: int, start: int, days: int, financed: ndarray
) -> None:
    """Like `load`, with an opening before each financed day. `issue` then gives the equity its new shares."""
    links, row = len(financed), row if source.shape[0] > 1 else 0
    if source.shape[1] == 1:
        load(work, target, source, row, start, days + links)
    else:
        first = 0
        for k in range(links + 1):
            stop = financed[k] if k < links else days
            for i in range(first, stop):
                work[target, np.uint64(i + k)] = source[row, np.uint64(start + i)]
            if k < links:
                work[target, stop + k] = source[row, start + stop - (target != DEBT)]
            first = stop
        for i in range(days + links, padded(days + links) + 1):
            work[target, i] = source[row, start + days - 1]
    for k in range(links if target == STEP else 0):
        work[STEP, financed[k] + k] = 0.0


@routine
def issue(work: ndarray, issued: ndarray, row: int, start: int, financed: ndarray) -> None:
    for k in range(len(financed)):
        work[EQUITY, financed[k] + k] *= at(issued, row, start + financed[k])


@routine
def prepare_terms(work: ndarray, days: int, payout: float) -> float:
    """Derive all that does not depend on equity. Returns the years that the window spans."""
    for i in range(padded(days)):
        debt = work[DEBT, i] * exp_unchecked(clamp(-work[RATE, i] * work[MATURITY, i], -700.0, 400.0))
        work[DEBT, i] = debt if debt > LEAST_DEBT else LEAST_DEBT
    per_last = 1.0 / work[DEBT, days - 1]
    for i in range(padded(days)):
        work[LOG_DEBT, i] = log_unchecked(work[DEBT, i] * per_last)
        work[ROOT_MATURITY, i] = math.sqrt(work[MATURITY, i])
        work[INVERSE_ROOT_MATURITY, i] = 1.0 / work[ROOT_MATURITY, i]
    for i in range(padded(days) if payout > 0.0 else 0):
        work[LOG_DEBT, i] += payout * work[MATURITY, i]
        work[PAYOUTS, i] = expm1(payout * work[MATURITY, i])
    for i in range(padded(days)):
        step = work[STEP, i + 1]
        work[INVERSE_ROOT_STEP, i] = 1.0 / math.sqrt(step) if (i < days - 1) & (step > 0.0) else 0.0
        work[ENDS_RETURN, i] = 1.0 if (i > 0) & (i < days) & (work[STEP, i] > 0.0) else 0.0
    work[STEP, 0] = 0.0
    return row_dot(work, STEP, ENDS_RETURN, padded(days))


@routine
def start_riskless(work: ndarray, days: int, payout: float) -> None:
    """Take the assets as equity plus discounted debt."""
    for i in range(padded(days)):
        leverage = work[DEBT, i] / work[EQUITY, i]
        work[LEVERAGE, i] = leverage
        work[FIRST_TERM, i] = 1.0 + 1.0 / leverage
        work[CEILING, i] = work[COVER, i] = log_unchecked(work[FIRST_TERM, i])
        work[COVER_SLOPE, i] = work[COVER_CURVE, i] = 0.0
    for i in range(padded(days) if payout > 0.0 else 0):
        work[CEILING, i] = work[COVER, i] = work[CEILING, i] - payout * work[MATURITY, i]


@routine
def start_worthless(work: ndarray, days: int) -> None:
    """Take the assets as the equity alone. `start_riskless` must have run."""
    for i in range(padded(days)):
        work[COVER, i] = -log_unchecked(work[LEVERAGE, i])
        work[COVER_SLOPE, i] = work[COVER_CURVE, i] = 0.0


@routine
def _price(work: ndarray, count: int, volatility: float, pays: bool) -> None:
    """Price each day's equity, and leave in TERM the log of that price over the observed one.

    The loops are short on purpose: the processor then keeps more days in flight, which nearly halves the time.
    """
    inverse = 1.0 / volatility
    for i in range(count):
        spread = volatility * work[ROOT_MATURITY, i]
        cover, ceiling = work[COVER, i], work[CEILING, i]
        work[COVER, i] = cover = clamp(cover, LEAST_COVER, ceiling) if pays else held_in_range(cover, spread, ceiling)
        work[D1, i] = cover * inverse * work[INVERSE_ROOT_MATURITY, i] + 0.5 * spread
    for i in range(count):
        work[DENSITY, i] = rough_density(work[D1, i] - volatility * work[ROOT_MATURITY, i])
        work[TERM, i] = exp_unchecked(work[COVER, i])
    for i in range(count):
        d2 = work[D1, i] - volatility * work[ROOT_MATURITY, i]
        work[PRICE, i], work[FIRST_TERM, i] = price_terms(work[TERM, i], work[DENSITY, i], work[D1, i], d2)
    for i in range(count if pays else 0):
        work[PRICE, i] += work[PAYOUTS, i] * work[TERM, i]
        work[FIRST_TERM, i] += work[PAYOUTS, i] * work[TERM, i]
    for i in range(count):
        work[TERM, i] = log_unchecked(work[PRICE, i] * work[LEVERAGE, i])
        work[HAZARD, i] = work[DENSITY, i] / work[FIRST_TERM, i]


@routine
def sweep(work: ndarray, days: int, volatility: float, payout: float) -> float:
    """One Halley step on every day's cover. Returns the largest step, in units of the spread."""
    count, largest, pays = padded(days), 0, payout > 0.0
    _price(work, count, volatility, pays)
    for i in range(count if pays else 0):
        spread = volatility * work[ROOT_MATURITY, i]
        work[TERM, i] = convex_shift(work[TERM, i], spread, work[PRICE, i], work[FIRST_TERM, i], work[HAZARD, i])
    for i in range(0 if pays else count):
        spread = volatility * work[ROOT_MATURITY, i]
        work[TERM, i] = halley_shift(work[TERM, i], spread, work[PRICE, i], work[FIRST_TERM, i], work[HAZARD, i])
    for i in range(count):
        spread, d1, hazard, shift = volatility * work[ROOT_MATURITY, i], work[D1, i], work[HAZARD, i], work[TERM, i]
        # Sizes order as their bits do, NaN last, and an integer maximum vectorises.
        largest = max(largest, float_to_bits(abs(shift)))
        hazard -= hazard * clamp((d1 + hazard) * shift, -1.0, 0.9)
        d1 += shift
        work[COVER, i] += shift * spread
        work[D1, i], work[HAZARD, i], work[COVER_SLOPE, i] = d1, hazard, -hazard * spread
        work[COVER_CURVE, i] = -hazard * spread * (1.0 + (d1 + hazard) * (d1 - spread + hazard))
    return bits_to_float(largest)


@routine
def advance(work: ndarray, days: int, step: float) -> None:
    """Carry the covers along a step in u."""
    for i in range(padded(days)):
        work[COVER, i] += step * (work[COVER_SLOPE, i] + 0.5 * step * work[COVER_CURVE, i])


@inline
def _change(work: ndarray, row: int, start: int, stop: int) -> float:
    return work[row, stop] - work[row, start]


@inline
def asset_return(work: ndarray, day: int) -> float:
    return _change(work, COVER, day, day + 1) + _change(work, LOG_DEBT, day, day + 1)


@inline
def mean_return(work: ndarray, days: int, years: float, financed: ndarray) -> tuple[float, float, float]:
    """The log assets' change per year, net of financing, and its first two derivatives."""
    last = days - 1
    change = _change(work, COVER, 0, last) + _change(work, LOG_DEBT, 0, last)
    slope, curve = _change(work, COVER_SLOPE, 0, last), _change(work, COVER_CURVE, 0, last)
    for k in range(len(financed)):
        link = financed[k] + k - 1
        change -= asset_return(work, link)
        slope -= _change(work, COVER_SLOPE, link, link + 1)
        curve -= _change(work, COVER_CURVE, link, link + 1)
    return change / years, slope / years, curve / years


@routine
def squared_shocks(work: ndarray, days: int, mean: tuple[float, float, float]) -> tuple[float, float, float]:
    """Q = Σ (return - mean step)² / step, and its first two derivatives."""
    count = padded(days)
    work[COVER, count] = work[COVER_SLOPE, count] = work[COVER_CURVE, count] = work[LOG_DEBT, count] = 0.0
    for i in range(count):
        step, weight = work[STEP, i + 1], work[INVERSE_ROOT_STEP, i]
        work[SHOCK, i] = (asset_return(work, i) - mean[0] * step) * weight
        work[SHOCK_SLOPE, i] = (_change(work, COVER_SLOPE, i, i + 1) - mean[1] * step) * weight
        work[SHOCK_CURVE, i] = (_change(work, COVER_CURVE, i, i + 1) - mean[2] * step) * weight
    curve = row_dot(work, SHOCK_SLOPE, SHOCK_SLOPE, count) + row_dot(work, SHOCK, SHOCK_CURVE, count)
    return row_dot(work, SHOCK, SHOCK, count), 2.0 * row_dot(work, SHOCK, SHOCK_SLOPE, count), 2.0 * curve


@routine
def jacobian_pull(work: ndarray, days: int, volatility: float, assets_frozen: bool) -> tuple[float, float]:
    """What Duan's Jacobian, -Σ ln(assets N(d1)), adds to the score in u; and the derivative of that."""
    count = padded(days)
    for i in range(count):
        d1, hazard = work[D1, i], work[HAZARD, i]
        d2 = d1 - volatility * work[ROOT_MATURITY, i]
        fall = hazard * (hazard + d1)  # minus the hazard's derivative in d1, while d1' = -(hazard + d2)
        frozen_slope = fall * ((hazard + d2) * d2 - 1.0)
        free_slope = (hazard + d2) * (fall * (hazard + d1) - hazard * (1.0 - fall))
        work[TERM, i] = hazard * d2 if assets_frozen else fall
        work[TERM_SLOPE, i] = frozen_slope if assets_frozen else free_slope
    return row_dot(work, TERM, ENDS_RETURN, count), row_dot(work, TERM_SLOPE, ENDS_RETURN, count)


@routine
def log_jacobian(work: ndarray, days: int) -> float:
    """Σ ln(equity's elasticity to assets √step), which turns the shocks' density into that of log equity."""
    count = padded(days)
    for i in range(count):
        elasticity = work[FIRST_TERM, i] * work[LEVERAGE, i]
        work[TERM, i] = log_unchecked(elasticity * math.sqrt(work[STEP, i]))
    return row_dot(work, TERM, ENDS_RETURN, count)
