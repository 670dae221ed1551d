"""The stresses of a portfolio or a projection, in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from mcengine.report.cells import label
from mcengine.report.words import amount, date_words, joined, period_noun

_MULTIPLIED = {
    "pd_scale": "PDs",
    "lgd_scale": "LGDs",
    "correlation_scale": "correlations",
    "asset_scale": "assets",
    "equity_scale": "share prices",
    "volatility_scale": "asset volatilities",
    "debt_scale": "debts",
}
_OF_HOLDINGS = {
    **{key: f"{what} are multiplied by {{}}" for key, what in _MULTIPLIED.items()},
    "correlation_blend": "correlations move {} of the way to 1",
    "rate_shift": "interest rates shift by {}",
    "downgrade": "ratings fall at once by a number of notches: {}",
}
_OF_ALL = {
    "common_scale": "The t copula's common scale is fixed at {}.",
    "severity": "It is taken at a severity of {}.",
}
_SAID_APART = {"macro", "factors", "factor_path", "where", "weight", "add", "remove", "replay", "notch_size", *_OF_ALL}
_MOST_LISTED = 8


def stress_paragraphs(summary: xr.Dataset) -> list[str]:
    stresses = summary.indexes["stress"]
    scenario = summary.attrs["scenario"]
    said = [_stress_words(summary, stress) for stress in stresses] if len(stresses) > 1 else []
    if any(keys.get("severity") is not None for keys in [scenario, *scenario["stresses"].values()]):
        said.append("A severity multiplies a stress's factors and shifts, and is the power of its multipliers.")
    return said


def _stress_words(summary: xr.Dataset, stress: str) -> str:
    scenario = summary.attrs["scenario"]
    noun = period_noun(summary) if "periods" in scenario else ""
    keys = {key: value for key, value in scenario["stresses"].get(stress, {}).items() if value not in (None, {}, [])}
    if stress != "base" and scenario.get("severity") is not None:
        keys.setdefault("severity", scenario["severity"])
    said = [*_economy(summary, stress)] if "macro" in keys else []
    for name, value in keys.get("factors", {}).items():
        when = f" in every {noun}" if noun else _rarity(value) * ("severity" not in keys)
        said.append(f"The factor “{name}” is held at {_listed(value)} standard deviations{when}.")
    for name, path in keys.get("factor_path", {}).items():
        later = _later(summary) * (len(path) < scenario["periods"])
        said.append(f"The factor “{name}” is {_listed(path, 'and')} standard deviations, one a {noun}{later}.")
    if keys.keys() & {"factors", "factor_path"} and scenario.get("factor_correlation"):
        said.append("The other factors move too, according to their correlations.")
    if "where" in keys and keys.keys() & {"macro", "factors", "factor_path"}:
        said.append("That applies to the whole book.")
    said += _changes(keys)
    said += [f"The book takes on {_added(keys['add'])}."] if "add" in keys else []
    said += [f"The book does without the loans whose {_selection(keys['remove'])}."] if "remove" in keys else []
    said += [words.format(_listed(keys[key])) for key, words in _OF_ALL.items() if key in keys]
    said = said or ["The book stays as it is, and good and bad times are left to chance."]
    if "weight" in summary:
        weight = float(summary["weight"].sel(stress=stress))
        said.append(f"Its weight is {100 * weight:.3g}%." if weight else "It has no weight.")
    return f"{stress}: {' '.join(said)}"


def _added(loans: Any) -> str:
    if isinstance(loans, Mapping) and "file" in loans:
        files = [file for file in np.atleast_1d(loans["file"]) if not file.startswith("<")]  # "<DataFrame>" is none
        return "further loans" + f", from {joined(files)}" * bool(files)
    first, *others = loans if isinstance(loans, list) else [loans]
    if others:
        return f"{1 + len(others):,} further loans"
    return f"a further loan, with {joined((f'{key} {label(value)}' for key, value in first.items()), _MOST_LISTED)}"


def _rarity(value: float | list[float]) -> str:
    if isinstance(value, list) or not 1 <= abs(value) <= 6:
        return ""
    odds = float(f"{1 / ndtr(-abs(value)):.2g}")
    return f". Left to chance, it is that {'low' if value < 0 else 'high'} about one time in {odds:,.0f}"


def _listed(value: Any, last: str = "or") -> str:
    words = [label(one) for one in (value if isinstance(value, list) else [value])]
    if len(words) > _MOST_LISTED:
        return f"{', '.join(words[:_MOST_LISTED])} and so on"
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _size(value: Any) -> str:
    """Of a shock: numbers, the name of a column, or a table by group."""
    if not isinstance(value, Mapping):
        return f"the column “{value}”" if isinstance(value, str) else _listed(value)
    sizes = [
        f"{_size(one)} (by {key})"
        if isinstance(one, Mapping)
        else f"{label(one)} for {'the rest' if key == 'rest' else key}"
        for key, one in value.items()
    ]
    return _listed(sizes, "and")


def _later(summary: xr.Dataset) -> str:
    persistence = float(summary.get("link_autocorrelation", summary.attrs["scenario"].get("persistence") or 0))
    return ", and is then random" + f", with a persistence of {persistence:.2f}" * bool(persistence)


def _selection(columns: Mapping[str, Any]) -> str:
    return " and ".join(f"{column} is {_listed(values)}" for column, values in columns.items())


def _change(key: str, size: Any) -> str:
    if isinstance(size, int | float):
        if key == "rate_shift":
            return f"interest rates {'fall' if size < 0 else 'rise'} by {1e4 * abs(size):.10g} basis points"
        if key == "downgrade":
            return f"ratings {'rise' if size < 0 else 'fall'} at once by {abs(size):g} notch{'es' * (abs(size) != 1)}"
        if key == "correlation_blend":
            return _OF_HOLDINGS[key].format(f"{100 * size:.10g}%")
    return _OF_HOLDINGS.get(key, f"{key} is {{}}").format(_size(size))


def _changes(keys: Mapping[str, Any]) -> Iterator[str]:
    changes = [_change(key, value) for key, value in keys.items() if key not in _SAID_APART]
    if replay := keys.get("replay"):
        changes.append(f"firms change as they did from {replay.get('start') or 'their calibration'} to {replay['end']}")
    if changes:
        where = _selection(keys.get("where", {}))
        yield f"{f'Where {where}' if where else 'For all loans'}, {', and '.join(changes)}."


def _economy(summary: xr.Dataset, stress: str) -> Iterator[str]:
    days = summary["scenario_date"].sel(stress=stress).values
    dates = [date_words(summary, day) for day in days]
    past = summary["macro_history"].isel(history_date=summary["history_date"].values < days[0])
    yield f"The economy follows a table from {dates[0]} to {dates[-1]}."
    for name in summary.indexes["macro_series"][:_MOST_LISTED]:
        path = summary["macro_path"].sel(stress=stress, macro_series=name).values
        today = past.sel(macro_series=name).dropna("history_date").values[-1]
        yield f"“{name}” {_course(today, path, dates)}."


def _course(today: float, path: np.ndarray, dates: Sequence[str]) -> str:
    """To the value furthest from today's, and on to the last."""
    far = int(abs(path - today).argmax())
    if path[far] == today:
        return f"stays at {amount(today)}"
    words = f"{'rises' if path[far] > today else 'falls'} from {amount(today)} to {amount(path[far])} in {dates[far]}"
    return words + f", and ends at {amount(path[-1])}" * bool(path[far] != path[-1])
