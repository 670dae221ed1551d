"""Numbers by date: intensities, spreads, coupons."""

import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.models.domains import POSITIVE, Domain

MAX_DATES = 2_000
_TIME_COLUMNS = {"time", "times", "horizon", "horizons", "maturity", "maturities", "tenor", "tenors"}
_TENOR = re.compile(r"\s*(\d{1,4}(?:\.\d+)?)\s*([MY])\s*", re.IGNORECASE)


class Schedule(Mapping[float, float]):
    """An immutable table from rising times, in years, to numbers.

    It reads ``{1: 0.01, 3: 0.02}``, the columns ``{"time": [1, 3], "value": [0.01, 0.02]}``, a Series or a DataFrame.
    With `tenors`, a time may be written as markets quote it: "6M" or "5Y".
    """

    def __init__(self, name: str, table: Any, domain: Domain, tenors: bool = False) -> None:
        pairs = _pairs(name, table)
        if not 0 < len(pairs) <= MAX_DATES:
            raise InputError(f"{name} = a table of {len(pairs):,} dates: it must have 1 to {MAX_DATES:,}.")
        entries: dict[float, float] = {}
        for key, value in pairs:
            time = _time(name, _in_years(key) if tenors else key, value)
            if time in entries:
                raise InputError(f"{name} = a table with time {time:g} twice: give each time once.")
            entries[time] = one_number(f"{name}[{time:g}]", value, domain)
        self._entries = dict(sorted(entries.items()))
        self.times, self.amounts = np.array(list(self._entries.items())).T

    def __getitem__(self, time: float) -> float:
        return self._entries[time]

    def __iter__(self) -> Iterator[float]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(tuple(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)


def one_number(name: str, value: Any, domain: Domain) -> float:
    domain.check(name, value)
    if np.ndim(value):
        raise InputError(f"{name} = {reprlib.repr(value)} is an array: give one number here.")
    domain.check(name, float(value))
    return float(value)


def _pairs(name: str, table: Any) -> list[tuple[Any, Any]]:
    shape = "Write {1: 0.01, 3: 0.02}, or in TOML {time = [1, 3], value = [0.01, 0.02]}."
    if not hasattr(table, "items"):
        raise InputError(f"{name} = {reprlib.repr(table)} is not a table of times and numbers. {shape}")
    pairs = list(table.items())
    times = [column for key, column in pairs if str(key).lower() in _TIME_COLUMNS]
    if not times and hasattr(table, "columns"):
        raise InputError(f"{name} has the columns {reprlib.repr(list(table.columns))}. Name that of the years 'time'.")
    if not times:
        return pairs
    values = [column for key, column in pairs if str(key).lower() not in _TIME_COLUMNS]
    sizes = {len(column) if hasattr(column, "__len__") else None for _, column in pairs}
    if len(times) != 1 or len(values) != 1 or len(sizes) > 1 or None in sizes:
        raise InputError(f"{name} = {reprlib.repr(table)} must have two columns of one length. {shape}")
    return list(zip(times[0], values[0], strict=True))


def _in_years(key: Any) -> Any:
    tenor = _TENOR.fullmatch(key) if isinstance(key, str) else None
    return float(tenor[1]) / (12 if tenor[2] in "Mm" else 1) if tenor else key


def _time(name: str, key: Any, value: Any) -> float:
    if isinstance(value, Mapping):
        raise InputError(f'{name} = a table inside a table, at {key!r}. In TOML, quote a time with a point: "0.5" = 1.')
    try:
        time = float(key)
    except (TypeError, ValueError):
        raise InputError(f"{name} = a table with the time {key!r}: a time must be a number of years.") from None
    return one_number(f"{name}.time", time, POSITIVE.because("Give years from today."))
