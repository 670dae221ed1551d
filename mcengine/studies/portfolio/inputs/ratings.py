"""Transition matrices, curves, and the holdings' ratings and bonds."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import Bonds, Curves, Transitions
from mcengine.studies.portfolio.inputs.files import Inputs, is_numbered, labelled
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.scenario import Scenario

MAX_RATINGS = 100
_LONGEST_MATURITY = 200
_ROW_TOLERANCE = 0.011
_DEFAULT_LABELS = ("d", "default", "def", "defaulted", "sd", "d/sd", "sd/d")
_WITHDRAWN_LABELS = ("nr", "wr", "n.r.", "not rated", "withdrawn")
_TOTAL_LABELS = ("total", "sum")
_AGENCY_SCALE = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
_GRADE = re.compile(r"([abc]{1,3})([-+123]?)(?:\s*[/-]\s*c.*)?")
_GRADES = {
    "aaa": 0,
    "aa": 1,
    "a": 2,
    "bbb": 3,
    "baa": 3,
    "bb": 4,
    "ba": 4,
    "b": 5,
    "ccc": 6,
    "caa": 6,
    "cc": 7,
    "ca": 7,
    "c": 8,
}
_NOTCHES = {"+": -1, "1": -1, "-": 1, "3": 1}
_TERM = re.compile(r"(?:y(?:ea)?r?[ _]*)?(\d+(?:[.,]\d+)?)[ _-]*(y|yrs?|years?|m|mo|months?)?", re.IGNORECASE)

Valuation = Callable[[float, np.ndarray], np.ndarray]
"""From a horizon and each loan's shift of the curves to its value over (loan, rating above default)."""


def place_of(rating: str, labels: Sequence[str]) -> int:
    """Its position or -1. Case is ignored if need be, and "CCC" stands for "CCC/C"."""
    forms: list[Callable[[str], str]] = [str, str.casefold, lambda text: re.sub(r"\s*[/-]\s*\w.*", "", text.casefold())]
    for form in forms:
        found = [place for place, label in enumerate(labels) if form(label) == form(rating)]
        if len(found) == 1:
            return found[0]
    return -1


def read_transitions(scenario: Scenario, holdings: Holdings, inputs: Inputs) -> Transitions | None:
    """Rows that the matrix lacks are NaN."""
    if scenario.rating_pds is not None:
        if scenario.transitions is not None:
            raise InputError("rating_pds and transitions are both given, and each sets the ratings' PDs. Give one.")
        pds = np.array([1.0, *scenario.rating_pds.values()])
        matrix = np.diag(1 - pds)
        matrix[:, DEFAULT] = pds
        return Transitions(("default", *scenario.rating_pds), matrix)
    if scenario.transitions is None:
        return None
    frame, name = inputs.matrix(scenario.transitions, "transitions")
    frame = frame.loc[:, ~frame.columns.str.casefold().isin(_TOTAL_LABELS)]
    if not 2 <= len(frame.columns) <= MAX_RATINGS:
        raise InputError(f"{name} has {len(frame.columns):,} columns of ratings. Give from 2 to {MAX_RATINGS}.")
    names = scenario.ratings or _assumed_names(frame, holdings, inputs, name)
    frame = _normalised(_named(frame, names, name), name, inputs)
    ratings = _from_default_up(list(frame.columns), names is None)
    matrix = np.full((len(ratings), len(ratings)), np.nan)
    matrix[DEFAULT] = np.eye(len(ratings))[DEFAULT]
    for label, row in zip(frame.index, frame[ratings].to_numpy(), strict=True):
        if (state := place_of(label, ratings)) < 0:
            raise InputError(f"{name}, row {label!r}: no column has that rating. {suggest(label, ratings)}")
        if state == DEFAULT and row[DEFAULT] < 1 - _ROW_TOLERANCE:
            raise InputError(
                f"{name}, row {label!r}: it is taken for default, yet only {row[DEFAULT]:g} of it stays there. "
                'Add a last column "D" with the probabilities of default, and make its row absorbing.'
            )
        matrix[state] = matrix[DEFAULT] if state == DEFAULT else row
    pds = matrix[1:, DEFAULT][~np.isnan(matrix[1:, DEFAULT])]
    if scenario.mode == "migration" and len(pds) and pds[-1] > pds[0]:
        inputs.notices.append(
            f"{name}: the ratings are taken to run from {ratings[-1]!r}, the best, to {ratings[1]!r}, yet PDs fall "
            "that way. If that is wrong, list them from the best to default under ratings."
        )
    return Transitions(tuple(ratings), matrix)


