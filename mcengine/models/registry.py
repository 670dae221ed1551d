"""Every model by its name in scenarios. A model's modules are imported on first use."""

from functools import cache
from importlib import import_module
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from mcengine.errors import InputError, suggest

if TYPE_CHECKING:
    from mcengine.models.base import Model
    from mcengine.simulation.sampler import Sampler

KINDS = {
    "gbm": "assets.gbm.model:GBM",
    "cev": "assets.cev.model:CEV",
    "kou": "assets.kou.model:Kou",
    "merton_jump": "assets.merton_jump.model:MertonJump",
    "qgaussian": "assets.qgaussian.model:QGaussian",
    "constant_intensity": "intensity.constant:ConstantIntensity",
    "piecewise_intensity": "intensity.piecewise.model:PiecewiseIntensity",
    "cir_intensity": "intensity.cir.model:CIRIntensity",
    "longstaff_schwartz": "stochastic_rate.longstaff_schwartz:LongstaffSchwartz",
    "collin_dufresne_goldstein": "stochastic_rate.collin_dufresne_goldstein.model:CollinDufresneGoldstein",
    "leland_toft": "capital_structure.leland_toft.model:LelandToft",
    "geske": "capital_structure.geske.model:Geske",
    "giesecke_goldberg": "capital_structure.giesecke_goldberg.model:GieseckeGoldberg",
    "heston": "assets.heston.model:Heston",
}


def model_class(kind: str) -> "type[Model]":
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind = {kind!r} is not a model. {suggest(kind, KINDS)}")
    return _class_at(KINDS[kind])


@cache
def _class_at(place: str) -> "type[Model]":
    return resolve_name(f"mcengine.models.{place}")


def sampler_class(model: Any) -> "type[Sampler]":
    """`SAMPLER`, in the `sampler.py` beside the class that names the model's kind."""
    return _sampler_beside(next(base.__module__ for base in type(model).__mro__ if "_kind" in vars(base)))


@cache
def _sampler_beside(module: str) -> "type[Sampler]":
    return import_module(f"{module.rpartition('.')[0]}.sampler").SAMPLER
