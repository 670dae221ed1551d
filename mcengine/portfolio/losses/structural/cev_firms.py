"""Correlated CEV firms, walked to their first default."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from mcengine.models.assets.cev.bessel_bridge import height_clear_of_zero
from mcengine.models.assets.cev.model import CEV
from mcengine.models.assets.cev.sampler import LEAST_POWER
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.losses.structural.cev_steps import CEV_FIRM, Work, find_cev_defaults
from mcengine.portfolio.losses.structural.passage import MOVES_A_CALL, firm_table
from mcengine.portfolio.losses.tiles import Moves
from mcengine.simulation.sampler import Dates


def suits_kernel(group: FirmGroup, dates: Dates) -> np.ndarray:
    """For each firm. Those left out are all but GBM, or have a barrier so near zero that Brownian bridges fail."""
    if type(group.model) is not CEV:
        return np.zeros(len(group.index), bool)
    (power, volatility), firm = _diffusion(group), group.arguments
    suits = abs(power) >= LEAST_POWER
    for row in np.flatnonzero(suits & (power > 0) & (firm["barrier"] > 0) & (group.rule == "first_passage")):
        decay, steps = -power[row] * firm["barrier_growth"][row], np.diff(dates.times)
        variance = volatility[row] ** 2 * np.exp(decay * dates.times[:-1]) * steps * exprel(decay * steps)
        height = 2 / power[row] * (firm["barrier"][row] / firm["asset"][row]) ** (power[row] / 2)
        suits[row] = height >= height_clear_of_zero(1 / power[row], variance)
    return suits


def _diffusion(group: FirmGroup) -> tuple[np.ndarray, np.ndarray]:
    """The sampler's power, and today's local volatility."""
    model, power = group.model, 2 * (1 - group.model.elasticity)
    return power, model.volatility * (model.reference_asset / group.arguments["asset"]) ** (power / 2)


@dataclass(frozen=True)
class CEVFirms:
    """In the order of the portfolio. The fields are as those of `BrownianFirms`, but the ends are steps."""

    table: np.ndarray
    terms: np.ndarray
    used: np.ndarray
    ends: np.ndarray
    dates: Dates

    @classmethod
    def of(cls, groups: Sequence[FirmGroup], dependence: Dependence, ends: np.ndarray, dates: Dates) -> "CEVFirms":
        """`ends` is over (firm of the portfolio, rung), in years."""
        table, terms, used = firm_table(groups, dependence, CEV_FIRM)
        for group in groups:
            rows = np.searchsorted(table["index"], group.index)
            (table["power"][rows], table["volatility"][rows]) = _diffusion(group)
            table["growth"][rows] = group.model._growth
        table["continuous"] &= table["barrier"] > -np.inf
        return cls(table, terms, used, np.searchsorted(dates.times, ends[table["index"]]).astype("i8") - 1, dates)

    def defaults(self, seed: np.uint64, paths: np.ndarray, steps: np.ndarray, dips: np.ndarray) -> Iterator[Moves]:
        """The factors' steps and dips are over (factor, step, path)."""
        factors = (np.ascontiguousarray(values[self.used], "f4") for values in (steps, dips))
        shared, firms = (self.dates.times, self.dates.monitored, *factors), (self.table, self.terms, self.ends)
        work, found, row = Work.of(steps.shape[1], len(paths)), np.empty((3, MOVES_A_CALL + len(paths)), np.int32), 0
        while row < len(self.table):
            total, row = find_cev_defaults(seed, paths, shared, firms, work, row, found)
            yield Moves(*found[:, :total])
