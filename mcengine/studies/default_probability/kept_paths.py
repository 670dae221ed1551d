"""The first paths of each model, kept for plotting."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from mcengine.errors import InputError
from mcengine.models.process import AssetProcess, asset_process
from mcengine.models.registry import sampler_class
from mcengine.simulation.time_grid import check_paths, dates_for
from mcengine.studies.default_probability.design import Design
from mcengine.studies.default_probability.sampling import draws_for, sampler_on_grid, whole_paths
from mcengine.studies.default_probability.scenario import Firm, Scenario

MAX_KEPT_VALUES = 20_000_000


class KeptPaths:
    """They lie on the time grid, untilted: the very paths that the monitored rule reads."""

    def __init__(self, scenario: Scenario, design: Design) -> None:
        self._scenario, self._grid = scenario, design.grid
        if scenario.keep_paths > scenario.paths:
            raise InputError(
                f"keep_paths = {scenario.keep_paths:,} is more than paths = {scenario.paths:,}. Keep fewer paths."
            )
        for sampler in {run.sampler for run in design.runs}:
            check_paths(sampler, max(design.horizons), scenario.steps_per_year)
        self._times = dates_for(design.horizons, scenario.steps_per_year).times
        self._dims = {
            name: labels for name, labels in self._grid.dims.items() if name == "asset" or name not in Firm.model_fields
        }
        self._refuse_too_many(self._dims)

    def dataset(self) -> xr.Dataset:
        places = self._grid.index[tuple(slice(None) if name in self._dims else 0 for name in self._grid.dims)]
        cells, positions = np.unique(places, return_inverse=True)
        values = np.array([self._paths(cell) for cell in cells])[positions]
        attrs = {"long_name": "Value of the assets"}
        coords = {**self._dims, "path": np.arange(self._scenario.keep_paths), "time": self._times}
        return xr.Dataset({"value": (list(coords), values, attrs)}, coords)

    def _paths(self, number: int) -> np.ndarray:
        scenario, cell = self._scenario, self._grid.cells[number]
        if not issubclass(sampler_class(cell.model), AssetProcess):
            return np.full((scenario.keep_paths, len(self._times)), np.nan)
        draws, count = draws_for(scenario.sampling, scenario.seed), whole_paths(scenario.sampling, scenario.keep_paths)
        process = asset_process(cell.model, cell.values["asset"])
        process = sampler_on_grid(process, scenario.sampling, scenario.steps_per_year)
        return process.paths(draws, self._times, 0, count)[: scenario.keep_paths]

    def _refuse_too_many(self, dims: Mapping[str, list]) -> None:
        each = math.prod(map(len, dims.values())) * len(self._times)
        if each * self._scenario.keep_paths > MAX_KEPT_VALUES:
            raise InputError(
                f"keep_paths = {self._scenario.keep_paths:,} would keep {each * self._scenario.keep_paths:,} values, "
                f"and the limit is {MAX_KEPT_VALUES:,}. Keep at most {MAX_KEPT_VALUES // each:,} paths, "
                "or use mc.simulate, which holds no more than a chunk."
            )
