"""What a projection found."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from mcengine.report.cells import label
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
from mcengine.report.views.cases import best, best_error, case_name, changes_book, conditional_words, distinct_places
from mcengine.report.views.macro_link import BACKTESTS, backtest_frame, first_years
from mcengine.report.words import capitalised, date_words, level_words, percent, period_noun, quoted, spaced
from mcengine.tables.wording import counted

_MOST_GROUPINGS = 2


def sections(summary: xr.Dataset) -> dict[str, Iterable[str]]:
    return {"Findings": _findings(summary), "The stresses": stress_paragraphs(summary)}


def _findings(summary: xr.Dataset) -> Iterator[str]:
    last = summary.isel(period=-1)
    top, places = last.sel(level=last["level"].max()), distinct_places(last)
    base = grouped = summary.isel(places[0])
    under = "With no stress"
    span, loss = (
        counted(summary.sizes["period"], period_noun(summary)),
        money(base, _expected(base), " of the exposure"),
    )
    yield f"{book_words(summary)} With no stress, it is expected to lose {loss} over {span}. {_tail(base)}"
    if found := worst_cases(places, best(last, "expected_loss"), *_errors(last)):
        worst = summary.isel(found[0])
        if not changes_book(summary, worst["stress"].item()):  # or else its groups' exposures are not known
            grouped, under = worst, "Under that stress" if len(found) == 1 else f"Under {case_name(summary, found[0])}"
        yield (
            "The worst stress, meaning the one with the greatest expected loss, "
            f"{'appears to be' if found[1:] else 'is'} {case_name(summary, found[0])}, {_rise(base, worst)}."
            f" {_tail(worst)}{changed_book_words(summary, found[0])}{_peak(base, worst)}"
            f"{rival_words(summary, found[1:])}"
        )
    elif len(places) > 1:
        yield "No stress clearly raises the expected loss."
    dims = [dim for dim in summary.attrs["groupings"] if summary.sizes[dim] > 1][:_MOST_GROUPINGS]
    if dims and _expected(grouped) > 0:
        yield f"{under}, " + " ".join(
            (capitalised if at else str)(_hardest_hit(grouped.isel(period=-1), dim)) for at, dim in enumerate(dims)
        )
    if "capital" in summary.attrs["scenario"]:
        yield " ".join(capital_words(top, places))
    yield " ".join(conditional_words(last))
    yield _credit_losses(summary, base) + _largest_firm(base.isel(period=-1), span)
    yield from (_backtest(summary, name) for name in BACKTESTS if name in summary)


def _errors(last: xr.Dataset) -> list[xr.DataArray]:
    """The errors of the paired differences hold only among simulated values."""
    is_simulated = "expected_loss_difference_se" in last and last["expected_loss_exact"].isnull().all()
    return [best_error(last, "expected_loss"), *([last["expected_loss_difference_se"]] if is_simulated else [])]


def _expected(case: xr.Dataset) -> float:
    return float(best(case, "expected_loss")[-1])


def _tail(case: xr.Dataset) -> str:
    top = case.sel(level=case["level"].max()).isel(period=-1)
    return f"The value at risk at {level_words(top['level'])} is {money(case, top['value_at_risk'])}."


def _rise(base: xr.Dataset, worst: xr.Dataset) -> str:
    ratio = _expected(worst) / _expected(base) if _expected(base) else np.inf
    times = f", or {ratio:.1f} times that with no stress" * (1.1 <= ratio < 100)
    return f"with an expected loss of {money(worst, _expected(worst))}{times}"


def _peak(base: xr.Dataset, worst: xr.Dataset) -> str:
    """Only where one period stands out, and the stress clearly raises its rate."""
    rates, usual = (best(case, "default_rate").fillna(0).values for case in (worst, base))
    errors, usual_errors = (best_error(case, "default_rate").fillna(0).values for case in (worst, base))
    peak, *rivals = leaders(rates, errors)
    if leaders(np.array([rates[peak], usual[peak]]), np.array([errors[peak], usual_errors[peak]])) != [0]:
        return ""
    noun = period_noun(worst)
    highest = f"are highest in the last {noun}" if peak == len(rates) - 1 else f"peak in {noun} {peak + 1}"
    when = f"The default rate of a {noun} reaches" if rivals or len(rates) == 1 else f"Defaults {highest}, at"
    return f" {when} {percent(rates[peak])} of the firms still alive, against {percent(usual[peak])} with no stress."


def _hardest_hit(case: xr.Dataset, dim: str) -> str:
    name, exposures = f"expected_loss_by_{dim}", case[f"exposure_by_{dim}"].values
    losses = best(case, name).values
    rates, errors = (
        np.divide(values, exposures, out=np.zeros(len(losses)), where=exposures > 0)
        for values in (losses, best_error(case, name).values)
    )
    hardest, *rivals = leaders(rates, errors)
    if rivals:
        return f"no {spaced(dim)} is clearly hit hardest: they lose up to {percent(rates[hardest])} of their exposure."
    return (
        f"the {spaced(dim)} {quoted(case.indexes[dim][hardest])} is hit hardest: it loses {percent(rates[hardest])} of "
        f"its exposure, which is {percent(losses[hardest] / losses.sum())} of the book's loss."
    )


def _largest_firm(base: xr.Dataset, span: str) -> str:
    losses, exposures = base["credit_loss_lifetime"].values, base["exposure"].values
    first, *rivals = leaders(losses, base["credit_loss_lifetime_se"].values)
    if rivals or np.count_nonzero(exposures) < 2 or not losses.sum() > 0:
        return ""
    return (
        f" The firm {quoted(base.indexes['firm'][first])} contributes most: {percent(losses[first] / losses.sum())} of "
        f"the unstressed lifetime loss, on {percent(exposures[first] / exposures.sum())} of the exposure."
        f"{firm_facts(base, first, f' over {span}')}"
    )


def _credit_losses(summary: xr.Dataset, base: xr.Dataset) -> str:
    prefix, opening = ("weighted_", "Weighted over the stresses") if "weight" in summary else ("", "With no stress")
    first = [f"{dim} {label(base[dim].item())}" for dim in summary["expected_loss"].dims[1:-1] if prefix]
    year, life = (money(base, base[f"{prefix}credit_loss_{term}"].sum()) for term in ("12_month", "lifetime"))
    words = f"{opening}{''.join(f', at {one}' for one in first)}, the expected credit loss is {year}"
    words += f" over 12 months and {life} over the loans' lives."
    if "credit_loss" in summary:
        words += f" By each loan's stage, the provision is {money(base, base[f'{prefix}credit_loss'].sum())}."
    return words


def _backtest(summary: xr.Dataset, name: str) -> str:
    known, noun = first_years(summary, backtest_frame(summary, name)).dropna(), period_noun(summary)
    if known.empty:
        return f"Nothing is known of {BACKTESTS[name]} in the backtest."
    inside = known["happened"].between(known["5%"], known["95%"]).sum()
    is_rate = name == "backtest_rate"
    extreme, find = ("peak", known.idxmax) if is_rate else ("trough", known.idxmin)
    real, projected = (
        f"{percent(known[column][day])} in {date_words(summary, day.to_datetime64())}"
        for column, day in find()[["happened", "projected"]].items()
    )
    return (
        f"In the backtest, {BACKTESTS[name]} stayed in its 90% band in {inside} of the first "
        f"{counted(len(known), noun)}. Its {extreme} was {real}, and the projected {extreme} was {projected}."
    )
