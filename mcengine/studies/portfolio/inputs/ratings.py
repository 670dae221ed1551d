"""The holdings' ratings, and their bonds' values on curves."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import Bonds, Curves, Transitions
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.grades import WITHDRAWN, nearest, stand_ins
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.maturities import LONGEST_MATURITY
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables.firms import same_label
from mcengine.tables.matrices import is_numbered, labelled, quantity_columns
from mcengine.tables.wording import counted, listed

_TERM = re.compile(r"(?:y(?:ea)?r?[ _]*)?(\d+(?:[.,]\d+)?)[ _-]*(y|yrs?|years?|m|mo|months?)?", re.IGNORECASE)
_LONGEST_USUAL_TERM = 100

Valuation = Callable[[float, np.ndarray], np.ndarray]
"""From a horizon and each loan's shift of the curves to its value over (loan, rating above default)."""


def firm_ratings(holdings: Holdings, transitions: Transitions) -> np.ndarray:
    """Each firm's, as the transitions spell it if they know it."""
    if (header := holdings.find("rating")) is None:
        return holdings.firm_text(None)
    codes, texts = holdings.table.labels(header)
    places = [nearest(text, transitions.ratings) for text in texts]
    known = [transitions.ratings[place] if place >= 0 else text for text, place in zip(texts, places, strict=True)]
    return holdings.of_firms(np.array(known, object)[codes], header)


def read_states(holdings: Holdings, transitions: Transitions, rated: np.ndarray, periods: float) -> np.ndarray:
    """The state of each firm that goes by its rating, and 0 for the others."""
    header = holdings.table.require("rating")
    texts = firm_ratings(holdings, transitions)
    states = pd.Index(transitions.ratings, dtype=object).get_indexer_for(texts)
    holdings.refuse_firms(rated & (states < 0), header, lambda firm: _unknown(texts[firm], transitions.ratings))
    if changed := stand_ins(pd.unique(holdings.table.text(header)[rated[holdings.firm_of_row]]), transitions.ratings):
        holdings.table.is_revised = True
        holdings.table.warn(f"ratings that have no row of their own are read as the nearest: {listed(changed, 8)}.")
    absent = np.isnan(transitions.matrix[:, DEFAULT])
    holdings.refuse_firms(rated & absent[states], header, lambda _: "transitions has no row for that rating. Add it")
    if periods > 1 and absent.any():
        raise InputError(
            f"transitions has no row {transitions.ratings[absent.argmax()]!r}, which a longer horizon needs. Add it."
        )
    return np.where(rated, states, DEFAULT)


def _unknown(rating: str, ratings: Sequence[str]) -> str:
    if is_numbered(ratings[::-1]) and not rating.isdigit():
        return (
            f"the transitions have no labels, so that rating is not known. Name their {len(ratings)} columns, from the "
            "best rating to default, in a header or in the key ratings"
        )
    if same_label(rating) in WITHDRAWN:
        return "a firm that is not rated needs a PD from elsewhere. Give it a rating or a pd, or delete the row"
    return f"that is not a known rating. {suggest(rating, ratings[::-1])}"


