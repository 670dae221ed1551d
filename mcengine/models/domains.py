"""The values that a parameter or an argument may take, and the message when it does not."""

import dataclasses
import functools
import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.numerics.small_arrays import extremes

# A number, or a list, NumPy array, pandas object or DataArray of numbers.
Numbers = Any


@dataclass(frozen=True)
class Domain:
    """An interval of finite numbers. Inside an array, NaN is a missing value and passes."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    open_high: bool = False
    advice: str = ""

    def because(self, advice: str) -> "Domain":
        return dataclasses.replace(self, advice=advice)

    def holds(self, values: np.ndarray) -> np.ndarray:
        if isinstance(values, np.ndarray) and values.shape == (1,) and self.low < values.item() < self.high:
            return np.array([True])
        above = values > self.low if self.open_low else values >= self.low
        below = values < self.high if self.open_high else values <= self.high
        return above & below & np.isfinite(values)

    def spans(self, least: float, most: float) -> bool:
        """Whether it holds both of these, and so all between."""
        above = self.low < least or (self.low == least > -math.inf and not self.open_low)
        return above and (most < self.high or (self.high == most < math.inf and not self.open_high))

    def check(self, name: str, value: Numbers) -> None:
        number = value.item() if type(value) is np.ndarray and value.size == 1 and value.dtype == float else value
        if type(number) is int and abs(number) < 2**53:
            number = float(number)
        if isinstance(number, float) and (self.low < number < self.high or self.spans(number, number)):
            return
        values = as_floats(name, value)
        if not values.size or self.spans(*extremes(values)):
            return
        allowed = self.holds(values)
        if not isinstance(value, float | np.floating):
            allowed |= np.isnan(values)
        if not allowed.all():
            first = np.unravel_index(np.argmin(allowed), allowed.shape)
            place = f"[{', '.join(map(str, first))}]" if first else ""
            message = f"{name}{place} = {values[first]:.15g} is out of range: it must be {self._rule()}."
            raise InputError(f"{message} {self.advice}".rstrip())

    def _rule(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'above' if self.open_low else 'at least'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"{'below' if self.open_high else 'at most'} {self.high:g}")
        return f"a finite number {' and '.join(limits)}".rstrip()


FINITE = Domain()
POSITIVE = Domain(low=0, open_low=True)
NOT_NEGATIVE = Domain(low=0)
FRACTION = Domain(low=0, high=1, advice="Give a fraction, not a percentage.")


def parameter(domain: Domain, description: str, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a model. A default of None makes it optional."""
    return dataclasses.field(default=default, metadata={"domain": domain, "description": description})


def _parameter_domains(kind: type) -> dict[str, Domain]:
    return {field.name: field.metadata["domain"] for field in dataclasses.fields(kind) if "domain" in field.metadata}


# Of a model's numeric fields.
parameter_domains: Callable[[type], dict[str, Domain]] = functools.cache(_parameter_domains)


def as_floats(name: str, value: Numbers) -> np.ndarray:
    """With NaN for what is masked, or missing in pandas."""
    try:
        values = np.asarray(value)
        if values.dtype == object and hasattr(value, "isna"):
            values = np.where(value.isna(), np.nan, values)
        elif isinstance(value, np.ma.MaskedArray) and values.dtype.kind in "iufO":
            values = np.where(np.ma.getmaskarray(value), np.nan, values)
        is_text = values.dtype == object and any(isinstance(item, str | bytes) for item in values.flat)
        if value is not None and values.dtype.kind in "iufO" and not is_text:
            return values.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} = {reprlib.repr(value)} is not a number: give a number or an array of numbers.")
