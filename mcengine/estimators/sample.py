"""What estimators are fitted to, and the screening that tells which of it can be fitted and why not."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from mcengine.estimators.status import OK, Status
from mcengine.numerics.small_arrays import any_of, extremes, spread_over

WEEKDAYS_PER_YEAR = 261
DAILY = ("equity", "debt", "rate", "maturity")
BALANCE_SHEET = ("total_assets", "other_liabilities")
OPTIONAL = (*BALANCE_SHEET, "shares", "payout")

_TINY, _HUGE = 1e-100, 1e100
# Closed ranges. A rate above 100% a year is nearly always a percentage, but hyperinflation has seen more.
VALID = {
    "equity": (_TINY, _HUGE),
    "equity_volatility": (_TINY, 1e3),
    "debt": (0.0, _HUGE),
    "rate": (-1.0, 100.0),
    "maturity": (_TINY, 1e3),
    "total_assets": (_TINY, _HUGE),
    "other_liabilities": (0.0, _HUGE),
    "shares": (_TINY, _HUGE),
    "payout": (0.0, 1.0),
}
# Published figures are rounded, so their parts can add up to a little more than the total.
_ROUNDING = 1e-6


def weekday_steps(dates: ArrayLike) -> ndarray:
    """Years from each of these rising dates' predecessor to it, counted in weekdays. The first gets one weekday."""
    morrows = np.asarray(dates).astype("datetime64[D]") + np.timedelta64(1, "D")
    weekdays = np.ones(morrows.shape)
    weekdays[..., 1:] = np.busday_count(morrows[..., :-1], morrows[..., 1:])
    return weekdays / WEEKDAYS_PER_YEAR


def frozen(values: ArrayLike, dtype: type = float) -> ndarray:
    """A read-only C-ordered view, so that a kernel meets one signature whatever the caller's arrays are."""
    array: ndarray = np.asarray(values, dtype, "C")
    view = array.view() if array.flags.aligned else array.copy()
    view.setflags(write=False)
    return view


def _frozen_rows(values: ArrayLike) -> ndarray:
    array = frozen(values)
    return array if array.ndim > 1 else array.reshape(1, -1)


def _is_in_range(name: str, values: ndarray) -> bool:
    least, most = extremes(values)
    return VALID[name][0] <= least and most <= VALID[name][1]


def _out_of_range(name: str, values: ndarray) -> ndarray:
    return (values < VALID[name][0]) | (values > VALID[name][1])


def _mark(status: ndarray, where: ndarray, reason: Status) -> None:
    if any_of(where):
        status[where & (status == OK)] = reason


def _input(name: str) -> Any:
    return property(lambda sample: sample.inputs[name])


def _whole_rows(rows: int, days: int) -> ndarray:
    windows = np.zeros((rows, 3), np.int64)
    windows[:, 0], windows[:, 2] = np.arange(rows), days
    return windows


def _checked(windows: ArrayLike, rows: int, days: int) -> ndarray:
    table = np.reshape(windows, (-1, 3)).astype(np.int64, copy=False)
    row, start, stop = table.T
    if np.any((row < 0) | (row >= rows) | (start < 0) | (stop < start) | (stop > days)):
        raise ValueError("A window lies outside the sample.")
    return table


class Series(NamedTuple):
    """One firm's observed days. `step` holds the years that each return spans, so it is one shorter."""

    equity: ndarray
    debt: ndarray
    rate: ndarray
    maturity: ndarray
    step: ndarray


