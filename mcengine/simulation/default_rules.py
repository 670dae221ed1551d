"""The default rules, read off a walk for many debts, barriers and horizons at once."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import expm1
from mcengine.simulation.crossing import first_dates_below, first_passages
from mcengine.simulation.sampler import Case, Dates, Outcome
from mcengine.simulation.tilt import Aim
from mcengine.simulation.walk import Touches, Walk

# The first two rows of touches: a barrier that is never touched, and one that is touched at the start.
_NEVER, _AT_ONCE = 0, 1

_CASE = np.dtype(
    [("touch", "i8"), ("end", "i8")]
    + [(name, "f8") for name in ("horizon", "final_level", "log_debt", "barrier_growth", "rate")]
)


def _log_ratio(value: float, asset: float) -> float:
    ratio = value / asset
    if 0 < ratio < math.inf:
        return math.log(ratio)
    return math.log(value) - math.log(asset) if value > 0 else -math.inf


def _barrier(case: Case) -> float:
    return -math.inf if case.rule == "maturity" else _log_ratio(case.firm["barrier"], case.firm["asset"])


class Readout:
    """A path defaults when it touches the case's barrier, or else if it ends at or below the debt."""

    def __init__(self, cases: Sequence[Case], dates: Dates) -> None:
        self._cases, self._dates = cases, dates
        self._monitored, self._continuous = (self._levels(rule) for rule in ("monitored", "first_passage"))
        self._table = np.array([self._entry(case) for case in cases], dtype=_CASE)

    def aim(self) -> Aim:
        """The first case's default."""
        case, barrier = self._cases[0], _barrier(self._cases[0])
        if barrier >= 0:
            return Aim(case.horizon, math.inf, None, 0.0)
        earliest = self._dates.times[1] if case.rule == "monitored" else 0.0
        return Aim(case.horizon, self._table[0]["final_level"], barrier if barrier > -math.inf else None, earliest)

    def outcome(self, draws: Draws, walk: Walk, log_scale: float) -> Outcome:
        time, value = self._touches(draws, walk)
        outcome = _settled(draws, self._table, time, value, walk.log_asset)
        if walk.log_weight is not None:
            touch, end, horizon, *_ = self._table[0].item()
            stopped = np.where(time[touch] <= horizon, value[touch], walk.log_asset[end])
            log_weight = walk.log_weight(np.minimum(time[touch], horizon), stopped) - log_scale
            np.exp(log_weight, out=outcome.weight[0], where=outcome.weight[0] > 0)
        return outcome

    @property
    def ends(self) -> np.ndarray:
        """The dates of the horizons, counted from the first after 0."""
        return np.unique(self._table["end"])

    def from_touches(self, walk: Callable[[Draws, Touches], np.ndarray]) -> Callable[[Draws], Outcome]:
        """For an untilted walk that finds its own monitored touches, and returns only the `ends`."""
        assert not len(self._continuous)
        table = self._table.copy()
        table["end"] = np.searchsorted(self.ends, table["end"])

        def outcome(draws: Draws) -> Outcome:
            time, value = self._untouched(draws)
            return _settled(draws, table, time, value, walk(draws, Touches(self._monitored, time[2:], value[2:])))

        return outcome

    def _levels(self, rule: str) -> np.ndarray:
        barriers = {_barrier(case) for case in self._cases if case.rule == rule}
        return np.array(sorted((level for level in barriers if -math.inf < level < 0), reverse=True))

    def _entry(self, case: Case) -> tuple[float, ...]:
        barrier, growth = _barrier(case), case.firm["barrier_growth"]
        if not -math.inf < barrier < 0:
            touch = _NEVER if barrier < 0 else _AT_ONCE
        elif case.rule == "monitored":
            touch = 2 + self._monitored.tolist().index(barrier)
        else:
            touch = 2 + len(self._monitored) + self._continuous.tolist().index(barrier)
        log_debt = _log_ratio(case.firm["debt"], case.firm["asset"])
        # A horizon off the grid is the last monitoring date of its own case, and of no other.
        final_level = max(log_debt - growth * case.horizon, barrier)
        end = int(np.searchsorted(self._dates.times, case.horizon)) - 1
        return touch, end, case.horizon, final_level, log_debt, growth, case.rate

    def _untouched(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        rows = 2 + len(self._monitored) + len(self._continuous)
        time, value = draws.scratch("touch time", rows), draws.scratch("touch value", rows)
        time.fill(np.inf)
        time[_AT_ONCE] = value[:2] = 0.0
        return time, value

    def _touches(self, draws: Draws, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        """When each barrier is first touched, and where the walk stands then; over (barrier, path)."""
        time, value = self._untouched(draws)
        split, times = 2 + len(self._monitored), self._dates.times
        if len(self._monitored):
            first_dates_below(
                walk.log_asset, times, self._dates.monitored, self._monitored, time[2:split], value[2:split]
            )
        if len(self._continuous):
            assert walk.bridge is not None
            first_passages(draws, walk.log_asset, times, walk.bridge(), self._continuous, time[split:], value[split:])
        return time, value


def _settled(draws: Draws, table: np.ndarray, time: np.ndarray, value: np.ndarray, log_asset: np.ndarray) -> Outcome:
    outcome = Outcome(draws.scratch("weight", len(table)), draws.scratch("loss", len(table)))
    _settle(table, time, value, log_asset, *outcome)
    return outcome


@kernel
def _settle(
    table: np.ndarray, time: np.ndarray, value: np.ndarray, log_asset: np.ndarray, weight: np.ndarray, loss: np.ndarray
) -> None:
    """Creditors take the assets at default, up to the value of their claim."""
    for row in range(len(table)):
        case = table[row]
        horizon, final_level, growth, rate = case["horizon"], case["final_level"], case["barrier_growth"], case["rate"]
        log_debt = max(case["log_debt"], -1e300)
        touch_time, touch_value, final = time[case["touch"]], value[case["touch"]], log_asset[case["end"]]
        defaulted, lost = weight[row], loss[row]
        for lane in range(len(final)):
            when, where, end = touch_time[lane], touch_value[lane], final[lane]
            touched = when <= horizon
            log_recovery = where + growth * when + rate * (horizon - when) if touched else end + growth * horizon
            shortfall = log_recovery - log_debt
            defaulted[lane] = 1.0 if touched | (end <= final_level) else 0.0
            lost[lane] = -expm1(shortfall if shortfall < 0.0 else 0.0)