def _from_default_up(labels: list[str], may_sort: bool) -> list[str]:
    """The agencies' ratings have an order of their own, whatever a pivot table made of it."""
    named = [label for label in labels if label.casefold() in _DEFAULT_LABELS]
    default = named[-1] if named else labels[-1]
    alive = [label for label in labels if label != default]
    grades = [_GRADE.fullmatch(label.casefold()) for label in alive]
    ranks = [(_GRADES[found[1]], _NOTCHES.get(found[2], 0)) for found in grades if found and found[1] in _GRADES]
    if may_sort and len(ranks) == len(alive):
        return [default, *(label for _, label in sorted(zip(ranks, alive, strict=True), reverse=True))]
    return [default, *(alive if default == labels[0] else alive[::-1])]


def _assumed_names(frame: pd.DataFrame, holdings: Holdings, inputs: Inputs, name: str) -> list[str] | None:
    if len(frame.columns) != len(_AGENCY_SCALE) or not is_numbered(frame.columns):
        return None
    held = set(holdings.firm_text(holdings.find("rating"))) - {""}
    if not held or any(place_of(rating, _AGENCY_SCALE) < 0 for rating in held):
        return None
    inputs.notices.append(
        f"{name} names no ratings, so they are taken as {', '.join(_AGENCY_SCALE)}. Set ratings to say so."
    )
    return _AGENCY_SCALE


def _named(frame: pd.DataFrame, names: list[str] | None, name: str) -> pd.DataFrame:
    """Names that the matrix has already give their order. Others replace its labels."""
    if names is not None and set(names) <= set(frame.columns) and not frame.columns.has_duplicates:
        frame = frame[[*(label for label in frame.columns if label not in names), *names]]
    elif names is not None:
        if len(names) != len(frame.columns):
            raise InputError(f"ratings has {len(names)} names, and {name} {len(frame.columns)} columns. Give one each.")
        places = [place_of(label, list(frame.columns)) for label in frame.index]
        rows = [names[place] if place >= 0 else label for place, label in zip(places, frame.index, strict=True)]
        frame = pd.DataFrame(frame.to_numpy(), rows, names)
    for labels in (frame.index, frame.columns):
        if labels.has_duplicates:
            raise InputError(f"{name} has the rating {labels[labels.duplicated()][0]!r} twice. Give one matrix alone.")
    return frame


def _normalised(frame: pd.DataFrame, name: str, inputs: Inputs) -> pd.DataFrame:
    """Rows are rescaled to sum to 1, which also takes care of percent, rounding and withdrawn ratings."""
    frame = frame.fillna(0.0)
    whole = 100 if frame.sum(axis=1).median() > 10 else 1
    for label, row in frame.iterrows():
        if row.min() < 0:
            raise InputError(f"{name}, row {label!r}, column {row.idxmin()!r} is {row.min():g}: it cannot be negative.")
        is_empty_default = not row.any() and label == frame.columns[-1]
        if abs(row.sum() / whole - 1) > _ROW_TOLERANCE and not is_empty_default:
            raise InputError(
                f"{name}, row {label!r} sums to {row.sum():.6g}, and each row must sum to {whole}, to within 1%. "
                'Correct it; if withdrawn ratings make up the rest, add them as a column "NR".'
            )
    withdrawn = [label for label in frame.columns if label.casefold() in _WITHDRAWN_LABELS]
    if withdrawn:
        inputs.notices.append(f"{name}: withdrawn ratings ({withdrawn[0]}) are spread over the others in proportion.")
    frame = frame.drop(columns=withdrawn).drop(index=withdrawn, errors="ignore")
    frame = frame[frame.any(axis=1)]
    return frame.div(frame.sum(axis=1), axis=0)


