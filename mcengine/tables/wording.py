"""Counts and lists, as a message gives them."""

from collections.abc import Sequence
from typing import SupportsInt


def agreeing(count: float, one: str, many: str) -> str:
    """The words that agree in number with `count`."""
    return one if count == 1 else many


def counted(count: SupportsInt, one: str, many: str = "") -> str:
    """Such as "1 row" and "1,200 rows". Give `many` where an s does not make the plural: "row has", "rows have"."""
    return f"{int(count):,} {agreeing(int(count), one, many or one + 's')}"


def listed(names: Sequence[object], most: int = 5) -> str:
    shown = ", ".join(str(name)[:60] for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
