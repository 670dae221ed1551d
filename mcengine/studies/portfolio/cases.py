"""One stress at one horizon, made ready to simulate."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup, Shock
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.copula import Copula, cutoffs_for
from mcengine.portfolio.losses.loans import Loans
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import cumulative_with_pd
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.stresses import BASE, Changes
from mcengine.studies.shared.grid import Cell

_MOST_LIFTED = 24
_LEAST_LIFTED_SHARE = 0.015


@dataclass(frozen=True)
class Case:
    label: str
    horizon: float
    is_base: bool
    book: Book
    copula: Copula | None
    """The same law as the book's, in the form that closed forms need. None for asset paths."""
    cumulative: np.ndarray
    """Over (firm, rung), the exact probability of each state or a worse one. NaN where it is not known."""
    rough_pd: np.ndarray
    lgd: np.ndarray
    """Of each loan whose LGD is fixed, and else 0."""
    value: float
    """Under migration, the value at the horizon if no rating changed and nothing was stressed."""


def make_case(portfolio: Portfolio, cell: Cell) -> Case:
    changes: Changes = cell.model
    try:
        return _CaseMaker(portfolio, changes, cell.values["horizon"]).case(cell)
    except InputError as error:
        raise InputError(f"{changes.key}: {error}" if cell.label != BASE else str(error)) from None


class _CaseMaker:
    def __init__(self, portfolio: Portfolio, changes: Changes, horizon: float) -> None:
        self._portfolio, self._changes, self._horizon = portfolio, changes, horizon
        self._scenario, self._marginals = portfolio.scenario, portfolio.marginals

    def case(self, cell: Cell) -> Case:
        changes, marginals = self._changes, self._marginals
        firm_groups = marginals.firm_groups
        if changes.numbers.keys() & set(Shock._fields):
            firm_groups = [group.shocked(Shock(*map(changes.on_firms, Shock._fields))) for group in firm_groups]
        pd = np.minimum(marginals.rough_pd(self._horizon, firm_groups) * changes.on_firms("pd_scale"), 1)
        self._portfolio.holdings.refuse_firms(
            np.isnan(pd), None, lambda _: "its model gives no PD. Check its parameters"
        )
        lgd, loans, usual, value = self._loans()
        if self._scenario.mode == "structural":
            copula, (book, cumulative) = None, self._asset_paths(firm_groups, loans, pd)
        else:
            cumulative = self._migration(pd) if self._portfolio.valuation else pd[:, None]
            freedom = self._scenario.degrees_of_freedom if self._scenario.copula == "t" else None
            copula = Copula(self._dependence(False), cutoffs_for(cumulative, freedom), usual, freedom)
            lifts = self._scenario.sampling == "importance"
            book = Book(dataclasses.replace(copula, dependence=self._dependence(True)) if lifts else copula, loans)
            if changes.factors:
                cumulative = copula.cumulative()
                pd = cumulative[:, DEFAULT]
        label = ", ".join([cell.label, *(f"{name} {number:.10g}" for name, number in cell.swept.items())])
        return Case(label, self._horizon, cell.label == BASE, book, copula, cumulative, pd, lgd, value)

    def _dependence(self, lifts: bool) -> Dependence:
        changes, dependence = self._changes, self._portfolio.dependence
        if "correlation_scale" in changes.numbers:
            scale = changes.on_firms("correlation_scale")
            if not lifts and (capped := (dependence.common_variance * scale > 1 + 1e-9).sum()):
                self._portfolio.inputs.notices.append(
                    f"{changes.key}.correlation_scale is capped for {capped:,} firms, as factors then explain all "
                    "their variance. correlation_blend has no such cap."
                )
            dependence = dependence.scaled(scale)
        if lifts:
            dependence = dependence.lifted(self._large_firms())
        return dependence.blended(changes.on_firms("correlation_blend")).given(changes.factors)

    def _large_firms(self) -> np.ndarray:
        """Those that can make a bad year with little help from the factors. They are the same in every case."""
        size = self._portfolio.sizes
        largest = np.argsort(-size, kind="stable")[:_MOST_LIFTED]
        return largest[size[largest] > _LEAST_LIFTED_SHARE * size.sum()]

    def _loans(self) -> tuple[np.ndarray, Loans, np.ndarray, float]:
        """The fixed LGDs, the loans, each firm's usual state, and the value that losses are measured from."""
        portfolio, holdings, scale = self._portfolio, self._portfolio.holdings, self._changes.on_loans("lgd_scale")
        lgd, random = np.minimum(portfolio.lgd * scale, 1), portfolio.random_lgd
        if random is not None:
            lgd, random = np.where(random.curve < 0, lgd, 0.0), dataclasses.replace(random, scale=scale)
        if portfolio.valuation is None:
            cost = (holdings.exposure * lgd)[:, None]
            return (
                lgd,
                Loans(holdings.first, holdings.exposure, cost, random),
                np.ones(len(holdings.firms), int),
                np.nan,
            )
        shift, states = self._changes.on_loans("rate_shift"), self._marginals.states
        if shift.min() < -0.5:
            raise InputError(
                f"rate_shift times the severity is {shift.min():g}, and the least is -0.5. Lower the severity."
            )
        own = np.arange(len(shift)), np.repeat(states, np.diff(holdings.first))
        unchanged = np.column_stack([holdings.exposure, portfolio.valuation(self._horizon, 0 * shift)])[own]
        values = np.column_stack([holdings.exposure * (1 - lgd), portfolio.valuation(self._horizon, shift)])
        always_costs = (states == DEFAULT) | (self._changes.on_firms("rate_shift") != 0)
        loans = Loans(holdings.first, holdings.exposure, unchanged[:, None] - values, random)
        return lgd, loans, np.where(always_costs, values.shape[1], states), unchanged.sum()

    def _migration(self, pd: np.ndarray) -> np.ndarray:
        transitions, periods = self._marginals.transitions, self._horizon / self._scenario.period
        assert transitions is not None
        if abs(periods - round(periods)) > 1e-9 * periods:
            raise InputError(
                f"horizon = {self._horizon:g} is not a whole number of periods of {self._scenario.period:g} years, "
                "which migration needs. Change it, or give transitions for a shorter period."
            )
        return cumulative_with_pd(transitions.over(round(periods))[self._marginals.states], pd)

    def _asset_paths(self, firm_groups: list[FirmGroup], loans: Loans, pd: np.ndarray) -> tuple[Book, np.ndarray]:
        from mcengine.portfolio.losses.structural import CommonJumps, asset_paths

        common, loadings = self._scenario.common_jumps, self._marginals.reader.column("jump_loading")
        jumps = CommonJumps(common.jump_rate, common.jump_mean, common.jump_volatility) if common else None
        loadings = np.where(np.isnan(loadings), 1.0, loadings) * bool(jumps and jumps.rate)
        self._portfolio.holdings.refuse_firms(
            abs(loadings) > 5, None, lambda _: "its jump_loading must lie from -5 to 5"
        )
        paths = asset_paths(
            self._dependence(False), firm_groups, loadings, jumps, self._horizon, self._scenario.steps_per_year
        )
        known = np.zeros(len(pd), bool)
        for group in firm_groups:
            known[group.index] = group.model.has_closed_form(group.rule) and not self._changes.factors
        return Book(paths, loans), np.where(known & (loadings == 0), pd, np.nan)[:, None]
