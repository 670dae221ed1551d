"""The log density of a diffusion with jumps over one step, as a series in the number of jumps.

Each function takes the first `count` values of SHOCK, the moves less the drift between jumps, and fills LOG_DENSITY.
Terms are taken relative to a pivot, so that a move of any size has a finite log density.
"""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.jumps.prices import Jumps, accuracy
from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import bits_to_float, exp_unchecked, float_to_bits, log
from mcengine.kernels.normal import LOG_ROOT_TWO_PI, mills_ratio_unchecked

SHOCK, LOG_DENSITY, _PIVOT, _TOTAL, _CALM, _GAP, _OLDER, _NEWER, _SIDE = range(w.OWN, w.OWN + 9)
_MOST_JUMPS = 1500


@inline
def _small_exp(x: float) -> float:
    """e^x for x ≤ 0, never so small that products with it are subnormal and slow."""
    return exp_unchecked(x if x > -500.0 else -500.0)


@routine
def _normal_term(jumps: Jumps, step: float, number: int, log_weight: float) -> tuple[float, float, float]:
    """The log peak, the centre and half the precision of the term with this many jumps."""
    variance = jumps.variance * step + number * jumps.jump_variance
    return log_weight - 0.5 * math.log(variance), number * jumps.mean, 0.5 / variance


@routine
def normal_jumps(work: ndarray, count: int, jumps: Jumps, step: float) -> bool:
    """A Poisson mixture of normals."""
    expected, terms = jumps.normal_rate * step, np.empty((_MOST_JUMPS, 3))
    log_weight, number, unsettled, negligible = -expected, w.variable(0), 1, accuracy(work)
    for i in range(count):
        work[_PIVOT, i], work[_TOTAL, i] = -math.inf, 0.0
    while log_weight > -math.inf and (unsettled or number < expected):
        if number == _MOST_JUMPS:
            return False
        peak, centre, sharpness = _normal_term(jumps, step, number, log_weight)
        terms[number, 0], terms[number, 1], terms[number, 2] = peak, centre, sharpness
        number, unsettled = number + 1, 0
        log_weight += math.log(expected / number)
        ceiling = log_weight + 0.5 * math.log(2.0 * sharpness) + negligible
        for i in range(count):
            term = peak - sharpness * (work[SHOCK, i] - centre) ** 2
            work[_PIVOT, i] = pivot = term if term > work[_PIVOT, i] else work[_PIVOT, i]
            # Terms that have fallen this far below the pivot while the count is past its mode do not rise again.
            unsettled += (pivot < ceiling) & ((term > pivot - 2.0 * negligible) | (number < 8))
    for k in range(number):
        peak, centre, sharpness = terms[k, 0], terms[k, 1], terms[k, 2]
        for i in range(count):
            work[_TOTAL, i] += _small_exp(peak - sharpness * (work[SHOCK, i] - centre) ** 2 - work[_PIVOT, i])
    for i in range(count):
        work[LOG_DENSITY, i] = work[_PIVOT, i] + log(work[_TOTAL, i]) - LOG_ROOT_TWO_PI
    return True


@inline
def _ratio_guess(gap: float, k: int) -> float:
    """Roughly Hh_(k-1) / Hh_(k-2) at the gap."""
    return (math.sqrt(gap * gap + 4.0 * k - 2.0) - gap) / (2.0 * k - 1.0)


@routine
def _terms_needed(expected: float, decay: float, gap: float, small: float) -> int:
    """Enough for the move with this gap, the least."""
    size = 1.0
    for k in range(2, _MOST_JUMPS):
        size = min(size * (expected * decay * _ratio_guess(gap, k) / k), 1.0)
        if size < small:
            return k
    return _MOST_JUMPS


@routine
def _gamma_weights(expected: float, against: float, share: float, terms: int) -> ndarray:
    """The probabilities that the net jump is the sum of k = 1, 2, ... exponential jumps of one side.

    `expected` counts that side's jumps and `against` the other's. Each of those cancels a geometric number of them,
    one more with probability `share`, and Panjer's recursion gives the law of all that are cancelled.
    """
    spare = int(expected + 8.0 * math.sqrt(expected)) + 8
    weights, poisson = np.empty(terms), np.empty(terms + spare + 1)
    for k in range(terms):
        weights[k] = 0.0
    poisson[0] = math.exp(-expected)
    for n in range(1, len(poisson)):
        poisson[n] = poisson[n - 1] * (expected / n)
    older, cancelled = 0.0, math.exp(-against * share)
    for j in range(spare):
        for k in range(terms):
            weights[k] += cancelled * poisson[j + k + 1]
        newer = share / (j + 1) * ((2 * j + against * (1.0 - share)) * cancelled - (j - 1) * share * older)
        older, cancelled = cancelled, newer
    return weights


