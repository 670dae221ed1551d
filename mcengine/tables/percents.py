"""Which columns a `percent = true` for the whole table cannot be meant for."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

FRACTIONS = {
    "pd": (0.03, 1.0),
    "lgd": (1.0, 1.0),
    "recovery": (1.0, 1.0),
    "lgd_deviation": (0.5, 0.5),
    "asset_correlation": (1.0, 1.0),
    "volatility": (1.0, 1.5),
    "equity_volatility": (3.0, 3.0),
    "coupon": (0.12, 0.25),
    "rate": (0.0, 0.25),
    "drift": (0.0, 0.5),
}
"""For a column's largest value: up to the first it is nonsense in percent, and up to the second it may be a fraction.

No book has every PD at or below 0.03%, which is the floor of Basel II, or every LGD at or below 1%.
"""
_GAP = 15
"""No rating's curve is this many times that of the next better one."""


def largest(values: np.ndarray) -> float:
    return float(np.nanmax(np.abs(values), initial=0))


def is_nonsense_in_percent(role: str, value: float) -> bool:
    return role in FRACTIONS and 0 < value <= FRACTIONS[role][0]


def fractions_among(sizes: Mapping[str, float]) -> list[str]:
    """Of columns of rates, by their largest values: those that a wide gap parts from others that are in percent."""
    for low, high in pairwise(sorted(sizes.values())):
        if low <= FRACTIONS["rate"][1] and high > max(1, _GAP * low):
            return [name for name, size in sizes.items() if size <= low]
    return []


def may_be_a_fraction(role: str, value: float) -> bool:
    return role in FRACTIONS and value <= FRACTIONS[role][1]
