"""Random books whose whole loss law is known by quadrature and convolution, with no code of the product."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special, stats


class Pool(NamedTuple):
    """Equal firms."""

    count: int
    pd: float
    size: int
    correlation: float


class Book(NamedTuple):
    """Sectors of two pools each, and how many there are of each kind. The first firm's contribution is followed."""

    kinds: list[tuple[Pool, Pool]]
    copies: list[int]
    between: float = 0.0
    """The correlation between sectors. It cannot go with the t copula, which takes the other axis of the quadrature."""
    freedom: float | None = None

    def holdings(self):
        rows = [
            (f"s{kind}_{copy}", pool.pd, pool.size, pool.correlation)
            for kind, pools in enumerate(self.kinds)
            for copy in range(self.copies[kind])
            for pool in pools
            for _ in range(pool.count)
        ]
        return pd.DataFrame(rows, columns=["sector", "pd", "exposure", "asset_correlation"]).assign(lgd=1.0)

    def keys(self):
        keys = {"holdings": self.holdings(), "sector": "sector"}
        keys |= {"factor_correlation": self.between} if self.between else {}
        return keys | ({"copula": "t", "degrees_of_freedom": self.freedom} if self.freedom else {})

    def law(self):
        """Over the loss: its probability, and the first firm's expected loss on that event."""
        outer, share = nodes(0.125) if self.between or self.freedom else (np.zeros(1), np.ones(1))
        length = 1 + sum(
            n * pool.count * pool.size for n, kind in zip(self.copies, self.kinds, strict=True) for pool in kind
        )
        size, spectrum = fft.next_fast_len(length, True), 1.0
        for kind, (pools, copies) in enumerate(zip(self.kinds, self.copies, strict=True)):
            one = fft.rfft(self._sector(pools, outer), size)
            spectrum = spectrum * one[0] ** (copies - 1) * (one if kind == 0 else one[0])
        return fft.irfft(share @ spectrum, size)[:, :length]

    def _sector(self, pools, outer):
        inner, weight = nodes(0.1 if len(outer) > 1 else 0.02)
        factor = self.between**0.5 * outer[:, None] + (1 - self.between) ** 0.5 * inner
        radius, quantile = 1.0, stats.norm.ppf
        if self.freedom:
            chi = stats.chi2(self.freedom)
            square = np.where(outer < 0, chi.ppf(special.ndtr(outer)), chi.isf(special.ndtr(-outer)))
            radius, quantile = np.sqrt(square / self.freedom)[:, None], stats.t(self.freedom).ppf
        first, second = (
            binomial(p.count, (quantile(p.pd) * radius - p.correlation**0.5 * factor) / (1 - p.correlation) ** 0.5)
            for p in pools
        )
        joint = (first * weight[:, None]).swapaxes(1, 2) @ second
        law = np.zeros((2, len(outer), 1 + sum(pool.count * pool.size for pool in pools)))
        for count in range(pools[0].count + 1):
            losses = count * pools[0].size + np.arange(pools[1].count + 1) * pools[1].size
            law[0][:, losses] += joint[:, count]
            law[1][:, losses] += joint[:, count] * count * pools[0].size / pools[0].count
        return law


class Walking(NamedTuple):
    """The same book as firms under GBM, whose assets at the horizon make the Gaussian copula."""

    book: Book

    def keys(self):
        held = self.book.holdings()
        debt = np.exp(0.2 * special.ndtri(held.pop("pd")) - 0.02)
        held = held.assign(asset=1.0, debt=debt, volatility=0.2, drift=0.0)
        return self.book.keys() | {"holdings": held, "mode": "structural", "default": "maturity"}

    def law(self):
        return self.book.law()


