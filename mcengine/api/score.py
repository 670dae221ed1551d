"""`score` and `empirical_pd`: PDs against real defaults."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from mcengine.errors import InputError, ResultWarning
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.outcomes import Outcome
from mcengine.settings.schema import Section, Seed, parse, plain
from mcengine.studies.calibration.covariates import covariate_pd
from mcengine.studies.calibration.forecasts import read_rows
from mcengine.studies.calibration.scenario import AS_NAMES, Resamples
from mcengine.studies.calibration.scores import Observed, dated_outcomes, mapped_pd, scores_of
from mcengine.studies.shared.dates import Date
from mcengine.tables.defaults import Defaults

_MOST_COVARIATES = 50


class _Covariates(Section):
    covariates: Annotated[Annotated[list[str], Field(max_length=_MOST_COVARIATES)] | None, AS_NAMES]


class _Arguments(_Covariates):
    horizon: Annotated[float, Field(gt=0, le=1000)]
    observed_until: Date | None
    resamples: Resamples
    matched_samples: Resamples
    seed: Seed


def score(
    fits: Any,
    defaults: Any,
    *,
    firm: Any = None,
    horizon: float | None = None,
    observed_until: Any = None,
    resamples: int = 1000,
    matched_samples: int = 100,
    seed: int = 0,
    covariates: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Measure how well PDs ranked and foretold real defaults.

    Each row of `fits` is one firm on one date. It counts as a default if the firm defaulted within the horizon, and
    as a survival if the horizon passed with none. The intervals resample whole firms, because one firm's rows are
    far from independent. See `docs/scoring.md`.

    Parameters
    ----------
    fits : Dataset, path, DataFrame or array
        A calibration's result or store, a table or file, or an array of PDs. A table has the columns `firm`, `date`
        and `pd`, and may have `distance_to_default`, `estimator`, `equity` and `debt`.
    defaults : DataFrame, path, dict or array
        A table or file of `firm` and `date`, or a dict from firm to date of default. For an array of PDs, it is an
        array with 1 for a default, 0 for a survival, and NaN where the outcome is not yet known.
    firm : array, optional
        For an array of PDs, the firm that each belongs to. By default each PD is of another firm.
    horizon : float, optional
        The years that the PDs cover. By default it is the calibration's horizon, or else 1.
    observed_until : date or str, optional
        The last day that `defaults` covers. By default it is the last date in `fits` or `defaults`.
    resamples : int, default 1000
        The number of resamples of the firms behind each interval.
    matched_samples : int, default 100
        The number of repeats of Katz's matched sampling, which pairs each defaulter with a survivor of the same
        period.
    seed : int, default 0
        The seed of both kinds of sample.
    covariates : str or list of str, optional
        The columns or variables of `fits` that a second empirical map uses beside the distance to default.
        "past_return" and "leverage" can be worked out from equity and debt, and are the default for a calibration.

    Returns
    -------
    xarray.Dataset
        The scores, which are over `estimator` if `fits` names estimators. The main variables are these:

        - `auc`, `accuracy_ratio` and `kolmogorov_smirnov` measure the ranking, and `brier` is the mean squared
          error of the PDs. Each has a standard error, `NAME_se`, and a 95% interval from `NAME_low` to `NAME_high`.
        - `auc_difference` and `brier_difference`, over `versus`, compare each pair of estimators.
        - `hit_rate`, `false_alarm_rate` and `alarm_rate`, over `point`, are the ROC and CAP curves.
        - `band_pd` and `band_default_rate`, over `band`, set the forecast beside the outcome.
        - `map_distance` and `map_pd`, over `knot`, are the map that `mc.empirical_pd` applies. `out_of_time_auc`
          scores the maps when each is fitted only on what was known at the time.
        - `baseline_auc` scores the plain ratio of equity to debt, if `fits` has both.
        - `unscored_reason`, over `defaulter`, says why a defaulter got no score.

    Examples
    --------
    Of 200 firms that were rated at the end of 2022, twelve defaulted in the next year.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import mcengine as mc
    >>> table = pd.DataFrame({
    ...     "firm": [f"F{n}" for n in range(200)],
    ...     "date": "2022-12-31",
    ...     "distance_to_default": np.linspace(0, 4, 200),
    ... })
    >>> table["pd"] = 0.4 * np.exp(-1.5 * table.distance_to_default)
    >>> failed = table.firm[[1, 3, 6, 10, 15, 21, 28, 36, 45, 55, 70, 110]]
    >>> defaults = pd.DataFrame({"firm": failed, "date": "2023-06-30"})
    >>> scores = mc.score(table, defaults, observed_until="2024-01-31")
    >>> scores[["auc", "accuracy_ratio", "brier"]].to_pandas().round(3)
    auc               0.852
    accuracy_ratio    0.704
    brier             0.050
    dtype: float64
    """
    names = parse(_Covariates, plain({"covariates": covariates})).covariates
    rows = read_rows(fits, firm, names)
    given = {"horizon": rows.horizon if horizon is None else horizon, "observed_until": observed_until}
    given |= {"resamples": resamples, "matched_samples": matched_samples, "seed": seed, "covariates": names}
    arguments = parse(_Arguments, plain(given))
    notes = list(rows.warnings)
    if rows.day is None:
        observed = Observed(_flags(defaults, len(rows.firm)))
    else:
        listing = Defaults(defaults, Path())
        days = listing.first_days(list(rows.firms))
        observed, assumed = dated_outcomes(rows, days, arguments.horizon, arguments.observed_until)
        notes += [*listing.table.warnings, *assumed]
    scores, doubts = scores_of(rows, observed, arguments)
    if scores.auc.isnull().all():
        raise InputError(" ".join([*doubts, *notes]))
    for note in [*notes, *doubts]:
        warnings.warn(note, ResultWarning, stacklevel=2)
    return scores if rows.are_named else scores.squeeze("estimator", drop=True)


