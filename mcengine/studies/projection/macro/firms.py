"""The link for calibrated firms: fitted, projected and backtested."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.errors import InputError
from mcengine.macro.firm_returns import FirmLink, VolatilityLink
from mcengine.studies.calibration.firms import CalibratedFirms
from mcengine.studies.portfolio.inputs.asset_history import AssetHistory, asset_history
from mcengine.studies.projection.macro import doubts
from mcengine.studies.projection.macro.history import History
from mcengine.studies.projection.macro.scenario_tables import ScenarioTable
from mcengine.studies.projection.macro.variables import BAND, backtest_dataset, labelled
from mcengine.studies.projection.outlook import AssetOutlook
from mcengine.tables.wording import counted, listed

_WHAT = "the firms' asset returns"
_CHANCE = 0.02


class Firms:
    """`firms` are those of the book, and `walks` marks the ones whose assets are simulated."""

    def __init__(self, history: History, calibrated: CalibratedFirms, firms: Sequence[str], walks: np.ndarray) -> None:
        self._history, self._book, calendar = history, pd.Index(firms), history.calendar
        index = history.values.index
        until = calendar.last_day(history.fit_end) if history.macro.fit_until else None
        edges = calendar.last_day(np.append(index[0] - 1, index))
        self._index = self._volatility_index(history.levels, history.files.name)
        try:
            past = asset_history(calibrated, edges, until)
            usable = self._usable(past)
        except InputError as error:
            raise InputError(
                f'{error} Calibrated firms may also go by macro.credit_history: set default = "maturity".'
            ) from None
        self.checksum, self._strays = past.checksum, _strays(history, past, usable)
        usable &= ~history.is_left_out(index, self._strays)
        self._fit(past, usable)
        middles, (first, last) = edges[:-1] + np.diff(edges) // 2, past.window
        is_within = ((first <= middles) & (middles <= last)) | (index == calendar.period(first + (last - first) // 2))
        self._has_window_index = bool((~np.isnan(self._index[is_within])).any())
        self._window_index = self._typical(self._index[is_within]) if self._has_window_index else self._usual_index
        self._places = np.where(walks, self._names.get_indexer(self._book), -1)
        own = calibrated.fits["volatility"].reindex(self._book).to_numpy(float) / np.sqrt(calendar.per_year)
        self._stand_in = np.where(walks & (self._places < 0), own, np.nan)
        """The volatility of the calibrated firms that have no fitted return. They take the average firm's slopes."""

    def _usable(self, past: AssetHistory) -> np.ndarray:
        """Over (firm, period): the returns that can be fitted."""
        history, index = self._history, self._history.values.index
        present = ~np.isnan(past.returns) & (past.variances > 0)
        covered = index[present.any(0)]
        span = history.calendar.span(*covered[[0, -1]]) if len(covered) else "none of those"
        present &= history.is_fitted(index) & history.values.notna().all(axis=1).to_numpy() & ~np.isnan(self._index)
        history.check_fit(index[present.any(0)].to_numpy(), 1, "the calibration's asset returns", span)
        return present

    def _fit(self, past: AssetHistory, usable: np.ndarray) -> None:
        history, rows, columns = self._history, usable.any(1), usable.any(0)
        (returns, variances), index, name = _packed(past, usable), self._index[columns], history.macro.volatility
        if name and not np.ptp(index):
            raise InputError(f"macro.volatility: {name!r} is constant in the fitted history. Name another series.")
        self.volatility = VolatilityLink.of(variances, index) if name else None
        self._usual_index = self._typical(index)
        scale = self._scale(index, self._usual_index)
        deviations = np.sqrt(np.nanmean(variances / scale**2, axis=1))
        self.link = FirmLink(returns, history.values.to_numpy()[columns], deviations, scale)
        self.periods, self._names = history.values.index[columns].to_numpy(), pd.Index(past.firms)[rows]
        self._later = past.returns[rows][:, history.values.index > history.fit_end]

    @property
    def reading(self) -> str:
        firms = counted(len(self._names), "firm")
        return f"{self._history.describe(self.periods)}, to fit the asset returns of {firms}."

    def _volatility_index(self, levels: pd.DataFrame, source: str) -> np.ndarray:
        if (name := self._history.macro.volatility) is None:
            return np.ones(len(levels))
        if (low := levels[name][levels[name] <= 0]).size:
            raise InputError(
                f"macro.volatility: {name!r} is {low.iloc[0]:g} in {self._history.calendar.label(low.index[0])} of "
                f"{source}, and an index of volatility is above 0. Correct it, or name another series."
            )
        return levels[name].to_numpy()

    def _typical(self, index: np.ndarray) -> float:
        """The level at which the variance is the mean of those at these levels."""
        power = 2 * self.volatility.elasticity if self.volatility and abs(self.volatility.elasticity) > 1e-6 else 1.0
        return float(np.nanmean(index**power) ** (1 / power))

    def _scale(self, index: np.ndarray, reference: float) -> np.ndarray:
        return (index / reference) ** (self.volatility.elasticity if self.volatility else 0)

    def _of_book(self, fitted: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
        return np.where(self._places >= 0, fitted[self._places].T, stand_in.T).T

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the book's firms: the coefficients, their errors and R²."""
        link, own = self.link, self._stand_in[:, None]
        return (
            self._of_book(link.coefficients, own * link.common),
            self._of_book(link.standard_errors, own * link.common_errors),
            self._of_book(link.r_squared, 0 * self._stand_in + link.r_squared.mean()),
        )

    @property
    def _unexplained(self) -> np.ndarray:
        return self._of_book(self.link.unexplained, 0 * self._stand_in + self.link.unexplained.mean())

    def outlook(self, table: ScenarioTable, severity: float = 1.0) -> AssetOutlook:
        coefficients, drivers = self._coefficients()[0], table.values.to_numpy().T
        scale = self._scale(self._volatility_index(table.levels, table.files.name), self._window_index) ** severity
        return AssetOutlook(coefficients[:, 0], coefficients[:, 1:], drivers, self._unexplained, scale)

    def backtest(self) -> xr.Dataset:
        history = self._history
        later = history.after_fit()
        index = self._index[history.values.index > history.fit_end][: len(later)]
        alive = ~np.isnan(self._later[:, : len(later)])
        if not (count := int(np.cumprod(alive.any(0) & ~np.isnan(index)).sum())):
            return xr.Dataset()
        scale = self._scale(index[:count], self._usual_index)
        band = self.link.band(later.to_numpy()[:count], scale, alive[:, :count], BAND)
        observed = np.cumsum(np.nanmean(self._later[:, :count], axis=0))
        return backtest_dataset("backtest_asset_return", history.calendar.last_day(later.index[:count]), observed, band)

    def coefficients(self) -> xr.Dataset:
        coefficients, errors, r_squared = self._coefficients()
        volatility = self.volatility and {
            "link_volatility_elasticity": self.volatility.elasticity,
            "link_volatility_elasticity_se": self.volatility.standard_error,
            "link_volatility_r_squared": self.volatility.r_squared,
        }
        return labelled(
            {"driver": np.array(self._history.drivers.labels, object)},
            firm_intercept=coefficients[:, 0],
            firm_intercept_se=errors[:, 0],
            firm_slope=coefficients[:, 1:],
            firm_slope_se=errors[:, 1:],
            firm_r_squared=r_squared,
            firm_residual_correlation=self.link.residual_correlation,
            average_firm_slope=self.link.common[1:],
            average_firm_slope_se=self.link.common_errors[1:],
            average_firm_r_squared=self.link.common_r_squared,
            **volatility or {},
        )

    def warnings(self, common_variance: np.ndarray) -> Iterator[str]:
        """`common_variance` is the share of each firm's that the book's factors explain."""
        history, link = self._history, self.link
        slopes, errors = link.common[1:], link.common_errors[1:]
        yield from doubts.fit_doubts(history, _WHAT, self.periods, slopes, errors, link.lone_slopes, link.influence)
        yield from doubts.strays(history, _WHAT, self._strays)
        if (new := self._book[~np.isnan(self._stand_in)]).size:
            yield (
                f"No asset return of {listed(new.tolist())} falls in the fitted history, so each takes the average "
                "firm's slopes, scaled by its own volatility."
            )
        explained = 1 - self._unexplained
        left = np.nanmean(np.maximum(common_variance - explained, 0) / (1 - explained))
        if len(self._book) > 1 and left < link.residual_correlation / 2 - _CHANCE:
            whole = np.nanmean(explained + (1 - explained) * link.residual_correlation)
            yield (
                f"What the drivers leave of the firms' returns has a correlation of {link.residual_correlation:.2f}, "
                f"and the book's dependence leaves only {left:.2f}, so the tails under macro tables are too thin. Set "
                f'correlation = "implied", or asset_correlation = {whole:.2f}.'
            )
        if self.volatility and self.volatility.elasticity < 0:
            yield (
                f"The sign of macro.volatility is perverse: volatility falls as {history.macro.volatility!r} "
                f"rises (elasticity {self.volatility.elasticity:.2f}). Name another series, or leave it out."
            )
        if self.volatility and not self._has_window_index:
            yield (
                f"{history.files.name} has no {history.macro.volatility!r} for the days of the calibration, so the "
                "calibrated volatilities are taken as those of its usual level."
            )


def _packed(past: AssetHistory, usable: np.ndarray) -> list[np.ndarray]:
    """The usable returns and their variances, without the firms and the periods that have none."""
    kept = np.ix_(usable.any(1), usable.any(0))
    return [np.where(usable, values, np.nan)[kept] for values in (past.returns, past.variances)]


def _strays(history: History, past: AssetHistory, usable: np.ndarray) -> np.ndarray:
    """By the mean of the firms' returns, each in its own volatility."""
    returns, variances = _packed(past, usable)
    average = np.nanmean(returns / np.sqrt(np.nanmean(variances, axis=1, keepdims=True)), axis=0)
    periods = history.values.index[usable.any(0)].to_numpy()
    return history.strays(periods, np.zeros((len(periods), 0)), average)