class Migrating(NamedTuple):
    """Two pools under one factor. A firm may default, or fall to a rating at which it has lost `fall` of its size."""

    pools: tuple[Pool, Pool]
    downgrades: tuple[float, float]
    fall: float

    def keys(self):
        held = Book([self.pools], [1]).holdings().drop(columns="pd")
        held["rating"] = np.repeat(["X", "Y"], [pool.count for pool in self.pools])
        held = held.assign(value_X=held.exposure, value_Y=held.exposure)
        held["value_Z"] = held.exposure - np.floor(self.fall * held.exposure)
        (p, q), (a, b) = (pool.pd for pool in self.pools), self.downgrades
        matrix = [[1 - a - p, 0, a, p], [0, 1 - b - q, b, q], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
        return {"holdings": held, "mode": "migration", "transitions": matrix, "ratings": list("XYZD")}

    def law(self):
        factor, weight = nodes(0.04)
        length = 1 + sum(pool.count * pool.size for pool in self.pools)
        turns, spectrum = -2j * np.pi * np.arange(length // 2 + 1) / length, 1.0
        for place, (pool, downgrade) in enumerate(zip(self.pools, self.downgrades, strict=True)):
            gaps = special.ndtri([[pool.pd], [pool.pd + downgrade]]) - pool.correlation**0.5 * factor
            chances = np.diff(special.ndtr(gaps / (1 - pool.correlation) ** 0.5), axis=0, prepend=0, append=1).T
            costs = np.array([pool.size, np.floor(self.fall * pool.size), 0])
            one = np.array([chances, chances * costs]) @ np.exp(costs[:, None] * turns)
            spectrum = spectrum * one[0] ** (pool.count - 1) * (one if place == 0 else one[0])
        return fft.irfft(weight @ spectrum, length)


def nodes(step):
    """The trapezoid rule for a standard normal."""
    points = np.arange(-8, 6.5, step)
    return points, stats.norm.pdf(points) / stats.norm.pdf(points).sum()


def binomial(count, score):
    k = np.arange(count + 1)
    ways = special.gammaln(count + 1) - special.gammaln(k + 1) - special.gammaln(count - k + 1)
    return np.exp(ways + k * special.log_ndtr(score)[..., None] + (count - k) * special.log_ndtr(-score)[..., None])


def figures_of(law, level):
    """The exact figures, by the names of the result."""
    chance, own = law
    loss, tail = np.arange(len(chance)), 1 - level
    beyond = np.append(np.cumsum(chance[:0:-1])[::-1], 0)
    value = int((beyond > tail).sum())
    tie = (tail - beyond[value]) / chance[value]
    return {
        "expected_loss": chance @ loss,
        "value_at_risk": value,
        "expected_shortfall": value + beyond[value:].sum() / tail,
        "shortfall_contribution": (own[value + 1 :].sum() + tie * own[value]) / tail,
        "expected_loss_contribution": own.sum(),
    }


def _between(rng, low, high):
    """Even in the logarithm, but at one of the ends in three draws of ten."""
    return float(
        np.exp(rng.choice([np.log(low), np.log(high), rng.uniform(*np.log([low, high]))], p=[0.15, 0.15, 0.7]))
    )


def _correlation(rng):
    return float(rng.choice([0.0, 0.85, rng.uniform(0.05, 0.6)], p=[0.1, 0.15, 0.75]))


def _crowd(rng, most):
    return Pool(round(_between(rng, 5, most)), _between(rng, 1e-4, 0.1), 1, _correlation(rng))


def _giants(rng, most):
    return Pool(
        round(_between(rng, 1, most)), _between(rng, 1e-6, 0.01), round(_between(rng, 5, 1000)), _correlation(rng)
    )


def lumpy(rng):
    """A crowd, and from 1 to 40 names that are up to 1,000 times as large. Some books have a second such sector."""
    kinds = [(_giants(rng, most), _crowd(rng, 1000)) for most in (40, 3)[: 1 + (rng.random() < 0.4)]]
    return Book(kinds, [1] * len(kinds))


def sectored(rng):
    """Up to 100 equal sectors, independent or correlated. In half of the books one more is large and safe."""
    crowd = _crowd(rng, 30)._replace(correlation=_between(rng, 0.1, 0.85))
    kinds, copies = [(crowd._replace(count=1, size=int(rng.integers(1, 4))), crowd)], [round(_between(rng, 2, 100))]
    if rng.random() < 0.5:
        safe = Pool(40, _between(rng, 1e-5, 1e-3), round(_between(rng, 1, 20)), _between(rng, 0.3, 0.85))
        kinds, copies = [(safe._replace(count=1), safe), *kinds], [1, *copies]
    return Book(kinds, copies, between=rng.choice([0.0, rng.uniform(0.1, 0.9)]).item())


def t_copula(rng):
    """From 2 to 30 degrees of freedom: one sector with large names, or up to 20 without."""
    freedom = _between(rng, 2, 30)
    if rng.random() < 0.6:
        return Book([(_giants(rng, 5), _crowd(rng, 200))], [1], freedom=freedom)
    crowd = _crowd(rng, 30)
    return Book([(crowd._replace(count=1), crowd)], [round(_between(rng, 1, 20))], freedom=freedom)


def migration(rng):
    pools = _giants(rng, 4), _crowd(rng, 150)._replace(size=4)
    return Migrating(pools, (_between(rng, 1e-5, 0.05), _between(rng, 0.01, 0.2)), rng.uniform(0.25, 0.7))


def structural(rng):
    return Walking(Book([(_giants(rng, 4), _crowd(rng, 30))], [1]))


FAMILIES = {family.__name__: family for family in (lumpy, sectored, t_copula, migration, structural)}