def read_valuation(
    scenario: Scenario, holdings: Holdings, inputs: Inputs, ratings: Sequence[str], maturity: np.ndarray
) -> Valuation:
    """Bonds on curves, or else the table's own value for each rating. `maturity` is in years, over loans."""
    table = holdings.table
    if scenario.curves is None:
        columns = []
        for rating in ratings:
            # Headings match without their punctuation, which would make A+ and A- one.
            exact = [name for name in table.names if same_label(name.replace("_", "")) == same_label(f"value{rating}")]
            if (header := exact[0] if exact else table.column(f"value {rating}")) is None:
                raise InputError(f"Migration needs curves, or a column 'value_{rating}' and so on in {table.name}.")
            columns.append(table.money(header))
            holdings.refuse(np.isnan(columns[-1]), header, "every loan needs a value under each rating. Fill it in")
        return lambda horizon, shift: np.column_stack(columns)[holdings.order]
    curves = _read_curves(scenario, inputs, ratings)
    if not table.used_for(["maturity"]):
        raise table.lacks("maturity")
    header = table.require("coupon")
    coupon = holdings.fractions(header, "a coupon rate")
    holdings.refuse(np.isnan(coupon), header, "every bond needs a coupon rate. Give 0 for none")
    rule = f"a bond needs a maturity that is ahead, by up to {LONGEST_MATURITY} years. Correct it, or delete the row"
    holdings.refuse((maturity > LONGEST_MATURITY)[np.argsort(holdings.order)], table.used_for(["maturity"])[0], rule)
    bonds = Bonds(coupon[holdings.order], maturity, scenario.coupons_per_year)
    return lambda horizon, shift: holdings.exposure[:, None] * bonds.values(curves, horizon, shift)


def _read_curves(scenario: Scenario, inputs: Inputs, ratings: Sequence[str]) -> Curves:
    """Ratings run along one side and terms along the other."""
    table = inputs.open(scenario.curves, "curves", {"term": ("tenor", "maturity", "years", "year"), "rating": ()})
    label = table.find("term") or table.find("rating") or table.names[0]
    table.settle_rates(quantity_columns(table, label))
    rates = labelled(table, label).dropna(axis=1, how="all")
    across, down = (
        sum(nearest(rating, list(axis)) >= 0 for rating in ratings) for axis in (rates.columns, rates.index)
    )
    rates = rates.T if across >= down else rates
    places = [nearest(rating, list(rates.index)) for rating in ratings]
    if min(places) < 0:
        missing = ratings[places.index(-1)]
        raise InputError(f"{table.name} has no curve for the rating {missing!r}. {suggest(missing, rates.index)}")
    if changed := stand_ins(ratings, list(rates.index)):
        table.warn(f"ratings that have no curve of their own take the nearest: {listed(changed, 8)}.")
    per_year = table.per_year(label) if across >= down and table.time_unit(label) else 1
    terms = np.array([_years(text, table.name, per_year) for text in rates.columns])
    if terms.max(initial=0) > _LONGEST_USUAL_TERM:
        table.warn(
            f"its terms are read as years, and reach {terms.max():g}. If they are months or days, say so in their "
            'heading, as in "Term (months)", or write 6M and 2Y.'
        )
    if len(set(terms)) < max(len(terms), 1):
        raise InputError(f"{table.name} must give each term once, and has: {', '.join(rates.columns)}.")
    order = np.argsort(terms)
    terms, values = terms[order], rates.to_numpy()[places][:, order]
    table.facts["size"] = f"{counted(len(set(places)), 'curve')} of {counted(len(terms), 'term')}"
    if np.nanmin(values, initial=np.inf) > 0.2 and np.nanmax(values, initial=0) > 1:
        table.warn(f"its rates reach {np.nanmax(values):.0%} a year. If they are basis points, divide them by 100.")
    for rating, row in zip(ratings, values, strict=True):
        known = ~np.isnan(row)
        if not known.any() or row[known].min() < -0.4:
            raise InputError(f"{table.name}: the curve of {rating!r} needs rates, and none below -40%. Correct it.")
        if not known.all():
            table.warn(f"the curve of {rating!r} has blanks, which take the rates of the terms beside them.")
        row[:] = np.interp(terms, terms[known], row[known])
    return Curves(terms, values, scenario.curves_start == "today")


def _years(text: str, name: str, per_year: int) -> float:
    if not (found := _TERM.fullmatch(text)):
        raise InputError(f"{name}: {text!r} is not a term. Give years as numbers, or write 6M and 2Y.")
    return float(found[1].replace(",", ".")) / ({"y": 1, "m": 12}[found[2][0].lower()] if found[2] else per_year)
