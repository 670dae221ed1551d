"""The size of a shock that differs from loan to loan: given in a column, or by group."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcengine.errors import InputError, suggest
from mcengine.settings.schema import parse
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.scenario import Stress
from mcengine.tables.firms import place_of_label, same_label
from mcengine.tables.wording import counted

REST = "rest"


class Sizes(NamedTuple):
    loans: np.ndarray
    firms: np.ndarray


def no_change(name: str) -> float:
    return 1.0 if name.endswith("_scale") else 0.0


def read_sizes(portfolio: Portfolio, key: str, name: str, given: str | Mapping[str, Any], struck: np.ndarray) -> Sizes:
    """Of the shock `name` in the stress `key`. Only the loans that are `struck` change."""
    holdings, neutral = portfolio.holdings, no_change(name)
    if isinstance(given, str):
        values = _of_column(portfolio, f"{key}.{name}", name, given)
    else:
        is_by_sector = not any(isinstance(value, Mapping) for value in given.values())
        tables = {portfolio.scenario.sector or "sector": given} if is_by_sector else given
        parts = np.array([_of_groups(portfolio, f"{key}.{name}", *pair) for pair in tables.items()])
        values = np.where(np.isnan(parts).all(0), np.nan, np.nanprod(parts, 0) if neutral else np.nansum(parts, 0))
    values = np.where(struck, values[holdings.order], np.nan)
    least, most = (extreme.reduceat(values, holdings.first[:-1]) for extreme in (np.fmin, np.fmax))
    if name != "lgd_scale" and (differ := least < most).any():
        portfolio.inputs.notices.append(
            f"{key}.{name} differs between the loans of {counted(differ.sum(), 'firm')}, first "
            f"{holdings.firms[differ.argmax()]!r}. They default together, so the firm takes the largest change."
        )
    firms = np.where(least * most >= 1 if neutral else least + most >= 0, most, least)
    sizes = Sizes(np.nan_to_num(values, nan=neutral), np.nan_to_num(firms, nan=neutral))
    if (sizes.loans == neutral).all():
        portfolio.inputs.notices.append(f"{key}.{name} is not used, as it changes no loan.")
    return sizes


def _of_column(portfolio: Portfolio, key: str, name: str, column: str) -> np.ndarray:
    """By row, with NaN for a blank."""
    table, header = portfolio.holdings.table, portfolio.holdings.header(column, key)
    values = table.fractions(header) if table.unit(header) else table.numbers(header)
    for value in np.unique(values[~np.isnan(values)])[[0, -1]] if not np.isnan(values).all() else ():
        try:
            parse(Stress, {name: float(value)})
        except InputError as error:
            portfolio.holdings.refuse(values == value, header, f"as {key}, {str(error).partition(': ')[2]} Correct it")
    if name == "downgrade":
        portfolio.holdings.refuse(values % 1 > 0, header, f"as {key}, it must be whole notches. Correct it")
    return values


def _of_groups(portfolio: Portfolio, key: str, column: str, sizes: Mapping[str, float]) -> np.ndarray:
    holdings = portfolio.holdings
    try:
        codes, texts = holdings.table.labels(holdings.header(column, key))
    except InputError as error:
        raise InputError(
            f"{error} Name the column of the groups, as in {{region = {{north = 2, rest = 1}}}}."
        ) from None
    rest = next((size for label, size in sizes.items() if same_label(label) == REST), np.nan)
    by_group, places = np.full(len(texts), rest, float), []
    for label, size in sizes.items():
        if same_label(label) == REST:
            continue
        if (place := place_of_label(label, texts)) < 0:
            raise InputError(
                f"{key}: no loan has {label!r} in column {column!r}. {suggest(label, texts)} The name {REST} stands "
                "for all the groups that are not listed."
            )
        if place in places:
            raise InputError(f"{key} names {texts[place]!r} twice, in two spellings. Give each group once.")
        by_group[place] = size
        places.append(place)
    if "" in texts:  # a blank takes the group of the firm's other loans
        is_blank, of_firm = codes == texts.index(""), np.full(len(holdings.firms), texts.index(""))
        of_firm[holdings.firm_of_row[~is_blank]] = codes[~is_blank]
        codes = np.where(is_blank, of_firm[holdings.firm_of_row], codes)
    return by_group[codes]
