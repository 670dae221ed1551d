"""What a portfolio study found."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from mcengine.numerics.confidence import Z_95
from mcengine.report.findings.book import (
    book_words,
    capital_words,
    changed_book_words,
    firm_facts,
    money,
    rival_words,
    worst_cases,
)
from mcengine.report.findings.noise import leaders
from mcengine.report.findings.stresses import stress_paragraphs
from mcengine.report.views.cases import (
    Place,
    best,
    best_error,
    case_name,
    conditional_words,
    distinct_places,
    name_along,
)
from mcengine.report.words import amount, chance, joined, level_words, percent, quoted, spaced, years

_LARGEST = 10
_LOSS = {
    "default": "A loss is the exposure times the LGD of the firms that default.",
    "structural": "A loss is the exposure times the LGD of the firms that default, as their simulated assets decide.",
    "migration": "A loss is the fall in value from defaults and changes of rating, so upgrades count as gains.",
}


def sections(summary: xr.Dataset) -> dict[str, Iterable[str]]:
    return {"Findings": _findings(summary), "The stresses": stress_paragraphs(summary)}


def _findings(summary: xr.Dataset) -> Iterator[str]:
    """At the highest level and the longest horizon."""
    horizon = float(np.max(summary.attrs["scenario"]["horizon"]))
    longest = summary.sel(horizon=horizon, drop=True) if "horizon" in summary.dims else summary
    top = longest.sel(level=summary["level"].max())
    places = distinct_places(top)
    base = top.isel(places[0])
    expected = float(best(base, "expected_loss"))
    when = years(horizon) + ", the longest horizon" * (summary.sizes.get("horizon", 1) > 1)
    yield (
        f"{book_words(summary)} With no stress, it is expected to {'gain' if expected < 0 else 'lose'} "
        f"{money(base, abs(expected), ' of the exposure')} over {when}. {_LOSS[summary.attrs['scenario']['mode']]}"
    )
    yield _tail(base)
    if len(places) > 1:
        yield " ".join(_worst(top, places))
    if "capital" in summary.attrs["scenario"]:
        yield " ".join(capital_words(top, places, [_chance_of_ruin(base)]))
    yield " ".join(conditional_words(longest))
    if "shortfall_contribution" in base and base["expected_shortfall"] > 0:
        dims = [dim for dim in ["firm", *summary.attrs["groupings"][:1]] if summary.sizes[dim] > 1]
        yield " ".join(_contributors(base, dim) for dim in dims)


def _tail(base: xr.Dataset) -> str:
    level, rest = level_words(base["level"]), f"{100 * (1 - float(base['level'])):.6g}%"
    if base["value_at_risk"] == base["expected_shortfall"] == base["loss_deviation"] == 0:
        return f"No simulated path has a loss, so the value at risk and the expected shortfall at {level} show as 0."
    low, high = (amount(float(base[f"value_at_risk_{end}"])) for end in ("low", "high"))
    is_known = np.isfinite([base["value_at_risk_low"], base["value_at_risk_high"]]).all()
    interval = f" Its 95% Monte Carlo interval is {low} to {high}." * bool(is_known and low != high)
    interval += " A negative loss is a gain." * bool(base["value_at_risk"] < 0)
    # The first paragraph gave the exact mean, but the stored capital rests on the simulated one.
    simulated, exact = (amount(float(mean)) for mean in (base["expected_loss"], best(base, "expected_loss")))
    mean = "expected loss" if simulated == exact else f"simulated mean loss of {simulated}"
    is_rare = base["economic_capital"] < 0 == base["value_at_risk"]
    return (
        f"The value at risk at {level}, a loss that at most {rest} of outcomes exceed, is "
        f"{money(base, base['value_at_risk'])}.{interval} The expected shortfall, the mean loss in the worst {rest} of "
        f"outcomes, is {money(base, base['expected_shortfall'])}. The economic capital, which is the value at risk "
        f"less the {mean}, is {money(base, base['economic_capital'])}."
        + f" It is negative because losses are rarer than {rest}, so judge by the shortfall."
        * bool(is_rare)
    )


def _worst(top: xr.Dataset, places: list[Place]) -> Iterator[str]:
    name, level = "expected_shortfall", level_words(top["level"])
    worst = worst_cases(places, top[name], top[f"{name}_se"], top[f"{name}_difference_se"])
    losses = best(top, "expected_loss")
    if worst:
        case = top.isel(worst[0])
        yield (
            f"The worst stress, meaning the one with the greatest expected shortfall at {level}, "
            f"{'appears to be' if worst[1:] else 'is'} {case_name(top, worst[0])}. Its "
            f"shortfall is {money(top, case[name])}, its value at risk {money(top, case['value_at_risk'])} and its "
            f"expected loss {money(top, losses.isel(worst[0]))}.{changed_book_words(top, worst[0])}"
            f"{rival_words(top, worst[1:])}"
        )
    else:
        yield f"No stress is clearly worse than the base, judged by the expected shortfall at {level}."
    dearest = worst_cases(places, losses, best_error(top, "expected_loss"))
    if len(dearest) == 1 and dearest != worst[:1]:
        loss = money(top, losses.isel(dearest[0]))
        changed = changed_book_words(top, dearest[0])
        yield f"The expected loss is greatest under {case_name(top, dearest[0])}: {loss}.{changed}"


def _chance_of_ruin(base: xr.Dataset) -> str:
    """The capital falls between two points of the exceedance curve, whose intervals bound the chance."""
    losses, above = base["exceedance_loss"].values, base["exceedance_probability"].values
    errors = Z_95 * base["exceedance_probability_se"].values
    capital = base.attrs["scenario"]["capital"]
    after = int(np.searchsorted(losses, capital, side="right"))
    if after == len(losses):
        return "No simulated path loses more than the capital."
    # A point is the greatest loss in one of some even bins, so a lumpy book has none from the last point to that bin.
    is_in_gap = after > 0 and capital < losses[after] - np.ptp(losses) / (len(losses) - 1)
    lower = after - int(is_in_gap)
    low, high = max(above[lower] - errors[lower], 0), min(above[after - 1] + errors[after - 1], 1) if after else 1
    bounds = f"between {chance(low)} and {chance(high)}" if low else f"at most {chance(high)}"
    found = chance(high) if low == high else f"{bounds}, at 95% confidence"
    return f"The chance of losing more than the capital is {found}."


def _contributors(base: xr.Dataset, dim: str) -> str:
    name = name_along("shortfall_contribution", dim)
    shares, errors = (base[name + end].values / float(base["expected_shortfall"]) for end in ("", "_se"))
    first, *rivals = leaders(shares, errors)
    names, exposures = base.indexes[dim], base.get(name_along("exposure", dim))
    held = None if exposures is None or not exposures.sum() else (exposures / exposures.sum()).values
    share = f"{percent(shares[first])} of the {'unstressed ' * (dim == 'firm')}shortfall"
    if len(rivals) >= _LARGEST:
        return f"By {spaced(dim)}, no contributor stands out from Monte Carlo error. The largest has {share}."
    share += "" if held is None else f", on {percent(held[first])} of the exposure"
    words = f"By {spaced(dim)}, {quoted(names[first])} contributes {'' if rivals else 'most: '}{share}."
    if dim == "firm":
        words += firm_facts(base, first)
    if rivals:
        words += f" Within Monte Carlo error, {joined((quoted(names[at]) for at in rivals), 2)} may contribute as much."
    if dim == "firm" and len(names) > 2 * _LARGEST and held is not None:
        largest = np.argsort(-shares, kind="stable")[:_LARGEST]
        words += (
            f" The {_LARGEST} largest contributors make up {percent(shares[largest].sum())} of the shortfall, on "
            f"{percent(held[largest].sum())} of the exposure."
        )
    return words
