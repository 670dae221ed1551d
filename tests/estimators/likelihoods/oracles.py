"""Slow likelihoods that share no code with the estimators: from the closed forms, and from textbook formulas."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats

from mcengine.estimators.registry import find_estimator
from mcengine.models.registry import model_class


def closed_forms(name, values):
    keywords = {"barrier": values["barrier"]} if "barrier" in values else {}
    model = model_class(find_estimator(name).model)(**{key: values[key] for key in values if key != "barrier"})
    return SimpleNamespace(
        equity=lambda *firm: model.equity(*firm, **keywords),
        delta=lambda *firm: model.delta(*firm, **keywords),
        log_density=model.log_density,
    )


def _black_scholes(asset, debt, years, rate, variance):
    d1 = (np.log(asset / debt) + rate * years) / np.sqrt(variance) + np.sqrt(variance) / 2
    return asset * special.ndtr(d1) - debt * np.exp(-rate * years) * special.ndtr(d1 - np.sqrt(variance))


def _barrier(drift, volatility, barrier):
    """Brockman and Turtle's formula."""

    def equity(asset, debt, years, rate):
        spread, power = volatility * np.sqrt(years), 2 * rate / volatility**2 + 1
        strike, owed = np.maximum(debt, barrier), debt * np.exp(-rate * years)
        a, b = (np.log(top / strike) / spread + power * spread / 2 for top in (asset, barrier**2 / asset))
        mirrored = asset * (barrier / asset) ** power * special.ndtr(b)
        mirrored -= owed * (barrier / asset) ** (power - 2) * special.ndtr(b - spread)
        return asset * special.ndtr(a) - owed * special.ndtr(a - spread) - mirrored

    def log_density(asset, then, step):
        median = asset * np.exp((drift - volatility**2 / 2) * step)
        return stats.lognorm.logpdf(then, volatility * np.sqrt(step), scale=median)

    return equity, log_density


def _cev(drift, volatility, elasticity, reference_asset):
    """Schroder's formulas, and Cox's density."""
    power = 2 * (1 - elasticity)
    order = 1 / abs(power)

    def scaled(asset, level, years, growth):
        k = 2 * growth / (volatility**2 * power * np.expm1(growth * power * years))
        return k * (asset * np.exp(growth * years) / reference_asset) ** power, k * (level / reference_asset) ** power

    def equity(asset, debt, years, rate):
        x, y = scaled(asset, debt, years, rate)
        x, y, first, second = (x, y, 2, 0) if power > 0 else (y, x, 0, 2)
        repaid = debt * np.exp(-rate * years) * stats.ncx2.cdf(2 * x, second + 2 * order, 2 * y)
        return asset * stats.ncx2.sf(2 * y, first + 2 * order, 2 * x) - repaid

    def log_density(asset, then, step):
        x, y = scaled(asset, then, step, drift)
        bessel = np.log(special.ive(order, 2 * np.sqrt(x * y))) - (np.sqrt(x) - np.sqrt(y)) ** 2
        return np.log(abs(power) * y / then) + np.log(x / y) / (2 * power) + bessel

    return equity, log_density


def _merton_jump(drift, volatility, jump_rate, jump_mean, jump_volatility):
    """Merton's Poisson sums."""
    counts, log_factor = np.arange(300)[:, None], jump_mean + jump_volatility**2 / 2

    def given_counts(asset, years):
        moved = asset * np.exp(counts * log_factor - jump_rate * np.expm1(log_factor) * years)
        return stats.poisson.pmf(counts, jump_rate * years), moved, volatility**2 * years + counts * jump_volatility**2

    def equity(asset, debt, years, rate):
        weights, moved, variance = given_counts(asset, years)
        return (weights * _black_scholes(moved, debt, years, rate, variance)).sum(axis=0)

    def log_density(asset, then, step):
        weights, moved, variance = given_counts(asset, step)
        densities = stats.lognorm.pdf(then, np.sqrt(variance), scale=moved * np.exp(drift * step - variance / 2))
        return np.log((weights * densities).sum(axis=0))

    return equity, log_density


def _kou(drift, volatility, jump_rate, up_probability, up_decay, down_decay):
    """Gil-Pelaez's inversion of the characteristic function, by the midpoint rule."""

    def jump(z):
        return up_probability * up_decay / (up_decay - z) + (1 - up_probability) * down_decay / (down_decay + z) - 1

    def transform(shift, level, years):
        u = (np.arange(9 / (volatility * np.sqrt(years.min())) / 0.25)[:, None] + 0.5) * 0.25
        z = shift + 1j * u
        cumulant = volatility**2 * z * (z - 1) / 2 + jump_rate * (jump(z) - z * jump(1))
        return u, np.exp(years * cumulant - 1j * u * level) * 0.25 / np.pi

    def equity(asset, debt, years, rate):
        level = np.log(debt / asset) - rate * years
        first, second = (
            0.5 + (terms.imag / u).sum(axis=0) for u, terms in (transform(s, level, years) for s in (1, 0))
        )
        return asset * first - debt * np.exp(-rate * years) * second

    def log_density(asset, then, step):
        return np.log(transform(0, np.log(then / asset) - drift * step, step)[1].real.sum(axis=0) / then)

    return equity, log_density


def textbook(name, values):
    formulas = {"mle_barrier": _barrier, "mle_cev": _cev, "mle_merton_jump": _merton_jump, "mle_kou": _kou}
    equity, log_density = formulas[name](**values)

    def delta(asset, *terms):
        def difference(share):
            return (equity(asset * (1 + share), *terms) - equity(asset * (1 - share), *terms)) / (2 * share * asset)

        return (4 * difference(1e-5) - difference(2e-5)) / 3

    return SimpleNamespace(equity=equity, delta=delta, log_density=log_density)


def implied_assets(formulas, series, start):
    """By Newton's method, from a start near the answer."""
    terms = series.debt, series.maturity, series.rate

    def miss(asset):
        return formulas.equity(asset, *terms) - series.equity

    return optimize.newton(
        miss, start * (1 + 1e-6), lambda asset: formulas.delta(asset, *terms), tol=1e-11 * start.max()
    )


def _given_survival(assets, step, drift, volatility, barrier):
    """Duan, Gauthier and Simonato (2004): no touch between the days, over the chance of no touch at all."""
    above, years = np.log(assets / barrier), step.sum()
    bridges = np.log1p(-np.exp(-2 * above[:-1] * above[1:] / (volatility**2 * step))).sum()
    mean, spread = (drift - volatility**2 / 2) * years, volatility * np.sqrt(years)
    touched = np.exp(special.log_ndtr((mean - above[0]) / spread) - 2 * mean * above[0] / spread**2)
    return bridges - np.log(special.ndtr((mean + above[0]) / spread) - touched)


def log_likelihood(formulas, values, series, start):
    """Of the log changes in equity; and the assets."""
    assets = implied_assets(formulas, series, start)
    per_equity = series.equity / formulas.delta(assets, series.debt, series.maturity, series.rate)
    total = (formulas.log_density(assets[:-1], assets[1:], series.step) + np.log(per_equity[1:])).sum()
    return total + (_given_survival(assets, series.step, **values) if values.get("barrier") else 0), assets