def read_states(holdings: Holdings, transitions: Transitions, rated: np.ndarray, periods: float) -> np.ndarray:
    """The state of each firm that goes by its rating, and 0 for the others."""
    header = holdings.table.require("rating")
    texts = holdings.firm_text(header)
    codes, labels = pd.factorize(texts)
    states = np.array([place_of(label, transitions.ratings) for label in labels])[codes]
    holdings.refuse_firms(
        rated & (states < 0),
        header,
        lambda firm: f"that is not a known rating. {suggest(texts[firm], transitions.ratings[::-1])}",
    )
    absent = np.isnan(transitions.matrix[:, DEFAULT])
    holdings.refuse_firms(rated & absent[states], header, lambda _: "transitions has no row for that rating. Add it")
    if periods > 1 and absent.any():
        raise InputError(
            f"transitions has no row {transitions.ratings[absent.argmax()]!r}, which a longer horizon needs. Add it."
        )
    return np.where(rated, states, DEFAULT)


def read_valuation(scenario: Scenario, holdings: Holdings, inputs: Inputs, ratings: Sequence[str]) -> Valuation:
    """Bonds on curves, or else the table's own value for each rating."""
    table = holdings.table
    if scenario.curves is None:
        columns = []
        for rating in ratings:
            if (header := table.column(f"value {rating}")) is None:
                raise InputError(f"Migration needs curves, or a column 'value_{rating}' and so on in {table.name}.")
            columns.append(table.money(header))
            holdings.refuse(np.isnan(columns[-1]), header, "every loan needs a value under each rating. Fill it in")
        return lambda horizon, shift: np.column_stack(columns)[holdings.order]
    curves = _read_curves(scenario, inputs, ratings)
    header = table.require("coupon")
    coupon = holdings.fractions(header, "a coupon rate")
    holdings.refuse(np.isnan(coupon), header, "every bond needs a coupon rate. Give 0 for none")
    header = table.require("maturity")
    maturity = table.numbers(header)
    rule = f"a maturity is the years left, above 0 and up to {_LONGEST_MATURITY}. Correct it"
    holdings.refuse(~((maturity > 0) & (maturity <= _LONGEST_MATURITY)), header, rule)
    bonds = Bonds(coupon[holdings.order], maturity[holdings.order], scenario.coupons_per_year)
    return lambda horizon, shift: holdings.exposure[:, None] * bonds.values(curves, horizon, shift)


def _read_curves(scenario: Scenario, inputs: Inputs, ratings: Sequence[str]) -> Curves:
    """Ratings run along one side and terms along the other. Rates above 1 show that a table is in percent."""
    table = inputs.open(scenario.curves, "curves", {"term": ("tenor", "maturity", "years", "year"), "rating": ()})
    rates = labelled(table, table.find("term") or table.find("rating") or table.names[0]).dropna(axis=1, how="all")
    across, down = (
        sum(place_of(rating, list(axis)) >= 0 for rating in ratings) for axis in (rates.columns, rates.index)
    )
    rates = rates.T if across >= down else rates
    places = [place_of(rating, list(rates.index)) for rating in ratings]
    if min(places) < 0:
        missing = ratings[places.index(-1)]
        raise InputError(f"{table.name} has no curve for the rating {missing!r}. {suggest(missing, rates.index)}")
    terms = np.array([_years(text, table.name) for text in rates.columns])
    if len(set(terms)) < max(len(terms), 1):
        raise InputError(f"{table.name} must give each term once, and has: {', '.join(rates.columns)}.")
    order = np.argsort(terms)
    terms, values = terms[order], rates.to_numpy()[places][:, order]
    if table.source.percent is None and (abs(values) > 1).any():
        values = values / 100
    for rating, row in zip(ratings, values, strict=True):
        known = ~np.isnan(row)
        if not known.any() or row[known].min() < -0.4:
            raise InputError(f"{table.name}: the curve of {rating!r} needs rates, and none below -40%. Correct it.")
        if not known.all():
            table.warn(f"the curve of {rating!r} has blanks, which take the rates of the terms beside them.")
        row[:] = np.interp(terms, terms[known], row[known])
    return Curves(terms, values, scenario.curves_start == "today")


def _years(text: str, name: str) -> float:
    if not (found := _TERM.fullmatch(text)):
        raise InputError(f"{name}: {text!r} is not a term. Give years as numbers, or write 6M and 2Y.")
    return float(found[1].replace(",", ".")) / (12 if (found[2] or "y")[0] in "mM" else 1)
