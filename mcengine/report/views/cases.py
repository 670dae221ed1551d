"""The cases of a portfolio or projection: which are distinct, their names, and which are conditional."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from mcengine.numerics.confidence import Z_95
from mcengine.report.cells import label
from mcengine.report.words import amount, joined, level_words, quoted

_MOST_NAMED = 6

Place = dict[Hashable, int]


def best(summary: xr.Dataset, name: str) -> xr.DataArray:
    """The exact value where there is one, and else the simulated one."""
    return summary[f"{name}_exact"].fillna(summary[name]) if f"{name}_exact" in summary else summary[name]


def best_error(summary: xr.Dataset, name: str) -> xr.DataArray:
    """The standard error of `best`."""
    errors = summary[f"{name}_se"]
    return errors.where(summary[f"{name}_exact"].isnull(), 0.0) if f"{name}_exact" in summary else errors


def name_along(name: str, dim: str) -> str:
    """Of a firms' variable, along the firms themselves or a grouping of them."""
    return name if dim == "firm" else f"{name}_by_{dim}"


def is_distinct(summary: xr.Dataset) -> xr.DataArray:
    """Over the cases of one period. A stress is only repeated along the sweeps of other stresses."""
    distinct = xr.ones_like(summary["expected_loss"], bool)
    sweeps, stresses = summary.attrs["sweeps"], summary.indexes["stress"]
    for dim in distinct.dims[1:]:
        varies = xr.DataArray([dim in sweeps[stress] for stress in stresses], dims="stress")
        distinct &= varies | xr.DataArray(np.arange(summary.sizes[dim]) == 0, dims=[dim])
    return distinct


def distinct_places(summary: xr.Dataset) -> list[Place]:
    distinct = is_distinct(summary)
    return [dict(zip(distinct.dims, map(int, position), strict=True)) for position in np.argwhere(distinct.values)]


def at_places(values: xr.DataArray, places: Sequence[Place]) -> np.ndarray:
    """With the cases along the first axis."""
    positions = {dim: xr.DataArray([place[dim] for place in places], dims="_case") for dim in places[0]}
    return values.isel(positions).transpose("_case", ...).values


def swept_words(summary: xr.Dataset, place: Place) -> list[str]:
    """The values that a case takes along its own stress's sweeps."""
    swept = summary.attrs["sweeps"][summary.indexes["stress"][place["stress"]]]
    return [f"{dim} {label(summary.indexes[dim][at])}" for dim, at in place.items() if dim in swept]


def case_name(summary: xr.Dataset, place: Place) -> str:
    swept = ", ".join(swept_words(summary, place))
    return quoted(summary.indexes["stress"][place["stress"]]) + f" with {swept}" * bool(swept)


def changes_book(summary: xr.Dataset, stress: str) -> bool:
    keys = summary.attrs["scenario"]["stresses"].get(stress, {})
    return keys.get("add") is not None or bool(keys.get("remove"))


def exposure_note(summary: xr.Dataset) -> list[str]:
    is_changed = any(changes_book(summary, stress) for stress in summary.indexes["stress"])
    return ["Exposures are those of the base, before a stress adds or removes loans."] * is_changed


def fixed_by(summary: xr.Dataset, stress: str) -> list[str]:
    """What a stress fixes that is otherwise left to chance."""
    keys = summary.attrs["scenario"]["stresses"].get(stress, {})
    factors = [quoted(name) for name in (keys.get("factors") or {}) | (keys.get("factor_path") or {})]
    fixed = [f"the factor{'s' * (len(factors) > 1)} {joined(factors)}"] * bool(factors)
    fixed += ["the path of the economy"] * (keys.get("macro") is not None)
    return fixed + ["the t copula's common scale"] * (keys.get("common_scale") is not None)


def conditional_words(summary: xr.Dataset) -> Iterator[str]:
    """Why a stress that fixes a factor can seem safer than the base. `summary` is of one period."""
    by_fixed: dict[str, list[str]] = {}
    for stress in summary.indexes["stress"]:
        if fixed := fixed_by(summary, stress):
            by_fixed.setdefault(joined(fixed), []).append(stress)
    if not by_fixed:
        return
    stresses = [stress for group in by_fixed.values() for stress in group]
    if len(by_fixed) == 1:
        yield (
            f"The figures of {joined(map(quoted, stresses))} are conditional on {next(iter(by_fixed))}, which "
            f"{'that stress fixes' if len(stresses) == 1 else 'those stresses fix'}."
        )
    else:
        each = (
            f"{joined(map(quoted, group), 3)} fix{'es' * (len(group) == 1)} {what}" for what, group in by_fixed.items()
        )
        named = "; ".join(list(each)[:_MOST_NAMED]) + "; and so on" * (len(by_fixed) > _MOST_NAMED)
        yield f"The figures of a stress are conditional on what it fixes: {named}."
    remains = "Such figures show only the risk that remains once that is known"
    if example := list(_lower_than_base(summary, stresses)):
        yield from [f"{remains}.", *example]
    else:
        yield f"{remains}, so their tail can be lighter than the base's."


def _lower_than_base(summary: xr.Dataset, stresses: list[str]) -> Iterator[str]:
    """The starkest example, if there is one beyond Monte Carlo error."""
    is_dearer = summary["stress"].isin(stresses) & (summary["expected_loss_difference"] > 0)
    measures = {"value_at_risk": "value at risk", "economic_capital": "economic capital"}
    for name in list(measures)[: 2 if summary.attrs["study"] == "portfolio" else 1]:
        gaps = summary[f"{name}_difference"]
        gaps = gaps.where(is_dearer & (gaps < -Z_95 * summary[f"{name}_difference_se"]), 0)
        if gaps.any():
            place = dict(zip(gaps.dims, map(int, np.unravel_index(gaps.values.argmin(), gaps.shape)), strict=True))
            value, level = float(summary[name][place]), summary["level"][place["level"]]
            yield (
                f"So {case_name(summary, place)} shows less {measures[name]} at {level_words(level)} than the base "
                f"({amount(value)} against {amount(value - float(gaps[place]))}), though it loses more on average. "
                "That does not make the book safer, or mean that it needs less capital."
            )
            return
