"""One portfolio under one stress over several periods: its simulation, and its exact values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.expected_loss import mean_lgd
from mcengine.portfolio.losses.families import Families
from mcengine.portfolio.losses.intrinsics import WORD
from mcengine.portfolio.losses.loans import RandomLGD
from mcengine.portfolio.losses.tiles import DEFAULT, Moves
from mcengine.portfolio.periods.cycle import Cycle
from mcengine.portfolio.periods.ledger import CREDIT_SUMS, add_defaults
from mcengine.portfolio.periods.movers import ByRating, Movers, PeriodTile
from mcengine.portfolio.periods.repayment import Repayment

_WIDTH = 2048
_MOST_TILE_VALUES = 1 << 21


@dataclass(frozen=True)
class Contracts:
    """What all stresses share. The loans are sorted by firm."""

    first: np.ndarray
    """Each firm's first loan, and then the number of loans."""
    repayment: Repayment
    is_renewed: bool
    """Whether the losses by period keep today's exposures. Credit losses always follow the contracts."""
    groups: np.ndarray
    """Over (loan, grouping), with the groups of all groupings numbered in one run."""
    periods: int
    tallied: np.ndarray
    """The rising loans whose credit losses have no exact value, and are simulated to their maturities."""

    @cached_property
    def firm(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def group_count(self) -> int:
        return int(self.groups.max(initial=-1)) + 1

    @cached_property
    def simulated_periods(self) -> int:
        return max(self.periods, math.ceil(self.repayment.lives[self.tallied].max(initial=0)))

    @cached_property
    def terms(self) -> tuple:
        """For `add_defaults`. A worker makes them when it first needs them."""
        repayment, tally_row = self.repayment, np.full(len(self.groups), -1)
        tally_row[self.tallied] = np.arange(len(self.tallied))
        held = contracted = repayment.balances(self.simulated_periods), repayment.lives
        if self.is_renewed:
            held = np.tile(repayment.exposure, (self.periods, 1)), np.full(len(tally_row), np.inf)
        return *held, *contracted, repayment.discounting, self.groups, tally_row


class Simulated(NamedTuple):
    loss: np.ndarray
    """Cumulative, over (period, path)."""
    defaults: np.ndarray
    """Each period's own, likewise."""
    group_sums: np.ndarray
    """Over (power, period, group): the sums of the cumulative loss and of its square."""
    rating_sums: np.ndarray
    """The same of the number of firms in each state, less the number that began there."""
    tallies: np.ndarray
    """By tallied loan: the `CREDIT_SUMS`, and then its firm's defaults in each period."""


class Expected(NamedTuple):
    pd: np.ndarray
    """Over (period, loan): the chance that the loan's firm defaults in that period."""
    loss: np.ndarray
    """Each period's own, likewise."""
    credit_loss: np.ndarray
    """Discounted, over (12 months or lifetime, loan)."""
    rating_counts: np.ndarray
    """Over (period, state), of the firms whose first loan is among these."""


@dataclass(frozen=True)
class PeriodBook:
    contracts: Contracts
    cycle: Cycle
    movers: Sequence[Movers]
    lgd: np.ndarray
    """Of each loan whose LGD is fixed, and else 0."""
    random_lgd: RandomLGD | None
    families: Families | None = None

    @property
    def rated(self) -> ByRating | None:
        return next((movers for movers in self.movers if isinstance(movers, ByRating)), None)

    @property
    def nanoseconds(self) -> float:
        """The rough cost of a path."""
        contracts, factors = self.contracts, len(self.cycle.dependence.offset)
        shared = 40 + 8 * factors + 3 * contracts.group_count + 0.02 * len(self.lgd) * (5 if self.random_lgd else 1)
        return contracts.simulated_periods * (shared + sum(movers.nanoseconds for movers in self.movers))

    def exact_firms(self) -> np.ndarray:
        """Whether each firm's PDs are exact."""
        known = np.empty(len(self.contracts.first) - 1, bool)
        for movers in self.movers:
            known[movers.firms] = movers.is_exact
        return (known & ~self.families.is_subsidiary) | self.families.absent if self.families else known

    @property
    def absent(self) -> np.ndarray:
        """Over firms: whether this case leaves it out."""
        return self.families.absent if self.families else np.zeros(len(self.contracts.first) - 1, bool)

    def exact_loans(self) -> np.ndarray:
        """Whether each loan's expected losses are."""
        known, random = self.exact_firms()[self.contracts.firm], self.random_lgd
        return known & (random.curve < 0) if random and random.loading else known

    def simulate(self, seed: np.uint64, paths: np.ndarray) -> Simulated:
        contracts, states = self.contracts, self.rated.states if self.rated else 0
        periods, groups = contracts.periods, contracts.group_count
        rows = contracts.simulated_periods * max(len(self.cycle.dependence.offset) + 1, groups, states)
        width = min(max(_MOST_TILE_VALUES // (rows * WORD), 1) * WORD, _WIDTH)
        found = Simulated(
            np.empty((periods, len(paths))),
            np.empty((periods, len(paths)), np.int32),
            np.zeros((2, periods, groups)),
            np.zeros((2, periods, states)),
            np.zeros((len(contracts.tallied), CREDIT_SUMS + periods)),
        )
        for start in range(0, len(paths), width):
            place = slice(start, start + width)
            loss, found.defaults[:, place], *parts = self._tile(seed, paths[place], states, found.tallies)
            found.loss[:, place] = np.cumsum(loss, axis=0)
            for sums, part in zip((found.group_sums, found.rating_sums), parts, strict=True):
                running = np.zeros(part.shape[1:])
                for period in range(periods if part.size else 0):
                    running += part[period]
                    sums[:, period] += running.sum(axis=1), (running * running).sum(axis=1)
        return found

    def _tile(self, seed: np.uint64, paths: np.ndarray, states: int, tallies: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each period's own loss, defaults, loss by group and changes of ratings, with the paths last."""
        contracts, lanes = self.contracts, np.resize(paths, -(-len(paths) // WORD) * WORD)
        factors = self.cycle.factors(seed, lanes, contracts.simulated_periods)
        tile = PeriodTile(seed, lanes, factors, np.zeros((len(factors), states, len(lanes)), np.int32))
        loss, defaults = (np.zeros((contracts.periods, len(paths)), kind) for kind in ("f8", "i4"))
        sums = loss, defaults, np.zeros((contracts.periods, contracts.group_count, len(paths))), tallies
        loans, year = (contracts.first, self.lgd, *contracts.terms), contracts.repayment.periods_per_year
        stream = seed, int(Purpose.PASSAGE_TIME)
        for moves in self._defaults(tile):
            add_defaults(*moves, stream, paths, loans, self._drawn(tile, moves), year, sums)
        return *sums[:3], tile.rating_changes[:, :, : len(paths)]

    def _defaults(self, tile: PeriodTile) -> Iterator[Moves]:
        batches = (moves for movers in self.movers for moves in movers.defaults(tile))
        if self.families is None:
            yield from batches
            return
        for moves in self.families.spread(batches, len(tile.paths), len(tile.factors)):
            yield moves
        if rated := self.rated:  # the families' own moves come last
            rated.end_with_parents(tile, Moves(*np.array(moves)[:, self.families.is_subsidiary[moves.firm]]))

    def _drawn(self, tile: PeriodTile, moves: Moves) -> np.ndarray:
        """The random LGDs, if any, of each loan of each default. A tied one follows its factor in that period."""
        if (random := self.random_lgd) is None:
            return np.empty(0)
        common = tile.factors[moves.state, random.factor, moves.lane]
        each = moves._replace(lane=np.arange(len(common), dtype=np.int32))
        return random.drawn(tile.seed, each, len(tile.factors), self.contracts.first, common, tile.paths[moves.lane])

    def expected(self, loans: slice) -> Expected:
        """They are estimates for the loans that are not exact."""
        contracts, repayment, rated = self.contracts, self.contracts.repayment.of(loans), self.rated
        shown, firm = contracts.periods, contracts.firm[loans]
        periods = max(shown, math.ceil(repayment.lives.max()))
        pd, counts = np.empty((periods, firm[-1] + 1 - firm[0])), np.zeros((shown, rated.states if rated else 0))
        for movers in self.movers:
            if len(rows := np.arange(*np.searchsorted(movers.firms, [firm[0], firm[-1] + 1]))):
                found = movers.probabilities(rows, periods)
                pd[:, movers.firms[rows] - firm[0]] = found[:, :, DEFAULT].T
                if movers is rated:
                    counts = found[contracts.first[movers.firms[rows]] >= loans.start, :shown].sum(axis=0)
                    counts[:, DEFAULT] = np.cumsum(counts[:, DEFAULT])
        pd, lgd = pd[:, firm - firm[0]] * ~self.absent[firm], self._mean_lgd[loans]
        loss = pd * lgd * repayment.balances(periods) * repayment.shares(periods)
        discounted = loss * repayment.discounts(periods)
        credit_loss = np.array([discounted[: repayment.periods_per_year].sum(axis=0), discounted.sum(axis=0)])
        loss = pd * lgd * repayment.exposure if contracts.is_renewed else loss
        return Expected(pd[:shown], loss[:shown], credit_loss, counts)

    @cached_property
    def _mean_lgd(self) -> np.ndarray:
        return self.lgd + mean_lgd(self.random_lgd) if self.random_lgd else self.lgd
