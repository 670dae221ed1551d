"""Models and a short way to run a study."""

import warnings

import mcengine as mc
from mcengine.models.registry import model_class

DIFFUSION = {"drift": 0.08, "volatility": 0.25}
MODELS = {
    "gbm": DIFFUSION,
    "cev": {**DIFFUSION, "elasticity": 0.3},
    "kou": {**DIFFUSION, "jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10},
    "merton_jump": {**DIFFUSION, "jump_rate": 1, "jump_mean": -0.1, "jump_volatility": 0.15},
    "qgaussian": {"q": 1.4, "beta": 30},
}
SAMPLINGS = ("plain", "antithetic", "sobol", "importance")
RULES = ["maturity", "monitored", "first_passage"]


def model(kind, **changes):
    return model_class(kind)(**MODELS[kind] | changes)


def scenario(models="gbm", firm=None, **keys):
    """`models` is a table, or kinds separated by spaces."""
    models = {kind: MODELS[kind] for kind in models.split()} if isinstance(models, str) else models
    firm = {"asset": 100, "debt": 70} | (firm or {})
    return {"study": "default_probability", "seed": 1, "paths": 20_000, "firm": firm, "models": models} | keys


def run(models="gbm", firm=None, store=None, **keys):
    """Warnings stay in the result's attributes."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", mc.ResultWarning)
        return mc.run(scenario(models, firm, **keys), store, threads=1)
