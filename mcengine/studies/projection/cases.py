"""One stress, made ready to simulate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import cumulative_with_pd
from mcengine.portfolio.periods.book import Contracts, PeriodBook
from mcengine.portfolio.periods.cycle import Cycle, credit_direction, fixed_steering, shifted_steering
from mcengine.portfolio.periods.movers import ByPD, ByRating, Movers
from mcengine.studies.portfolio.inputs.pd_curve import PDCurve
from mcengine.studies.portfolio.stresses import BASE, Changes, case_label
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.studies.projection.outlook import Outlook
from mcengine.studies.shared.grid import Cell
from mcengine.tables.wording import counted

MAX_VALUES = 100_000_000
"""Cases times loans times periods; and loans times simulated periods."""
MAX_GROUP_VALUES = 200_000
"""Groups times periods."""


@dataclass(frozen=True)
class Case:
    label: str
    outlook: Outlook
    book: PeriodBook


def make_cases(portfolio: ProjectedPortfolio, cells: list[Cell], outlooks: list[Outlook]) -> list[Case]:
    scenario, loans = portfolio.scenario, len(portfolio.lgd)
    terms = portfolio.holdings.first, portfolio.repayment, scenario.stop_at_maturity is False
    contracts = Contracts(*terms, portfolio.group_codes(), scenario.periods, np.zeros(0, int))
    if len(cells) * loans * scenario.periods > MAX_VALUES:
        raise InputError(
            f"{len(cells):,} cases of {loans:,} loans over {scenario.periods:,} periods are too many: the limit for "
            f"their product is {MAX_VALUES:,}. Split the run."
        )
    if contracts.group_count * scenario.periods > MAX_GROUP_VALUES:
        raise InputError(
            f"group_by makes {contracts.group_count:,} groups over {scenario.periods:,} periods, and the limit for "
            f"their product is {MAX_GROUP_VALUES:,}. Use broader columns."
        )
    cases = [_case(portfolio, contracts, cell, outlook) for cell, outlook in zip(cells, outlooks, strict=True)]
    contracts = replace(contracts, tallied=np.flatnonzero(~np.all([c.book.exact_loans() for c in cases], axis=0)))
    if loans * contracts.simulated_periods > MAX_VALUES:
        raise InputError(
            f"The credit losses of {len(contracts.tallied):,} loans have no exact value, so {loans:,} loans are to be "
            f"simulated over {contracts.simulated_periods:,} periods, and the limit for that product is "
            f"{MAX_VALUES:,}. Lower periods_per_year, or split the book."
        )
    return [replace(case, book=replace(case.book, contracts=contracts)) for case in cases]


def _case(portfolio: ProjectedPortfolio, contracts: Contracts, cell: Cell, outlook: Outlook) -> Case:
    changes: Changes = cell.model
    try:
        cycle = _cycle(portfolio, changes, outlook)
        movers, families = _movers(portfolio, changes, cycle, outlook), portfolio.families(changes.held)
        book = PeriodBook(contracts, cycle, movers, *changes.lgds(portfolio), families)
    except InputError as error:
        raise InputError(f"{changes.key}: {error}" if cell.label != BASE else str(error)) from None
    return Case(case_label(cell), outlook, book)


def _cycle(portfolio: ProjectedPortfolio, changes: Changes, outlook: Outlook) -> Cycle:
    scenario, persistence, dependence = portfolio.scenario, outlook.persistence, changes.scaled_dependence(portfolio)
    if "correlation_blend" in changes.numbers:
        worst = {name: max(path, key=abs) for name, path in outlook.fixed.items()}
        dependence = dependence.blended(changes.on_firms("correlation_blend"), worst)
    shift, deviation = list(outlook.shift), list(outlook.deviation)
    if outlook.fixed and (shift or outlook.assets):
        raise InputError("it fixes factors, and also moves them by the economy. Make those two stresses.")
    if outlook.start is not None and not shift:
        shift, deviation = [0.0], [math.sqrt(1 - persistence**2)]
    if outlook.fixed:
        steering = fixed_steering(dependence, persistence, outlook.fixed)
    else:
        direction = credit_direction(dependence, portfolio.sizes)
        steering = shifted_steering(direction, persistence, shift, deviation, outlook.start)
    freedom = scenario.degrees_of_freedom if scenario.copula == "t" else None
    return Cycle(dependence, persistence, steering, freedom, changes.numbers.get("common_scale"))


def _movers(portfolio: ProjectedPortfolio, changes: Changes, cycle: Cycle, outlook: Outlook) -> list[Movers]:
    marginals, scenario, movers = portfolio.marginals, portfolio.scenario, list[Movers]()
    groups, scale = changes.shocked(marginals.firm_groups), changes.on_firms("pd_scale")
    unknown = np.isnan(marginals.rough_pd(scenario.periods / scenario.periods_per_year, groups))
    portfolio.holdings.refuse_firms(unknown, None, lambda _: "its model gives no PD. Check its parameters")
    if len(firms := np.flatnonzero(~marginals.rated & ~portfolio.walks)):
        pds = _CumulativePDs(firms, marginals.curve, _among(groups, firms), scenario.periods_per_year)
        movers.append(ByPD(firms, cycle, pds, scale[firms]))
    if len(firms := np.flatnonzero(portfolio.walks)):
        from mcengine.studies.projection.asset_paths import make_walkers  # which brings the samplers with it

        _check_pd_scale(portfolio, changes)
        pds = _CumulativePDs(firms, marginals.curve, _among(groups, firms), scenario.periods_per_year)
        movers.append(make_walkers(scenario, pds.groups, cycle.dependence, outlook, pds))
    if len(firms := np.flatnonzero(marginals.rated)):
        assert portfolio.period_matrix is not None
        rows, (scales, ladder) = portfolio.period_matrix[1:], np.unique(scale[firms], return_inverse=True)
        ladders = np.array([cumulative_with_pd(rows, np.minimum(rows[:, DEFAULT] * one, 1)) for one in scales])
        states, families = changes.states(portfolio), portfolio.families(changes.held)
        states = np.where(families.absent, DEFAULT, states) if families else states  # where they never move
        movers.append(ByRating(firms, cycle, states[firms], ladders, ladder))
    return movers


def _among(groups: list[FirmGroup], firms: np.ndarray) -> list[FirmGroup]:
    return [group.of(rows) for group in groups if len(rows := np.flatnonzero(np.isin(group.index, firms)))]


def _check_pd_scale(portfolio: ProjectedPortfolio, changes: Changes) -> None:
    if "pd_scale" not in changes.numbers or not (missed := changes.struck("pd_scale") & portfolio.walks).any():
        return
    fix = "Shock asset_scale or volatility_scale for them."
    if (missed == changes.struck("pd_scale")).all():
        raise InputError(f"pd_scale has no meaning for asset paths, and the stress reaches no other firm. {fix}")
    portfolio.inputs.notices.append(
        f"{changes.key}.pd_scale leaves alone {counted(missed.sum(), 'firm')} on simulated asset paths. {fix}"
    )


@dataclass(frozen=True)
class _CumulativePDs:
    """Of firms that have a PD, a curve of them, or a model. Workers call it."""

    firms: np.ndarray
    curve: PDCurve
    groups: list[FirmGroup]
    periods_per_year: int

    def __call__(self, rows: np.ndarray, periods: int) -> np.ndarray:
        firms, times = self.firms[rows], np.arange(1, periods + 1) / self.periods_per_year
        curve = replace(self.curve, pds=self.curve.pds[:, firms])
        pds = np.array([curve.at(np.full(len(firms), years)) for years in times])
        for group in _among(self.groups, firms):
            pds[:, np.searchsorted(firms, group.index)] = [group.rough_pd(float(years)) for years in times]
        return pds
