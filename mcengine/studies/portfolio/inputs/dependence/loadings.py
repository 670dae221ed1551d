"""Loadings that are estimated from the calibrated firms' asset returns on named indices."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mcengine.errors import InputError
from mcengine.macro.firm_returns import mean_correlation
from mcengine.macro.least_squares import first_redundant, quadratic, with_constant
from mcengine.macro.loadings import SPARE_RETURNS, fit_loadings
from mcengine.portfolio.dependence import Dependence
from mcengine.studies.portfolio.inputs.asset_history import asset_history, usual_window
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables.firms import same_label
from mcengine.tables.series.reading import SeriesFiles
from mcengine.tables.wording import counted, listed

MAX_INDICES = 200
_NOTABLE_SHARE = 0.05
"""Of the variance."""
_RIVALS = ("sector", "asset_correlation", "factor_correlation", "correlation")


class EstimatedLoadings:
    """A firm that cannot be fitted takes the mean loadings of the others, at their mean R²."""

    def __init__(self, scenario: Scenario, firms: list[str], calibrated: Any, inputs: Inputs) -> None:
        assert scenario.loadings is not None
        self._keys, self._firms, self._names = scenario.loadings, firms, _index_names(scenario, calibrated)
        files = SeriesFiles(self._keys.indices, "loadings.indices", inputs.folder, dict.fromkeys(self._names, ()))
        days, indices = self._index_returns(files, calibrated)
        past = asset_history(calibrated, days, calibrated.date.to_datetime64())
        returns = pd.DataFrame(past.returns, past.firms).reindex(firms).to_numpy(float)
        self._fit = fit = fit_loadings(returns, indices)
        self._is_fitted = fitted = ~np.isnan(fit.r_squared)
        if not fitted.any():
            raise InputError(
                f"loadings: no firm has {len(self._names) + SPARE_RETURNS} asset returns on the dates of {files.name} "
                f"from {days[0]} to {days[-1]}. Check those dates and the firms' names, or set loadings.fit_from "
                "earlier."
            )
        mean, share = fit.values[fitted].mean(0), fit.r_squared[fitted].mean()
        mean *= np.sqrt(share / max(float(quadratic(mean, fit.correlation)), 1e-300))
        self._values = np.where(fitted[:, None], fit.values, mean)
        self.dependence = Dependence.of_factors(self._names, sparse.csr_array(self._values), fit.correlation)
        self.resolved = self._keys.model_copy(update={"indices": None}).model_dump(mode="json", exclude_none=True)
        self.resolved["indices"] = files.resolved
        inputs.checksums |= {"loadings.indices": files.checksum, "loadings.returns": past.checksum}
        inputs.other_reading += [
            *files.reading,
            f"loadings of {counted(fitted.sum(), 'firm')} on {listed(self._names)}, from {len(indices):,} returns "
            f"between {days[0]} and {days[-1]}: the mean R² is {share:.2f}.",
        ]
        inputs.notices += [*files.warnings, *self._doubts(~np.isnan(returns[fitted]))]

    def _index_returns(self, files: SeriesFiles, calibrated: Any) -> tuple[np.ndarray, np.ndarray]:
        """The days on which all indices have a value; and their returns between those, over (period, index)."""
        series, transform = [files.series(name) for name in self._names], self._keys.transform
        first, last = usual_window(calibrated)
        first = np.datetime64(self._keys.fit_from) if self._keys.fit_from else first
        days = functools.reduce(np.intersect1d, (one.days for one in series)).astype("datetime64[D]")
        days = days[(days >= first) & (days <= last)]
        if len(days) <= (least := len(series) + SPARE_RETURNS):
            raise InputError(
                f"loadings.indices: {files.name} has {counted(len(days), 'date')} with every index from {first} to "
                f"{last}, and at least {least + 1} are needed. Give a longer or finer table, or set loadings.fit_from "
                "earlier."
            )
        levels = [np.cumsum(one.values) if transform == "return" else one.values for one in series]
        values = np.column_stack(
            [own[np.searchsorted(one.days, days)] for own, one in zip(levels, series, strict=True)]
        )
        if transform == "log_change" and (low := np.argwhere(values <= 0)).size:
            day, index = low[0]
            raise InputError(
                f"loadings.indices: {self._names[index]!r} is {values[day, index]:g} on {days[day]}, and the level of "
                'an index is above 0. If the table holds returns, set loadings.transform = "return"; for spreads or '
                'rates, "change".'
            )
        returns = np.diff(np.log(values) if transform == "log_change" else values, axis=0)
        if (place := first_redundant(with_constant(returns))) is not None:
            raise InputError(
                f"factors: {self._names[place - 1]!r} is constant from {days[0]} to {days[-1]}, or follows from the "
                "indices before it, so it can have no loading. Leave it out."
            )
        return days, returns

    def _doubts(self, present: np.ndarray) -> Iterator[str]:
        fit, fitted = self._fit, self._is_fitted
        if lacking := [firm for firm, is_fitted in zip(self._firms, fitted, strict=True) if not is_fitted]:
            yield (
                f"loadings: the calibration has too few asset returns of {listed(lacking)}, so each takes the mean "
                "loadings and R² of the others."
            )
        if (chance := len(self._names) / (returns := np.median(present.sum(1)))) > _NOTABLE_SHARE:
            yield (
                f"loadings: with {returns:.0f} returns a firm, chance alone gives an R² of {chance:.2f}. Set "
                "loadings.fit_from earlier, or give fewer indices."
            )
        left = mean_correlation(fit.residuals[fitted], present)
        if left * (1 - fit.r_squared[fitted].mean()) > _NOTABLE_SHARE:
            yield (
                f"loadings: what the indices leave of the firms' returns has a mean correlation of {left:.2f}, which "
                "is simulated as 0, so the tail is understated. Add an index of these firms' own sector, and check "
                "that the indices are dated on the days of their values."
            )

    def dataset(self) -> xr.Dataset:
        fit, dims = self._fit, ("firm", "factor")
        variables = {
            "factor_loading": (dims, self._values, {"long_name": "loading on the index"}),
            "factor_loading_se": (dims, fit.errors, {"long_name": "standard error of the loading on the index"}),
            "factor_r_squared": ("firm", fit.r_squared, {"long_name": "share of variance that the indices explain"}),
        }
        return xr.Dataset(variables, {"firm": np.array(self._firms, object), "factor": np.array(self._names, object)})


def _index_names(scenario: Scenario, calibrated: Any) -> list[str]:
    names = scenario.factors or []
    if calibrated is None:
        raise InputError('loadings are estimated from calibrated firms. Add calibration = {store = "..."}.')
    for key in (key for key in _RIVALS if getattr(scenario, key) is not None):
        raise InputError(f"loadings and {key} are both given, and each sets the dependence. Give one.")
    if not 0 < len(names) <= MAX_INDICES or len(set(map(same_label, names))) < len(names):
        raise InputError(
            f"With [loadings], factors names from 1 to {MAX_INDICES} series of loadings.indices, each once. Write it "
            'like factors = ["S&P 500"], at the top of the scenario.'
        )
    return names
