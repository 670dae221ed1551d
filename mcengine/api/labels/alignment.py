"""Line up the arguments of a fit: firms by label, dated values as of their date, plain arrays by position."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from mcengine.api.labels.arrays import Axis, Labelled
from mcengine.errors import InputError
from mcengine.tables.wording import counted


@dataclass
class Layout:
    """The axes of a fit's arguments. In a fit to series the last one is time."""

    axes: list[Axis]
    has_time: bool
    side_coords: dict[Any, Any] = field(default_factory=dict)
    given_order: tuple[str, ...] = ()
    """The axes as the leading argument has them, which plain arrays of its shape share."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple([axis.size for axis in self.axes])

    @property
    def fit_axes(self) -> list[Axis]:
        """Those along which the fits lie."""
        return self.axes[:-1] if self.has_time else self.axes

    def add_axes_of(self, arguments: Iterable[Labelled]) -> None:
        """Put in front the dimensions that only other DataArrays have."""
        for argument in arguments:
            for axis in argument.axes if argument.binding else ():
                if self._position(argument, axis) is None and not (self.has_time and _is_time(axis)):
                    self.axes.insert(0, axis)

    def place(self, argument: Labelled, as_of: bool = True, match: Callable[..., Any] | None = None) -> ndarray:
        """The values with one dimension for each axis, of length 1 where they do not vary along it.

        `match` takes the place of `matched`.
        """
        if not argument.axes:
            return self._place_plain(argument)
        values, positions = argument.values, []
        for number, axis in enumerate(argument.axes):
            position = self._position(argument, axis)
            if position is None and axis.size == 1 and not axis.dated and self._may_share(argument):
                return self.place(argument.without(number), as_of, match)
            if position is None or position in positions:
                raise InputError(_mismatch(argument, axis, self.axes))
            values = (match or matched)(argument.name, values, number, axis, self.axes[position], as_of, self.has_time)
            positions.append(position)
        return self._spread(values, positions)

    def place_per_fit(self, argument: Labelled) -> ndarray:
        """Like `place`, for an argument that has one value a fit; in a series, the last day's."""
        if not self.has_time:
            return self.place(argument)
        if argument.axes or not argument.values.ndim:
            return self.place(argument)[..., -1]
        return Layout(self.fit_axes, has_time=False).place(argument)

    def strangers(self, argument: Labelled) -> list[Any]:
        """The labels of an argument, dates aside, that the fits lack."""
        found: list[Any] = []
        for axis in argument.axes:
            position = self._position(argument, axis)
            known = None if position is None else self.axes[position].labels
            if axis.labels is not None and known is not None and not axis.dated:
                found += list(axis.labels[~axis.labels.isin(known)])
        return found

    def describe_fit(self, place: int) -> str:
        """For messages."""
        spots = np.unravel_index(place, [axis.size for axis in self.fit_axes]) if self.fit_axes else ()
        return " ".join(axis.describe(int(spot)) for axis, spot in zip(self.fit_axes, spots, strict=True)) or "the firm"

    def _may_share(self, argument: Labelled) -> bool:
        """A lone column serves all firms, unless each has its own and there are several: then its label is a firm's."""
        return not _is_of_firm(argument) or all(axis.size == 1 or axis.dated for axis in self.axes)

    def _spread(self, values: ndarray, positions: list[int]) -> ndarray:
        if positions != sorted(positions):
            values = values.transpose(np.argsort(positions).tolist())
        if len(positions) == len(self.axes):
            return values
        return values[tuple(slice(None) if position in positions else None for position in range(len(self.axes)))]

    def _place_plain(self, argument: Labelled) -> ndarray:
        values, count = argument.values, len(self.axes)
        if not values.ndim:
            return values.reshape((1,) * count)
        if count == 1 and values.shape == (self.axes[0].size,):
            return values
        names = [axis.name for axis in self.axes]
        given = [names.index(name) for name in self.given_order]
        choices = [given] if len(given) == values.ndim else []
        if values.ndim <= count:
            choices.append(list(range(count - values.ndim, count)))
        if self.has_time and values.ndim < count:  # one value a firm
            choices.append(list(range(count - 1 - values.ndim, count - 1)))
        for positions in choices:
            if all(size in (1, self.shape[position]) for size, position in zip(values.shape, positions, strict=True)):
                return self._spread(values, positions)
        raise InputError(
            f"{argument.name} has shape {values.shape}, which does not fit {_describe(self.axes)}. "
            "Give one number, or a value for each of these, or label the values with pandas or xarray."
        )

    def _position(self, argument: Labelled, axis: Axis) -> int | None:
        """Which axis this one of an argument runs along: the best match by dates, name, labels or length."""

        if axis.dated and len(dated := [place for place, other in enumerate(self.axes) if other.dated]) == 1:
            return dated[0]

        def merit(other: Axis) -> tuple[bool, ...]:
            is_time = self.has_time and other is self.axes[-1]
            labelled = axis.labels is not None and other.labels is not None and axis.dated == other.dated
            by_label = labelled and not argument.binding
            unlabelled = other.labels is None or (isinstance(axis.labels, pd.RangeIndex) and is_time)
            return (
                axis.dated and other.dated,
                argument.binding and axis.name == other.name,
                by_label and axis.labels.equals(other.labels),  # type: ignore[union-attr]
                by_label and not is_time and _overlap(axis, other),
                by_label and _overlap(axis, other),
                is_time and _is_time(axis) and axis.size == other.size,
                not argument.binding and unlabelled and axis.size == other.size and is_time,
                not argument.binding and unlabelled and axis.size == other.size,
            )

        merits = [merit(other) for other in self.axes]
        return merits.index(max(merits)) if any(map(any, merits)) else None


