"""Everything under [macro], and the stresses' macro tables: read, checked and fitted before any path is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.errors import InputError
from mcengine.settings.schema import resolved
from mcengine.studies.projection.macro import doubts
from mcengine.studies.projection.macro.by_period import calendar_of
from mcengine.studies.projection.macro.credit import Credit, band_of
from mcengine.studies.projection.macro.history import History
from mcengine.studies.projection.macro.keys import Macro
from mcengine.studies.projection.macro.scenario_tables import ScenarioTable, read_scenario_table
from mcengine.studies.projection.macro.variables import labelled, with_band
from mcengine.studies.projection.outlook import Outlook

if TYPE_CHECKING:
    from mcengine.studies.projection.macro.firms import Firms


class Book(NamedTuple):
    """What the link needs to know of the firms."""

    firms: Sequence[str]
    walks: np.ndarray
    """The calibrated firms whose assets are simulated. The others go by the credit factor."""
    calibrated: Any
    common_variance: np.ndarray
    """The share of each firm's that the book's factors explain."""
    factor: float
    """The credit factor at which the others lose what their PDs say."""


class MacroLink:
    """`tables` holds the `macro` of each stress that has one, by the stress's name."""

    def __init__(
        self, macro: Macro, tables: Mapping[str, Any], periods: int, periods_per_year: float, book: Book, folder: Path
    ) -> None:
        self._periods, self._book = periods, book
        self._history = history = History(macro, calendar_of(periods_per_year), folder)
        if macro.credit_history is None and not book.walks.all():
            raise InputError(
                "macro.credit_history is missing, and firms that go by a PD or a rating need it. Give a table of past "
                "default or delinquency rates, or of defaults and obligors."
            )
        self._tables = {
            name: read_scenario_table(value, f"stresses.{name}.macro", history, periods, folder)
            for name, value in tables.items()
        }
        self._credit = None if macro.credit_history is None else Credit(history, folder)
        self._firms: Firms | None = None
        if book.walks.any():
            from mcengine.studies.projection.macro import firms  # which brings the estimators with it

            self._firms = firms.Firms(history, book.calibrated, book.firms, book.walks)
        self._links = [link for link in (self._credit, self._firms) if link]
        self._backtest = xr.merge([link.backtest() for link in self._links], join="outer")
        read = [history.files, self._credit.files] if self._credit else [history.files]
        files = [*read, *(table.files for table in self._tables.values())]
        self.input_checksums = {one.key: one.checksum for one in files}
        if self._firms:
            self.input_checksums["the asset returns of calibration.store"] = self._firms.checksum
        sources = {one.key.removeprefix("macro."): one.resolved for one in read}
        drivers = {name: [resolved(driver) for driver in drivers] for name, drivers in macro.drivers.items()}
        self.resolved = resolved(macro.model_copy(update=dict.fromkeys(sources))) | sources | {"drivers": drivers}
        """[macro] as JSON values."""
        self.resolved_tables = {name: table.files.resolved for name, table in self._tables.items()}
        self.reading = [*(line for one in files for line in one.reading), *(link.reading for link in self._links)]
        self.warnings = [*(line for one in files for line in one.warnings), *self._unused(), *self._doubts()]

    @property
    def persistence(self) -> float | None:
        """Of the credit factor where no table says what the drivers do."""
        return self._credit.link.autocorrelation if self._credit else None

    def outlook(self, stress: str, severity: float = 1.0) -> Outlook:
        """The severity multiplies each driver's distance from its fitted mean."""
        table = self._tables[stress]
        if severity != 1:
            usual = self._history.values.loc[self._links[0].periods].mean()
            table = replace(table, values=usual + severity * (table.values - usual))
        assets = self._firms.outlook(table, severity) if self._firms else None
        if self._credit is None:
            return Outlook(assets=assets)
        link = self._credit.link
        shift, deviation = link.as_recursion(self._credit.stressed(table, self._book.factor))
        return Outlook(link.persistence, shift, deviation, start=0.0, assets=assets)

    def dataset(self, stresses: Sequence[str]) -> xr.Dataset:
        """The fits, the backtest and each table's paths, which are NaN for the `stresses` that have no table."""
        paths = {name: self._paths(table) for name, table in self._tables.items()}
        blank = {name: _blank(values) for name, values in next(iter(paths.values()), {}).items()}
        ahead = labelled({}, **{name: np.array([paths.get(one, blank)[name] for one in stresses]) for name in blank})
        fits = [link.coefficients() for link in self._links]
        return xr.merge([self._past(), ahead, self._backtest, *fits], join="exact")

    def _past(self) -> xr.Dataset:
        history, levels = self._history, self._history.levels
        coords = {
            "history_date": self._days(levels),
            "macro_series": np.array(levels.columns, object),
            "driver": np.array(history.drivers.labels, object),
        }
        deviations = history.values.loc[self._links[0].periods].std().to_numpy()
        rates = {"credit_rate_history": self._credit.observed(levels.index)} if self._credit else {}
        return labelled(coords, macro_history=levels.to_numpy(), driver_deviation=deviations, **rates)

    def _days(self, table: pd.DataFrame) -> np.ndarray:
        return self._history.calendar.last_day(table.index.to_numpy()).astype("datetime64[ns]")

    def _paths(self, table: ScenarioTable) -> dict[str, np.ndarray]:
        paths = {"scenario_date": self._days(table.levels), "macro_path": table.levels.to_numpy()}
        paths["driver_value"] = table.values.to_numpy()
        if credit := self._credit:
            paths |= with_band("credit_factor", band_of(credit.stressed(table, self._book.factor)))
            paths |= with_band("credit_rate", credit.rates(credit.path(table.origin, table.values)))
        if self._firms and self._firms.volatility:
            paths["volatility_scale"] = self._firms.outlook(table).volatility_scale
        return {name: values[: self._periods] for name, values in paths.items()}

    def _unused(self) -> Iterator[str]:
        history, macro = self._history, self._history.macro
        yield from history.unused_keys()
        if not self._tables:
            yield 'No stress has a macro table, so the drivers move nothing. Add [stresses.NAME] with macro = "FILE".'
        if self._credit and self._book.walks.all():
            yield "macro.credit_history moves no firm, as all are calibrated. Its link is only shown."
        if "start" in macro.model_fields_set and (self._book.walks.all() or not self._tables):
            yield "macro.start is not used, as no macro table moves a firm that goes by a PD or a rating."
        if macro.volatility and not self._firms:
            yield "macro.volatility is not used, as no calibrated firm's assets are simulated."
        if macro.aggregate and not (history.drivers.aggregated or (self._credit and self._credit.is_aggregated)):
            yield f"macro.aggregate is not used, as every table has one value a {history.calendar.noun}."
        for series in {term.series for term in history.drivers.terms if term.driver.aggregate}:
            if series not in history.drivers.aggregated:
                yield f"The aggregate of {series!r} is not used, as it has one value a {history.calendar.noun}."
        if history.fit_end < history.end and not self._backtest:
            yield f"There is no backtest, as nothing is known of credit after macro.fit_until = {macro.fit_until}."

    def _doubts(self) -> Iterator[str]:
        history = self._history
        yield from self._credit.warnings(list(self._tables.values())) if self._credit else ()
        yield from self._firms.warnings(self._book.common_variance) if self._firms else ()
        for table in self._tables.values():
            if self._credit and not self._book.walks.all():
                factor = self._credit.stressed(table, self._book.factor).mean[: self._periods]
                yield from doubts.extreme_factor(table, factor, history)
        calibrated = self._book.calibrated
        if calibrated and pd.notna(calibrated.date) and calibrated.fits.index.isin(self._book.firms).any():
            yield from doubts.other_start(calibrated.date, self._tables.values(), history)
        fitted = [history.values.loc[link.periods] for link in self._links]
        for table in self._tables.values():
            yield from doubts.out_of_range(table.files.key, table.values[: self._periods], fitted, history)
        first = self._backtest.isel(backtest_date=slice(self._periods), missing_dims="ignore")
        for name, what in (("backtest_rate", "the rate"), ("backtest_asset_return", "the firms' mean asset return")):
            if name in first:
                observed, low, high = (first[f"{name}_{part}"].values for part in ("observed", "low", "high"))
                yield from doubts.backtest_misses(what, observed, low, high, history.calendar.noun)


def _blank(values: np.ndarray) -> np.ndarray:
    return np.full_like(values, "NaT" if values.dtype.kind == "M" else np.nan)
