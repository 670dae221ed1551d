"""The modules in which classes were first released. Pickles name them, and so do stores' checksums of users' code."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "mcengine.models.cev": "CEV",
    "mcengine.models.cir_intensity": "CIRIntensity",
    "mcengine.models.collin_dufresne_goldstein": "CollinDufresneGoldstein",
    "mcengine.models.constant_intensity": "ConstantIntensity",
    "mcengine.models.gbm": "GBM",
    "mcengine.models.geske": "Geske",
    "mcengine.models.giesecke_goldberg": "GieseckeGoldberg",
    "mcengine.models.kou": "Kou",
    "mcengine.models.leland_toft": "LelandToft",
    "mcengine.models.longstaff_schwartz": "LongstaffSchwartz",
    "mcengine.models.merton_jump": "MertonJump",
    "mcengine.models.piecewise_intensity": "PiecewiseIntensity",
    "mcengine.models.qgaussian": "QGaussian",
    "mcengine.tail_approximations": "ChiangTsai",
}
_BY_CLASS = {name: home for home, name in _HOMES.items()}


def released_name(cls: type) -> str:
    """The dotted name of any class, which for ours stays the same when its file moves."""
    home = _BY_CLASS.get(cls.__qualname__) if cls.__module__.startswith("mcengine.") else None
    return f"{home or cls.__module__}.{cls.__qualname__}"


class _ReleasedModules:
    """An import hook that makes each of those modules on demand, with its public class in it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = _HOMES[module.__name__]
        setattr(module, name, getattr(import_module("mcengine"), name))


def accept_released_pickles() -> None:
    sys.meta_path.append(_ReleasedModules())
