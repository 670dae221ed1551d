"""A likelihood over a batch of windows: the arrays that the compiled search takes, and what it gives back."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.estimators.financing import openings
from mcengine.estimators.inversion import discounted_debt
from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.family import Family, Parameter, Start
from mcengine.estimators.likelihoods.search import evaluation as e
from mcengine.estimators.likelihoods.search import sketch
from mcengine.estimators.likelihoods.search.calling import handle_of
from mcengine.estimators.likelihoods.search.multistart import search_windows
from mcengine.estimators.sample import DAILY, Sample
from mcengine.kernels.lanes import workspace

# Less debt than this share of equity is lost in rounding; the floor keeps the cover finite.
_LEAST_LEVERAGE = 1e-17


class Peaks(NamedTuple):
    """The highest point of each window. Arrays are over (window, parameter, ...), and derivatives are in u."""

    point: ndarray
    values: ndarray
    per_coordinate: ndarray
    """The values' derivatives."""
    free: ndarray
    on_wall: ndarray
    height: ndarray
    last_rise: ndarray
    information: ndarray
    log_asset_slopes: ndarray
    ends: ndarray
    """Over (window, climb): the coordinates where a climb stopped, then its height."""
    asset: ndarray
    """On the last day."""


def law_inputs(sample: Sample) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The laws' input rows, each window's unit of money, the column of each day of `Sample.flat`, and the offsets
    between which each window's columns lie.
    """
    equity, debt, rate, maturity = map(sample.flat, DAILY)
    opening_equity, opening_debt = openings(sample)
    financed = (opening_equity != equity) | (opening_debt != debt)
    columns = np.arange(len(equity)) + np.cumsum(financed) - financed
    day = np.repeat(np.arange(len(equity)), 1 + financed)
    starts, ends, links = columns[sample.offsets], columns[sample.offsets + sample.returns], columns[financed]
    equity, debt, rate, maturity, counts = equity[day], debt[day], rate[day], maturity[day], ends + 1 - starts
    equity[links + 1], debt[links + 1] = opening_equity[financed], opening_debt[financed]
    owed = np.maximum(discounted_debt(debt, rate, maturity), _LEAST_LEVERAGE * equity)
    unit, inputs = equity[ends] + owed[ends], np.empty((w.INPUTS, len(equity)))
    inputs[w.PAYOUT] = payout = np.repeat(sample.payout, counts)
    inputs[w.PAYOUTS], inputs[w.MATURITY], inputs[w.RATE] = np.expm1(payout * maturity), maturity, rate - payout
    inputs[w.LOG_PRICE], inputs[w.CEILING] = np.log(equity / owed), np.log1p(equity / owed) - payout * maturity
    inputs[w.LOG_DEBT], inputs[w.COUNTED] = np.log(owed / np.repeat(unit, counts)) + payout * maturity, 1.0
    inputs[w.COUNTED, ends] = inputs[w.COUNTED, links] = 0.0
    step = inputs[w.STEP]
    step[:] = np.roll(sample.flat("step"), -1)[day]
    step[ends] = np.inf  # the last day starts no return, so it sorts last
    inputs[w.BY_STEP] = np.lexsort([step, np.repeat(ends, counts)]) - np.repeat(starts, counts)
    step[ends] = step[ends - 1]
    return inputs, unit, columns, np.append(0, ends + 1)


def _table(parameters: list[Parameter], field: str, count: int, given: Start | None = None) -> ndarray:
    """A field of the parameters, over (window, parameter)."""
    table = np.empty((count, len(parameters)))
    for column, one in zip(table.T, parameters, strict=True):
        column[:] = (given or {}).get(one.name, getattr(one, field))
    return table


class _Box:
    """Each parameter lies between its `low` and `high`, and is fixed where they are equal."""

    def __init__(self, parameters: list[Parameter], unit: ndarray) -> None:
        self.parameters, self.powers = parameters, np.array([one.power for one in parameters])
        self.shares = np.array([one.interval == "logit" for one in parameters])
        self.units = np.where([one.is_money for one in parameters], unit[:, None], 1.0)
        self.low, self.high, self.scale = (_table(parameters, field, len(unit)) for field in ("low", "high", "scale"))

    def coordinates(self, values: ndarray) -> ndarray:
        values = np.clip(values, self.low, self.high)
        odds = 2 * np.arctanh(self.shares * (np.clip(values, 0, 1) - 0.5) / (0.5 + self.scale))
        return np.where(self.shares, odds, np.arcsinh((values / self.scale) ** self.powers))

    def values(self, point: ndarray) -> ndarray:
        with np.errstate(invalid="ignore"):
            plain = self.scale * np.sinh(point) ** (1 / self.powers)
        return np.clip(np.where(self.shares, 0.5 + (0.5 + self.scale) * np.tanh(point / 2), plain), self.low, self.high)

    def slopes(self, point: ndarray, values: ndarray) -> ndarray:
        """Of the values in the coordinates."""
        with np.errstate(divide="ignore"):
            slopes = self.scale * np.cosh(point) * (values / self.scale) ** (1 - self.powers) / self.powers
        return np.where(self.shares, (0.5 + self.scale) / (1 + np.cosh(point)), slopes)

    def spaces(self) -> ndarray:
        spaces = np.zeros((len(self.units), e.SPACE_ROWS, len(self.parameters)))
        spaces[:, e.BOTTOM], spaces[:, e.TOP] = self.coordinates(self.low), self.coordinates(self.high)
        spaces[:, e.LEAST], spaces[:, e.MOST] = self.low / self.units, self.high / self.units
        spaces[:, e.SCALE], spaces[:, e.ROOT] = (self.scale / self.units) ** self.powers, ~self.shares / self.powers
        return spaces

    def starts(self, groups: list[list[Start]]) -> ndarray:
        starts = np.full((len(self.units), len(groups), max(map(len, groups)), len(self.parameters)), np.nan)
        for index, group in enumerate(groups):
            for member, start in enumerate(group):
                starts[:, index, member] = self.coordinates(_table(self.parameters, "nested", len(starts), start))
        starts[np.isnan(starts).any(axis=-1)] = np.nan
        return starts


class _Days(NamedTuple):
    """A law's inputs, the offsets between which each window's columns lie, and the windows' sketches."""

    inputs: ndarray
    offsets: ndarray
    sketches: sketch.Sketches

    def last_steps(self) -> "_Days":
        inputs = np.ascontiguousarray(self.inputs[:, (self.offsets[1:, None] - [2, 1]).ravel()])
        inputs[w.BY_STEP] = np.arange(inputs.shape[1]) % 2
        offsets = 2 * np.arange(len(self.offsets))
        return _Days(inputs, offsets, sketch.sketches_of(inputs, offsets, np.zeros(len(offsets) - 1, bool)))