@routine
def _sum_forward(work: ndarray, count: int, weights: ndarray, decay: float) -> None:
    """Σ weights[k] decay^(k+1) Hh_k(gap), scaled as _CALM is, by the recurrence k Hh_k = Hh_(k-2) - gap Hh_(k-1)."""
    for i in range(count):
        gap, calm = work[_GAP, i], work[_CALM, i]
        tail = calm * mills_ratio_unchecked(abs(gap))
        whole = math.sqrt(2.0 * math.pi) * _small_exp(min(decay * (gap - 0.5 * decay) - work[_PIVOT, i], 0.0))
        work[_OLDER, i], work[_NEWER, i] = calm, decay * (tail if gap >= 0.0 else whole - tail)
        work[_SIDE, i] = weights[0] * work[_NEWER, i]
    for k in range(1, len(weights), 2):  # an odd number of terms, taken two at a time
        weight, factor, next_weight, next_factor = weights[k], decay / k, weights[k + 1], decay / (k + 1)
        for i in range(count):
            gap, newer = work[_GAP, i], work[_NEWER, i]
            work[_OLDER, i] = older = factor * (decay * work[_OLDER, i] - gap * newer)
            work[_NEWER, i] = newer = next_factor * (decay * newer - gap * older)
            work[_SIDE, i] = work[_SIDE, i] + weight * older + next_weight * newer


@routine
def _sum_backward(work: ndarray, count: int, weights: ndarray, decay: float, least_gap: float, terms: int) -> None:
    """Redo the sum where the gap is so wide that the recurrence is stable only downwards, in ratios."""
    top, terms = (int((math.sqrt(terms) + 8.0 / least_gap) ** 2) + 3) & -2, min(terms, len(weights))
    for i in range(count):
        work[_OLDER, i], work[_NEWER, i] = _ratio_guess(max(work[_GAP, i], least_gap), top + 1), 0.0
    for k in range(top - 1, 0, -2):  # two steps share one division
        weight, next_weight = weights[k] if k < terms else 0.0, weights[k - 1] if k <= terms else 0.0
        for i in range(count):
            gap = work[_GAP, i] if work[_GAP, i] > least_gap else least_gap
            inverse_ratio = gap + (k + 1) * work[_OLDER, i]
            both_ratios = 1.0 / (gap * inverse_ratio + k)
            work[_OLDER, i] = inverse_ratio * both_ratios
            work[_NEWER, i] = decay * both_ratios * (next_weight * inverse_ratio + decay * (weight + work[_NEWER, i]))
    for i in range(count):
        work[_SIDE, i] = work[_CALM, i] * work[_NEWER, i] if work[_GAP, i] > least_gap else work[_SIDE, i]


@routine
def _add_side(
    work: ndarray, count: int, expected: float, against: float, share: float, decay: float, sign: float
) -> bool:
    """Add the outcomes whose net jump has this sign. `decay` is per standard deviation of the diffusion."""
    ahead = behind = 0  # positive floats order as their bits do, and an integer maximum vectorises
    for i in range(count):
        shock = sign * work[SHOCK, i]
        work[_GAP, i] = decay - shock
        ahead = max(ahead, float_to_bits(shock if shock > 0.0 else 0.0))
        behind = max(behind, float_to_bits(-shock if shock < 0.0 else 0.0))
    small = 0.1 * math.exp(-accuracy(work))
    terms = _terms_needed(expected, decay, decay - bits_to_float(ahead), small)
    if terms == _MOST_JUMPS:
        return False
    weights = _gamma_weights(expected, against, share, terms | 1)
    _sum_forward(work, count, weights, decay)
    # Below this gap, the recurrence upwards magnifies rounding by less than about 1e4.
    least_gap = max(30.0 / (expected * decay + 4.0 * math.sqrt(expected)), 4.0 / math.sqrt(terms))
    if decay + bits_to_float(behind) > least_gap:
        _sum_backward(work, count, weights, decay, least_gap, _terms_needed(expected, decay, least_gap, small))
    for i in range(count):
        work[_TOTAL, i] += work[_SIDE, i]
    return True


@routine
def exponential_jumps(work: ndarray, count: int, jumps: Jumps, step: float) -> bool:
    """Kou's series in the functions Hh, the repeated integrals of the normal tail."""
    spread, up, down = math.sqrt(jumps.variance * step), jumps.up_rate * step, jumps.down_rate * step
    if up + down > 600.0:
        return False
    up_decay, down_decay = spread / jumps.up_size, spread / jumps.down_size
    no_jump, per_spread = math.exp(-up - down), 1.0 / spread
    for i in range(count):
        work[SHOCK, i] = shock = work[SHOCK, i] * per_spread
        # Beyond the decay of its side, a move is likelier a jump than a diffusion.
        excess = max(abs(shock) - (up_decay if shock > 0.0 else down_decay), 0.0)
        work[_PIVOT, i] = -0.5 * (abs(shock) - excess) * (abs(shock) + excess)
        work[_CALM, i] = _small_exp(-0.5 * excess * excess)
        work[_TOTAL, i] = no_jump * work[_CALM, i]
    able = up == 0.0 or _add_side(work, count, up, down, 1.0 / (1.0 + down_decay / up_decay), up_decay, 1.0)
    able &= down == 0.0 or _add_side(work, count, down, up, 1.0 / (1.0 + up_decay / down_decay), down_decay, -1.0)
    constant = LOG_ROOT_TWO_PI + math.log(spread)
    for i in range(count):
        work[LOG_DENSITY, i] = work[_PIVOT, i] + log(work[_TOTAL, i]) - constant
    return able
