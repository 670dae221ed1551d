"""Keys and recognised columns that a scenario gives, and that can have no effect on its result."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcengine.studies.portfolio.inputs.dependence.correlations import IMPLIED
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.tables.firms import place_of_label


def unused_settings(portfolio: Portfolio, rules: Sequence[tuple[str, bool, str]] = ()) -> Iterator[str]:
    """A key at its default is passed over, as a stored scenario lists them all.

    Each of `rules` is a key, whether it is idle, and why. They replace this study's own for their keys.
    """
    replaced, fields = {key for key, _, _ in rules}, type(portfolio.scenario).model_fields
    for key, is_idle, reason in [*(rule for rule in _idle_keys(portfolio) if rule[0] not in replaced), *rules]:
        value, default = getattr(portfolio.scenario, key), fields[key].default
        if is_idle and (value is not None if default is None else value != default):
            yield f"{key} is not used, as {reason}."
    holdings, scenario = portfolio.holdings, portfolio.scenario
    for sector in scenario.asset_correlation if isinstance(scenario.asset_correlation, Mapping) else ():
        if place_of_label(str(sector), portfolio.dependence.names) < 0:
            yield f"asset_correlation.{sector} is not used, as no firm is in that sector."
    columns = [
        ("recovery", holdings.find("lgd") is not None, "the table has LGDs"),
        ("jump_loading", scenario.common_jumps is None, "there are no common_jumps"),
        ("asset_correlation", _sets_correlation(portfolio), "the scenario sets the correlations"),
    ]
    for ours, is_idle, reason in columns:
        names = [name for name in holdings.table.headings.candidates(ours) if not holdings.is_loading(name)]
        if is_idle and names:
            yield f"{holdings.table.name}: column {names[0]!r} is not used, as {reason}."


def _sets_correlation(portfolio: Portfolio) -> bool:
    """Whether a key takes the place of the column of asset correlations."""
    given, holdings = portfolio.scenario.asset_correlation, portfolio.holdings
    if isinstance(given, str) and given != "basel":
        return holdings.header(given, "asset_correlation") not in holdings.table.headings.candidates(
            "asset_correlation"
        )
    return given is not None or portfolio.scenario.correlation is not None or portfolio.loadings is not None


def _idle_keys(portfolio: Portfolio) -> Iterator[tuple[str, bool, str]]:
    scenario, holdings, marginals = portfolio.scenario, portfolio.holdings, portfolio.marginals
    groups, rated = marginals.firm_groups, marginals.rated.any()
    yield "degrees_of_freedom", scenario.copula != "t", 'the copula is Gaussian. Set copula = "t" for it'
    yield "lgd", holdings.has_every("lgd", "recovery"), "every loan has an LGD in the table"
    yield "lgd_deviation", holdings.has_every("lgd_deviation"), "every loan has one in the table"
    yield "lgd_deviation", not (portfolio.lgd % 1).any(), "every LGD is 0 or 1, which leaves it no room to vary"
    ending = (portfolio.maturity < np.max(scenario.horizon)).any()
    yield "stop_at_maturity", not ending, "no loan is known to mature before the horizon"
    yield "period", not (rated or marginals.curve.uses_period), "no PD comes from a rating or a column without a term"
    for key in ("rating_pds", "transitions"):
        yield key, not rated, "no firm takes its PD from its rating"
    yield "ratings", scenario.transitions is None or not rated, "no transitions are used"
    for key in ("valuation_date", "maturity_unit"):
        yield key, scenario.holdings is None, "there are no holdings"
    yield "spread_not_rated", scenario.transitions is None, "there are no transitions"
    for key in ("curves_start", "coupons_per_year"):
        yield key, scenario.curves is None, "there are no curves"
    for key in ("model", "models", "default", "rate"):
        yield key, not groups, "no firm takes its PD from a model"
    if groups:
        yield "model", (marginals.reader.named[marginals.modelled] != "").all(), "every firm names its own"
        yield "default", all(group.rule == "native" for group in groups), "the models have rules of their own"
        yield (
            "rate",
            marginals.reader.all_have_rates(marginals.modelled),
            "the firms have rates of their own. To move those, give a stress a rate_shift",
        )
        yield "rate", not _needs_rate(portfolio), "every firm has a drift, and no stress reprices equity"
    yield "steps_per_year", scenario.mode != "structural", 'only mode = "structural" simulates asset paths'
    factors = len(portfolio.dependence.names)
    yield "factor_correlation", factors < 2, "there are fewer than two factors"
    yield "asset_correlation", not factors, "there are no factors"
    implied = isinstance(scenario.correlation, str) and scenario.correlation == IMPLIED
    has_matrix = scenario.factor_correlation is not None or not (implied or scenario.correlation is None)
    yield "nearest_correlation", not has_matrix, "no matrix of correlations is given"
    yield "group_by", not scenario.contributions, "no contributions are asked for"
    own = all(stress.severity is not None for stress in scenario.stresses.values())
    yield "severity", own, "every stress has its own"


def _needs_rate(portfolio: Portfolio) -> bool:
    stresses = portfolio.scenario.stresses.values()
    if any(stress.equity_scale is not None or stress.rate_shift is not None for stress in stresses):
        return True
    return any(
        "rate" in group.arguments or "rate" in group.model._numbers() or np.any(group.drift_follows_rate)
        for group in portfolio.marginals.firm_groups
    )
