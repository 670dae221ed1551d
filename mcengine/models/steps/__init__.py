"""How each model is simulated. Module `mcengine.models.steps.KIND` names its `Sampler` subclass `SAMPLER`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from mcengine.errors import InputError

if TYPE_CHECKING:
    from mcengine.models.steps.process import AssetProcess
    from mcengine.models.steps.sampler import Sampler


def sampler_class(model: Any) -> "type[Sampler]":
    return import_module(f"mcengine.models.steps.{model._kind}").SAMPLER


def asset_process(model: Any, asset: float) -> "AssetProcess":
    """The model's law for assets that start at `asset`."""
    from mcengine.models.steps.process import AssetProcess

    sampler = sampler_class(model)
    if not issubclass(sampler, AssetProcess):
        raise InputError(
            f"model = {type(model).__name__} has a default time but no asset paths. "
            'Simulate it in a default_probability study with default = "native".'
        )
    return sampler(model._for_firm(asset), {"asset": asset})


def asset_paths(model: Any, asset: float, times: np.ndarray, seed: int, start: int, stop: int) -> np.ndarray:
    """Asset values over (path, time) for the paths from `start` up to `stop`. The times rise from 0."""
    from mcengine.kernels.draws import Draws

    return asset_process(model, asset).paths(Draws(seed), np.asarray(times, dtype=float), start, stop)