class Surface:
    def __init__(self, family: Family, sample: Sample) -> None:
        self._law, self._observations = handle_of(family.law), sample.observations
        inputs, self._unit, self._columns, offsets = law_inputs(sample)
        wanted = np.full(len(sample), family.sketched == "always")
        if family.sketched == "under steady terms":
            wanted = sketch.has_steady_terms(inputs, offsets)
        self._days = _Days(inputs, offsets, sketch.sketches_of(inputs, offsets, wanted))
        self._last_steps = self._days.last_steps()

    def values_at(self, parameters: list[Parameter], point: ndarray) -> ndarray:
        """Of coordinates over (window, parameter)."""
        return _Box(parameters, self._unit).values(point)

    def all_assets(self, held: list[Parameter]) -> ndarray:
        """Implied on the days of all windows, end to end."""
        log_assets = self._search(self._days, held, [[{}]], polish=False)[1]
        return np.exp(log_assets[self._columns]) * np.repeat(self._unit, self._observations)

    def last_assets(self, parameters: list[Parameter], values: Iterable[ndarray], wanted: ndarray) -> ndarray:
        """Implied at these values of the parameters, for the windows that are wanted; NaN for the rest."""
        if not wanted.any():
            return np.full(len(wanted), np.nan)
        held = [one.held(np.clip(value, one.low, one.high)) for one, value in zip(parameters, values, strict=True)]
        start = {held[0].name: np.where(wanted, held[0].low, np.nan)}
        return self._search(self._last_steps, held, [[start]], polish=False)[0].asset

    def search(self, parameters: list[Parameter], groups: list[list[Start]], polish: bool = True) -> Peaks:
        """Without the polish, the peaks are rough and have no derivatives."""
        return self._search(self._days, parameters, groups, polish)[0]

    def _search(
        self, days: _Days, parameters: list[Parameter], groups: list[list[Start]], polish: bool
    ) -> tuple[Peaks, ndarray]:
        """With the log assets of every column, in each window's unit."""
        box, count, size = _Box(parameters, self._unit), len(self._unit), len(parameters)
        height, log_assets = np.full(count, -np.inf), np.full(days.inputs.shape[1], np.nan)
        ends = np.full((count, len(groups), size + 1), -np.inf)
        found = height, np.zeros(count), np.zeros((count, size, size)), np.zeros((count, size)), ends, log_assets
        spaces, starts = box.spaces(), box.starts(groups)
        width = max(np.diff(days.offsets).max(), sketch.DAYS)
        scratch = workspace(e.ROWS, width), workspace(e.ROWS, sketch.DAYS)
        search_windows(self._law, days.inputs, days.offsets, *days.sketches, spaces, starts, scratch, polish, found)
        point, free = spaces[:, e.ANCHOR], box.low < box.high
        at_low, at_high = point <= spaces[:, e.BOTTOM], point >= spaces[:, e.TOP]
        values = np.where(at_low, box.low, np.where(at_high, box.high, spaces[:, e.VALUES] * box.units))
        asset = np.exp(log_assets[days.offsets[1:] - 1]) * self._unit
        on_wall = free & (at_low | at_high)
        return Peaks(point, values, box.slopes(point, values), free, on_wall, *found[:-1], asset), log_assets
