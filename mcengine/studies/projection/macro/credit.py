"""The link for firms that go by a PD or a rating: fitted, projected and backtested."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.errors import InputError
from mcengine.macro import credit_factor
from mcengine.macro.credit_factor import CreditLink, Standardisation
from mcengine.macro.least_squares import first_redundant, with_constant
from mcengine.studies.projection.macro import doubts
from mcengine.studies.projection.macro.credit_history import KEY, read_credit_history
from mcengine.studies.projection.macro.history import History
from mcengine.studies.projection.macro.scenario_tables import ScenarioTable
from mcengine.studies.projection.macro.variables import BAND, backtest_dataset, labelled

_WHAT = "the credit history"
_MOST_NOISE = 0.3
_FURTHEST = 40


def band_of(path: credit_factor.Path) -> np.ndarray:
    """Over (median, low, high) and periods."""
    return np.array([path.quantile(level) for level in (0.5, 0.5 - BAND / 2, 0.5 + BAND / 2)])


class Credit:
    def __init__(self, history: History, folder: Path) -> None:
        self._history, calendar = history, history.calendar
        self._read = read = read_credit_history(history, folder)
        self.files, self.is_aggregated = read.files, read.is_aggregated
        span = calendar.span(*read.rates.index[[0, -1]])
        self.files.tables[0].facts["span"] = span
        index = pd.RangeIndex(min(read.rates.index[0], history.values.index[0]), history.end + 1)
        rates, drivers = read.inner_rates.reindex(index).to_numpy(), history.values.reindex(index).to_numpy()
        used = credit_factor.usable_periods(rates, drivers)
        used = used[history.is_fitted(index[used])]
        self.periods = index[used].to_numpy()
        history.check_fit(self.periods, 2, self.files.name, span)
        if not np.ptp(rates[used]) or first_redundant(with_constant(np.column_stack([drivers[used], rates[used - 1]]))):
            raise InputError(f"{KEY}: the rate in {self.files.name} does not vary by itself. Give another history.")
        self.scale = Standardisation.of(rates[history.is_fitted(index)])
        self._factor = pd.Series(self.scale.factor(rates), index).dropna()
        factor = self.scale.factor(rates)
        self._strays = history.strays(self.periods, factor[used - 1, None], factor[used])
        used = used[~history.is_left_out(self.periods, self._strays)]
        self.periods, self.link = index[used].to_numpy(), CreditLink(factor, drivers, used)

    @property
    def reading(self) -> str:
        return f"{self._history.describe(self.periods)}, to fit the credit factor."

    def _last_known(self, origin: int) -> int:
        return int(self._factor.loc[:origin].index[-1])

    def path(self, origin: int, values: pd.DataFrame) -> credit_factor.Path:
        """From the history's last value. If that is before the origin, the drivers between carry it there."""
        last, known = self._last_known(origin), self._history.values
        between = known.reindex(range(last + 1, origin + 1)).fillna(known.loc[self.periods].mean())
        path = self.link.project(self._factor[last], np.concatenate([between.to_numpy(), values.to_numpy()]))
        return credit_factor.Path(path.mean[len(between) :], path.variance[len(between) :])

    def stressed(self, table: ScenarioTable, book_factor: float) -> credit_factor.Path:
        """The factor that moves the book."""
        if (start := self._history.macro.start) == "history":
            path = self.path(table.origin, table.values)
        else:
            path = self.link.project(book_factor if start == "book" else float(start), table.values.to_numpy())
        if (far := abs(path.mean) > _FURTHEST).any():
            raise InputError(
                f"{table.files.key} drives the credit factor to {path.mean[far.argmax()]:.0f} standard deviations in "
                f"period {far.argmax() + 1}, and the limit is {_FURTHEST}. Check that its series are those of the "
                "history, in the same units, or lower the severity."
            )
        return path

    def rates(self, path: credit_factor.Path) -> np.ndarray:
        """The history's own rate, over (median, low, high) and periods."""
        return self.scale.rate(band_of(path)[[0, 2, 1]])

    def observed(self, periods: pd.Index) -> np.ndarray:
        return self._read.rates.reindex(periods).to_numpy()

    def backtest(self) -> xr.Dataset:
        history = self._history
        later = history.after_fit().loc[: self._read.rates.index[-1]]
        if later.empty:
            return xr.Dataset()
        observed, band = self.observed(later.index), self.rates(self.path(history.fit_end, later))
        if self._read.obligors is not None:
            # The link is of rates with half a default added.
            obligors = self._read.obligors.reindex(later.index).interpolate(limit_direction="both").to_numpy()
            band = np.clip((band * (obligors + 1) - 0.5) / obligors, 0, 1)
        return backtest_dataset("backtest_rate", history.calendar.last_day(later.index), observed, band)

    def coefficients(self) -> xr.Dataset:
        link, terms = self.link, ["constant", *self._history.drivers.labels, "last value"]
        return labelled(
            {"term": np.array(terms, object)},
            link_coefficient=link.coefficients,
            link_coefficient_se=link.standard_errors,
            link_deviation=link.deviation,
            link_r_squared=link.r_squared,
            link_drivers_r_squared=link.drivers_r_squared,
            link_autocorrelation=link.autocorrelation,
            link_asset_correlation=self.scale.asset_correlation,
            link_periods=len(self.periods),
        )

    def warnings(self, tables: list[ScenarioTable]) -> Iterator[str]:
        history, link, name = self._history, self.link, self.files.name
        slopes, errors = link.coefficients[1:-1], link.standard_errors[1:-1]
        yield from doubts.fit_doubts(history, _WHAT, self.periods, slopes, errors, link.lone_slopes, link.influence)
        yield from doubts.strays(history, _WHAT, self._strays)
        if link.persistence != link.free_persistence:
            yield (
                f"The credit factor of {name} does not return to its mean: its fitted persistence is "
                f"{link.free_persistence:.3f}, and {link.persistence:g} is used. A longer history may cure that."
            )
        if (obligors := self._read.obligors) is not None:
            rates = self._read.inner_rates[self.periods].to_numpy()
            noise = credit_factor.sampling_variance(rates, obligors[self.periods].to_numpy()).mean()
            if (share := min(noise / self.scale.deviation**2, 1)) > _MOST_NOISE:
                yield (
                    f"{name} has so few defaults that about {share:.0%} of its factor's variance is chance, which "
                    "weakens the slopes and the persistence. Pool more obligors, or use longer periods."
                )
        for origin in {table.origin for table in tables if history.macro.start == "history"}:
            if origin - (last := self._last_known(origin)) > history.calendar.per_year:
                yield (
                    f"{name} ends in {history.calendar.label(last)}, so the factor at the start of the scenarios is "
                    f"not known. It is projected to {history.calendar.label(origin)} from the drivers."
                )
