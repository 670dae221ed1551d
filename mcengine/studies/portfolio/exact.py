"""The closed forms that stand beside a case's simulated figures, where they apply."""

from collections.abc import Iterator

import numpy as np

from mcengine.models.broadcasting import broadcast
from mcengine.portfolio.expected_loss import expected_losses, mean_lgd
from mcengine.portfolio.formulas import BASEL_MATURITY, basel_capital
from mcengine.portfolio.one_factor import MOST_WORK, OneFactor, lattice_tail, whole_units
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.inputs.portfolio import Portfolio

_CHEAP_WORK = 2e8


def closed_forms(portfolio: Portfolio, case: Case) -> dict[str, np.ndarray]:
    loans = case.book.loans
    by_firm = loans.by_firm(expected_losses(loans, case.cumulative, case.copula))
    found = {"pd": case.pd, "expected_loss_exact": by_firm.sum(), "expected_loss_contribution_exact": by_firm}
    lgd = case.lgd + (mean_lgd(loans.random) if loans.random else 0.0)
    if case.horizon == 1:
        maturity = np.where(np.isfinite(portfolio.maturity), portfolio.maturity, BASEL_MATURITY)
        capital = broadcast(basel_capital, {"pd": case.horizon_pd[loans.firm], "lgd": lgd, "maturity": maturity})
        found["basel_capital"] = (loans.exposure * capital).sum()
    return found | dict(_one_factor(portfolio, case, loans.by_firm(loans.exposure * lgd)))


def _one_factor(portfolio: Portfolio, case: Case, loss: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    scenario, copula, random = portfolio.scenario, case.copula, case.book.loans.random
    if copula is None or copula.degrees_of_freedom or (loading := copula.dependence.single_loadings()) is None:
        return
    early = case.book.loans.early
    model = OneFactor(copula.cutoffs[:, early] - copula.dependence.mean, loading, copula.dependence.noise)
    by_default = scenario.mode == "default" and not early
    if by_default and not (random and random.loading):
        limits = np.array([model.limit(loss, level) for level in scenario.levels]).T
        yield from zip(("value_at_risk_vasicek", "expected_shortfall_vasicek"), limits, strict=True)
    cheap = max(_CHEAP_WORK, scenario.paths * copula.nanoseconds)
    budget = {None: min(cheap, MOST_WORK), True: MOST_WORK, False: 0}[scenario.exact_distribution]
    ones = np.ones(len(loss), np.int64)
    if model.work(ones) > budget:
        return
    counts = model.distribution(ones)
    yield "default_count_probability_exact", counts
    lattice = whole_units(loss) if by_default and not random else None
    if lattice and model.work(lattice[1]) <= budget:
        unit, units = lattice
        law = counts if (units == 1).all() else model.distribution(units)
        tails = unit * np.array([lattice_tail(law, level) for level in scenario.levels]).T
        yield from zip(("value_at_risk_exact", "expected_shortfall_exact"), tails, strict=True)
