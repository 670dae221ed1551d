"""A researcher's own asset process: a small class, behind the methods that studies call on a model."""

import contextlib
import inspect
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy import ndarray


class ProcessRaised(Exception):
    """The user's code raised, or returned something else than it must. The message is its traceback."""


@dataclass(frozen=True, eq=False)
class CustomProcess:
    """`code` has ``paths(asset, times, random)``, and may have ``equity`` and ``default_probability``.

    If ``paths`` returns a state beside the assets, those of the two that name ``state`` are given it.
    """

    code: Any
    state: ndarray | None = None
    """That of the firms which are about to be priced."""

    _kind: ClassVar[str] = "custom"
    _rules: ClassVar[tuple[str, ...]] = ("maturity", "monitored")

    def _for_firm(self, asset: float) -> Self:
        """A subclass of one of our models may have parameters that default to the firm's assets."""
        return type(self)(self.code._for_firm(asset)) if hasattr(self.code, "_for_firm") else self

    def _at_state(self, state: ndarray) -> Self:
        return type(self)(self.code, state)

    def parameter(self, name: str) -> float | None:
        value = getattr(self.code, name, None)
        return float(value) if isinstance(value, Real) else None

    def has_closed_form(self, default: str) -> bool:
        method = getattr(self.code, "default_probability", None)
        if hasattr(self.code, "has_closed_form"):
            return bool(self.code.has_closed_form(default))
        return method is not None and (default == "maturity" or "default" in inspect.signature(method).parameters)

    def histories(self, asset: float, times: ndarray, random: Any) -> tuple[ndarray, ndarray | None]:
        """The assets over (path, time), and the state if there is one."""
        shape = random.paths, len(times)
        with _reported():
            found = self.code.paths(asset, times.copy(), random)
            has_state = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == 2
            values, state = map(_floats, found) if has_state else (_floats(found), None)
        _check_shape("paths", values, shape)
        if not (values >= 0).all() or not np.allclose(values[:, 0], asset, rtol=1e-12, atol=0):
            raise ProcessRaised(f"paths must start at the assets, {asset:g}, and never be negative or NaN.")
        if state is not None and state.shape[:2] != shape:
            raise ProcessRaised(
                f"paths returned a state of shape {state.shape}. It must have the assets' shape, {shape}, "
                "with one more axis if it holds several numbers."
            )
        return values, state

    def equity(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: float) -> ndarray:
        return self._call("equity", asset.shape, *_own_copies(asset, debt, horizon), rate)

    def default_probability(self, asset: ndarray, debt: ndarray, horizon: Any, default: str, **_: Any) -> ndarray:
        firm, rule = _own_copies(asset, debt, horizon), {} if default == "maturity" else {"default": default}
        return self._call("default_probability", firm[0].shape, *firm, **rule)

    def takes_state(self, method: str) -> bool:
        try:
            return "state" in inspect.signature(getattr(self.code, method)).parameters
        except (AttributeError, TypeError, ValueError):
            return False

    def _call(self, method: str, shape: tuple[int, ...], *arguments: Any, **keywords: Any) -> ndarray:
        if self.state is not None and self.takes_state(method):
            keywords["state"] = self.state.copy()
        with _reported():
            values = _floats(getattr(self.code, method)(*arguments, **keywords))
        _check_shape(method, values, shape)
        return values


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit):
        raise ProcessRaised(traceback.format_exc()) from None


def _floats(values: Any) -> ndarray:
    return np.array(values, dtype=float, order="C")


def _check_shape(method: str, values: ndarray, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise ProcessRaised(f"{method} returned an array of shape {values.shape}. It must have shape {shape}.")


def _own_copies(*arrays: Any) -> list[ndarray]:
    return [np.array(values, dtype=float) for values in np.broadcast_arrays(*arrays)]