def empirical_pd(distance_to_default: Any, scores: xr.Dataset | str | os.PathLike[str], covariates: Any = None) -> Any:
    """Return the frequency of default that was observed at each distance to default.

    As KMV does, this replaces the model's PD with what happened to the firms that were scored. The map is an
    isotonic regression, so it never rises with the distance. It reaches 0 past the safest firm that defaulted,
    which says only that the sample is too small to see defaults there. See `docs/scoring.md`.

    Parameters
    ----------
    distance_to_default : float or array
        The distances of any firms. They should come from the same estimator and horizon as those that were scored.
    scores : Dataset or path
        The result of `mc.score`, or the result or store of a calibration that had `defaults`.
    covariates : dict, DataFrame or Dataset, optional
        Give these to apply the logistic map with covariates in place of the map of the distance alone. Each
        covariate that was scored has one number, or values in the form of the distances.

    Returns
    -------
    float or array
        The empirical PDs, in the form of the distances. If `scores` has several estimators, the result is a
        DataArray over `estimator`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import mcengine as mc
    >>> table = pd.DataFrame({
    ...     "firm": [f"F{n}" for n in range(200)],
    ...     "date": "2022-12-31",
    ...     "distance_to_default": np.linspace(0, 4, 200),
    ... })
    >>> table["pd"] = 0.4 * np.exp(-1.5 * table.distance_to_default)
    >>> failed = table.firm[[1, 3, 6, 10, 15, 21, 28, 36, 45, 55, 70, 110]]
    >>> defaults = pd.DataFrame({"firm": failed, "date": "2023-06-30"})
    >>> scores = mc.score(table, defaults, observed_until="2024-01-31")
    >>> mc.empirical_pd([0.5, 1.0, 2.0], scores).round(3)
    array([0.143, 0.1  , 0.021])
    """
    if not isinstance(scores, xr.Dataset):
        from mcengine.engine.store.reading import load

        scores = load(scores) if isinstance(scores, str | os.PathLike) else xr.Dataset()
    if covariates is not None:
        if "covariate_intercept" not in scores or scores.covariate_intercept.isnull().all():
            raise InputError(
                "scores holds no map with covariates. Name them in mc.score, with enough defaults, or leave them out."
            )
    elif "map_pd" not in scores or scores.map_pd.isnull().all():
        raise InputError("scores holds no map. Give the result of mc.score on fits that have a distance_to_default.")
    distance = distance_to_default
    if isinstance(distance, xr.DataArray) and "estimator" in distance.coords and "estimator" in scores.dims:
        if unknown := set(np.ravel(distance.estimator).tolist()) - set(scores.estimator.values):
            raise InputError(f"scores has no map for {min(unknown)}. Score that estimator, or select one from scores.")
        scores = scores.sel(estimator=distance.estimator.values)
    if scores.sizes.get("estimator") == 1 and "estimator" not in getattr(distance, "dims", ()):
        scores = scores.squeeze("estimator", drop=True)
    is_labelled = "estimator" in scores.dims or isinstance(distance, xr.DataArray)
    if covariates is not None:
        mapped = covariate_pd(_terms(distance, covariates, scores.term.values[1:].tolist()), scores)
        if is_labelled:
            return mapped.transpose(*(["estimator"] if "estimator" in mapped.dims else []), ...)
        values = mapped.values
    elif is_labelled:
        return mapped_pd(xr.DataArray(distance), scores)
    else:
        values = apply_map(np.asarray(distance, float), scores.map_distance.values, scores.map_pd.values)
    return type(distance)(values, *distance.axes) if isinstance(distance, pd.Series | pd.DataFrame) else values[()]


