"""The sentences that a portfolio and a projection share. `top` is a summary at one time and one level."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from mcengine.numerics.confidence import Z_95
from mcengine.report.findings.noise import leaders
from mcengine.report.views.cases import Place, at_places, best, best_error, case_name, changes_book
from mcengine.report.words import amount, chance, joined, level_words, percent
from mcengine.tables.wording import counted

_MOST_NAMED = 3


def book_words(summary: xr.Dataset) -> str:
    exposures = summary["exposure"].values
    firms = counted(int((exposures != 0).sum()), "firm")
    return f"The book has {firms} and an exposure of {amount(exposures.sum())}, in the money unit of its files."


def money(summary: xr.Dataset, value: float | xr.DataArray, of: str = "") -> str:
    exposure = float(summary["exposure"].sum())
    return amount(float(value)) + (f" ({percent(float(value) / exposure)}{of})" if exposure else "")


def changed_book_words(summary: xr.Dataset, place: Place) -> str:
    is_changed = changes_book(summary, summary.indexes["stress"][place["stress"]])
    return " That stress changes the book, but the percentages are still of today's exposure." * is_changed


def firm_facts(base: xr.Dataset, firm: int, when: str = "") -> str:
    rating = base["firm_rating"].values[firm] if "firm_rating" in base.data_vars else ""
    facts = [f"its PD{when} is {chance(pd)}"] if np.isfinite(pd := base["pd"].values[firm]) else []
    facts += [f"it is rated {rating}"] * bool(rating)
    return f" I{joined(facts)[1:]}." * bool(facts)


def worst_cases(places: list[Place], values: xr.DataArray, *errors: xr.DataArray) -> list[Place]:
    """The stress with the greatest value, then those that cannot be told from it. None, unless one exceeds the base."""
    found, spreads = at_places(values, places), [at_places(error, places) for error in errors]
    pairs = ([stress, 0] for stress in range(1, len(places)))
    if not any(leaders(found[pair], *(spread[pair] for spread in spreads)) == [0] for pair in pairs):
        return []
    return [places[1 + stress] for stress in leaders(found[1:], *(spread[1:] for spread in spreads))]


def rival_words(top: xr.Dataset, rivals: Sequence[Place]) -> str:
    names = joined((case_name(top, one) for one in rivals), _MOST_NAMED, "or")
    return f" This run cannot tell whether that stress is worse than {names}." * bool(rivals)


def capital_words(top: xr.Dataset, places: list[Place], of_base: Sequence[str] = ()) -> Iterator[str]:
    """The first place is the base, of which `of_base` may say more. A VaR's whole interval decides if it is covered."""
    capital = top.attrs["scenario"]["capital"]
    value, low, high = (at_places(top[f"value_at_risk{end}"], places) for end in ("", "_low", "_high"))
    is_covered, is_short = high <= capital, low > capital
    what = f"the value at risk at {level_words(top['level'])}"
    yield f"The capital is {money(top, capital, ' of the exposure')}."
    if is_covered[0]:
        yield f"With no stress, it covers {what} with {amount(capital - value[0])} to spare."
    elif is_short[0]:
        yield f"With no stress, it falls short of {what} by {amount(value[0] - capital)}."
    else:
        yield f"With no stress, it is within Monte Carlo error of {what}, so this run cannot say whether it covers it."
    base = top.isel(places[0])
    if best(base, "expected_loss") - Z_95 * best_error(base, "expected_loss") > capital:
        yield "It does not cover the expected loss."
    elif not is_short[0] and base["expected_shortfall"] - Z_95 * base["expected_shortfall_se"] > capital:
        yield f"It does not cover the expected shortfall of {amount(float(base['expected_shortfall']))}."
    yield from of_base
    if len(places) == 1:
        return
    if is_covered[1:].all():
        yield "The capital covers the value at risk under every stress."
    if short := [at for at in np.argsort(-value, kind="stable") if at and is_short[at]]:
        gaps = (f"by {amount(value[at] - capital)} under {case_name(top, places[at])}" for at in short)
        more = f", and under {counted(len(short) - _MOST_NAMED, 'more case')}" * (len(short) > _MOST_NAMED)
        yield f"The capital falls short {joined(list(gaps)[:_MOST_NAMED])}{more}."
    if close := [places[at] for at in range(1, len(places)) if not (is_covered[at] or is_short[at])]:
        names = joined((case_name(top, place) for place in close), _MOST_NAMED)
        yield f"Under {names}, capital and value at risk are too close to tell."
