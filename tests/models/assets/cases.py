"""Seeded draws of models and firms, far beyond everyday values."""

import numpy as np

from mcengine.models.registry import model_class

PRICING = ("gbm", "cev", "kou", "merton_jump", "heston")
ALL = (*PRICING, "qgaussian")

EVERYDAY = {
    "gbm": {},
    "cev": {"elasticity": 0.5, "reference_asset": 100},
    "kou": {"jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10},
    "merton_jump": {"jump_rate": 1, "jump_mean": -0.1, "jump_volatility": 0.15},
    "heston": {"long_run_volatility": 0.3, "reversion": 2, "volatility_of_variance": 0.5, "correlation": -0.5},
}


def everyday(kind, **changes):
    given = {"q": 1.4, "beta": 40} if kind == "qgaussian" else {"drift": 0.08, "volatility": 0.25, **EVERYDAY[kind]}
    return model_class(kind)(**given | changes)


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _sometimes(rng, usual, special, share=0.3):
    return np.where(rng.random(usual.size) < share, rng.choice(special, usual.size), usual)


def wild(kind, seed, size, most_jumps=np.inf):
    """A model with array parameters, and for assets of 100 a debt and a horizon. PDs run from near 1 to 1e-40."""
    rng = np.random.default_rng(seed)
    horizon = _sometimes(rng, log_uniform(rng, 1e-4, 100, size), [1 / 253, 1, 5])
    given = {"drift": _sometimes(rng, rng.uniform(-0.3, 0.3, size), [0, 1e-12], 0.1)}
    given["volatility"] = log_uniform(rng, 0.01, 2, size)
    jump_rate = _sometimes(rng, log_uniform(rng, 0.01, 200, size), [0, 1e-12, 1e-6, 200], 0.2)
    jump_rate = np.minimum(jump_rate, most_jumps / horizon)
    if kind == "cev":
        near_one = 1 + rng.choice([-1, 1], size) * log_uniform(rng, 1e-12, 0.1, size)
        given["elasticity"] = _sometimes(rng, rng.uniform(-4, 3, size), near_one, 0.4)
    elif kind == "kou":
        given["up_probability"] = _sometimes(rng, rng.random(size), [0, 1, 1e-9, 1 - 1e-9])
        given["up_decay"] = 1 + log_uniform(rng, 0.3, 300, size)
        given |= {"jump_rate": jump_rate, "down_decay": log_uniform(rng, 0.5, 300, size)}
    elif kind == "merton_jump":
        given["jump_volatility"] = _sometimes(rng, log_uniform(rng, 0.005, 0.6, size), [0], 0.1)
        given |= {"jump_rate": jump_rate, "jump_mean": rng.uniform(-1, 0.5, size) * log_uniform(rng, 0.01, 1, size)}
    elif kind == "heston":
        given["long_run_volatility"] = given["volatility"] * log_uniform(rng, 0.3, 3, size)
        given["reversion"] = _sometimes(rng, log_uniform(rng, 0.01, 50, size), [0], 0.1)
        given["volatility_of_variance"] = _sometimes(rng, log_uniform(rng, 1e-3, 3, size), [0, 1e-9], 0.1)
        given["correlation"] = rng.uniform(-0.99, 0.5, size)
    elif kind == "qgaussian":
        q = _sometimes(rng, rng.uniform(1, 3, size), [1, 1 + 1e-12, 1 + 1e-6, 1.001, 1.02, 2.999])
        given = {"q": q, "beta": given["volatility"] ** -2}
    model = model_class(kind)(**given)
    return model, _debt_at(model, rng.uniform(-13, 6, size), horizon, rng), horizon


def _debt_at(model, deviations, horizon, rng):
    at_assets, lower = (model.distance_to_default(100, debt, horizon) for debt in (100, 100 / np.e))
    stretch = _sometimes(rng, np.ones(horizon.size), [0.1, 3, 30])
    return 100 * np.exp(np.clip((stretch * deviations + at_assets) / (lower - at_assets), -40, 15))


def one_by_one(model, *columns):
    """Each row's scalar model and arguments."""
    for row, arguments in enumerate(zip(*columns, strict=True)):
        given = {name: np.broadcast_to(value, len(columns[0]))[row] for name, value in model._numbers().items()}
        yield type(model)(**given), *map(float, arguments)