def _terms(distance: Any, covariates: Any, names: list[str]) -> xr.DataArray:
    """The distances and their covariates along `term`. Labels are matched where both have them."""
    has_names = isinstance(covariates, Mapping | pd.DataFrame | pd.Series)
    if lacking := [name for name in names if not has_names or name not in covariates]:
        raise InputError(f"covariates lacks {lacking[0]}. Give a mapping or a table with {', '.join(names)}.")
    if isinstance(covariates, dict) and (unused := [str(name) for name in covariates if name not in names]):
        warnings.warn(f"The map does not use {', '.join(unused)}.", ResultWarning, stacklevel=3)
    like = xr.DataArray(distance).astype(float)
    columns = [like.values]
    for name in names:
        values = covariates[name]
        try:
            if isinstance(values, xr.DataArray) and isinstance(distance, xr.DataArray):
                values = values.sel({dim: like[dim].values for dim in values.indexes if dim in like.coords})
                values = values.variable.set_dims(like.sizes).values
            elif isinstance(values, pd.Series | pd.DataFrame) and isinstance(distance, type(values)):
                values = values if all(map(pd.Index.equals, values.axes, distance.axes)) else values.loc[*distance.axes]
            columns.append(np.broadcast_to(np.asarray(values, float), like.shape))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"covariates has {name} in another form than the distances. Give one number, or a number for each "
                "distance, with the same labels."
            ) from None
    return xr.DataArray(np.stack(columns, axis=-1), like.coords, (*like.dims, "term"))


def _flags(defaulted: Any, count: int) -> np.ndarray:
    flags = np.ravel(defaulted)
    if flags.size != count or flags.dtype.kind not in "biuf" or not np.isin(flags[flags == flags], (0, 1)).all():
        raise InputError(
            f"defaults has {flags.size:,} values of type {flags.dtype}. For {count:,} PDs in an array, give as many "
            "flags: 1 or True for a default, 0 or False for a survival, NaN for not yet known."
        )
    return np.nan_to_num(flags.astype(float), nan=Outcome.HORIZON_NOT_OVER).astype(np.int8)
