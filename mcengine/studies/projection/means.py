"""A case's means: PDs, default rates, the rating mix, and losses by group and by firm.

No error is below that of independent firms at their exact PDs, so a default that no path shows still counts.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from mcengine.engine.plan import StageResult
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.periods.book import PeriodBook
from mcengine.portfolio.periods.ledger import CREDIT_SUMS
from mcengine.portfolio.rare_losses import Stakes
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.studies.projection.passes import Paths, Reading

Values = dict[str, np.ndarray]

_NOBODY = 1e-9
"""Fewer firms than this, expected alive, are lost in rounding and have no default rate."""


class Means:
    """Arrays over periods have them first, and are cumulative."""

    def __init__(self, portfolio: ProjectedPortfolio, book: PeriodBook, exact: StageResult, case: int) -> None:
        self._portfolio, self._book, self._paths = portfolio, book, portfolio.scenario.paths
        self._read = lambda name: exact.read(name, case=slice(case, case + 1))[0]
        self._starts = portfolio.holdings.first[:-1]
        self._pd = np.minimum(np.cumsum(self._read("pd")[:, self._starts], axis=0), 1)
        self._loss = np.cumsum(self._read("loss"), axis=0)
        self._defaulted = portfolio.defaulted & (self._pd[0] > 1 - 1e-9)
        self._alive = ~self._defaulted & ~book.absent

    @property
    def reading(self) -> Reading:
        return partial(Paths, alive=int(self._alive.sum()), defaulted=int(self._defaulted.sum()))

    def stakes(self) -> Iterator[Stakes]:
        """Up to each period's end. The factors then tie the firms only by the mean of their values."""
        cycle, tied = self._book.cycle, 0.0
        dependence, lagged = cycle.dependence, 0.0
        for period, (pd, loss) in enumerate(zip(self._pd, self._loss, strict=True)):
            if period >= len(cycle.steering):
                lagged = 1 + max(cycle.persistence, 0) * lagged
                tied += 2 * lagged - 1
            share = tied / (period + 1) ** 2
            noise = np.sqrt(1 - share * np.minimum(dependence.common_variance, 1))
            loose = dataclasses.replace(dependence, loadings=dependence.loadings * share**0.5, noise=noise)
            freedom = cycle.degrees_of_freedom if period == 0 and cycle.common_scale is None else None
            yield Stakes(pd[:, None], _over(self._by_firm(loss), pd)[:, None], loose, freedom)

    def values(self, sums: Mapping[str, np.ndarray]) -> Values:
        known = self._book.exact_loans()
        found = {"expected_loss_exact": np.where(known.all(), self._loss.sum(axis=1), np.nan)}
        found |= self._pds(sums) | self._default_rates(sums["rate_sums"]) | self._credit_losses(sums, known)
        if "rating_sums" in sums:
            found |= self._rating_shares(sums["rating_sums"])
        return found | (self._group_losses(sums["group_sums"], known) if "group_sums" in sums else {})

    def _by_firm(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)

    def _error(self, total: np.ndarray, squares: np.ndarray, least_variance: np.ndarray) -> np.ndarray:
        variance = (squares - total**2 / self._paths) / max(self._paths - 1, 1)
        return np.sqrt(np.maximum(np.maximum(variance, least_variance), 0) / self._paths)

    def _pds(self, sums: Mapping[str, np.ndarray]) -> Values:
        contracts, known = self._book.contracts, self._book.exact_firms()
        if known.all():
            return {"pd": self._pd, "pd_se": np.broadcast_to(0.0, self._pd.shape), "pd_exact": self._pd}
        pd, error = self._pd.copy(), np.zeros_like(self._pd)
        rows = np.searchsorted(contracts.tallied, self._starts[~known])
        counts, rough = np.cumsum(sums["tallies"][rows, CREDIT_SUMS:], axis=1).T, self._pd[:, ~known]
        pd[:, ~known], error[:, ~known] = counts / self._paths, self._error(counts, counts, rough * (1 - rough))
        return {"pd": pd, "pd_se": error, "pd_exact": np.where(known, self._pd, np.nan)}

    def _default_rates(self, sums: np.ndarray) -> Values:
        defaults, at_risk, squares, products, at_risk_squares = sums
        expected, least = np.zeros((2, len(self._pd)))
        before = np.zeros(self._alive.sum())
        for period, pd in enumerate(pd[self._alive] for pd in self._pd):
            expected[period], least[period] = (pd - before).sum(), _over((pd - before) * (1 - pd), 1 - before).sum()
            before = pd
        exposed = np.maximum(self._alive.sum() - np.cumsum(expected) + expected, 0)
        rate, exact = _over(defaults, at_risk), np.minimum(_over(expected, exposed), 1)
        residuals = squares - 2 * rate * products + rate**2 * at_risk_squares
        error = _over(self._error(0 * rate, residuals, least), at_risk / self._paths)
        exact = np.where(self._book.exact_firms().all() & (exposed > _NOBODY), exact, np.nan)
        rate, error = np.where(at_risk > 0, [rate, error], np.nan)
        return {"default_rate": rate, "default_rate_se": error, "default_rate_exact": exact}

    def _rating_shares(self, sums: np.ndarray) -> Values:
        """From the best rating to default."""
        rated = self._book.rated
        assert rated is not None
        held = ~self._book.absent[rated.firms]
        firms, start = held.sum(), np.bincount(rated.start[held], minlength=rated.states)
        exact = self._read("rating_counts").sum(axis=-1)
        exact[:, DEFAULT] = np.maximum(exact[:, DEFAULT] - (~held).sum(), 0)
        # Only the firms that must have come or gone are sure to vary.
        moved = np.minimum(abs(exact - start), np.minimum(exact, firms - exact))
        found = {
            "rating_share": start + sums[0] / self._paths,
            "rating_share_se": self._error(sums[0], sums[1], np.where(moved < 0.1, moved * (1 - moved), 0.09)),
            "rating_share_exact": np.where(self._book.exact_firms()[rated.firms].all(), exact, np.nan),
        }
        return {name: values[:, ::-1] / (firms or np.nan) for name, values in found.items()}

    def _by_group(self, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Sums over the last axis, which is that of the loans."""
        for dim, labels, codes in self._portfolio.groupings:
            sums = [np.bincount(codes, row, len(labels)) for row in np.atleast_2d(values)]
            yield dim, np.reshape(sums, (*values.shape[:-1], len(labels)))

    def _group_losses(self, sums: np.ndarray, known: np.ndarray) -> Values:
        pd, found, first = self._pd[:, self._book.contracts.firm], Values(), 0
        least = dict(self._by_group(self._loss * _over(self._loss, pd) * (1 - pd)))
        for dim, exact in self._by_group(np.where(known, self._loss, np.nan)):
            name, (total, squares) = f"expected_loss_by_{dim}", sums[:, :, first : first + exact.shape[1]]
            found |= {name: total / self._paths, f"{name}_se": self._error(total, squares, least[dim])}
            found[f"{name}_exact"], first = exact, first + exact.shape[1]
        return found

    def _credit_losses(self, sums: Mapping[str, np.ndarray], known: np.ndarray) -> Values:
        """The error of a sum over loans is the sum of theirs, which errs on the safe side."""
        rough, contracts = self._read("credit_loss"), self._book.contracts
        value, error = rough.copy(), np.zeros_like(rough)
        if not known.all():
            tallies = sums["tallies"][~known[contracts.tallied], :CREDIT_SUMS].T
            size = (contracts.repayment.exposure * self._portfolio.lgd)[~known]
            is_rare = tallies[:2] ** 2 <= 100 * tallies[2:]
            least = is_rare * rough[:, ~known] * np.maximum(size - rough[:, ~known], 0)
            value[:, ~known], error[:, ~known] = tallies[:2] / self._paths, self._error(tallies[:2], tallies[2:], least)
        found = {}
        for suffix, (year, life) in {"": value, "_se": error, "_exact": np.where(known, rough, np.nan)}.items():
            terms = {"credit_loss_12_month": year, "credit_loss_lifetime": life}
            if (stages := self._portfolio.stages) is not None:
                terms["credit_loss"] = np.where(stages == 1, year, life)
            for name, by_loan in terms.items():
                found[name + suffix] = self._by_firm(by_loan)
                found |= {f"{name}_by_{dim}{suffix}": total for dim, total in self._by_group(by_loan)}
        return found


def _over(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator > 0)
