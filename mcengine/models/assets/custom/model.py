"""A researcher's own asset process: a small class, behind the methods that studies call on a model."""

import inspect
import traceback
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy import ndarray


class ProcessRaised(Exception):
    """The user's code raised, or returned something else than it must. The message is its traceback."""


@dataclass(frozen=True, eq=False)
class CustomProcess:
    """`code` has ``paths(asset, times, random)``, and may have ``equity`` and ``default_probability``."""

    code: Any

    _kind: ClassVar[str] = "custom"
    _rules: ClassVar[tuple[str, ...]] = ("maturity", "monitored")

    def _for_firm(self, asset: float) -> Self:
        """A subclass of one of our models may have parameters that default to the firm's assets."""
        return type(self)(self.code._for_firm(asset)) if hasattr(self.code, "_for_firm") else self

    def parameter(self, name: str) -> float | None:
        value = getattr(self.code, name, None)
        return float(value) if isinstance(value, Real) else None

    def has_closed_form(self, default: str) -> bool:
        method = getattr(self.code, "default_probability", None)
        if hasattr(self.code, "has_closed_form"):
            return bool(self.code.has_closed_form(default))
        return method is not None and (default == "maturity" or "default" in inspect.signature(method).parameters)

    def paths(self, asset: float, times: ndarray, random: Any) -> ndarray:
        values = self._call("paths", (random.paths, len(times)), asset, times.copy(), random)
        if not (values >= 0).all() or not np.allclose(values[:, 0], asset, rtol=1e-12, atol=0):
            raise ProcessRaised(f"paths must start at the assets, {asset:g}, and never be negative or NaN.")
        return values

    def equity(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: float) -> ndarray:
        return self._call("equity", asset.shape, *_own_copies(asset, debt, horizon), rate)

    def default_probability(self, asset: ndarray, debt: ndarray, horizon: Any, default: str, **_: Any) -> ndarray:
        firm, rule = _own_copies(asset, debt, horizon), {} if default == "maturity" else {"default": default}
        return self._call("default_probability", firm[0].shape, *firm, **rule)

    def _call(self, method: str, shape: tuple[int, ...], *arguments: Any, **keywords: Any) -> ndarray:
        try:
            values = np.array(getattr(self.code, method)(*arguments, **keywords), dtype=float, order="C")
        except (Exception, SystemExit):
            raise ProcessRaised(traceback.format_exc()) from None
        if values.shape != shape:
            raise ProcessRaised(f"{method} returned an array of shape {values.shape}. It must have shape {shape}.")
        return values


def _own_copies(*arrays: Any) -> list[ndarray]:
    return [np.array(values, dtype=float) for values in np.broadcast_arrays(*arrays)]
