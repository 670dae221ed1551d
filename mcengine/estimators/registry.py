"""Every estimator by name. Its module is imported on first use."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcengine.errors import InputError, suggest

if TYPE_CHECKING:
    from mcengine.estimators.base import Estimator

# The estimator is the upper-case name in this module of mcengine.estimators.
_MODULES = {
    "jmr_rv": "merton.one_date",
    "kmv": "merton.series",
    "ehh": "merton.one_date",
    "mle": "merton.series",
    "mle_adjusted": "merton.series",
    "mle_duan_wang": "merton.duan_wang",
    "mle_frozen": "merton.series",
    "mle_noise": "noise.estimator",
    "mle_cev": "likelihoods.cev.estimator",
    "mle_kou": "likelihoods.jumps.estimator",
    "mle_merton_jump": "likelihoods.jumps.estimator",
    "mle_barrier": "likelihoods.barrier.estimator",
    "mle_leland_toft": "likelihoods.leland_toft.estimator",
    "kmv_barrier": "likelihoods.barrier.given",
    "jmr_rv_barrier": "likelihoods.barrier.given",
    "naive": "merton.one_date",
    "miyake_inoue": "merton.one_date",
    "qgaussian": "qgaussian.estimator",
    "qgaussian_proxy": "qgaussian.estimator",
}

NAMES = tuple(_MODULES)


def module_of(name: str) -> str:
    """Estimators of one module share their kernels."""
    return _MODULES[name]


def find_estimator(name: "str | Callable[..., Any]") -> "Estimator":
    """A built-in estimator by its name, or a user's function as one."""
    if callable(name):
        from mcengine.estimators.custom import custom_estimator

        return custom_estimator(name)
    if not isinstance(name, str) or name not in _MODULES:
        raise InputError(f"estimator = {name!r} is not an estimator. {suggest(name, NAMES)}")
    return _built_in(name)


@cache
def _built_in(name: str) -> "Estimator":
    return getattr(import_module(f"mcengine.estimators.{_MODULES[name]}"), name.upper())
