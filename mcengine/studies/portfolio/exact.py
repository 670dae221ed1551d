"""The closed forms that stand beside a case's simulated figures, where they apply."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Row, Stage, StageReader, Variable
from mcengine.models.broadcasting import broadcast
from mcengine.portfolio.expected_loss import expected_losses, mean_lgd
from mcengine.portfolio.formulas import BASEL_MATURITY, basel_capital
from mcengine.portfolio.one_factor import MOST_WORK, OneFactor, lattice_tail, whole_units
from mcengine.studies.portfolio import keys
from mcengine.studies.portfolio.cases import Case
from mcengine.studies.portfolio.inputs.portfolio import Portfolio

_CHEAP_WORK = 2e8
"""The client does this much itself, and a block about as much."""
_WORK_A_VALUE = 500
"""The least that a block does for each value that it writes."""


class Law(NamedTuple):
    """The exact one-factor law of the number of defaults, or of the loss in whole units."""

    model: OneFactor
    units: np.ndarray

    @property
    def work(self) -> float:
        return self.model.work(self.units)


def costly_laws(portfolio: Portfolio, cases: Sequence[Case]) -> dict[tuple[int, str], Law]:
    """Those that are left to the workers, by case and name."""
    return {
        (place, name): law
        for place, case in enumerate(cases)
        for name, law in _laws(portfolio, case, _one_factor(case)).items()
        if law.work > _CHEAP_WORK
    }


def law_stage(laws: Mapping[tuple[int, str], Law], corrections: Sequence[str]) -> Stage:
    totals = int(max(law.units.sum() for law in laws.values())) + 1
    parts = math.ceil(max(law.work for law in laws.values()) / max(_CHEAP_WORK, _WORK_A_VALUE * totals))
    return Stage(
        "exact_laws",
        dims={"law": [f"{name} in case {place}" for place, name in laws], "part": parts, "total": totals},
        split={"law": 1, "part": 1},
        variables={"probability": Variable(("law_block", "part_block", "total"), attrs={"long_name": "partial sums"})},
        compute=_part_of_law,
        inputs=(list(laws.values()), parts, totals),
        key=keys.digest(parts, *corrections),
    )


def _part_of_law(inputs: tuple[list[Law], int, int], block: Block) -> dict[str, np.ndarray]:
    laws, parts, totals = inputs
    model, units = laws[block["law"].start]
    found = model.distribution(units, block["part"].start, parts)
    return {"probability": np.pad(found, (0, totals - len(found)))}


def summed_law(row: Row) -> np.ndarray:
    return row.reduce(_sum_of_parts, operator.add)


def _sum_of_parts(result: StageReader, blocks: list[Block]) -> np.ndarray:
    return np.asarray(sum(result.read_block("probability", block) for block in blocks))


def closed_forms(portfolio: Portfolio, case: Case, computed: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`computed` holds the case's costly laws."""
    loans = case.book.loans
    by_loan, random = expected_losses(loans, case.cumulative, case.copula), loans.random
    if case.book.families and random and random.loading:  # the closed form knows only a firm's own default
        by_loan[case.book.families.is_subsidiary[loans.firm] & (random.curve >= 0)] = np.nan
    by_firm = loans.by_firm(by_loan)
    found = {"pd": case.pd, "expected_loss_exact": by_firm.sum(), "expected_loss_contribution_exact": by_firm}
    lgd = _mean_lgd(case)
    if case.horizon == 1:
        maturity = np.where(np.isfinite(portfolio.maturity), portfolio.maturity, BASEL_MATURITY)
        capital = broadcast(basel_capital, {"pd": case.horizon_pd[loans.firm], "lgd": lgd, "maturity": maturity})
        found["basel_capital"] = (loans.exposure * capital).sum()
    return found | dict(_under_one_factor(portfolio, case, computed))


def _mean_lgd(case: Case) -> np.ndarray:
    random = case.book.loans.random
    return case.lgd + (mean_lgd(random) if random else 0.0)


def _loss_by_firm(case: Case) -> np.ndarray:
    return case.book.loans.by_firm(case.book.loans.exposure * _mean_lgd(case))


def _one_factor(case: Case) -> OneFactor | None:
    copula = case.copula
    if copula is None or copula.degrees_of_freedom or (loading := copula.dependence.single_loadings()) is None:
        return None
    cutoffs = copula.cutoffs[:, case.book.loans.early]
    if families := case.book.families:
        if families.is_subsidiary.any():
            return None
        cutoffs = np.where(families.absent, -np.inf, cutoffs)
    return OneFactor(cutoffs - copula.dependence.mean, loading, copula.dependence.noise)


def _is_by_default(portfolio: Portfolio, case: Case) -> bool:
    """Whether a firm either loses all that it can, or nothing."""
    return portfolio.scenario.mode == "default" and not case.book.loans.early


def _lattice(portfolio: Portfolio, case: Case) -> tuple[float, np.ndarray] | None:
    return whole_units(_loss_by_firm(case)) if _is_by_default(portfolio, case) and not case.book.loans.random else None


def _laws(portfolio: Portfolio, case: Case, model: OneFactor | None) -> dict[str, Law]:
    """Those that are worth their work. That of the loss is left out where it is that of the defaults."""
    if model is None or case.copula is None:
        return {}
    cheap = max(_CHEAP_WORK, portfolio.scenario.paths * case.copula.nanoseconds)
    budget = {None: min(cheap, MOST_WORK), True: MOST_WORK, False: 0}[portfolio.scenario.exact_distribution]
    laws = {"defaults": Law(model, np.ones(len(model.cutoff), np.int64))}
    if laws["defaults"].work > budget:
        return {}
    if (lattice := _lattice(portfolio, case)) and (lattice[1] != 1).any() and model.work(lattice[1]) <= budget:
        laws["loss"] = Law(model, lattice[1])
    return laws


def _under_one_factor(
    portfolio: Portfolio, case: Case, computed: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, np.ndarray]]:
    levels, random = portfolio.scenario.levels, case.book.loans.random
    if (model := _one_factor(case)) is None:
        return
    if _is_by_default(portfolio, case) and not (random and random.loading):
        limits = np.array([model.limit(_loss_by_firm(case), level) for level in levels]).T
        yield from zip(("value_at_risk_vasicek", "expected_shortfall_vasicek"), limits, strict=True)
    laws = {
        name: computed[name][: law.units.sum() + 1] if name in computed else model.distribution(law.units)
        for name, law in _laws(portfolio, case, model).items()
    }
    if not laws:
        return
    yield "default_count_probability_exact", laws["defaults"]
    if (lattice := _lattice(portfolio, case)) and ("loss" in laws or (lattice[1] == 1).all()):
        tails = lattice[0] * np.array([lattice_tail(laws.get("loss", laws["defaults"]), level) for level in levels]).T
        yield from zip(("value_at_risk_exact", "expected_shortfall_exact"), tails, strict=True)
