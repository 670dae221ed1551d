"""Slow high-precision routes to the laws, sharing no method with the package.

Each ``*_law`` function gives a ``Truth`` about X, assets at the horizon over their forward value, at ``level`` = log k.
"""

from typing import NamedTuple

import mpmath as mp
import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


class Truth(NamedTuple):
    below: mp.mpf  # P(X <= k)
    put: mp.mpf  # E max(1 - X / k, 0)
    call: mp.mpf  # E max(X - k, 0), and whatever the mean falls short of 1
    density: mp.mpf  # of log X


def truth(model, asset, debt, horizon):
    """The law of a pricing model under its drift, at the debt."""
    with mp.workdps(60):
        given = {name: mp.mpf(value) for name, value in vars(model._for_firm(asset)).items()}
        asset, horizon, growth = mp.mpf(asset), mp.mpf(horizon), given.pop("drift") - given.pop("payout")
        level = mp.log(debt / asset) - growth * horizon
        if model._kind == "cev":
            leverage = 1 - given["elasticity"]
            variance = given["volatility"] ** 2 * (asset / given["reference_asset"]) ** (-2 * leverage)
            clock = -mp.expm1(-2 * leverage * growth * horizon) / (2 * leverage * growth) if growth else horizon
            return cev_law(level, variance * clock, leverage)
        variance = given.pop("volatility") ** 2 * horizon
        if model._kind == "gbm":
            return lognormal_law(level, variance)
        law = {"kou": kou_law, "merton_jump": merton_law}[model._kind]
        return law(level, variance, given.pop("jump_rate") * horizon, **given)


def lognormal_law(level, variance, shift=0):
    """``shift`` is the log of the mean."""
    deviation, k, mean = mp.sqrt(variance), mp.exp(level), mp.exp(shift)
    z = (level - shift + variance / 2) / deviation
    put = mp.ncdf(z) - mean * mp.ncdf(z - deviation) / k
    return Truth(mp.ncdf(z), put, mean * mp.ncdf(deviation - z) - k * mp.ncdf(-z), mp.npdf(z) / deviation)


def merton_law(level, variance, jumps, jump_mean, jump_volatility):
    factor = jump_mean + jump_volatility**2 / 2
    most = jumps * max(1, mp.exp(factor))
    total, weight = mp.zeros(1, 4), mp.exp(-jumps)
    for count in range(int(most + 20 * mp.sqrt(most) + 60)):
        shift = count * factor - jumps * mp.expm1(factor)
        total += weight * mp.matrix([lognormal_law(level, variance + count * jump_volatility**2, shift)])
        weight *= jumps / (count + 1)
    return Truth(*total)


def kou_law(level, variance, jumps, up_probability, up_decay, down_decay):
    """Kou's series in Hh functions, with digits to spare for its unstable recurrence."""
    most = jumps * max(1, up_decay / (up_decay - 1)) + mp.sqrt(jumps * max(up_decay, down_decay) * abs(level))
    count = int(most + 12 * mp.sqrt(most) + 40)
    reach = mp.sqrt(variance) * (max(up_decay, down_decay) + 1) + (abs(level) + most) / mp.sqrt(variance)
    with mp.workdps(100 + int(2 * count * mp.log10(2 + reach))):
        up, down = jumps * up_probability, jumps * (1 - up_probability)
        share_up, share_down = up * up_decay / (up_decay - 1), down * down_decay / (down_decay + 1)
        x = level + variance / 2 + share_up + share_down - jumps
        below, above, density = _kou_tails(x, variance, (up, up_decay), (down, down_decay), count)
        tilted = _kou_tails(x - variance, variance, (share_up, up_decay - 1), (share_down, down_decay + 1), count)
        return Truth(below, below - tilted[0] / mp.exp(level), tilted[1] - mp.exp(level) * above, density)


def _kou_tails(x, variance, up, down, count):
    deviation, calm = mp.sqrt(variance), mp.exp(-up[0] - down[0])
    normal = {1: mp.ncdf(-x / deviation), -1: mp.ncdf(x / deviation)}
    tails, density = {side: calm * normal[side] for side in normal}, calm * mp.npdf(x, 0, deviation)
    for side, own, other in ((1, up, down), (-1, down, up)):
        spread = deviation * own[1]
        w, factor = spread - side * x / deviation, mp.exp(spread**2 / 2 - own[1] * side * x)
        before, hh, passed = mp.npdf(w), mp.ncdf(-w), 0
        for stage, weight in enumerate(_stage_weights(own, other, count), start=1):
            passed += factor * hh
            density += weight * own[1] * factor * hh
            tails[side] += weight * (normal[side] + passed)
            tails[-side] += weight * (normal[-side] - passed)
            before, hh, factor = hh, (before - w * hh) / stage, factor * spread
    return tails[-1], tails[1], density


@mp.workdps(50)
def _stage_weights(own, other, count):
    """The probability that 1, 2, ... exponential stages are left once the opposite jumps have used up theirs."""
    poisson, ratio = [mp.exp(-own[0])], own[1] / (own[1] + other[1])
    used, sizes = [mp.exp(-other[0] * ratio)], [n * (1 - ratio) * ratio**n for n in range(1, count + 1)]
    for n in range(1, count + 1):
        poisson.append(poisson[-1] * own[0] / n)
        used.append(other[0] / n * mp.fdot(zip(sizes, used[::-1], strict=False)))
    return [mp.fdot(zip(poisson[left:], used, strict=False)) for left in range(1, count + 1)]


