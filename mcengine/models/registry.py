"""Every model by its name in scenarios. A model's module is imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

from mcengine.errors import InputError, suggest

if TYPE_CHECKING:
    from mcengine.models.base import Model

# The class lives in mcengine.models.<kind>.
KINDS = {
    "gbm": "GBM",
    "cev": "CEV",
    "kou": "Kou",
    "merton_jump": "MertonJump",
    "qgaussian": "QGaussian",
    "constant_intensity": "ConstantIntensity",
    "piecewise_intensity": "PiecewiseIntensity",
    "cir_intensity": "CIRIntensity",
    "longstaff_schwartz": "LongstaffSchwartz",
    "collin_dufresne_goldstein": "CollinDufresneGoldstein",
    "leland_toft": "LelandToft",
    "geske": "Geske",
    "giesecke_goldberg": "GieseckeGoldberg",
}


def model_class(kind: str) -> "type[Model]":
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind = {kind!r} is not a model. {suggest(kind, KINDS)}")
    return getattr(import_module(f"mcengine.models.{kind}"), KINDS[kind])
