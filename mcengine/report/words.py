"""Figures, lists and the names of variables, as a sentence or a title gives them."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from mcengine.report.cells import label
from mcengine.tables.series.periods import NOUNS, Calendar
from mcengine.tables.wording import agreeing

_QUANTITIES = {
    "volatility": "asset volatility",
    "asset": "asset value",
    "pd": "PD",
    "spread": "credit spread",
    "debt_value": "value of the debt",
    "q": "Tsallis parameter q",
    "beta": "q-Gaussian precision",
    "up_probability": "probability of an upward jump",
    "up_decay": "decay of upward jumps",
    "down_decay": "decay of downward jumps",
}


def amount(value: float) -> str:
    """Three digits or more, and no exponent for a large one."""
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= 0.9995 * size:  # what would round to a thousand of the unit below
            return f"{amount(value / size)} {word}"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value + 0.0:.3g}"


def exact_amount(value: float) -> str:
    """As a user would check it against their file: every whole unit, and at least seven digits."""
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.7g}"


def percent(share: float) -> str:
    if 0 < abs(share) < 1e-5:
        return "under 0.001%"
    return f"{100 * share + 0.0:.2g}%" if abs(share) < 0.01 else f"{share:,.1%}"


def chance(probability: float) -> str:
    """Always in percent, as one sentence may hold both large and tiny ones. It is never rounded to certainty."""
    if 0.9995 <= probability < 1:
        return "over 99.9%"
    return f"{100 * probability:.3g}%"


def level_words(level: float | xr.DataArray) -> str:
    return f"{100 * float(level):.10g}%"


def years(count: float) -> str:
    return f"{count:g} {agreeing(count, 'year', 'years')}"


def quoted(name: Any) -> str:
    return f"“{label(name)}”"


def joined(parts: Iterable[str], most: int = 5, last: str = "and") -> str:
    words = list(parts)
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def span(low: str, high: str) -> str:
    return low if low == high else f"from {low} to {high}"


def spaced(key: Any) -> str:
    return str(key).replace("_", " ")


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def quantity_noun(name: str) -> str:
    """What `volatility_hat` or `pd_error` is about."""
    output = name.rpartition("_")[0]
    return _QUANTITIES.get(output, spaced(output))


def quantity_title(name: str) -> str:
    return f"{'error in the' if name.endswith('_error') else 'estimated'} {quantity_noun(name)}"


def period_noun(summary: xr.Dataset) -> str:
    return (NOUNS | {52: "week"}).get(summary.attrs["scenario"]["periods_per_year"], "period")


def date_words(summary: xr.Dataset, day: Any) -> str:
    calendar = Calendar(summary.attrs["scenario"]["periods_per_year"])
    return calendar.label(int(calendar.period(day)))