def cev_law(level, variance, leverage):
    """Quadrature of the Bessel density over the smaller tail, with the mass that is absorbed or lost."""
    order, start = 1 / (2 * abs(leverage)), 1 / (2 * leverage**2 * variance)

    def density(x):
        end = start * mp.exp(2 * leverage * x)
        scaled = _log_bessel(order, 2 * mp.sqrt(start * end)) - start - end
        return 2 * abs(leverage) * end * mp.exp(scaled - x / 2)

    k = mp.exp(level)
    lost = mp.gammainc(order, start, regularized=True) if start < 2 * order + 800 and order < 1e4 else 0
    side = -1 if level < 0 or density(level + 1e-3 * mp.sqrt(variance)) > density(level) else 1
    mass, option = _integrate_outwards(density, level, side, min(mp.sqrt(variance) * k**-leverage, order, 1))
    if side < 0:
        absorbed = lost if leverage > 0 else 0
        return Truth(mass + absorbed, option + absorbed, 1 - k * (1 - option - absorbed), density(level))
    call = k * option + (lost if leverage < 0 else 0)
    return Truth(1 - mass, (call - 1 + k) / k, call, density(level))


def _integrate_outwards(density, level, side, width):
    """The mass beyond the level, and the expected |X / k - 1| on it, on panels that follow the density's decay."""
    mass = option = travelled = 0
    widest = width
    while True:
        ends = density(level + side * travelled), density(level + side * (travelled + width))
        if abs(mp.log(ends[0] / ends[1])) > 9:
            width /= 2
            continue
        points = [travelled + width * (1 + mp.mpf(node)) / 2 for node in NODES]
        values = [density(level + side * y) * weight * width / 2 for y, weight in zip(points, WEIGHTS, strict=True)]
        added = mp.fdot(values, [abs(mp.expm1(side * y)) for y in points])
        mass, option, travelled = mass + mp.fsum(values), option + added, travelled + width
        width = min(2 * width, widest + travelled / 4)
        if added < 1e-14 * option and ends[1] < ends[0]:
            return mass, option


def _log_bessel(order, z):
    if order < 300:
        return mp.log(mp.besseli(order, z, maxterms=10**6))
    # Debye's expansion, good to order^-4.
    root = mp.sqrt(order**2 + z**2)
    t = (order / root) ** 2
    terms = [1, (3 - 5 * t) / 24, (81 - 462 * t + 385 * t**2) / 1152]
    terms.append((30375 - 369603 * t + 765765 * t**2 - 425425 * t**3) / 414720)
    series = mp.fsum(term / root**power for power, term in enumerate(terms))
    return root + order * mp.log(z / (order + root)) - mp.log(2 * mp.pi * root) / 2 + mp.log(series)


def kou_first_passage(model, asset, barrier, horizon, barrier_growth=0):
    """Kou and Wang's transform, by Cohen's inversion with digits to spare."""
    with mp.workdps(60):
        rate, p, up, down = map(mp.mpf, (model.jump_rate, model.up_probability, model.up_decay, model.down_decay))
        half, distance = mp.mpf(model.volatility) ** 2 / 2, mp.log(mp.mpf(asset) / barrier)
        speed = barrier_growth - model._growth + half + rate * (p / (up - 1) - (1 - p) / (down + 1))

        def transform(s):
            cleared = np.convolve([half, speed, -rate - s], np.convolve([-1, down], [1, up]))
            cleared[3:] += rate * (p * up * np.array([-1, down]) + (1 - p) * down * np.array([1, up]))
            roots = np.sort(np.roots(cleared.astype(complex)))[2:]
            one, two = (_polish(cleared, mp.mpc(root)) for root in roots)
            weights = (down - one) * two * mp.exp(-distance * one) + (two - down) * one * mp.exp(-distance * two)
            return weights / (down * (two - one) * s)

        return mp.invertlaplace(transform, horizon, method="cohen", degree=150)


def _polish(coefficients, root):
    for _ in range(5):
        value = slope = 0
        for coefficient in coefficients:
            value, slope = value * root + coefficient, slope * root + value
        root -= value / slope
    return root


def cev_first_passage(model, barrier, horizon, degree=44):
    """From assets of 1, by the transform in Whittaker functions; in Bessel functions without drift."""
    with mp.workdps(2 * degree // 3 + 1):
        power, growth, variance = mp.mpf(model.elasticity) - 1, mp.mpf(model._growth), mp.mpf(model.volatility) ** 2

        def falling_solution(s, value):
            if growth == 0:
                z = mp.sqrt(2 * s / variance) * value**-power / abs(power)
                return mp.sqrt(value) * (mp.besselk if power < 0 else mp.besseli)(1 / (2 * abs(power)), z)
            sign, x = mp.sign(growth * power), abs(growth / power) * value ** (-2 * power) / variance
            k = sign * (0.5 + 1 / (4 * power)) - s / (2 * abs(growth * power))
            whittaker = (mp.whitw if power < 0 else mp.whitm)(k, 1 / (4 * abs(power)), x)
            return value ** (power + 0.5) * mp.exp(sign * x / 2) * whittaker

        def transform(s):
            return falling_solution(s, mp.mpf(1)) / falling_solution(s, mp.mpf(barrier)) / s

        return mp.invertlaplace(transform, horizon, method="cohen", degree=degree)