def series_layout(equity: Labelled) -> Layout:
    """Time is the dated axis; failing that a DataArray's `time` or `date`, a DataFrame's rows, or the last axis."""
    shape = equity.values.shape
    if not shape:
        raise InputError(
            f"{equity.name} = {equity.values} is one number. Give a series, or use fit_snapshot for one date."
        )
    if not equity.axes:
        axes = [*_plain_axes(shape[:-1]), Axis("time", shape[-1])]
        return Layout(axes, True, given_order=tuple([axis.name for axis in axes]))
    axes = list(equity.axes)
    order = tuple(axis.name for axis in axes)
    times = [axis.dated for axis in axes] if any(axis.dated for axis in axes) else list(map(_is_time, axes))
    time = axes.pop(times.index(True) if any(times) else -1 if equity.binding else 0)
    return Layout([*axes, time], True, equity.side_coords, order)


def snapshot_layout(arguments: list[Labelled]) -> Layout:
    """The axes of the first labelled argument, or else those to which the plain ones broadcast."""
    for argument in arguments:
        if argument.axes:
            return Layout(list(argument.axes), False, argument.side_coords)
    try:
        return Layout(_plain_axes(np.broadcast_shapes(*(argument.values.shape for argument in arguments))), False)
    except ValueError:
        shapes = ", ".join(f"{one.name} {one.values.shape}" for one in arguments if one.values.ndim)
        raise InputError(f"The shapes do not broadcast: {shapes}. Give arrays of one length.") from None


def _is_of_firm(argument: Labelled) -> bool:
    return argument.name in (
        "debt",
        "total_assets",
        "other_liabilities",
        "shares",
        "payout",
    ) or argument.name.startswith("fixed.")


def _plain_axes(shape: tuple[int, ...]) -> list[Axis]:
    return [Axis("firm" if len(shape) == 1 else f"dim_{number}", size) for number, size in enumerate(shape)]


def _is_time(axis: Axis) -> bool:
    return axis.dated or axis.name in ("time", "date")


def _overlap(axis: Axis, other: Axis) -> bool:
    left: Any = axis.labels
    right: Any = other.labels
    return left.nlevels == right.nlevels and bool(left.isin(right).any())


def _describe(axes: list[Axis]) -> str:
    return "the axes (" + ", ".join(f"{axis.name}: {axis.size}" for axis in axes) + ")" if axes else "a single fit"


def _mismatch(argument: Labelled, axis: Axis, axes: list[Axis]) -> str:
    if axis.dated and not any(other.dated for other in axes):
        return f"{argument.name} is dated but equity is not. Give equity its dates, or {argument.name} for every day."
    labels = "" if axis.labels is None else f" {list(axis.labels[:3])}"
    return (
        f"{argument.name} has the axis {axis.name!r}{labels}, which matches none of {_describe(axes)}. "
        "Label it with equity's firms or with dates."
    )


def matched(name: str, values: ndarray, number: int, axis: Axis, target: Axis, as_of: bool, series: bool) -> ndarray:
    """The values along dimension `number`, taken at the target's labels. A label that they lack gives NaN."""
    source, wanted = axis.labels, target.labels
    if source is None or wanted is None or axis.dated != target.dated:
        if axis.size != target.size:
            raise InputError(
                f"{name} has {counted(axis.size, 'value')} along {axis.name!r}, not {target.size}. Give one for each."
            )
        return values
    carried = axis.dated and as_of
    if source.equals(wanted) and not (carried and series and source.is_unique and np.isnan(values).any()):
        return values
    moved = np.moveaxis(values, number, 0)
    rows = moved.reshape(axis.size, moved.size // max(axis.size, 1))
    if carried:
        rows = _as_of(name, rows, source, wanted)
    else:
        rows = without_repeats(name, pd.DataFrame(rows, source)).reindex(wanted).to_numpy(float)
    return np.moveaxis(rows.reshape(target.size, *moved.shape[1:]), 0, number)


def _as_of(name: str, rows: ndarray, source: Any, wanted: Any) -> ndarray:
    """A value is known from its own date on; a daily close stamped at midnight may use that day's value."""
    if not (source.is_monotonic_increasing and source.is_unique) or np.isnan(rows).any():
        table = without_repeats(name, pd.DataFrame(rows, source)).sort_index().ffill()
        rows, source = table.to_numpy(float), table.index
    known, stamps = source.values, wanted.values
    if (stamps == stamps.astype("datetime64[D]")).all():
        stamps = stamps + np.timedelta64(86399, "s")
    if known.dtype != stamps.dtype:  # nanoseconds do not reach such dates as the year 9999
        known, stamps = known.astype("datetime64[us]"), stamps.astype("datetime64[us]")
    latest = known.searchsorted(stamps, "right") - 1
    rows = rows[latest]
    rows[latest < 0] = np.nan
    return rows


def without_repeats(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table with each label once. Rows that share a label must agree."""
    if table.index.is_unique:
        return table
    groups = table.groupby(level=list(range(table.index.nlevels)), sort=False)
    conflicts = (groups.nunique() > 1).any(axis=1)
    if conflicts.any():
        raise InputError(f"{name} has different values for {conflicts.idxmax()}. Keep one row for each label.")
    return groups.first()
