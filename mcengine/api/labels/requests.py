"""What a call of `fit` asks beyond plain fits: a correction, a seed, a level and the covariance."""

import itertools
import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from mcengine.api.labels.alignment import Layout
from mcengine.errors import InputError
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.fit_warnings.wording import Names
from mcengine.estimators.inference.levels import covariance_name
from mcengine.estimators.inference.request import Request
from mcengine.estimators.inference.streams import named_streams
from mcengine.estimators.variables import attributes, limit_name


class Asked:
    def __init__(self, estimators: list[Estimator], seed: Any, *request: Any) -> None:
        if seed is not None and (
            isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64
        ):
            raise InputError(f"seed = {seed!r} is not a seed. Give a whole number from 0 to 2**64 - 1.")
        self._seed, self._request = seed, Request(*request)
        self.estimators = [self._request.applied(one) for one in estimators]
        self._is_random = any(one.is_random for one in self.estimators)

    def checked(self, layout: Layout, options: Options) -> Options:
        """The options with each fit's stream, which goes by its labels, or by its place where it has none."""
        for one in self.estimators:
            self._request.check_length(one, layout.axes[-1].size - 1, "equity has")
        if not self._is_random:
            return options
        fits = range(math.prod(axis.size for axis in layout.fit_axes))
        return options.with_(seed=int(self._seed or 0), streams=named_streams(map(layout.describe_fit, fits)))

    def unused(self) -> Iterator[str]:
        yield from self._request.unused(self.estimators)
        if self._seed is not None and not self._is_random:
            yield 'seed is not used: only correction = "bootstrap", or a function that takes `random`, draws numbers.'

    def failures(self, estimator: Estimator, found: Estimates, names: Names) -> Iterator[str]:
        if self._request.correction:
            yield from self._request.failures(estimator.name, found["failed_resamples"], names.listed)

    def labelled(self, estimator: Estimator, result: xr.Dataset) -> xr.Dataset:
        """With what was asked in its attributes, and the covariances as one matrix."""
        request = self._request
        if request.correction:
            result.attrs |= {"correction": request.correction, "resamples": request.count}
        if self._is_random:
            result.attrs["seed"] = int(self._seed or 0)
        if request.level:
            result.attrs["level"] = float(request.level)
            for name, values in result.data_vars.items():
                values.attrs["long_name"] = limit_name(str(name), {request.level})
        names = list(dict.fromkeys(name for one in self.estimators for name in request.covaried(one)))
        if not names:
            return result
        matrix, entries = np.full((*result["status"].shape, len(names), len(names)), np.nan), []
        for pair in itertools.combinations_with_replacement(request.covaried(estimator), 2):
            row, column = map(names.index, pair)
            entries.append(covariance_name(*pair))
            matrix[..., row, column] = matrix[..., column, row] = result[entries[-1]].values
        dims = ("parameter", "other_parameter")
        result["covariance"] = (*result["status"].dims, *dims), matrix, attributes("covariance")
        return result.drop_vars(entries).assign_coords(dict.fromkeys(dims, np.array(names, object)))
