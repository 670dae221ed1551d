"""One stress at one horizon, made ready to simulate."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mcengine.errors import InputError
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.expected_loss import mean_lgd
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.formulas import chance_below
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.copula import Copula, cutoffs_for
from mcengine.portfolio.losses.family_pds import exact_cumulative, least_cumulative
from mcengine.portfolio.losses.loans import Loans
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import cumulative_with_pd
from mcengine.portfolio.rare_losses import Stakes
from mcengine.studies.portfolio.inputs.maturities import loan_ends
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.studies.portfolio.stresses import BASE, Changes, case_label
from mcengine.studies.shared.grid import Cell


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
    rough: np.ndarray
    """The same with estimates in the gaps."""
    alone: np.ndarray
    """Likewise, if no default spread from a parent."""
    horizon_pd: np.ndarray
    """Each firm's own PD over the whole horizon, even if its loans end before."""
    lgd: np.ndarray
    """Of each loan whose LGD is fixed, and else 0."""
    value: float
    """Under migration, the value at the horizon if no rating changed and nothing was stressed."""
    common_scale: float | None
    """That of the t copula, where a stress fixes it."""

    @property
    def pd(self) -> np.ndarray:
        """Of each firm, for as long as it has a loan."""
        return self.cumulative[:, self.book.loans.early]

    def loan_defaults(self) -> tuple[np.ndarray, np.ndarray]:
        """Each loan's rough chance of being lost, and the mean loss then."""
        loans = self.book.loans
        drawn = loans.exposure * mean_lgd(loans.random) if loans.random else 0.0
        return self.rough[loans.firm, loans.default_rung], loans.cost[:, DEFAULT] + drawn

    def stakes(self) -> Stakes:
        """A parent's default costs the loans to its subsidiaries too."""
        loans, loss = self.book.loans, self.loan_defaults()[1]
        chance = self.alone[loans.firm, loans.default_rung]
        chances, cost = np.diff(self.alone[:, loans.early :], prepend=0), loans.by_firm(loans.cost)
        share = np.divide(chance, chances[loans.firm, DEFAULT], out=np.zeros(len(chance)), where=chance > 0)
        cost[:, DEFAULT] = loans.by_firm(loss * share)
        if families := self.book.families:
            own = np.where(chances[:, DEFAULT] > 0, cost[:, DEFAULT], loans.by_firm(loss))
            cost[:, DEFAULT] = families.with_subsidiaries(own)
        freedom = self.copula.degrees_of_freedom if self.copula else None
        return Stakes(chances, cost[:, : chances.shape[1]], self.book.simulator.dependence, freedom)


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
        self._ends = loan_ends(self._scenario, portfolio.holdings, portfolio.maturity, horizon, portfolio.heads)
        self._states = changes.states(portfolio)

    def case(self, cell: Cell) -> Case:
        changes, marginals = self._changes, self._marginals
        firm_groups = changes.shocked(marginals.firm_groups)
        # A PD at maturity may fall with time, yet a loan that lives longer sees every default that a shorter one does.
        pds = np.maximum.accumulate(np.column_stack([self._pd(years, firm_groups) for years in self._ends.years.T]), 1)
        stops = (self._ends.years < self._horizon).any()
        horizon_pd = self._pd(self._horizon, firm_groups) if stops else pds[:, -1]
        lgd, loans, usual, value = self._loans()
        loans = dataclasses.replace(loans, early=pds.shape[1] - 1, last=self._ends.rung)
        if self._scenario.mode == "structural":
            copula, (book, known) = None, self._asset_paths(firm_groups, loans)
            cumulative, horizon_pd = np.where(known[:, None], pds, np.nan), np.where(known, horizon_pd, np.nan)
            dependence = book.simulator.dependence
            rough = chance_below(ndtri(pds) - dependence.mean[:, None], dependence.deviation[:, None])
        else:
            cumulative = np.hstack([pds[:, :-1], self._migration(pds[:, -1])]) if self._portfolio.valuation else pds
            copula = self._copula(cumulative, usual + loans.early)
            lifts = self._scenario.sampling == "importance"
            book = Book(dataclasses.replace(copula, dependence=self._dependence(True)) if lifts else copula, loans)
            if changes.factors or "common_scale" in changes.numbers:
                cumulative = copula.cumulative()
                whole = self._copula(horizon_pd[:, None], usual).cumulative() if stops else cumulative
                horizon_pd = whole[:, DEFAULT]
                self._note_softening(copula, pds[:, -1], cumulative[:, loans.early])
            rough = cumulative
        alone = rough
        if families := self._portfolio.families(changes.held):
            book, alone = dataclasses.replace(book, families=families), np.where(families.absent[:, None], 0.0, rough)
            cumulative = exact_cumulative(families, cumulative, loans.early, copula)
            rough = np.where(np.isnan(cumulative), least_cumulative(families, rough, loans.early), cumulative)
        scale = changes.numbers.get("common_scale")
        return Case(
            case_label(cell),
            self._horizon,
            cell.label == BASE,
            book,
            copula,
            cumulative,
            rough,
            alone,
            horizon_pd,
            lgd,
            value,
            scale,
        )

    def _pd(self, years: float | np.ndarray, firm_groups: list[FirmGroup]) -> np.ndarray:
        pd = np.minimum(
            self._marginals.rough_pd(years, firm_groups, self._states) * self._changes.on_firms("pd_scale"), 1
        )
        self._portfolio.holdings.refuse_firms(
            np.isnan(pd), None, lambda _: "its model gives no PD. Check its parameters"
        )
        return pd

    def _copula(self, cumulative: np.ndarray, usual: np.ndarray) -> Copula:
        """Given its common scale, the t copula is a Gaussian one."""
        freedom = self._scenario.degrees_of_freedom if self._scenario.copula == "t" else None
        cutoffs = cutoffs_for(cumulative, freedom)
        if "common_scale" in self._changes.numbers:
            cutoffs, freedom = cutoffs / self._changes.numbers["common_scale"], None
        return Copula(self._dependence(False), cutoffs, usual, freedom)

    def _note_softening(self, copula: Copula, free_pd: np.ndarray, pd: np.ndarray) -> None:
        """Higher correlation moves defaults into the worst years, and so out of those that are only bad."""
        changes, sizes = self._changes, self._portfolio.sizes
        if not changes.factors or not changes.numbers.keys() & {"correlation_blend", "correlation_scale"}:
            return
        dependence = self._portfolio.dependence.given(changes.factors)
        alone = dataclasses.replace(self._copula(free_pd[:, None], copula.usual), dependence=dependence).cumulative()
        free, fixed, both = ((sizes * values).sum() for values in (free_pd, alone[:, DEFAULT], pd))
        if changes.on_firms("correlation_scale").min() >= 1 and max(free, both) < fixed * (1 - 1e-6):
            self._portfolio.inputs.notices.append(
                f"{changes.key}: higher correlations lower the expected loss at these factors. The PDs stay the same "
                "over all years, so their defaults move to years that are worse than this one. Fix the factors "
                "further out, or add pd_scale."
            )

    def _dependence(self, lifts: bool) -> Dependence:
        changes, dependence = self._changes, self._changes.scaled_dependence(self._portfolio)
        if lifts:
            dependence = dependence.lifted(self._portfolio.lifted)
        return dependence.blended(changes.on_firms("correlation_blend"), changes.factors).given(changes.factors)

    def _loans(self) -> tuple[np.ndarray, Loans, np.ndarray, float]:
        """The fixed LGDs, the loans, each firm's usual state, and the value that losses are measured from."""
        portfolio, holdings = self._portfolio, self._portfolio.holdings
        lgd, random = self._changes.lgds(portfolio)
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
        held = self._changes.held
        loans = Loans(
            holdings.first, holdings.exposure, np.where(held[:, None], unchanged[:, None] - values, 0), random
        )
        return lgd, loans, np.where(always_costs, values.shape[1], states), unchanged[held].sum()

    def _migration(self, pd: np.ndarray) -> np.ndarray:
        transitions, periods = self._marginals.transitions, self._horizon / self._scenario.period
        assert transitions is not None
        if abs(periods - round(periods)) > 1e-9 * periods:
            raise InputError(
                f"horizon = {self._horizon:g} is not a whole number of periods of {self._scenario.period:g} years, "
                "which migration needs. Change it, or give transitions for a shorter period."
            )
        return cumulative_with_pd(transitions.over(round(periods))[self._states], pd)

    def _asset_paths(self, firm_groups: list[FirmGroup], loans: Loans) -> tuple[Book, np.ndarray]:
        """With the book comes whether each firm's PD is known exactly."""
        from mcengine.portfolio.losses.structural.paths import CommonJumps
        from mcengine.portfolio.losses.structural.preparation import asset_paths

        common, loadings = self._scenario.common_jumps, self._marginals.reader.column("jump_loading")
        jumps = CommonJumps(common.jump_rate, common.jump_mean, common.jump_volatility) if common else None
        loadings = np.where(np.isnan(loadings), 1.0, loadings) * bool(jumps and jumps.rate)
        self._portfolio.holdings.refuse_firms(
            abs(loadings) > 5, None, lambda _: "its jump_loading must lie from -5 to 5"
        )
        scenario, lifts = self._scenario, self._scenario.sampling == "importance"
        horizons = np.append([years for years in np.ravel(scenario.horizon) if years < self._horizon], self._horizon)
        times = horizons, self._ends.years, scenario.steps_per_year
        paths = asset_paths(self._dependence(lifts), firm_groups, loadings, jumps, *times)
        paths = dataclasses.replace(paths, shifts_jumps=bool(lifts and loadings.any()))
        self._portfolio.inputs.corrections |= paths.revisions
        if (
            not paths.dates.monitored.any()
            and scenario.steps_per_year != Scenario.model_fields["steps_per_year"].default
        ):
            self._portfolio.inputs.notices.append(
                f"steps_per_year is not used for horizon = {self._horizon:g}, which the paths reach in one exact step."
            )
        known = np.zeros(len(loadings), bool)
        for group in firm_groups:
            known[group.index] = group.model.has_closed_form(group.rule) and not self._changes.factors
        return Book(paths, loans), known & (loadings == 0)
