"""Kou's law and Merton's. The parameters are drift, volatility and jump rate, then those of the jumps' size."""

from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.jumps.densities import LOG_DENSITY, SHOCK, exponential_jumps, normal_jumps
from mcengine.estimators.likelihoods.jumps.prices import Jumps, compensator, price
from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.lanes import padded

_MERTON_PARAMETERS = 5


@routine
def _read(values: ndarray) -> Jumps:
    """Jumps that never come get no size, so that they set no pole."""
    variance, rate = values[1] ** 2, values[2]
    if rate == 0.0:
        return Jumps(variance, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if len(values) == _MERTON_PARAMETERS:
        return Jumps(variance, rate, values[3], values[4] ** 2, 0.0, 0.0, 0.0, 0.0)
    up, down = rate * values[3], rate * (1.0 - values[3])
    return Jumps(variance, 0.0, 0.0, 0.0, up, (up > 0.0) / values[4], down, (down > 0.0) / values[5])


@routine
def _weigh(work: ndarray, returns: int, drift: float, jumps: Jumps) -> bool:
    """Returns of one length share the weights of a series, so they are gathered into runs."""
    mean, stop = drift - 0.5 * jumps.variance - compensator(jumps), w.variable(0)
    even = work[w.STEP, int(work[w.BY_STEP, 0])] == work[w.STEP, int(work[w.BY_STEP, returns - 1])]
    while stop < returns:
        start, step = stop, work[w.STEP, int(work[w.BY_STEP, stop])]
        if even:
            stop = returns
            for i in range(padded(returns)):
                work[SHOCK, i] = work[w.MOVE, i] - mean * step
        else:
            while stop < returns and work[w.STEP, int(work[w.BY_STEP, stop])] == step:
                work[SHOCK, stop - start] = work[w.MOVE, int(work[w.BY_STEP, stop])] - mean * step
                stop += 1
        count = padded(returns) if even else stop - start
        if jumps.up_rate + jumps.down_rate > 0.0:
            able = exponential_jumps(work, count, jumps, step)
        else:
            able = normal_jumps(work, count, jumps, step)
        if not able:
            return False
        if even:
            for i in range(count):
                work[w.DENSITY, i] = work[LOG_DENSITY, i]
        else:
            for i in range(count):
                work[w.DENSITY, int(work[w.BY_STEP, start + i])] = work[LOG_DENSITY, i]
    return True


@kernel
def jump_law(stage: int, work: ndarray, values: ndarray, days: int) -> bool:
    if stage == w.PRICING:
        able = price(work, padded(days), _read(values))
        w.add_payouts(work, padded(days))
        return able
    return stage == w.PREPARE or _weigh(work, days - 1, values[0] - work[w.PAYOUT, 0], _read(values))