class Sample:
    """Windows on rows of daily values; each window is one fit.

    `equity` is (rows, days), with NaN on missing days. The other inputs broadcast against it, and `step` is the years
    since the previous column. `windows` holds (row, start, stop), by default each whole row. A missing day lengthens
    the next step, unless `gaps_lengthen` is false.

    The OPTIONAL inputs broadcast too. The `payout` of a window's last day holds for the whole window, and a day
    without a count of `shares` is still used.
    """

    financing = False
    """Whether changes of debt and of shares are taken out of the returns. The driver sets it."""

    def __init__(
        self,
        equity: ArrayLike,
        debt: ArrayLike,
        rate: ArrayLike,
        maturity: ArrayLike,
        step: ArrayLike,
        windows: ArrayLike | None = None,
        gaps_lengthen: bool = True,
        **optional: ArrayLike,
    ) -> None:
        if optional and (unknown := optional.keys() - OPTIONAL):
            raise TypeError(f"{min(unknown)} is not an input of a sample.")
        given = {"equity": equity, "debt": debt, "rate": rate, "maturity": maturity, "step": step, **optional}
        self.inputs = {name: _frozen_rows(values) for name, values in given.items()}
        rows, days = self.equity.shape
        if not {values.shape for values in self.inputs.values()} <= {(rows, days), (rows, 1), (1, days), (1, 1)}:
            raise ValueError("Every input must broadcast to the shape of equity.")
        self.windows = frozen(_whole_rows(rows, days) if windows is None else _checked(windows, rows, days), np.int64)
        self.gaps_lengthen = gaps_lengthen
        # Where screening has closed up missing days: the column that each day came from.
        self._columns: ndarray | None = None
        self._screenings: dict[int, tuple[ndarray, Sample]] = {}

    equity, debt, rate, maturity, step = map(_input, (*DAILY, "step"))

    def __len__(self) -> int:
        return len(self.windows)

    @property
    def observations(self) -> ndarray:
        return self.windows[:, 2] - self.windows[:, 1]

    @property
    def returns(self) -> ndarray:
        return self.observations - 1

    def _at(self, name: str, rows: ndarray, columns: ndarray | slice) -> ndarray:
        return spread_over(self.inputs[name], self.equity.shape)[rows, columns]

    def _on_day(self, name: str, end: int, shift: int) -> ndarray:
        values, windows = self.inputs[name], self.windows
        if values.size == 1:
            return values.repeat(len(windows))
        if len(windows) == 1 == len(values):
            return np.array([values.item(windows.item(end) + shift)])
        return self._at(name, windows[:, 0], windows[:, end] + shift)

    def first(self, name: str) -> ndarray:
        """An input on each window's first day."""
        return self._on_day(name, 1, 0)

    def last(self, name: str) -> ndarray:
        """An input on each window's last day."""
        return self._on_day(name, 2, -1)

    @property
    def payout(self) -> ndarray:
        """Of each window."""
        return self.last("payout") if "payout" in self.inputs else np.zeros(len(self))

    def series(self, index: int) -> Series:
        row, start, stop = self.windows[index]
        equity, debt, rate, maturity = (self._at(name, row, slice(start, stop)) for name in DAILY)
        return Series(equity, debt, rate, maturity, self._at("step", row, slice(start + 1, stop)))

    @property
    def offsets(self) -> ndarray:
        """Where each window begins in the arrays of `flat`."""
        return np.cumsum(self.observations) - self.observations

    def _days(self) -> tuple[ndarray, ndarray]:
        counts = self.observations
        shift = np.repeat(self.windows[:, 1] - self.offsets, counts)
        return np.repeat(self.windows[:, 0], counts), np.arange(len(shift)) + shift

    def flat(self, name: str) -> ndarray:
        """An input on the days of all windows, end to end."""
        return self._at(name, *self._days())

    def padded(self, name: str) -> ndarray:
        """An input over (window, day), where a short window repeats its last day. A constant has one column."""
        if self.inputs[name].shape[1] == 1:
            return self.last(name)[:, None]
        row, start, stop = self.windows.T[:, :, None]
        return self._at(name, row, np.minimum(start + np.arange(self.observations.max()), stop - 1))

    def flat_columns(self) -> ndarray:
        """The column, before screening, of each value of `flat`."""
        return self.given_columns(self._days()[1])

    def given_columns(self, columns: ndarray) -> ndarray:
        """Where these columns lay before screening."""
        return columns if self._columns is None else self._columns[columns]

    def _with(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **attributes, _screenings={})
        return changed

    def replace(self, **inputs: ArrayLike) -> Self:
        """The same windows with some inputs replaced or added."""
        return self._with(inputs=self.inputs | {name: _frozen_rows(values) for name, values in inputs.items()})

    def without(self, *names: str) -> Self:
        """The same windows with none of these OPTIONAL inputs."""
        kept = {name: values for name, values in self.inputs.items() if name not in names}
        return self if len(kept) == len(self.inputs) else self._with(inputs=kept)

    def with_financing(self, financing: bool) -> Self:
        return self if financing == self.financing else self._with(financing=financing)

    def take(self, which: ndarray | slice) -> Self:
        """Some of the windows."""
        return self._with(windows=frozen(self.windows[which], np.int64))

    def between(self, first: ndarray, stop: ndarray) -> Self:
        """A part of each window, by days that count from its start. It keeps the whole window's payout."""
        whole = self
        if "payout" in self.inputs and self.inputs["payout"].shape[1] > 1:
            whole = self.packed().replace(payout=np.repeat(self.payout, self.observations))
        row, start, _ = whole.windows.T
        return whole._with(windows=frozen(np.column_stack([row, start + first, start + stop]), np.int64))

    def packed(self) -> Self:
        """The windows end to end on one row, so that each has days of its own."""
        days, offsets = self._days(), self.offsets
        inputs = {
            name: values if values.size == 1 else frozen(self._at(name, *days)[None])
            for name, values in self.inputs.items()
        }
        windows = np.column_stack([np.zeros_like(offsets), offsets, offsets + self.observations])
        return self._with(inputs=inputs, windows=frozen(windows, np.int64), _columns=self.given_columns(days[1]))

    def batches(self, days: int = 2**16) -> Iterator[Self]:
        """The windows in runs of about this many days in all, which bounds the memory of `flat`."""
        size = max(1, days // self.observations.max(initial=1))
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def screened(self, min_returns: int) -> tuple[ndarray, "Sample"]:
        """Each window's status, and the same windows with the missing days closed up."""
        if min_returns not in self._screenings:
            self._screenings[min_returns] = self._screen(min_returns)
        status, clean = self._screenings[min_returns]
        return status.copy(), clean

    def _screen(self, min_returns: int) -> tuple[ndarray, "Sample"]:
        status = np.zeros(len(self), np.int8)
        if not self.equity.size:
            return status + np.int8(Status.MISSING_EQUITY), self._with()
        clean = self._with() if self._is_clean() else self._closed_up(status)
        _mark(status, clean.returns < min_returns, Status.TOO_FEW_OBSERVATIONS)
        if any_of(status):
            standing = np.flatnonzero(status == OK)
            status[standing[clean.take(standing)._is_constant()]] = Status.CONSTANT_EQUITY
        else:
            _mark(status, clean._is_constant(), Status.CONSTANT_EQUITY)
        return status, clean

    @property
    def _ranged(self) -> list[str]:
        return [name for name in self.inputs if name in VALID]

    def _is_clean(self) -> bool:
        for name, values in self.inputs.items():
            if name in VALID and not _is_in_range(name, values):
                return False
        return extremes(self.step)[0] > 0 and not any_of(self._is_overdrawn())

    def _is_overdrawn(self) -> ndarray:
        """The days on which the total assets are below the liabilities that they should cover."""
        if "total_assets" not in self.inputs:
            return np.zeros((1, 1), bool)
        return self.inputs["total_assets"] * (1 + _ROUNDING) < self.debt + self.inputs.get("other_liabilities", 0.0)

    def _counts_before(self, days: ndarray) -> tuple[ndarray, ndarray]:
        """How many of these days precede each window's start and its stop, reading row after row."""
        marked, (row, start, stop) = np.flatnonzero(days), self.windows.T
        return np.searchsorted(marked, row * days.shape[1] + start), np.searchsorted(marked, row * days.shape[1] + stop)

    def _closed_up(self, status: ndarray) -> "Sample":
        """One long row of the days that have every input. Marks the windows with bad or missing inputs."""
        present = ~np.isnan(self.equity)
        before, through = self._counts_before(present)
        _mark(status, before == through, Status.MISSING_EQUITY)
        latest = np.divmod(np.append(0, np.flatnonzero(present))[through], present.shape[1])
        complete = present.copy()
        for name in self._ranged:
            values, on_last_day = self.inputs[name], self._at(name, *latest)
            wrong = _out_of_range(name, values) | (self._is_overdrawn() if name == "total_assets" else False)
            bad = np.not_equal(*self._counts_before(present & wrong))
            _mark(status, _out_of_range(name, on_last_day) if name == "payout" else bad, Status[f"BAD_{name.upper()}"])
            if name != "shares":
                # Skipping the last day would pass off an older fit as today's.
                _mark(status, np.isnan(on_last_day), Status[f"MISSING_{name.upper()}"])
                complete &= ~np.isnan(values) | (name == "payout")
        steps = self._steps_between(complete)
        rows, columns = np.nonzero(complete)
        timeless = ~(steps > 0) & (np.diff(rows, prepend=-1) == 0)
        complete[rows[timeless], columns[timeless]] = False
        rows, columns, steps = rows[~timeless], columns[~timeless], steps[~timeless]
        windows = np.column_stack([np.zeros(len(self), int), *self._counts_before(complete)])
        inputs = {name: frozen(self._at(name, rows, columns)[None]) for name in self._ranged}
        return self._with(
            inputs=inputs | {"step": frozen(steps[None])}, windows=frozen(windows, np.int64), _columns=columns
        )

    def _steps_between(self, days: ndarray) -> ndarray:
        """The years from each of these days' predecessor to it."""
        steps = np.broadcast_to(self.step, days.shape)
        if not self.gaps_lengthen or not days.any():
            return steps[days]
        places = np.flatnonzero(days)
        return np.add.reduceat(steps.ravel()[: places[-1] + 1], np.append(0, places[:-1] + 1))

    def _is_constant(self) -> ndarray:
        constant = self.first("equity") == self.last("equity")
        for index in constant.nonzero()[0]:
            row, start, stop = self.windows[index]
            constant[index] = np.ptp(self.equity[row, start:stop]) == 0
        return constant


@dataclass(frozen=True)
class Snapshot:
    """Firms on one date each. The inputs broadcast to one dimension."""

    equity: ndarray
    equity_volatility: ndarray
    debt: ndarray
    rate: ndarray
    maturity: ndarray
    payout: ndarray = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        inputs = {name: np.atleast_1d(values) for name, values in vars(self).items()}
        shape = np.broadcast(*inputs.values()).shape
        vars(self).update({name: frozen(spread_over(values, shape)) for name, values in inputs.items()})

    def __len__(self) -> int:
        return len(self.equity)

    @property
    def observations(self) -> ndarray:
        return np.ones(len(self), np.int64)

    def last(self, name: str) -> ndarray:
        return getattr(self, name)

    def take(self, which: ndarray) -> "Snapshot":
        return Snapshot(*(values[which] for values in vars(self).values()))

    def screened(self, min_returns: int) -> tuple[ndarray, "Snapshot"]:
        """Each firm's status, and the snapshot itself."""
        status = np.zeros(len(self), np.int8)
        _mark(status, self.equity_volatility == 0, Status.CONSTANT_EQUITY)
        for name, values in vars(self).items():
            if values.size and _is_in_range(name, values):
                continue
            _mark(status, np.isnan(values), Status[f"MISSING_{name.upper()}"])
            _mark(status, _out_of_range(name, values), Status[f"BAD_{name.upper()}"])
        return status, self
