"""The macro link of a projection's own book."""

from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.macro.credit_factor import factor_of_book
from mcengine.portfolio.periods.cycle import credit_direction
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.studies.projection.macro.link import Book, MacroLink
from mcengine.studies.projection.scenario import Scenario


def link_of(portfolio: ProjectedPortfolio) -> MacroLink | None:
    scenario, inputs = portfolio.scenario, portfolio.inputs
    tables = {label: stress.macro for label, stress in scenario.stresses.items() if stress.macro is not None}
    if scenario.macro is None:
        for label in tables:
            raise InputError(
                f"stresses.{label}.macro needs a table [macro], with the history, credit_history and drivers that tie "
                "credit to the economy. Add it."
            )
        return None
    book = _book(portfolio, bool(tables))
    link = MacroLink(scenario.macro, tables, scenario.periods, scenario.periods_per_year, book, inputs.folder)
    inputs.other_reading += link.reading
    inputs.notices += link.warnings
    if scenario.persistence is not None and link.persistence is not None:
        inputs.notices.append(f"persistence is not used, as macro.credit_history gives it: {link.persistence:.3f}.")
    return link


def _book(portfolio: ProjectedPortfolio, is_stressed: bool) -> Book:
    marginals, dependence, firms = portfolio.marginals, portfolio.dependence, portfolio.holdings.firms
    others = ~portfolio.walks & ~portfolio.defaulted
    loadings = (dependence.loadings @ (dependence.mixing @ credit_direction(dependence, portfolio.sizes)))[others]
    if is_stressed and others.any() and not loadings.any():
        raise InputError(
            "A macro table moves the credit factor, and the firms load on no factor. Give asset_correlation, such as "
            '0.1 or "basel".'
        )
    yearly = np.nan_to_num(marginals.rough_pd(1.0, marginals.firm_groups))[others]
    pd = 1 - (1 - yearly) ** (1 / portfolio.scenario.periods_per_year)
    factor = factor_of_book(pd, loadings, portfolio.sizes[others])
    return Book(firms, portfolio.walks, portfolio.calibrated, dependence.common_variance, factor)


def without_tables(scenario: Scenario) -> Scenario:
    """The link records its own sources, which may be DataFrames."""
    stresses = {label: stress.model_copy(update={"macro": None}) for label, stress in scenario.stresses.items()}
    return scenario.model_copy(update={"macro": None, "stresses": stresses})


def with_tables(recorded: dict[str, Any], link: MacroLink) -> dict[str, Any]:
    tables = {label: recorded["stresses"][label] | {"macro": table} for label, table in link.resolved_tables.items()}
    return recorded | {"macro": link.resolved, "stresses": recorded["stresses"] | tables}
